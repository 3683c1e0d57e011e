"""Profiles of a filter's likelihood."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq

from netc._errors import UsageError
from netc.inference.calls import conclude
from netc.inference.likelihoods.calibration import plain_drop
from netc.inference.likelihoods.density import Unconstrained
from netc.inference.likelihoods.filter import FilterLikelihood
from netc.inference.likelihoods.problem import Problem
from netc.inference.optimisers.iterated_filtering import IteratedFiltering
from netc.inference.parameters.transforms import Transform
from netc.inference.results import Fit, Profile
from netc.inference.runner import Runner, State, new_state
from netc.runtime.program import Floats

_SIDE = 7  # Points on each side of the estimate.
_REACH = 1.6  # Times the interval's own.
_FIRST_REACH = 0.4
_MOST_ROUNDS = 8
_SPAN = 0.75  # The share of the points that the smoother looks at.


def profile(
    fit: Fit,
    problem: Problem,
    index: int,
    given: Floats | None,
    level: float,
    iterations: int,
    seed: int,
    runner: Runner,
) -> Profile:
    name, drop, transform = problem.free.names[index], plain_drop(level), Transform(problem.free)
    axis = _Axis(transform, index, np.array(list(fit.params.values())))
    density = Unconstrained(FilterLikelihood(problem), transform)
    step = IteratedFiltering(density, iterations, _FIRST_REACH, index)

    def heights(stage: int, points: Floats, starts: Sequence[Floats], share: float) -> list[State]:
        states = [
            new_state(seed, stage, n, place=axis.moved(s, p))
            for n, (p, s) in enumerate(zip(points, starts, strict=True))
        ]
        return [
            state for state in runner.run(str(stage), step, states, share) if state["done"] >= 1
        ]

    centre = axis.best[index]
    if given is None:
        reaches = axis.reaches(fit.intervals[name], centre)
        steps = np.arange(1, _SIDE + 1) / _SIDE
        points = np.concatenate(
            [centre - reaches[0] * steps[::-1], [centre], centre + reaches[1] * steps]
        )
    else:
        points = np.array(list(map(axis.place_of, given)))
    points = np.unique(points.clip(*axis.limits))
    found = heights(0, points, [axis.start_for(p, fit, drop) for p in points], 0.6)
    tried: set[tuple[float, float]] = set()
    for stage in range(1, _MOST_ROUNDS + 1) if found else ():
        more = _second_tries(found, index, drop, tried)
        more += _beyond(found, index, drop, axis.limits) if given is None else []
        if not more:
            break
        found += heights(stage, np.array([p for p, _ in more]), [s for _, s in more], 0.05)
        found.sort(key=lambda state: (state["place"][index], state["value"]))
        found = list({state["place"][index]: state for state in found}.values())
    if len(found) < 2 or max(state["value"] for state in found) == -np.inf:
        if runner.is_interrupted:
            raise KeyboardInterrupt
        raise UsageError(f"a profile needs two values of '{name}' that can give the data")

    points, tops, errors = np.array([(s["place"][index], s["value"], s["error"]) for s in found]).T
    smooth = _smoothed(points, tops, errors, drop)
    top = smooth.max()
    curve = PchipInterpolator(points, np.maximum(smooth, top - 1000))
    fine = np.union1d(points, np.linspace(points[0], points[-1], 200))
    ends = [_crossing(curve, points[::way], smooth[::way], top - drop) for way in (1, -1)]
    low, high = (
        bound if end is None else axis.value_of(end)
        for end, bound in zip(ends, (axis.low, axis.high), strict=True)
    )
    result = Profile(
        name=name,
        level=level,
        drop=drop,
        interval=(float(low), float(high)),
        values=np.array(list(map(axis.value_of, points))),
        log_likelihood=tops,
        smooth=smooth,
        _fit=fit,
        _top=top,
        _curve=(np.array(list(map(axis.value_of, fine))), curve(fine)),
    )
    remarks, cautions = [], []
    if None in ends and (given is not None or runner.is_interrupted):
        cautions.append(
            "The values do not reach both ends of the interval, so a bound stands for one."
        )
    elif None in ends:
        remarks.append("The likelihood stays high up to a bound, which is then the interval's end.")
    if top > fit.log_likelihood + 1 + 3 * fit.error:
        at = result.values[smooth.argmax()]
        cautions.append(
            f"The likelihood is higher at {name} = {at:.6g} than at the fit: fit again from there."
        )
    conclude(result, runner, remarks, cautions)
    return result


class _Axis:
    """The name that is held, on the scale on which the fit works."""

    def __init__(self, transform: Transform, index: int, best: Floats) -> None:
        self.index, self._values, self._transform = index, best, transform
        self.best, self.unit = transform.places(best), transform.units[index]
        self.low, self.high = transform.low[index], transform.high[index]
        far = np.inf if transform.is_open[index] else 12
        self.limits = self.best[index] - far, self.best[index] + far

    def moved(self, place: Floats, point: float) -> Floats:
        return np.where(np.arange(len(place)) == self.index, point, place)

    def place_of(self, value: float) -> float:
        return float(self._transform.places(self.moved(self._values, value))[self.index])

    def value_of(self, point: float) -> float:
        return float(self._transform.values(self.moved(self.best, point))[self.index])

    def start_for(self, point: float, fit: Fit, drop: float) -> Floats:
        """The nearest of the likely places at which the fit's climbs ended."""
        assert fit.starts is not None
        ends = fit.starts.to_numpy()
        likely = self._transform.places(ends[ends[:, -1] > fit.log_likelihood - 2 * drop, :-1])
        return min([self.best, *likely], key=lambda place: abs(place[self.index] - point))

    def reaches(self, interval: tuple[float, float], centre: float) -> list[float]:
        """How far to look each way at first."""
        is_open = [not self.low < end < self.high for end in interval]
        gaps = [
            self.unit if wide else abs(self.place_of(end) - centre)
            for end, wide in zip(interval, is_open, strict=True)
        ]
        return [_REACH * min(max(gap, 1e-9 * self.unit), 2 * self.unit) for gap in gaps]


def _second_tries(
    found: list[State], index: int, drop: float, tried: set[tuple[float, float]]
) -> list[tuple[float, Floats]]:
    """Each low point, from a neighbour that is high. Its climb may only have lost the ridge."""
    cut, more = max(state["value"] for state in found) - drop, []
    for pair in pairwise(found):
        low, high = sorted(pair, key=lambda state: state["value"])
        key = low["place"][index], high["place"][index]
        if low["value"] < cut <= high["value"] and key not in tried:
            tried.add(key)
            more.append((key[0], high["place"]))
    return more


def _beyond(
    found: list[State], index: int, drop: float, limits: tuple[float, float]
) -> list[tuple[float, Floats]]:
    """More points, each with a place to start from, on each side that has not yet fallen enough."""
    top, more = max(state["value"] for state in found), []
    width = found[-1]["place"][index] - found[0]["place"][index]
    for state, way, limit in ((found[0], -1, limits[0]), (found[-1], 1, limits[1])):
        if state["value"] > top - 1.5 * drop and (end := state["place"][index]) != limit:
            points = np.unique((end + way * width * np.arange(1, 5) / 6).clip(*limits))
            more += [(point, state["place"]) for point in points]
    return more


def _smoothed(points: Floats, heights: Floats, errors: Floats, drop: float) -> Floats:
    """Local quadratics, as in Ionides et al. (2017), doi:10.1098/rsif.2017.0126.

    They are as wide as they can be without removing more than the noise. Wider ones would round off
    a cliff, such as where another value reaches its bound.
    """
    near = np.flatnonzero(heights > heights.max() - 15)  # Further down, a filter's noise is wild.
    is_high, smooth = heights >= heights.max() - 2 * drop, heights.copy()
    for span in range(min(int(_SPAN * len(near)), 11), 4, -1):
        for index in near:
            shifts = points[near] - points[index]
            shifts /= 1.01 * np.sort(np.abs(shifts))[span - 1]
            weights = (1 - np.minimum(np.abs(shifts), 1) ** 3) ** 1.5
            smooth[index] = np.polyfit(shifts, heights[near], 2, w=weights)[-1]
        removed = np.sqrt(np.mean((smooth[is_high] - heights[is_high]) ** 2))
        if removed <= 1.5 * np.median(errors[is_high]):
            return smooth
    return heights


def _crossing(
    height: PchipInterpolator, points: Floats, heights: Floats, cut: float
) -> float | None:
    """Where the profile first rises to the cut, coming from outside."""
    first = int((heights >= cut).argmax()) if (heights >= cut).any() else 0
    if not first:
        return None
    outside, inside = points[first - 1], points[first]
    try:
        return float(
            brentq(
                lambda p: float(height(p)) - cut,
                outside,
                inside,
                xtol=1e-6 * abs(inside - outside),
            )
        )
    except ValueError:  # A refit has come out a hair on the other side.
        return float(
            outside if abs(heights[first - 1] - cut) < abs(heights[first] - cut) else inside
        )
