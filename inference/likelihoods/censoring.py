"""The likelihood of values that are only known to lie in an interval, such as `<500`."""

import numpy as np
from scipy import special

from netc.compiler.model.laws import Law
from netc.runtime.program import Floats
from netc.simulation import measuring

_UNDERFLOW = -690.0  # The logarithm of a chance near the smallest float.


def _normal(low: Floats, high: Floats, mean: Floats, sd: Floats) -> Floats:
    """The logarithm of the chance, accurate far into either tail."""
    a, b = (low - mean) / sd, (high - mean) / sd
    is_above = a > -b
    near, far = (special.log_ndtr(np.where(is_above, -x, y)) for x, y in ((a, b), (b, a)))
    found: Floats = near + np.log1p(-np.exp(far - near))
    return found


def of_law(law: Law, low: Floats | float, high: Floats | float, arguments: Floats) -> Floats:
    """For each column of a law's arguments."""
    low, high = (np.broadcast_to(end, arguments.shape[1:]) for end in (low, high))
    if law.name not in ("normal", "lognormal", "exponential"):
        return _spread(law, low, high, arguments)
    # With no spread, as before the first dose, all of the chance is at one value.
    at = arguments[0]
    is_point = (arguments[-1] == 0) | ((at == 0) & (law.name != "normal"))
    found = np.where((low <= at) & (at <= high), 0.0, -np.inf)
    found[~is_point] = _spread(law, low[~is_point], high[~is_point], arguments[:, ~is_point])
    return found


def _spread(law: Law, low: Floats, high: Floats, arguments: Floats) -> Floats:
    if law.name == "normal" and (arguments[1] > 0).all():
        with np.errstate(all="ignore"):
            return _normal(low, high, *arguments)
    from scipy import stats

    if law.counts:
        low, high = np.ceil(np.maximum(low, 0)), np.floor(high)
    with np.errstate(all="ignore"):
        if law.name in ("poisson", "negative_binomial"):
            mean = np.maximum(arguments[0], 1e-300)
            # Beyond this size SciPy loses its digits, and the law is Poisson's.
            size = np.minimum(arguments[1], 1e9 * (1 + mean)) if arguments[1:].size else None
            found = np.where(arguments[0] > -1e-9, _counts(low, high, mean, size), np.nan)
            is_lost = found < _UNDERFLOW
        else:
            # Counts go from just below the first, which for 0 is all that lies below.
            below = np.where(low, low - 1, -np.inf) if law.counts else low
            frozen = law.in_scipy(stats, *arguments)
            is_above = frozen.cdf(below) > 0.5
            near = np.where(is_above, frozen.logsf(below), frozen.logcdf(high))
            far = np.where(is_above, frozen.logsf(high), frozen.logcdf(below))
            found = np.where(near == -np.inf, near, near + np.log1p(-np.exp(far - near)))
            is_lost = found == -np.inf
        if is_lost.any():
            found[is_lost] = _far_out(law, low[is_lost], high[is_lost], arguments[:, is_lost])
    return found


def _far_out(law: Law, low: Floats, high: Floats, arguments: Floats) -> Floats:
    """Where the chance underflows, the density falls geometrically from the nearer end."""
    is_above = measuring.apply(law.name, "mean", 0, arguments) < low
    end = np.where(is_above, low, high)
    step = 1.0 if law.counts else 1e-7 * np.abs(end)
    first, second = (
        measuring.apply(law.name, "log_density", value, arguments)
        for value in (end, end + np.where(is_above, step, -step))
    )
    fall, terms = second - first, (high - low + law.counts) / step
    found = first + np.log(step * np.expm1(fall * terms) / np.expm1(fall))
    if law.counts:
        return np.fmax(found, np.where(end < np.inf, first, -np.inf))
    return np.where(np.isfinite(fall + found), found, -np.inf)


def _counts(low: Floats, high: Floats, mean: Floats, size: Floats | None) -> Floats:
    """For the Poisson law, or with `size` the negative binomial."""
    from scipy import stats

    law = stats.poisson(mean) if size is None else stats.nbinom(size, size / (size + mean))
    first, last = np.ceil(np.maximum(low, 0)), np.floor(high)
    below, above = law.cdf(first - 1), law.sf(last)
    chance = np.where(mean < first, law.sf(first - 1) - above, law.cdf(last) - below)
    with np.errstate(divide="ignore", invalid="ignore"):
        exact = np.where(below + above < 0.5, np.log1p(-below - above), np.log(chance))
    # Where that underflows, nearly all of the chance is at the nearest end.
    found: Floats = np.fmax(exact, law.logpmf(np.clip(np.round(mean), first, last)))
    return found
