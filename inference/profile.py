"""`netc.profile`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.special import ndtri

from netc._errors import AccuracyWarning, SimulationError, UsageError, unknown
from netc.analysis.display import Block, Printable, figure
from netc.compiler.model.options import checked
from netc.inference import by_loss, fitting
from netc.inference.likelihoods.problem import particle_count
from netc.inference.optimisers.iterated_filtering import Climb, Surface
from netc.inference.results import Fit
from netc.inference.runner import State, Turn, new_state, working
from netc.runtime.program import Floats
from netc.simulation import inputs
from netc.simulation.progress import ProgressOption

_SIDE = 7  # Points on each side of the estimate.
_REACH = 1.6  # Times the interval's own.
_ITERATIONS, _FIRST_REACH = 50, 0.4
_MOST_ROUNDS = 8
_SPAN = 0.75  # The share of the points that the smoother looks at.


class Profile(Printable):
    """The result of `netc.profile`.

    Attributes:
        values, log_likelihood: The values of the name, and the best log likelihood with each.
        smooth: That without a filter's noise.
        interval: Where that is within `drop` of its top. An end that it never reaches is the bound.
    """

    _top: float  # What `drop` is measured from.
    _curve: tuple[Floats, Floats]  # For a figure: `smooth` between the values too.

    def __init__(self, fit: Fit, name: str, level: float, values: Floats, heights: Floats) -> None:
        self._fit, self.name, self.level = fit, name, level
        self.values, self.log_likelihood, self.smooth = values, heights, heights
        self.drop = float(ndtri(0.5 + level / 2) ** 2 / 2)
        self.interval = (np.nan, np.nan)

    def _blocks(self) -> list[Block]:
        row = [self.name, *map(figure, (self._fit.params[self.name], *self.interval))]
        return [[["", "estimate", f"{self.level:.0%} from", "to"], row]]


@dataclass
class _Refit:
    """A step of work for a fit by a loss. Its places are the values themselves."""

    question: by_loss.Question
    index: int

    def __call__(self, state: State, turn: Turn) -> None:
        whole, place = self.question.posed()[1], state["place"]
        others = np.arange(len(place)) != self.index

        def predict(values: Floats) -> tuple[Floats, Floats | None]:
            means, slopes = whole.predict(np.insert(values, self.index, place[self.index]))
            return means, None if slopes is None else slopes[:, others]

        names = np.array(whole.names)[others].tolist()
        ends = {"guess": place[others], "low": whole.low[others], "high": whole.high[others]}
        problem = replace(whole, names=names, predict=predict, **ends)
        try:
            values = fitting.settled(problem, problem.guess, is_adjusted=False)[0]
            value = problem.log_likelihood(values)
        except (SimulationError, UsageError):
            values, value = problem.guess, -np.inf
        state |= {
            "place": np.insert(values, self.index, place[self.index]),
            "value": value,
            "done": 1,
        }


def profile(
    fit: Fit,
    name: str,
    values: Sequence[float] | None = None,
    *,
    level: float | None = None,
    particles: int | None = None,
    iterations: int = _ITERATIONS,
    seed: inputs.Seed = 0,
    progress: ProgressOption = None,
    executor: Any = None,
    checkpoint: Any = None,
) -> Profile:
    """The best log likelihood at each value of one free name, and the interval that it gives.

    Args:
        values: By default netc chooses them, and goes on until the interval has both its ends.
        level, particles: By default the fit's.
        iterations: Of iterated filtering, at each value.
    """
    if not isinstance(fit, Fit) or fit._question is None:
        raise UsageError("profile takes a result of netc.fit; fit a stored one again")
    names, name, question = list(fit.params), inputs.spelled(name), fit._question
    if name not in names:
        raise unknown("free name", name, names)
    level = fit.level if level is None else checked("level", level)
    if not level < 1:
        raise UsageError(f"level is a share such as 0.95, not {level}")
    index, best = names.index(name), np.array(list(fit.params.values()))
    axis = _Axis(question, index, best, particles, checked("iterations", iterations))
    given = None if values is None else np.unique(inputs.numbers("values", values))
    if given is not None and len(given) < 2:
        raise UsageError("a profile needs two values or more")
    if given is not None and not axis.low <= given[0] <= given[-1] <= axis.high:
        raise UsageError(f"the values of '{name}' must lie from {axis.low:g} to {axis.high:g}")
    seed = int(checked("seed", seed))
    settings = name, best.tolist(), level, particles, iterations, seed
    identity = repr((fit.log_likelihood, settings, given if given is None else given.tolist()))
    threads = question.scales.study.threads if isinstance(question, Surface) else None
    drop = float(ndtri(0.5 + level / 2) ** 2 / 2)

    with working("profiling", progress, executor, checkpoint, identity, threads) as work:

        def heights(
            stage: int, points: Floats, starts: Sequence[Floats], share: float
        ) -> list[State]:
            states = [
                new_state(seed, stage, n, place=axis.moved(s, p))
                for n, (p, s) in enumerate(zip(points, starts, strict=True))
            ]
            states = work.run(str(stage), axis.step, states, share, is_native=axis.is_noisy)
            return [state for state in states if state["done"] >= 1]

        centre = axis.place_of(best[index])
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
            raise (
                KeyboardInterrupt
                if work.is_interrupted
                else UsageError(f"a profile needs two values of '{name}' that can give the data")
            )

    points, tops = (
        np.array(part)
        for part in zip(*((s["place"][index], s["value"]) for s in found), strict=True)
    )
    result = Profile(fit, name, level, np.array(list(map(axis.value_of, points))), tops)

    if axis.is_noisy:
        result.smooth = _smoothed(points, tops, np.array([s["error"] for s in found]), drop)
    top = result.smooth.max() if axis.is_noisy else max(tops.max(), fit.log_likelihood)
    curve = PchipInterpolator(points, np.maximum(result.smooth, top - 1000))

    def height(point: float) -> float:
        if axis.is_noisy:
            return float(curve(point))
        state = new_state(
            seed, place=axis.moved(found[int(np.abs(points - point).argmin())]["place"], point)
        )
        axis.step(state, Turn(np.random.default_rng(seed), 1, lambda done: None))
        return float(state["value"])

    fine = np.union1d(points, np.linspace(points[0], points[-1], 200))
    result._top, result._curve = top, (np.array(list(map(axis.value_of, fine))), curve(fine))
    ends = [_crossing(height, points[::way], result.smooth[::way], top - drop) for way in (1, -1)]
    low, high = (
        bound if end is None else axis.value_of(end)
        for end, bound in zip(ends, (axis.low, axis.high), strict=True)
    )
    result.interval = (float(low), float(high))
    notes = ["The work was interrupted, and this is what it had."] if work.is_interrupted else []
    if None in ends and (given is not None or work.is_interrupted):
        notes.append(
            "The values do not reach both ends of the interval, so a bound stands for one."
        )
    if top > fit.log_likelihood + 1 + 3 * fit.error:
        at = result.values[result.smooth.argmax()]
        notes.append(
            f"The likelihood is higher at {name} = {at:.6g} than at the fit: fit again from there."
        )
    for note in notes:
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    if None in ends and not notes:
        notes.append("The likelihood stays high up to a bound, which is then the interval's end.")
    result.notes = tuple(notes)
    return result


class _Axis:
    """The name that is held, on the scale on which the fit works."""

    def __init__(
        self, question: Any, index: int, best: Floats, particles: int | None, iterations: int
    ) -> None:
        self.index, self._values = index, best
        self.step: Callable[[State, Turn], None]
        if isinstance(question, Surface):
            scales = self._scales = question.scales
            surface = Surface(scales, particle_count(particles, question.particles))
            self.step = Climb(surface, iterations, _FIRST_REACH, index)
            self.best, self.is_noisy = scales.places(best), not scales.study.is_exact
            self.low, self.high, self.unit = (
                scales.low[index],
                scales.high[index],
                scales.units[index],
            )
            far = np.inf if scales.is_open[index] else 12
            self.limits = self.best[index] - far, self.best[index] + far
        else:
            problem, self._scales = question.posed()[1], None  # type: ignore[assignment]
            self.step, self.best, self.is_noisy = _Refit(question, index), best, False
            self.low, self.high, self.unit = (
                problem.low[index],
                problem.high[index],
                problem.scale[index],
            )
            self.limits = self.low, self.high

    def moved(self, place: Floats, point: float) -> Floats:
        return np.where(np.arange(len(place)) == self.index, point, place)

    def place_of(self, value: float) -> float:
        scales = self._scales
        return float(
            scales.places(self.moved(self._values, value))[self.index] if scales else value
        )

    def value_of(self, point: float) -> float:
        scales = self._scales
        return float(scales.values(self.moved(self.best, point))[self.index] if scales else point)

    def start_for(self, point: float, fit: Fit, drop: float) -> Floats:
        """The nearest of the likely places at which the fit's climbs ended."""
        places = [self.best]
        if self._scales and fit.starts is not None:
            ends = fit.starts.to_numpy()
            places += [*self._scales.places(ends[ends[:, -1] > fit.log_likelihood - 2 * drop, :-1])]
        return min(places, key=lambda place: abs(place[self.index] - point))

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
    height: Callable[[float], float], points: Floats, heights: Floats, cut: float
) -> float | None:
    """Where the profile first rises to the cut, coming from outside."""
    first = int((heights >= cut).argmax()) if (heights >= cut).any() else 0
    if not first:
        return None
    outside, inside = points[first - 1], points[first]
    try:
        return float(
            brentq(
                lambda p: max(height(p) - cut, -1e6),
                outside,
                inside,
                xtol=1e-6 * abs(inside - outside),
            )
        )
    except ValueError:  # A refit has come out a hair on the other side.
        return float(
            outside if abs(heights[first - 1] - cut) < abs(heights[first] - cut) else inside
        )
