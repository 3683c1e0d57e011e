"""Puts the times of data on the model's clock, and gives each incidence its window."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netc._errors import AccuracyWarning, UsageError, unknown
from netc.runtime.program import Floats, Integers

_DAYS = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1,
    "week": 7,
    "month": 365.25 / 12,
    "year": 365.25,
}


@dataclass(frozen=True)
class Timeline:
    times: Any  # As the data has them.
    grid: Floats  # The model's output times.
    points: Integers  # For each row of the data, its place in the grid,
    window_ends: Integers  # and that of the end of its window.
    remark: str

    def within(self, period: Any, what: str) -> Any:
        """Which rows lie in a pair of the data's times, ends included. None is open."""
        try:
            low, high = (
                self.times[end] if value is None else _like(self.times, value, what)
                for value, end in zip(period, (0, -1), strict=True)
            )
        except (TypeError, ValueError):
            raise UsageError(
                f"{what} is a pair of the data's times, the first and the last, not {period!r}"
            ) from None
        return (self.times >= low) & (self.times <= high)


def _like(times: Any, value: Any, what: str) -> Any:
    if times.dtype.kind != "M":
        return float(value)
    if isinstance(value, int | float) or (
        isinstance(value, str) and not re.match(r"\d{4}-\d\d", value)
    ):
        raise UsageError(f"the data has dates, so give {what} as dates too, as in '2020-03-01'")
    return pd.Timestamp(value).to_datetime64()


def _unit(word: str) -> str | None:
    return next(
        (unit for unit in _DAYS if re.search(rf"\b{unit}s?\b", word.casefold().replace("_", " "))),
        None,
    )


def timeline(name: str, times: Any, t0: Any, time_unit: str | None, window: str | None) -> Timeline:
    """`window` is "end" or "start", or None if no series is an incidence."""
    model_unit = time_unit and _unit(time_unit)
    if time_unit and not model_unit:
        raise unknown("time unit", time_unit, (f"{unit}s" for unit in _DAYS))
    is_dated = times.dtype.kind == "M"
    if is_dated and not model_unit:
        raise UsageError(
            "the data has dates, so state the model's time_unit (--time-unit), such as 'days'"
        )
    try:
        stamps = np.append(times, times[0] if t0 is None else _like(times, t0, "t0"))
    except (TypeError, ValueError) as error:
        raise (
            error
            if isinstance(error, UsageError)
            else UsageError(f"t0 must be a time like the data's, not {t0!r}")
        ) from None
    values = (stamps - times[0]) / np.timedelta64(1, "D") if is_dated else stamps
    data_unit = "day" if is_dated else _unit(name)
    is_calendar = is_dated or (
        data_unit in (None, "year") and times[0] >= 1700 and times[-1] <= 2300
    )
    if is_calendar and not data_unit:
        data_unit = "year"
    moments = np.unique(values[:-1])
    edges = _edges(moments, window, name) if window else moments
    start = values[-1] if t0 is not None else edges[0] if is_calendar else 0.0
    if not edges[0] >= start - 1e-9 * abs(edges[-1] - edges[0]):
        what = "first window of incidence opens" if edges[0] < moments[0] else "data starts"
        raise UsageError(
            f"the {what} {start - edges[0]:g} before t0, where the model starts. Give an earlier t0"
            + ", or window='start'." * (window == "end")
        )
    scale = _DAYS[data_unit] / _DAYS[model_unit] if model_unit and data_unit else 1.0
    origin = start if is_dated or (is_calendar and scale != 1) else 0.0
    grid = np.unique([start, *np.maximum(edges, start)])
    points = np.searchsorted(grid, values[:-1])
    ends = points + (window == "start")
    remark = (
        f"The model's t = 0 is t0, and its unit is the {model_unit}." if origin or is_dated else ""
    )
    if is_calendar and not model_unit:
        remark = (
            "The years are taken as the model's own times. For a model in days, state time_unit."
        )
    if window:
        first = f"{edges[1] - edges[0]:g}{f' {data_unit}s' if data_unit else ''}"
        remark += (
            f" Each incidence covers the window that {window}s at its time; the first is {first} "
            "long."
        )
    return Timeline(times, (grid - origin) * scale, points, ends, remark.strip())


def _edges(moments: Floats, window: str, name: str) -> Floats:
    if len(moments) < 2:
        raise UsageError("an incidence needs at least two times, to show how long its windows are")
    gaps = np.diff(moments)
    if gaps.max() > 1.5 * gaps.min():
        warnings.warn(
            f"the steps of '{name}' range from {gaps.min():g} to {gaps.max():g}, and each "
            "incidence is "
            "taken to cover its whole step. If a report is missing, keep its row with an empty "
            "cell.",
            AccuracyWarning,
            stacklevel=2,
        )
    return (
        np.append(moments[0] - gaps[0], moments)
        if window == "end"
        else np.append(moments, moments[-1] + gaps[-1])
    )
