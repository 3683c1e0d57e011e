"""Fits a stochastic model by iterated filtering."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from netc._errors import SimulationError
from netc.analysis.display import listed
from netc.inference.calls import conclude
from netc.inference.estimators.evaluation import evaluate
from netc.inference.likelihoods.calibration import plain_drop
from netc.inference.likelihoods.density import Unconstrained
from netc.inference.likelihoods.filter import FilterLikelihood
from netc.inference.likelihoods.predictions import predictions
from netc.inference.likelihoods.problem import Problem
from netc.inference.optimisers.iterated_filtering import IteratedFiltering
from netc.inference.optimisers.quadratic import WIDEST, Quadratic
from netc.inference.parameters.transforms import Transform
from netc.inference.results import Fit, Likelihood
from netc.inference.runner import Runner, State, new_state
from netc.runtime.program import Floats

_REPLICATES = 10  # Filters for the likelihood at the estimate.


def fit(
    problem: Problem, starts: int, iterations: int, seed: int, level: float, runner: Runner
) -> Fit:
    likelihood, transform = FilterLikelihood(problem), Transform(free := problem.free)
    density, places = (
        Unconstrained(likelihood, transform),
        transform.places(free.starts(starts, seed)),
    )
    likelihood.require_runs(transform.values(places[0]))
    climbs = [new_state(seed, 1, n, place=place) for n, place in enumerate(places)]
    climbs = runner.run("climbs", IteratedFiltering(density, iterations), climbs, 0.7)
    heights = np.array(list(map(_height, climbs)))
    if runner.is_interrupted and heights.max() == -np.inf:
        raise KeyboardInterrupt
    place = climbs[int(heights.argmax())]["place"]
    top = new_state(seed, 2, place=place)
    if heights.max() > -np.inf:
        (top,) = runner.run("curvature", Quadratic(density), [top], 0.25)
    # The quadratic's top is taken only if fresh filters agree that it is higher.
    rivals = [new_state(seed, 3, n, place=p) for n, p in enumerate([place, top["place"]] * 2)]
    rivals = runner.run("rivals", IteratedFiltering(density, 0), rivals, 0.03)
    old, new = (sum(state.get("value", 0) for state in rivals[first::2]) for first in (0, 1))
    place = top["place"] if new > old else place

    values = transform.values(place)
    try:
        found, cautions = evaluate(problem, values, _REPLICATES, seed, runner, 0.02)
    except KeyboardInterrupt:  # The result needs one filter in any case.
        found, cautions = evaluate(problem, values, 1, seed, runner.aside())
    if found.value == -np.inf:
        raise SimulationError(
            f"no start found values under which the data is possible. {cautions[0]}"
        )
    means, bands = predictions(problem, values[None], seed)
    estimates = _with_intervals(transform, place, top.get("covariance"), level, cautions)
    ends = transform.values(np.array([state["place"] for state in climbs]))
    remarks = _widen(estimates, ends[heights > found.value - plain_drop(level)], free.names)
    result = Fit(free.names, problem.rounded(estimates), level, problem.clock, means, found.value)
    result.error, result._bands, result.recipe = found.error, bands, problem.recipe
    result.starts = (
        pd.DataFrame(ends, columns=free.names).assign(log_likelihood=heights).rename_axis("start")
    )
    result._covariance = top.get("covariance")
    result.traces = _traces(free.names, climbs)
    remark = (
        f"The likelihood is that of {problem.recipe.description}, from {iterations} iterations of "
        f"{likelihood.particles:,} particles. The intervals come from a quadratic through noisy "
        "filters: netc.profile gives better ones."
    )
    cautions = [*problem.cautions(values), *cautions, *_doubts(heights, found, len(free.names))]
    conclude(result, runner, [*problem.clock.statement(), remark, *remarks], cautions)
    return result


def _height(state: State) -> float:
    """For a climb that was cut short, that of its last iteration."""
    return float(state.get("value", (state.get("trace") or [[-np.inf]])[-1][0]))


def _doubts(heights: Floats, found: Likelihood, free: int) -> list[str]:
    noise = float(np.std(found.replicates)) if np.isfinite(found.replicates).all() else np.inf
    if noise > 3:
        return [
            f"One filter's log likelihood varies by {noise:.2g}, which blurs the top: "
            "use more particles."
        ]
    best, *others = np.sort(heights)[::-1]
    if others and others[0] < best - 2 - free / 2 - 2 * noise:
        return [
            "Only one start came near the best likelihood, so a higher one may exist: "
            "use more starts or iterations."
        ]
    return []


def _with_intervals(
    transform: Transform,
    place: Floats,
    covariance: Floats | None,
    level: float,
    cautions: list[str],
) -> Floats:
    errors = np.full(len(place), np.inf) if covariance is None else np.sqrt(np.diag(covariance))
    is_loose = errors > WIDEST * transform.units
    reach = ndtri(0.5 + level / 2) * np.where(is_loose, np.inf, errors)
    if covariance is None:
        cautions.append(
            "The curvature at the top is not known, so each interval is the whole range."
        )
    elif is_loose.any():
        names = listed(np.array(transform.free.names)[is_loose].tolist())
        cautions.append(
            f"The likelihood is nearly flat in {names}, or highest at a bound, so the interval is "
            "the whole range: netc.profile may narrow it."
        )
    return transform.values(np.array([place, place - reach, place + reach]))


def _widen(estimates: Floats, rivals: Floats, names: list[str]) -> list[str]:
    """A curved ridge or a second top holds likely values that the quadratic knows nothing of."""
    _, low, high = estimates
    is_short = ((rivals < low) | (rivals > high)).any(axis=0)
    reached = np.vstack([low, high, rivals])
    estimates[1:] = reached.min(axis=0), reached.max(axis=0)
    if not is_short.any():
        return []
    return [
        "Starts that fit nearly as well ended far apart in "
        f"{listed(np.array(names)[is_short].tolist())}. The intervals are widened to hold them, "
        "and may still be too narrow."
    ]


def _traces(names: list[str], climbs: list[State]) -> xr.Dataset:
    longest = max(len(state.get("trace", ())) for state in climbs)
    values = np.full((len(climbs), longest, 1 + len(names)), np.nan)
    for start, state in enumerate(climbs):
        if trace := state.get("trace"):
            values[start, : len(trace)] = trace
    return xr.Dataset(
        {
            name: (("start", "iteration"), values[..., i])
            for i, name in enumerate(["log_likelihood", *names])
        },
        {"start": np.arange(len(climbs)), "iteration": np.arange(1, longest + 1)},
    )
