"""Running totals in the data: their differences, and those that are observed as an incidence."""

import re

import numpy as np
from scipy.special import log_ndtr

from netc._errors import DataError
from netc.formats.data.series import Series
from netc.formats.data.times import Times
from netc.grammar.tables import cells
from netc.inference.observations import noise
from netc.runtime.program import Floats, Integers

_CUMULATIVE = re.compile(r"\b(a[ck]+umul|[ck]umul|cum\b|cum(cases|deaths)|running|to date|ytd\b)")
_CORRECTIONS = 0.05  # The share of its rise by which a reported total may also fall.
_FEWEST_RISES = 6
_UNLIKELY = np.log(1e-3)


def only_rises(values: Floats) -> bool:
    """But for small corrections."""
    steps = np.diff(values)
    rise, fall = steps[steps > 0].sum(), -steps[steps < 0].sum()
    return bool(rise > 0 and fall <= _CORRECTIONS * rise)


def refuse_running(name: str, series: Series, times: Times) -> None:
    """New counts also rise while an epidemic grows, so it takes the header or the shape too."""
    has_value = ~np.isnan(series.values)
    values = series.values[has_value][np.unique(times.starts[has_value], return_index=True)[1]]
    header = cells.key(re.sub(r"(?<=[a-z])(?=[A-Z])|[_.]", " ", series.wanted))
    rises = np.diff(values)
    is_rising = only_rises(values) and (rises > 0).sum() > 1
    # A correction may lower a total now and then.
    if _CUMULATIVE.search(header) and (rises < 0).sum() <= 0.2 * len(rises):
        sign = "is named like a running total"
    elif re.search(r"\bnew\b", header) or not is_rising:
        return
    elif rises.min() >= 0 and (re.search(r"\btotal", header) or _has_shape_of_total(values)):
        sign = "never falls, like a running total"
    elif not (values % 1).any() and noise.are_summed_counts(values):
        sign = "is too smooth for new counts and hardly falls, like a running total"
    else:
        return
    raise DataError(
        f"'{name}' {sign}, but is observed as an incidence. To fit its differences, say "
        f"window='{series.wanted}=cumulative' (--window), or for new counts '{series.wanted}=new'"
    )


def _has_shape_of_total(values: Floats) -> bool:
    """It levels off, or it is noisy and yet never falls where noisy counts would have."""
    rises = np.diff(values)
    if (rises > 0).sum() < _FEWEST_RISES or values[0] < 0 or values[-1] < 2 * values[0]:
        return False
    if rises[-3:].sum() < 0.2 * np.convolve(rises, np.ones(3), "valid").max():
        return True
    is_noisy = not (values % 1).any() and np.abs(np.diff(rises)).max() > 2
    # The chance that Poisson counts about these values would never fall.
    chance = log_ndtr((rises + 0.5) / np.sqrt(values[1:] + values[:-1] + 1e-9)).sum()
    return bool(is_noisy and (np.diff(rises) < -2).any() and chance < _UNLIKELY)


def steps(series: Series, later: Integers, earlier: Integers) -> tuple[Floats, Floats]:
    """The least and the most that it can have risen between these rows."""
    return series.low[later] - series.high[earlier], series.high[later] - series.low[earlier]


def differences(name: str, series: Series, times: Times) -> tuple[Series, Floats, Floats]:
    """The new counts, and where their windows open and close. A period's total is at its end."""
    rows = np.flatnonzero(~np.isnan(series.low))
    if len(rows) < 2 or not np.diff(times.ends[rows]).all():
        raise DataError(f"the differences of '{name}' need two or more times, each with one value")
    low, high, opens, closes = np.full((4, len(series.low)), np.nan)
    later, earlier = rows[1:], rows[:-1]
    low[later], high[later] = steps(series, later, earlier)
    opens[later], closes[later] = times.ends[earlier], times.ends[later]
    return series._replace(low=low, high=high), opens, closes
