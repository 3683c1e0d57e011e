"""The likelihood of values that are only known to lie in an interval, such as `<500`."""

import numpy as np
from scipy import special

from netc.compiler.model.laws import Law
from netc.runtime.program import Floats


def normal(low: Floats, high: Floats, mean: Floats, sd: Floats) -> Floats:
    """The logarithm of the chance, accurate far into either tail."""
    a, b = (low - mean) / sd, (high - mean) / sd
    is_above = a > -b
    near, far = (special.log_ndtr(np.where(is_above, -x, y)) for x, y in ((a, b), (b, a)))
    found: Floats = near + np.log1p(-np.exp(far - near))
    return found


def of_law(law: Law, low: float, high: float, arguments: Floats) -> Floats:
    """For each column of a law's arguments."""
    from scipy import stats

    with np.errstate(all="ignore"):
        if law.name in ("poisson", "negative_binomial"):
            mean, size = (
                np.maximum(arguments[0], 1e-300),
                arguments[1] if arguments[1:].size else None,
            )
            return np.where(arguments[0] > -1e-9, counts(low, high, mean, size), np.nan)
        if law.counts:  # From just below the first count, which for 0 is all that lies below.
            low, high = np.ceil(low) - 1 if low > 0 else -np.inf, np.floor(high)
        frozen = law.in_scipy(stats, *arguments)
        is_above = frozen.cdf(low) > 0.5
        near = np.where(is_above, frozen.logsf(low), frozen.logcdf(high))
        far = np.where(is_above, frozen.logsf(high), frozen.logcdf(low))
        found: Floats = np.where(near == -np.inf, near, near + np.log1p(-np.exp(far - near)))
    return found


def counts(low: Floats | float, high: Floats | float, mean: Floats, size: Floats | None) -> Floats:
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
