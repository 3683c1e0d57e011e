"""`netc.likelihood`."""

import secrets
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from netc._errors import AccuracyWarning
from netc.analysis.display import Block, Printable, figure
from netc.compiler.model.network import family
from netc.compiler.model.options import checked
from netc.formats.data.account import counted, some
from netc.inference.likelihoods.particles import Particles, particles_of
from netc.inference.likelihoods.problem import Study, particle_count
from netc.inference.runner import State, Turn, Work, new_state, working
from netc.runtime.filtering import Cloud
from netc.runtime.program import Floats
from netc.simulation import inputs, measuring, results
from netc.simulation.model import AnyModel
from netc.simulation.progress import ProgressOption

_COLLAPSED = 3  # Effective particles.


class Likelihood(Printable):
    """The result of `netc.likelihood`. Its times are the model's.

    Attributes:
        value: The logarithm of the replicates' mean likelihood.
        error: Its standard error.
        replicates: Each filter's log likelihood.
        conditional: By time, the log likelihood of its data given the earlier. They sum to `value`.
        ess: By time, the effective number of particles.
        states: By time, the mean of each state given the data so far.
        paths: If they were asked for, the last particles' whole paths.
        notes: What was read, and every warning.
    """

    def __init__(self, study: Study, particles: int, seed: int, found: Sequence[State]) -> None:
        self._study, self.particles, self.seed = study, particles, seed
        conditional, sizes, means = (
            np.array([s[key] for s in found]) for key in ("logs", "ess", "means")
        )
        self.replicates: Floats = conditional.sum(axis=1)
        running = log_mean(conditional.cumsum(axis=1))
        self.value = float(running[-1])
        self.error = 0.0 if study.is_exact else _error(self.replicates, sizes[0], particles)
        with np.errstate(invalid="ignore"):
            steps = np.diff(running, prepend=0.0)
            counts = (~np.isnan(means)).sum(axis=0)
            mean = np.nansum(means, axis=0) / np.where(counts, counts, np.nan)
        is_shown = np.isin(study.grid, study.clock.closes)
        axes = study.clock.coordinates(study.grid[is_shown])
        steps = np.where(np.isnan(steps), 0.0, steps)
        self.conditional = xr.DataArray(steps[is_shown], axes, "time", "conditional")
        self.ess = xr.DataArray(sizes.mean(axis=0)[is_shown], axes, "time", "ess")
        self.states = labelled_states(
            study, mean.T[:, is_shown], {"time": axes["time"]}
        ).assign_coords(axes)
        self.paths: xr.Dataset | None = None

    def _blocks(self) -> list[Block]:
        how = self._study.description()
        if self._study.is_exact:
            return [f"The log likelihood is {self.value:.8g}, exactly, by {how}."]
        filters = f"{counted(len(self.replicates), 'filter')} of {self.particles:,} particles"
        return [
            f"The log likelihood is {self.value:.2f} ± {self.error:.2g}, by {how}, from {filters}. "
            f"The least effective size is {figure(round(float(self.ess.min()), 1))}."
        ]


def log_mean(logs: Floats) -> Floats:
    """Over the first axis."""
    with np.errstate(divide="ignore"):
        return np.asarray(logsumexp(logs, axis=0) - np.log(len(logs)))


def _error(logs: Floats, sizes: Floats, particles: int) -> float:
    """By the jackknife. For one filter, from the weights alone, which gives too little."""
    if len(logs) == 1:
        is_finite = np.isfinite(logs[0])
        return float(np.sqrt(np.sum((1 / sizes - 1 / particles).clip(0)))) if is_finite else np.inf
    without = np.array([log_mean(np.delete(logs, index)) for index in range(len(logs))])
    return float(np.sqrt(len(logs) - 1) * without.std()) if np.isfinite(without).all() else np.inf


def labelled_states(study: Study, values: Floats, axes: Mapping[str, Any]) -> xr.Dataset:
    """In the model's units. `values` has the states first."""
    network, values = study.network, values.copy()
    if study.plan.variant.is_sized and study.plan.size:
        values[network.moved] /= study.plan.size
    return results.labelled(
        network, list(dict.fromkeys(map(family, network.state_index))), values, axes
    )


def _filter(
    study: Study, overrides: inputs.Overrides, particles: int, state: State, turn: Turn
) -> None:
    engine = particles_of(study)
    cloud = engine.run(
        overrides, particles, turn.seed(), threads=turn.threads, progress=turn.poll, averages=True
    )
    state |= {"logs": cloud.conditional, "ess": cloud.effective_sizes, "means": cloud.means}
    state |= {
        "lost": float(cloud.lost.sum()),
        "cause": cloud.failure,
        "end": _end(engine, cloud),
        "done": 1,
    }


def _end(engine: Particles, cloud: Cloud) -> str:
    """If every particle had the weight 0 at some time: when, and why."""
    time = cloud.reached
    if time == len(engine.grid):
        return ""
    where = f"At t = {engine.grid[time]:.8g}"
    if cloud.lost[time] == len(cloud.parents) and cloud.failure:
        return f"{where}, every particle has failed. For one, {cloud.failure}"
    predictions = [
        _prediction(
            engine.study,
            channel.series,
            channel.rows[channel.times.index(time)],
            engine.arguments(cloud.outputs, index),
        )
        for index, channel in enumerate(engine.channels)
        if not np.isnan(engine.ends[0, time, index])
    ]
    return f"{where}, no particle can give the data: {'; '.join(predictions)}."


def _prediction(study: Study, series: int, row: int, arguments: Floats) -> str:
    law, (low, high) = study.laws[series], study.ends[:, series, row]
    name, times = list(study.clock.data.series)[series], study.clock.data.times
    value = figure(low) if low == high else f"from {figure(low)} to {figure(high)}"
    spans = (dict.fromkeys(map(figure, (part.min(), part.max()))) for part in arguments)
    given = ", ".join(
        f"{word} {' to '.join(span)}" for word, span in zip(law.arguments, spans, strict=True)
    )
    is_invalid = np.isnan(measuring.apply(law.name, "mean", 0, arguments)).all()
    return (
        f"'{name}' is {value} at {times.label(row)}, and the model predicts {law.name} with {given}"
        + (
            f", which is no distribution. {measuring.advice(law.name)}".rstrip(" .")
            if is_invalid
            else ""
        )
    )


def _exactly(study: Study, overrides: inputs.Overrides) -> State:
    (logs,), closes, grid = study.exact(overrides), study.clock.closes, study.grid
    is_fitted = ~np.isnan(study.ends[0])
    conditional = np.zeros(len(grid))
    np.add.at(conditional, np.searchsorted(grid, closes[is_fitted]), logs[is_fitted])
    plan = replace(study.plan, overrides=overrides, record=tuple(study.network.state_index))
    outcome, end = study.simulator.run(plan), ""
    for series, row in sorted(np.argwhere(logs == -np.inf).tolist(), key=lambda p: p[1])[:1]:
        arguments = study.arguments(overrides)[series][..., row]
        end = f"The ODE cannot give the data: {_prediction(study, series, row, arguments)}."
    state = {"logs": conditional, "ess": np.ones(len(grid)), "means": outcome.values[:, 0].T}
    return state | {"lost": 0, "cause": "", "end": end}


def cautions_of(found: Likelihood, states: Sequence[State]) -> list[str]:
    ends = [state["end"] for state in states if state["end"]]
    if found._study.is_exact:
        return ends
    if ends:
        share = (
            ""
            if len(ends) == len(states)
            else f"That is so in {len(ends)} of {len(states)} filters. "
        )
        return [f"{ends[0]} {share}Try other values, a wider measurement or more particles."]
    cautions = []
    if lost := sum(state["lost"] for state in states):
        cause = next((state["cause"] for state in states if state["cause"]), "")
        cause = cause or f"a measurement's arguments were impossible. {measuring.advice('poisson')}"
        cautions.append(
            f"{counted(int(lost), 'particle')} failed, and had the weight 0. For one, {cause}"
        )
    if (is_low := found.ess.values < min(_COLLAPSED, 0.1 * found.particles)).any():
        low = found.ess[is_low]
        cautions.append(
            f"The effective size falls to {float(low.min()):.1f} of {found.particles:,} particles, "
            f"at t = {some(f'{time:.8g}' for time in low['time'].values)}, so the likelihood is "
            "probably too low. Use more particles, or look for data that the model cannot explain."
        )
    return cautions


def evaluate(
    study: Study,
    overrides: inputs.Overrides,
    particles: int,
    replicates: int,
    seed: int,
    work: Work,
    share: float = 1,
) -> tuple[Likelihood, list[str]]:
    """And its cautions. On Ctrl-C it has the replicates that are done, and raises if none is."""
    states = (
        [_exactly(study, overrides)]
        if study.is_exact
        else [new_state(seed, 0, n) for n in range(replicates)]
    )
    if not study.is_exact:
        states = work.run(
            "likelihood", partial(_filter, study, overrides, particles), states, share
        )
        states = [state for state in states if state["done"]]
    if not states:
        raise KeyboardInterrupt
    found = Likelihood(study, particles, seed, states)
    return found, cautions_of(found, states)


def likelihood(
    model: AnyModel,
    data: Any,
    observe: Mapping[str, str] | None = None,
    time: str | Sequence[str] | None = None,
    t0: Any = None,
    *,
    method: str | None = None,
    particles: int | None = None,
    replicates: int = 4,
    seed: inputs.Seed | None = None,
    paths: bool = False,
    progress: ProgressOption = None,
    executor: Any = None,
    checkpoint: Any = None,
    **options: Any,
) -> Likelihood:
    """The log likelihood of data under the model's `measurements`.

    Args:
        observe: For each column, its measurement. By default, the columns named after them.
        method: By default the model's. The ODE is exact, and any other uses a particle filter.
        particles, replicates: Of each filter, by default 1000, and how many filters.
        paths: Whether to keep the paths of the last particles of one filter.
        checkpoint: A file that holds the work so far. The same call goes on from it.
        options: Those of `fit` for data and time, and those of `simulate` for the model.
    """
    given = {"observe": observe, "time": time, "t0": t0, "method": method, **options}
    study, count = Study.of(model, data, (), given), particle_count(particles, 1000)
    seed, overrides = chosen_seed(study, seed, checkpoint), study.plan.overrides
    identity = study.identity("likelihood", count, checked("replicates", replicates), seed)
    with working("filtering", progress, executor, checkpoint, identity, study.threads) as work:
        found, cautions = evaluate(study, overrides, count, replicates, seed, work)
    if paths and not study.is_exact and found.value > -np.inf:
        cloud = particles_of(study).run(overrides, count, seed, averages=True, keeps_paths=True)
        found.paths = labelled_states(
            study, cloud.lineages(), {"run": np.arange(count), "time": study.grid}
        )
    conclude(found, study, [*study.cautions(overrides), *cautions], work)
    return found


def chosen_seed(study: Study, seed: inputs.Seed | None, checkpoint: Any) -> int:
    """Without one, work that is to go on from a checkpoint takes 0, and any other draws one."""
    given = study.network.defaults.get("seed") if seed is None else seed
    return int(
        checked("seed", given) if given is not None else 0 if checkpoint else secrets.randbits(63)
    )


def conclude(
    found: Printable,
    study: Study,
    cautions: Sequence[str],
    work: Work,
    remarks: Sequence[str] = (),
    depth: int = 1,
) -> None:
    """Gives a result its notes, and the caller, who is `depth` calls further out, its warnings."""
    if work.is_interrupted:
        cautions = ["The work was interrupted, and this is what it had.", *cautions]
    cautions = list(dict.fromkeys(cautions))
    for caution in cautions:
        warnings.warn(caution, AccuracyWarning, stacklevel=2 + depth)
    found.notes = (*study.clock.statement(), *remarks, *cautions)
