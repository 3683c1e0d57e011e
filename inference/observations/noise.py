"""Whether the errors of a rising series pile up, as a total's do, or each value has its own.

Steps are independent in the first case, and have a lag-one correlation near -0.5 in the second.
"""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import solve_triangular

from netc.runtime.program import Floats

FEWEST = 10  # Values that can show it.
_MOST = 60  # Thinning keeps either kind of noise.
_AMPLITUDES = np.append(0, np.logspace(-1, 10, 23))[:, None]  # The curve's variance, to noise's.
# Of the curve's bends, each with a cost, since a curve that wiggles freely can mimic piled errors.
_LENGTHS = ((0.08, 3.0), (0.2, 1.5), (0.5, 0.0))
_STRETCH = 20  # Values over which a polynomial can follow the curve.
_ORDER = 4  # Of the differences that remove a smooth curve.


def is_rough(times: Floats, values: Floats) -> bool:
    """Whether its higher differences zigzag, which those of a curve without noise do not."""
    rounding = next((0.5 / 10**n for n in range(6) if (values.round(n) == values).all()), 0)
    bends, size = values, np.full(len(values), max(1e-5 * np.ptp(values), rounding / 2))
    for order in range(1, _ORDER + 1):
        spans = times[order:] - times[:-order]
        bends, size = np.diff(bends) / spans, (size[1:] + size[:-1]) / spans
    signs = np.sign(bends[np.abs(bends) > size])
    return bool(np.count_nonzero(np.diff(signs)) >= max(4, 0.25 * len(signs)))


def piling(times: Floats, values: Floats) -> float:
    """The log likelihood ratio of errors that pile up to independent ones, about a smooth curve."""
    moves = np.flatnonzero(np.diff(values))
    kept = slice(moves[0], moves[-1] + 2, -(-(moves[-1] + 2 - moves[0]) // _MOST))
    times, values = times[kept], values[kept] / np.abs(values).max()
    steps, gaps = np.diff(values), np.diff(times) / np.ptp(times)
    if len(values) < FEWEST or not steps.any():
        return 0.0
    # Either noise may grow with what is measured. A step is left out of its own expected size.
    near = [1, 2, 0, 2, 1]
    sizes = gaps * np.convolve(np.abs(steps), near, "same") / np.convolve(gaps, near, "same")
    sizes += 0.01 * sizes.max()
    levels = np.abs(values) + 0.01
    middles = np.cumsum(gaps) - gaps / 2
    curves = [
        (np.outer(size, size) * np.exp(-0.5 * (np.subtract.outer(at, at) / length) ** 2), cost)
        for size, at in ((gaps, middles), (gaps / middles, np.log(middles) / 4))
        for length, cost in _LENGTHS
    ]
    change = np.diff(np.eye(len(values)), axis=0)
    piled = [np.diag(variances) for variances in (gaps, sizes, sizes**2)]
    own = [change * levels**power @ change.T for power in (0, 1, 2)]
    return _height(steps, gaps, piled, curves) - _height(steps, gaps, own, curves)


def _height(
    steps: Floats, gaps: Floats, noises: Iterable[Floats], curves: list[tuple[Floats, float]]
) -> float:
    """The best restricted log likelihood of a steady slope, a Gaussian process and noise."""
    best = -np.inf
    for noise in noises:
        root = np.linalg.cholesky(noise)
        white = solve_triangular(root, np.eye(len(root)), lower=True)
        for curve, cost in curves:
            powers, axes = np.linalg.eigh(white @ curve @ white.T)
            variances = 1 + _AMPLITUDES * powers.clip(0) / powers.max()
            y, x = axes.T @ white @ steps, axes.T @ white @ gaps
            weight = (x * x / variances).sum(axis=1)
            slope = (x * y / variances).sum(axis=1) / weight
            squares = ((y - slope[:, None] * x) ** 2 / variances).sum(axis=1) + 1e-300
            costs = (len(y) - 1) * np.log(squares) + np.log(variances).sum(axis=1) + np.log(weight)
            costs += 2 * cost
            best = max(best, -costs.min() / 2 - np.log(root.diagonal()).sum())
    return float(best)


def are_summed_counts(values: Floats) -> bool:
    """Whether some stretch is far smoother than Poisson counts, while its steps are not."""
    values = values[values > 0]
    if len(values) < FEWEST:
        return False
    spare = max(len(values) - _STRETCH, 0)
    firsts = np.unique(np.linspace(0, spare, 5).astype(int))
    return any(_is_summed(values[first : first + _STRETCH]) for first in firsts)


def _is_summed(values: Floats) -> bool:
    order = _ORDER + (len(values) - FEWEST) // 5
    bends = np.diff(np.eye(len(values)), order, axis=0)

    def misfit(covariance: Floats) -> tuple[float, float]:
        root = np.linalg.cholesky(covariance)
        errors = solve_triangular(root, bends @ values, lower=True)
        return float(errors @ errors), float(2 * np.log(root.diagonal()).sum())

    steps = np.convolve(np.pad(np.diff(values).clip(0), 1, "edge"), np.ones(3) / 3, "valid") + 2
    of_steps = np.diff(np.eye(len(steps)), order - 1, axis=0)
    covariance = of_steps * steps @ of_steps.T
    # Neither rounding nor a sharp bend of the curve may pass for noise.
    scores = bends @ values / np.sqrt(covariance.diagonal())
    if np.abs(bends @ values).max() <= 2 ** (order - 1):
        return False
    if np.mean(scores**2) < 0.15 or scores[1:] @ scores[:-1] > -0.4 * scores @ scores:
        return False
    try:
        own, own_volume = misfit(bends * values @ bends.T)
        piled, volume = misfit(covariance)
    except np.linalg.LinAlgError:  # Sizes too far apart for doubles, as no counts are.
        return False
    count = len(bends)
    spread = max(piled / count, 1)  # The steps may be overdispersed.
    evidence = (own + own_volume - piled / spread - volume - count * np.log(spread)) / 2
    return bool(own < 0.7 * count and evidence > np.log(500))
