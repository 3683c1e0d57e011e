"""`netc.sample`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from netc._errors import SimulationError, UsageError
from netc.analysis.display import Block, Printable, listed
from netc.compiler.model.network import family
from netc.compiler.model.options import checked
from netc.inference import likelihood
from netc.inference.likelihoods.predictions import predictions
from netc.inference.likelihoods.problem import Study, free_names, particle_count
from netc.inference.optimisers.iterated_filtering import Surface
from netc.inference.parameters.transforms import Scales
from netc.inference.results import Fit
from netc.inference.runner import State, Work, new_state, working
from netc.inference.samplers.metropolis import Chain, Start, Tuning
from netc.runtime.program import Floats
from netc.simulation import inputs, results
from netc.simulation.model import AnyModel, simulator_of
from netc.simulation.progress import ProgressOption

_LARGEST_R_HAT = 1.05
_LEAST_SIZE = 100
_PREDICTING = 100  # The draws behind a figure's bands.
_HOPELESS = 25.0  # A start whose log density is this far below the best one's.


class Posterior(Printable):
    """The result of `netc.sample`.

    Attributes:
        posterior: Each free name over `chain` and `draw`, without the warm-up.
        summary: By name: `mean`, `sd`, quantiles, `ess_bulk`, `ess_tail` and `r_hat`.
        log_likelihood: Of each draw. A filter's is the estimate that the chain held.
        acceptance: The share of each chain's proposals that it took.
        particles: Of each filter, or None for the ODE.
        notes: What was read and chosen, and every warning.
    """

    def __init__(self, surface: Surface, chains: Sequence[State], warmup: int, seed: int) -> None:
        from arviz_stats.base import array_stats

        scales, study, network = surface.scales, surface.scales.study, surface.scales.study.network
        self._surface, self.seed = surface, seed
        self.particles = None if study.is_exact else surface.particles
        end = min(len(chain["places"]) for chain in chains)
        self._places = np.array([chain["places"][warmup:end] for chain in chains])
        values = np.moveaxis(scales.values(self._places), -1, 0)
        self._values: dict[str, Floats] = dict(zip(scales.names, values, strict=True))
        axes = {"chain": np.arange(len(chains)), "draw": np.arange(end - warmup)}
        whole = [f for f in map(family, scales.names) if {*network.elements(f)} <= {*scales.names}]
        shown = list(dict.fromkeys(family(n) if family(n) in whole else n for n in scales.names))
        ordered = np.array(
            [self._values[part] for name in shown for part in network.elements(name)]
        )
        self.posterior = results.labelled(network, shown, ordered, axes)
        self.log_likelihood = xr.DataArray(
            [chain["values"][warmup:end] for chain in chains], axes, tuple(axes)
        )
        self.acceptance = np.array(
            [chain["accepted"] / max(len(chain["places"]) - warmup, 1) for chain in chains]
        )
        halves = (
            values[..., : (end - warmup) // 2 * 2].reshape(len(values), 2, -1)
            if len(chains) == 1
            else values
        )
        with np.errstate(all="ignore"):
            columns = {
                "mean": values.mean(axis=(1, 2)),
                "sd": values.std(axis=(1, 2), ddof=1),
                **{f"{q:.0%}": np.quantile(values, q, axis=(1, 2)) for q in (0.05, 0.5, 0.95)},
                "ess_bulk": array_stats.ess(values),
                "ess_tail": array_stats.ess(values, method="tail", prob=(0.05, 0.95)),
                "r_hat": array_stats.rhat(halves),
            }
        self.summary = pd.DataFrame(columns, scales.names)

    def _as_fit(self) -> Fit:
        """For a figure: what evenly spaced draws predict for the data."""
        surface, study = self._surface, self._surface.scales.study
        places = self._places.reshape(-1, self._places.shape[-1])
        values = list(map(surface.overrides, places[:: -(-len(places) // _PREDICTING)]))
        means, bands = predictions(study, values, surface.particles, self.seed)
        estimates = self.summary[["50%", "5%", "95%"]].to_numpy().T
        fit = Fit(surface.scales.names, estimates, 0.9, study.clock, means, np.nan)
        fit._bands = bands
        return fit

    def _blocks(self) -> list[Block]:
        rows = [
            [
                str(name),
                *(f"{x:.4g}" for x in row[:5]),
                *(f"{x:.0f}" for x in row[5:7]),
                f"{row[7]:.3f}",
            ]
            for name, row in zip(self.summary.index, self.summary.to_numpy(), strict=True)
        ]
        return [[["", *self.summary.columns], *rows]]


def sample(
    model: AnyModel,
    data: Any,
    free: Sequence[str] | None = None,
    observe: Mapping[str, str] | None = None,
    time: str | Sequence[str] | None = None,
    t0: Any = None,
    *,
    method: str | None = None,
    particles: int | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    seed: inputs.Seed | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    progress: ProgressOption = None,
    executor: Any = None,
    checkpoint: Any = None,
    **options: Any,
) -> Posterior:
    """Draws from the posterior under the model's `measurements` and `priors`.

    Args:
        free: By default, the names that have priors. One without a prior is uniform on its range.
        method: By default the model's. All but the ODE use particle MCMC.
        particles: By default, as many as give the log likelihood an sd of about 1.
        chains, draws, warmup: The draws are those kept of each chain: by default 1000 for each free
            value, and at least 2000. The warm-up is by default half as long, and at least 500.
        checkpoint: A file that holds the work so far. The same call goes on from it.
        options: Those of `fit` for data and time, and those of `simulate` for the model.
    """
    priors = simulator_of(model, None).network.priors
    free = [prior.name for prior in priors] if free is None else free_names(free)
    given = {"observe": observe, "time": time, "t0": t0, "method": method, **options}
    study = Study.of(model, data, free, given)
    names = inputs.settable(study.network, free)
    if not names:
        raise UsageError("name the values to sample in free= (--free), or give the model priors")
    surface = Surface(Scales(study, names, bounds, has_priors=True), particle_count(particles, 500))
    chains = checked("chains", chains)
    draws = 1000 * max(2, len(names)) if draws is None else checked("draws", draws)
    warmup = max(500, draws // 2) if warmup is None else checked("warmup", warmup)
    seed = likelihood.chosen_seed(study, seed, checkpoint)
    surface.require_runs()
    identity = study.identity("sample", names, bounds, particles, chains, draws, warmup, seed)
    with working("sampling", progress, executor, checkpoint, identity, study.threads) as work:
        places, remarks = _starts(surface, chains, seed, work)
        noise = 0.0
        if particles is None and not study.is_exact:
            (tuned,) = work.run(
                "particles", Tuning(surface), [new_state(seed, 2, place=places[0])], 0.02
            )
            surface, noise = (
                Surface(surface.scales, tuned.get("particles", 1)),
                tuned.get("noise", 0),
            )
        values = surface.scales.values(np.array(places))
        surface = Surface(surface.scales.straightened(), surface.particles)
        states = [
            new_state(seed, 3, n, place=p) for n, p in enumerate(surface.scales.places(values))
        ]
        states = work.run(
            "chains", Chain(surface, warmup, draws), states, 0.9, is_native=not study.is_exact
        )
    states = [state for state in states if len(state.get("places", ())) >= 4]
    if not states:
        raise KeyboardInterrupt
    shortest = min(len(state["places"]) for state in states)
    cautions = (
        [] if shortest >= warmup + 4 else ["The warm-up had not ended, so these draws are from it."]
    )
    found = Posterior(surface, states, shortest // 2 - 2 if cautions else warmup, seed)
    filters = "" if study.is_exact else f", with {surface.particles:,} particles"
    remarks.append(f"The likelihood is that of {study.description()}{filters}.")
    if not cautions:
        taken = f"{found.acceptance.mean():.0%} of their proposals"
        remarks[-1] += f" The chains took {taken}, after a warm-up of {warmup:,}."
    if noise > 2:
        cautions.append(
            f"Even so, the log likelihood has an sd of {noise:.2g}, and chains will stick."
        )
    middle = surface.overrides(np.median(found._places, axis=(0, 1)))
    likelihood.conclude(
        found, study, [*study.cautions(middle), *cautions, *_doubts(found)], work, remarks
    )
    return found


def _starts(surface: Surface, chains: int, seed: int, work: Work) -> tuple[list[Floats], list[str]]:
    """The best comes first."""
    study = surface.scales.study
    states = [new_state(seed, 1, n) for n in range(chains)]
    states = work.run("starts", Start(surface), states, 0.08, is_native=not study.is_exact)
    if work.is_interrupted:
        raise KeyboardInterrupt
    best, *others = sorted(states, key=lambda state: -state["height"])
    if best["height"] == -np.inf:
        overrides = surface.overrides(best["place"])
        cautions = likelihood.evaluate(study, overrides, surface.particles, 1, seed, work, 0)[1]
        raise SimulationError(
            " ".join(["no start was found at which the data is possible.", *cautions])
        )
    are_lost = [state["height"] < best["height"] - _HOPELESS for state in others]
    places = [
        best["place"] if lost else state["place"]
        for state, lost in zip(others, are_lost, strict=True)
    ]
    remark = (
        f"{sum(are_lost)} of the chains found only a far poorer start, and took the best one's."
    )
    return [best["place"], *places], [remark] if any(are_lost) else []


def _doubts(found: Posterior) -> list[str]:
    summary = found.summary
    if names := summary.index[~(summary["r_hat"] <= _LARGEST_R_HAT)].tolist():
        return [
            f"The chains disagree on {listed(names)}: R-hat is up to {summary['r_hat'].max():.2f}. "
            "Do not rely on these draws: take more, or look for values that the data cannot "
            "tell apart."
        ]
    sizes = summary[["ess_bulk", "ess_tail"]].min(axis=1)
    if names := summary.index[sizes < _LEAST_SIZE].tolist():
        return [
            f"The draws of {listed(names)} are worth as few as {sizes.min():.0f} independent ones: "
            "take more."
        ]
    return []
