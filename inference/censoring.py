"""The likelihood of values that are only known to lie in an interval, such as `<500`."""

import numpy as np
from scipy import special

from netc.runtime.program import Floats


def normal(low: Floats, high: Floats, mean: Floats, sd: Floats) -> Floats:
    """The logarithm of the chance, accurate far into either tail."""
    a, b = (low - mean) / sd, (high - mean) / sd
    is_above = a > -b
    near, far = (special.log_ndtr(np.where(is_above, -x, y)) for x, y in ((a, b), (b, a)))
    found: Floats = near + np.log1p(-np.exp(far - near))
    return found


def counts(low: Floats, high: Floats, mean: Floats, size: Floats | None) -> Floats:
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
