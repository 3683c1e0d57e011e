"""Draws from the posterior."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from netc._errors import SimulationError
from netc.analysis.display import listed
from netc.compiler.model.network import family
from netc.inference.calls import conclude
from netc.inference.estimators.evaluation import evaluate, likelihood_of
from netc.inference.likelihoods.density import Unconstrained
from netc.inference.likelihoods.filter import FilterLikelihood
from netc.inference.likelihoods.ode import OdeLikelihood
from netc.inference.likelihoods.problem import Problem
from netc.inference.parameters.priors import Prior
from netc.inference.parameters.transforms import Transform
from netc.inference.results import Posterior
from netc.inference.runner import Runner, State, new_state
from netc.inference.samplers.metropolis import Chain
from netc.inference.samplers.starts import Start, Tuning
from netc.runtime.program import Floats
from netc.simulation import results

_LARGEST_R_HAT = 1.05
_LEAST_SIZE = 100
_HOPELESS = 25.0  # A start whose log density is this far below the best one's.


def sample(
    problem: Problem,
    prior: Prior,
    chains: int,
    draws: int,
    warmup: int,
    seed: int,
    runner: Runner,
    *,
    tunes: bool,
) -> Posterior:
    likelihood, transform = likelihood_of(problem), Transform(problem.free)
    if isinstance(likelihood, FilterLikelihood):
        likelihood.require_runs(transform.values(transform.places(problem.free.guess)))
    density, noise = Unconstrained(likelihood, transform, prior), 0.0
    places, remarks = _starts(problem, Start(density, prior), chains, seed, runner)
    if tunes:
        step = Tuning(partial(_with_particles, problem, transform))
        (tuned,) = runner.run("particles", step, [new_state(seed, 2, place=places[0])], 0.02)
        problem, noise = problem.with_particles(tuned.get("particles", 1)), tuned.get("noise", 0)
    straight = transform.straightened()
    starts = straight.places(transform.values(np.array(places)))
    states = [new_state(seed, 3, n, place=place) for n, place in enumerate(starts)]
    chain = Chain(Unconstrained(likelihood_of(problem), straight, prior), warmup, draws)
    states = runner.run("chains", chain, states, 0.9, is_native=density.is_noisy)
    states = [state for state in states if len(state.get("places", ())) >= 4]
    if not states:
        raise KeyboardInterrupt
    shortest = min(len(state["places"]) for state in states)
    cautions = (
        [] if shortest >= warmup + 4 else ["The warm-up had not ended, so these draws are from it."]
    )
    found = _result(problem, straight, states, shortest // 2 - 2 if cautions else warmup, seed)
    filters = f", with {found.particles:,} particles" if found.particles else ""
    remarks.append(f"The likelihood is that of {problem.recipe.description}{filters}.")
    if not cautions:
        taken = f"{found.acceptance.mean():.0%} of their proposals"
        remarks[-1] += f" The chains took {taken}, after a warm-up of {warmup:,}."
    if noise > 2:
        cautions.append(
            f"Even so, the log likelihood has an sd of {noise:.2g}, and chains will stick."
        )
    cautions += likelihood.cautions if isinstance(likelihood, OdeLikelihood) else []
    cautions = [*problem.cautions(np.median(found._draws, axis=0)), *cautions, *_doubts(found)]
    conclude(found, runner, [*problem.clock.statement(), *prior.remarks(), *remarks], cautions)
    return found


def _with_particles(problem: Problem, transform: Transform, count: int) -> Unconstrained:
    return Unconstrained(FilterLikelihood(problem.with_particles(count)), transform)


def _starts(
    problem: Problem, step: Start, chains: int, seed: int, runner: Runner
) -> tuple[list[Floats], list[str]]:
    """The best comes first."""
    states = [new_state(seed, 1, n) for n in range(chains)]
    states = runner.run("starts", step, states, 0.08, is_native=step.density.is_noisy)
    if runner.is_interrupted:
        raise KeyboardInterrupt
    best, *others = sorted(states, key=lambda state: -state["height"])
    if best["height"] == -np.inf:
        cautions = evaluate(
            problem, step.density.transform.values(best["place"]), 1, seed, runner, 0
        )[1]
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


def _result(
    problem: Problem, transform: Transform, chains: Sequence[State], warmup: int, seed: int
) -> Posterior:
    from arviz_stats.base import array_stats

    names, network = problem.free.names, problem.network
    end = min(len(chain["places"]) for chain in chains)
    places = np.array([chain["places"][warmup:end] for chain in chains])
    values = np.moveaxis(transform.values(places), -1, 0)
    by_name = dict(zip(names, values, strict=True))
    axes = {"chain": np.arange(len(chains)), "draw": np.arange(end - warmup)}
    whole = [f for f in map(family, names) if {*network.elements(f)} <= {*names}]
    shown = list(dict.fromkeys(family(n) if family(n) in whole else n for n in names))
    ordered = np.array([by_name[part] for name in shown for part in network.elements(name)])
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
    return Posterior(
        recipe=problem.recipe,
        seed=seed,
        particles=None if problem.is_exact else problem.recipe.particles,
        posterior=results.labelled(network, shown, ordered, axes),
        summary=pd.DataFrame(columns, names),
        log_likelihood=xr.DataArray([c["values"][warmup:end] for c in chains], axes, tuple(axes)),
        acceptance=np.array([c["accepted"] / max(len(c["places"]) - warmup, 1) for c in chains]),
        _values=by_name,
    )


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
