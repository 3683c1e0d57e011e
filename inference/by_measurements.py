"""Fits a model by the likelihood of its `measurements`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from netc._errors import SimulationError
from netc.analysis.display import listed
from netc.inference import likelihood
from netc.inference.likelihoods.predictions import predictions
from netc.inference.optimisers.iterated_filtering import Climb, Surface
from netc.inference.optimisers.quadratic import WIDEST, Curvature
from netc.inference.results import Fit
from netc.inference.runner import State, Work, new_state
from netc.runtime.program import Floats

_REPLICATES = 10  # Filters for the likelihood at the estimate.


def fit(surface: Surface, starts: int, iterations: int, seed: int, level: float, work: Work) -> Fit:
    scales, study = surface.scales, surface.scales.study
    surface.require_runs()
    climbs = [new_state(seed, 1, n, place=p) for n, p in enumerate(scales.starts(starts, seed))]
    climbs = work.run(
        "climbs", Climb(surface, iterations), climbs, 0.7, is_native=not study.is_exact
    )
    heights = np.array(list(map(_height, climbs)))
    if work.is_interrupted and heights.max() == -np.inf:
        raise KeyboardInterrupt
    place = climbs[int(heights.argmax())]["place"]
    top = new_state(seed, 2, place=place)
    if heights.max() > -np.inf:
        (top,) = work.run("curvature", Curvature(surface), [top], 0.25)
    if not study.is_exact:
        # The quadratic's top is taken only if fresh filters agree that it is higher.
        rivals = [new_state(seed, 3, n, place=p) for n, p in enumerate([place, top["place"]] * 2)]
        rivals = work.run("rivals", Climb(surface, 0), rivals, 0.03)
        old, new = (sum(state.get("value", 0) for state in rivals[first::2]) for first in (0, 1))
        place = top["place"] if new > old else place

    overrides = surface.overrides(place)
    evaluate = partial(likelihood.evaluate, study, overrides, surface.particles)
    try:
        found, cautions = evaluate(_REPLICATES, seed, work, 0.02)
    except KeyboardInterrupt:  # The result needs one filter in any case.
        found, cautions = evaluate(1, seed, work.aside())
    if found.value == -np.inf:
        raise SimulationError(
            f"no start found values under which the data is possible. {cautions[0]}"
        )
    means, bands = predictions(study, [overrides], surface.particles, seed)
    estimates = _with_intervals(surface, place, top.get("covariance"), level, cautions)
    ends = scales.values(np.array([state["place"] for state in climbs]))
    is_likely = heights > found.value - ndtri(0.5 + level / 2) ** 2 / 2
    remarks = _widen(estimates, ends[is_likely], scales.names)
    estimates = np.array(study.rounded(scales.names, estimates.T)).T
    result = Fit(scales.names, estimates, level, study.clock, means, found.value)
    result.error, result._bands, result._question = found.error, bands, surface
    result.starts = (
        pd.DataFrame(ends, columns=scales.names).assign(log_likelihood=heights).rename_axis("start")
    )
    result.traces = None if study.is_exact else _traces(scales.names, climbs)
    remark = f"The likelihood is that of {study.description()}"
    if not study.is_exact:
        remark += (
            f", from {iterations} iterations of {surface.particles:,} particles. The intervals "
            "come from a quadratic through noisy filters: netc.profile gives better ones"
        )
        cautions += _doubts(heights, found, len(scales.names))
    likelihood.conclude(
        result,
        study,
        [*study.cautions(overrides), *cautions],
        work,
        [f"{remark}.", *remarks],
        depth=2,
    )
    return result


def _height(state: State) -> float:
    """For a climb that was cut short, that of its last iteration."""
    return float(state.get("value", (state.get("trace") or [[-np.inf]])[-1][0]))


def _doubts(heights: Floats, found: likelihood.Likelihood, free: int) -> list[str]:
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
    surface: Surface, place: Floats, covariance: Any, level: float, cautions: list[str]
) -> Floats:
    scales = surface.scales
    errors = np.full(len(place), np.inf) if covariance is None else np.sqrt(np.diag(covariance))
    is_loose = errors > WIDEST * scales.units
    reach = ndtri(0.5 + level / 2) * np.where(is_loose, np.inf, errors)
    if covariance is None:
        cautions.append(
            "The curvature at the top is not known, so each interval is the whole range."
        )
    elif is_loose.any():
        names = listed(np.array(scales.names)[is_loose].tolist())
        cautions.append(
            f"The likelihood is nearly flat in {names}, or highest at a bound, so the interval is "
            "the whole range: netc.profile may narrow it."
        )
    return scales.values(np.array([place, place - reach, place + reach]))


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
