"""Estimates free values by least squares or likelihood, and says how sure they are.

The likelihoods are minimised as sums of squared deviance residuals, so one optimiser serves all.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares, minimize_scalar
from scipy.special import chdtrc, gammaln, stdtrit, xlogy

from netc._errors import SimulationError, UsageError
from netc.analysis.display import listed
from netc.analysis.ranges import starting_points, typical_sizes
from netc.inference.likelihoods import censoring
from netc.runtime.program import Floats, Integers
from netc.simulation import measuring

LOSSES = ("least_squares", "poisson", "negative_binomial")

_LEAST_MEAN = 1e-9
_FIRST_SIZE = 20.0  # Of the negative binomial, while the starts are compared.


class Estimate(NamedTuple):
    values: Floats
    low: Floats
    high: Floats
    sizes: Floats  # Of each series' negative binomial.
    cautions: list[str]
    log_likelihood: float


@dataclass
class Problem:
    """`predict` gives the value of each observation, and its derivatives if it can.

    An observation lies between its two `ends`, which are the same unless it is an interval.
    """

    names: list[str]
    predict: Callable[[Floats], tuple[Floats, Floats | None]]
    ends: tuple[Floats, Floats]
    series: Integers
    weights: Floats
    loss: str
    guess: Floats
    low: Floats
    high: Floats
    sizes: Floats = field(init=False)
    _last: tuple[bytes, Floats, Floats | None] | None = None

    def __post_init__(self) -> None:
        self.sizes = np.full(self.series.max() + 1, _FIRST_SIZE)
        self.is_interval = self.ends[0] < self.ends[1]
        self.observed = np.where(self.is_interval, 1.0, self.ends[0])  # Any count would do there.
        self.sds = np.zeros(len(self.sizes))  # Of each series, for intervals under least squares.
        self.scale = typical_sizes(self.guess, self.low, self.high)

    def _evaluated(self, values: Floats) -> tuple[Floats, Floats | None]:
        if self._last is None or self._last[0] != values.tobytes():
            self._last = values.tobytes(), *self.predict(values)
        return self._last[1:]

    def means(self, values: Floats) -> Floats:
        means = self._evaluated(values)[0]
        return means if self.loss == "least_squares" else np.maximum(means, _LEAST_MEAN)

    def slopes(self, values: Floats) -> Floats:
        slopes = self._evaluated(values)[1]
        if slopes is not None:
            return np.nan_to_num(slopes, posinf=0, neginf=0)
        columns = []
        for step in np.diag(1e-4 * np.maximum(np.abs(values), 1e-2 * self.scale)):
            above, below = np.minimum(values + step, self.high), np.maximum(values - step, self.low)
            columns.append(
                (self.predict(above)[0] - self.predict(below)[0]) / (above - below).sum()
            )
        return np.array(columns).T

    def variances(self, means: Floats) -> Floats:
        if self.loss == "least_squares":
            return np.ones_like(means)
        return means + (self.loss == "negative_binomial") * means**2 / self.sizes[self.series]

    def _surprise(self, means: Floats) -> Floats:
        """Of each interval: minus the logarithm of its chance, on the scale of half a square."""
        low, high, mean = (part[self.is_interval] for part in (*self.ends, means))
        series = self.series[self.is_interval]
        if self.loss != "least_squares":
            size = self.sizes[series] if self.loss == "negative_binomial" else None
            return -censoring.counts(low, high, mean, size)
        if not (sd := self.sds[series]).all():  # Its limit as the noise vanishes.
            return (mean - np.clip(mean, low, high)) ** 2 / 2
        return -(sd**2) * censoring.normal(low, high, mean, sd)

    def _bend(self, means: Floats) -> tuple[Floats, Floats]:
        """The first and second derivative of `_surprise` by the mean."""
        if self.loss == "least_squares":
            step = 1e-3 * self.sds[self.series] + 1e-9 * np.abs(means) + 1e-100
        else:
            step = 1e-3 * np.minimum(np.sqrt(self.variances(means)), means)
        below, at, above = (self._surprise(means + side * step) for side in (-1, 0, 1))
        step = step[self.is_interval]
        return (above - below) / (2 * step), np.maximum(above - 2 * at + below, 0) / step**2

    def _deviations(self, means: Floats) -> Floats:
        deviations = self._exact_deviations(means)
        if self.is_interval.any():
            deviations[self.is_interval] = np.sqrt(2 * np.maximum(self._surprise(means), 0))
        return deviations

    def _exact_deviations(self, means: Floats) -> Floats:
        y, size = self.observed, self.sizes[self.series]
        if self.loss == "least_squares":
            return means - y
        rest = (
            y - means
            if self.loss == "poisson"
            else (y + size) * np.log1p((y - means) / (means + size))
        )
        deviations: Floats = np.sign(means - y) * np.sqrt(
            2 * np.maximum(xlogy(y, y / means) - rest, 0)
        )
        return deviations

    def residuals(self, values: Floats) -> Floats:
        try:
            return np.sqrt(self.weights) * self._deviations(self.means(values))
        except (SimulationError, UsageError):
            return np.full(len(self.observed), np.nan)  # The optimiser then takes a shorter step.

    def jacobian(self, values: Floats) -> Floats:
        means = self.means(values)
        deviations, variances = self._deviations(means), self.variances(means)
        is_near = np.abs(deviations) < 1e-4
        steep = np.where(
            is_near,
            variances**-0.5,
            (means - self.observed) / variances / np.where(is_near, 1, deviations),
        )
        if self.is_interval.any():
            steep[self.is_interval] = self._bend(means)[0] / (deviations[self.is_interval] + 1e-100)
        is_floored = self.loss != "least_squares" and means <= _LEAST_MEAN
        factors: Floats = np.sqrt(self.weights) * steep * np.logical_not(is_floored)
        return factors[:, None] * self.slopes(values)

    def descend(self, start: Floats, tolerance: float) -> tuple[float, Floats, bool]:
        """The loss, the values, and whether the optimiser converged."""
        # The optimiser's first step is as long as its start, which must therefore not be zero.
        shift = start - self.scale
        if not np.isfinite(self.residuals(start)).all():
            return np.inf, start, False

        def values(scaled: Floats) -> Floats:
            return np.clip(shift + scaled * self.scale, self.low, self.high)

        def residuals(scaled: Floats) -> Floats:
            return self.residuals(values(scaled))

        def jacobian(scaled: Floats) -> Floats:
            return self.jacobian(values(scaled)) * self.scale

        try:
            found = least_squares(
                residuals,
                np.ones(len(start)),
                jacobian,
                bounds=(
                    (self.low - shift) / self.scale - 1e-12,
                    (self.high - shift) / self.scale + 1e-12,
                ),
                ftol=tolerance,
                xtol=tolerance,
                gtol=None,
                max_nfev=40 + 20 * len(start),
            )
        except (SimulationError, ValueError):
            return np.inf, start, False
        return found.cost, values(found.x), found.status > 0 or found.cost < 1e-12

    def precisions(self, means: Floats) -> Floats:
        """What each observation tells of its mean."""
        precisions = 1 / self.variances(means)
        if self.is_interval.any():
            precisions[self.is_interval] = self._bend(means)[1]
        return precisions

    def information(self, values: Floats) -> Floats:
        """Slopes whose Gram matrix is the Fisher information."""
        precisions = self.precisions(self.means(values))
        return np.sqrt(self.weights * precisions)[:, None] * self.slopes(values)

    @property
    def nuisances(self) -> int:
        """The variances or sizes that are estimated beside the free values."""
        if self.loss == "least_squares" and not self.is_interval.any():
            return 1
        return 0 if self.loss == "poisson" else len(np.unique(self.series))

    def log_likelihood(self, values: Floats) -> float:
        """Under least squares, with the likeliest variance, which a weight divides."""
        means, exact = self.means(values), ~self.is_interval
        if self.loss != "least_squares":
            arguments = [means] if self.loss == "poisson" else [means, self.sizes[self.series]]
            logs = measuring.apply(self.loss, "log_density", self.observed, arguments)
            logs[~exact] = -self._surprise(means) if not exact.all() else 0
            return float(self.weights @ logs)
        if exact.all():
            variance = np.mean(self.weights * (means - self.observed) ** 2) + 1e-300
            return float(-np.sum(np.log(2 * np.pi * variance / self.weights) + 1) / 2)
        sds = self.sds[self.series]
        logs = measuring.apply("normal", "log_density", self.observed, [means, sds])
        logs[~exact] = -self._surprise(means) / sds[~exact] ** 2
        return float(logs.sum())

    def fit_sds(self, values: Floats) -> None:
        """The likeliest noise of each series, as in Tobin (1958), doi:10.2307/1907382."""
        means = self.means(values)

        def cost(log_sd: float, own: NDArray[np.bool_]) -> float:
            sd, exact, wide = np.exp(log_sd), own & ~self.is_interval, own & self.is_interval
            squares = ((means - self.observed)[exact] / sd) ** 2
            chances = censoring.normal(self.ends[0][wide], self.ends[1][wide], means[wide], sd)
            return float(exact.sum() * log_sd + squares.sum() / 2 - chances.sum())

        for index in np.unique(self.series):
            own = self.series == index
            ends = np.abs(np.concatenate([end[own] for end in self.ends]))
            largest = np.log(ends[np.isfinite(ends)].max() + 1e-100)
            reach = (largest - 14, largest + 2)
            found = minimize_scalar(cost, bounds=reach, args=(own,), method="bounded")
            self.sds[index] = np.exp(found.x)

    def fit_sizes(self, values: Floats, *, is_adjusted: bool) -> None:
        """Adjusted after Cox and Reid (1987), doi:10.1111/j.2517-6161.1987.tb01422.x."""
        means, slopes = (
            self.means(values),
            self.slopes(values) * self.scale if is_adjusted else None,
        )
        for index in np.unique(self.series):
            y, mean, weight = (
                part[self.series == index] for part in (self.observed, means, self.weights)
            )

            def cost(
                log_size: float,
                index: int = index,
                y: Floats = y,
                mean: Floats = mean,
                weight: Floats = weight,
            ) -> float:
                size = self.sizes[index] = np.exp(log_size)
                likelihood = (
                    gammaln(y + size)
                    - gammaln(size)
                    - size * np.log1p(mean / size)
                    + y * np.log(mean / (mean + size))
                )
                if (is_own := self.is_interval[self.series == index]).any():
                    likelihood[is_own] = -self._surprise(means)[
                        self.series[self.is_interval] == index
                    ]
                if slopes is None:
                    return float(-weight @ likelihood)
                singular = np.linalg.svd(
                    slopes * np.sqrt(self.weights * self.precisions(means))[:, None],
                    compute_uv=False,
                )
                return float(
                    np.log(singular + 1e-8 * singular.max() + 1e-300).sum() - weight @ likelihood
                )

            self.sizes[index] = np.exp(minimize_scalar(cost, bounds=(-5, 16), method="bounded").x)


def settled(problem: Problem, values: Floats, *, is_adjusted: bool = True) -> tuple[Floats, bool]:
    """The values, fitted in turn with the series' noise, and whether the optimiser converged."""
    needs_sds, converged = problem.loss == "least_squares" and problem.is_interval.any(), True
    with np.errstate(all="ignore"):
        for _ in range(12 if needs_sds else 4 if problem.loss == "negative_binomial" else 1):
            if problem.loss == "negative_binomial":
                problem.fit_sizes(values, is_adjusted=is_adjusted)
            if needs_sds:
                problem.fit_sds(values)
            if len(values):
                _, values, converged = problem.descend(values, 1e-11)
    return values, converged


def estimate(problem: Problem, starts: int, seed: int, level: float) -> Estimate:
    with np.errstate(all="ignore"):
        cost, values, _ = min(
            (
                problem.descend(start, 1e-5)
                for start in starting_points(problem.guess, problem.low, problem.high, starts, seed)
            ),
            key=lambda found: found[0],
        )
        if cost == np.inf:
            problem.means(
                np.clip(problem.guess, problem.low, problem.high)
            )  # Raises the model's own error.
            raise SimulationError("the model's outputs are not finite at any starting point")
        values, converged = settled(problem, values)
    cautions = (
        []
        if converged
        else [
            "The optimiser stopped before it converged: try other starting values or narrower "
            "bounds."
        ]
    )
    errors, freedom = _standard_errors(problem, values, cautions)
    reach = stdtrit(min(freedom, 1e9), 0.5 + level / 2) * errors
    gaps = np.minimum(values - problem.low, problem.high - values)
    for name, gap, error, scale in zip(problem.names, gaps, errors, problem.scale, strict=True):
        if gap <= 1e-9 * scale or gap <= 1e-3 * min(error, scale):
            cautions.append(
                f"The estimate of {name} sits on its bound, so its interval is only a guide."
            )
    return Estimate(
        values,
        np.maximum(values - reach, problem.low),
        np.minimum(values + reach, problem.high),
        problem.sizes,
        cautions,
        problem.log_likelihood(values),
    )


def _standard_errors(problem: Problem, values: Floats, cautions: list[str]) -> tuple[Floats, float]:
    """From the curvature at the estimate. A value that the data does not fix gets infinity."""
    slopes, means, names = (
        problem.information(values),
        problem.means(values),
        np.array(problem.names),
    )
    lengths = np.linalg.norm(slopes, axis=0)
    signal = np.linalg.norm(np.sqrt(problem.weights / problem.variances(means)) * means)
    is_idle = lengths * np.maximum(problem.scale, np.abs(values)) <= 1e-7 * signal
    lengths[is_idle] = np.inf
    left, singular, right = np.linalg.svd(slopes / lengths, full_matrices=False)
    is_kept = singular > 1e-5
    is_lost = (np.abs(right[~is_kept]) > 1e-2).any(axis=0)
    is_tangled = (np.abs(right[singular < 1e-2]) > 0.1).any(axis=0) & ~is_idle
    if is_idle.any():
        cautions.append(f"The data says nothing about {listed(names[is_idle].tolist())}.")
    if is_tangled.any():
        verb = "cannot" if (is_lost & ~is_idle).any() else "can hardly"
        cautions.append(
            f"The data {verb} tell apart {listed(names[is_tangled].tolist())}: fix one of them, "
            "or add a series."
        )
    influence = (
        left[:, is_kept] / singular[is_kept] @ right[is_kept] / lengths
    )  # Of each observation on each value.
    squares = problem.weights * (means - problem.observed) ** 2 / problem.variances(means)
    squares[problem.is_interval] = 0
    freedom = len(means) - is_kept.sum()
    noise = problem.weights
    if problem.loss == "least_squares":  # Each series has its own variance.
        room = np.bincount(problem.series, 1 - (left[:, is_kept] ** 2).sum(axis=1))
        sums: Floats = np.bincount(problem.series, squares).astype(float)
        if problem.is_interval.any():
            sums = np.bincount(problem.series, problem.weights) * problem.sds[: len(sums)] ** 2
        noise = (sums / np.maximum(room, 1e-12))[problem.series]
    elif problem.loss == "poisson" and freedom > 0:
        if chdtrc(freedom, squares.sum()) < 1e-3 and squares.sum() > 2 * freedom:
            cautions.append(
                "The data scatters more than Poisson counts do, so the intervals are too narrow: "
                "use negative_binomial."
            )
        freedom = np.inf
    if freedom <= 0:
        cautions.append(
            "There are no more observations than free values, so there are no intervals."
        )
    errors = np.sqrt(noise @ influence**2)
    return np.where(is_lost | is_idle | (freedom <= 0), np.inf, errors), max(freedom, 1)
