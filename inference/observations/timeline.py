"""Puts the times of data on the model's clock, and gives each incidence its window."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netc._errors import UsageError, unknown
from netc.formats.data import spellings
from netc.formats.data.account import counted
from netc.formats.data.series import Data, Series
from netc.formats.data.times import Times, edge, meaning
from netc.runtime.program import Floats

Mask = NDArray[np.bool_]

_DAYS = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1,
    "week": 7,
    "month": 365.25 / 12,
    "quarter": 365.25 / 4,
    "year": 365.25,
}
_MOST_TIMES = 10**6
_UNEVEN = 1.5  # A step this many times the shortest has a report missing in it.


@dataclass(frozen=True)
class Timeline:
    """In the model's time, by series and row. A state's window opens where it closes.

    A row that is not a series' own has NaN.
    """

    data: Data  # Without the rows before t0.
    start: float
    opens: Floats
    closes: Floats
    trains: Mask
    validates: Mask
    remark: str
    origin: float  # The data's time at the model's t = 0,
    scale: float  # and the model's units in one of the data's.

    def edges(self, members: Sequence[int]) -> Floats:
        """The start, and every time at which a window of these series opens or closes."""
        edges = np.unique([self.start, *self.opens[members].ravel(), *self.closes[members].ravel()])
        return np.asarray(edges[~np.isnan(edges)], float)

    def groups(self) -> list[list[int]]:
        """The series in groups, in each of which no time lies inside another's window."""

        def fit_together(members: list[int]) -> bool:
            grid = self.edges(members)
            opens, closes = (
                np.searchsorted(grid, part[members]) for part in (self.opens, self.closes)
            )
            return bool((closes - opens <= 1).all())

        groups: list[list[int]] = []
        for series in range(len(self.opens)):
            group = next((group for group in groups if fit_together([*group, series])), None)
            if group is None:
                groups.append([series])
            else:
                group.append(series)
        return groups

    def coordinates(self, times: Floats) -> dict[str, Any]:
        """The model's times, with their dates if the data has dates."""
        if not self.data.times.is_dated:
            return {"time": times}
        days = self.origin + times / self.scale
        return {"time": times, "date": ("time", replace(self.data.times, starts=days).values)}

    def continued(self, end: float, last: float) -> Floats | None:
        """The data's times from `end`, up to or past `last`. None if they show no step.

        Months, quarters and years follow the calendar.
        """
        edges = np.concatenate([self.opens, self.closes])
        edges = np.unique(edges[~np.isnan(edges)])
        if not (gaps := np.diff(edges if edges.size > 1 else np.union1d(edges, self.start))).size:
            return None
        step, days = float(np.median(gaps)), np.round(self.origin + edges / self.scale, 6)
        count = int(np.ceil((last - end) / step - 1e-6))
        if count > _MOST_TIMES:
            raise UsageError(f"t = {last:g} is {count:,} of the data's steps away: list the times")
        is_long = self.data.times.is_dated and step / self.scale > 27.5
        if not is_long or (shift := _monthly(days)) is None:
            return end + step * np.arange(count + 1)
        first = np.datetime64(round(self.origin + end / self.scale) + shift, "D").astype("M8[M]")
        months = first + round(step / self.scale / _DAYS["month"]) * np.arange(2 * count + 2)
        times = (months.astype("M8[D]").astype(float) - shift - self.origin) * self.scale
        return np.append(end, times[1 : np.searchsorted(times, last - 1e-6 * step) + 1])

    def statement(self) -> list[str]:
        """What was read, how its times were placed, and which of them are fitted."""
        found = [*filter(None, [self.remark]), *self.data.statement()]
        if not self.trains.all():
            times, unused = self.data.times, ~self.trains & ~self.validates
            first, last = np.flatnonzero(self.trains)[[0, -1]]
            found.append(
                f"The fit uses {counted(self.trains.sum(), 'time')}, from {times.label(first)} to "
                f"{times.label(last)}. The others validate it ({self.validates.sum()}) or lie "
                f"outside both periods ({unused.sum()})."
            )
        return found


def timeline(
    data: Data,
    incidences: Collection[str],
    *,
    t0: Any,
    time_unit: str | None,
    window: str | None,
    train: Any = None,
    validate: Any = None,
) -> Timeline:
    times = data.times
    model_unit = time_unit and meaning(time_unit)
    if time_unit and model_unit not in _DAYS:
        raise unknown("time unit", time_unit, (f"{unit}s" for unit in _DAYS))
    if times.is_dated and not model_unit:
        raise UsageError(
            f"'{times.name}' holds {times.description.partition(',')[0]}, so state the model's "
            "time_unit (--time-unit), such as 'days'"
        )
    is_end_asked = window == "end" and times.kind == "year"
    windows = _Windows(
        replace(times, ends=times.starts) if is_end_asked else times,
        window or edge(times.name) or "end",
        data,
    )
    spans = [windows.of(name, one, name in incidences) for name, one in data.series.items()]
    opens, closes = np.moveaxis(np.array(spans), 1, 0)
    is_calendar = times.kind != "number"
    first = float(np.nanmin(opens))
    start = times.span_of(t0, "t0").start if t0 is not None else first if is_calendar else 0.0

    trains, validates = _periods(times, train, validate)
    has_value = np.array([~np.isnan(one.low) for one in data.series.values()])
    is_early = opens < start - 1e-9 * (np.nanmax(closes) - first)
    gone = (is_early & has_value).any(axis=0) | (is_early | np.isnan(opens)).all(axis=0)
    is_empty = np.isnan(opens).all(axis=0)
    # Rows before t0 are a part of a longer file, unless the caller has asked for them.
    is_asked = (trains & bool(train and train[0] is not None)) | (validates & bool(validate))
    is_part = t0 is not None and times.starts[0] < start
    is_needed = is_asked if is_part else is_asked | trains
    if (is_early & has_value & is_needed).any() or gone.all():
        raise _too_early(times, start, opens[is_early & (is_needed | gone.all())].min())
    opens[is_early] = closes[is_early] = np.nan

    scale = _DAYS[times.unit] / _DAYS[model_unit] if model_unit and times.unit else 1.0
    origin = start if times.is_dated or (is_calendar and scale != 1) else 0.0
    opens, closes = (
        (np.maximum(part[:, ~gone], start) - origin) * scale for part in (opens, closes)
    )
    remarks = [_clock(times, model_unit, origin, start), *windows.remarks(incidences)]
    return Timeline(
        data.without(is_empty, "no values").without(gone[~is_empty], "before t0"),
        (start - origin) * scale,
        opens,
        closes,
        trains[~gone],
        validates[~gone],
        " ".join(filter(None, remarks)),
        origin,
        scale,
    )


def _too_early(times: Times, start: float, earliest: float) -> UsageError:
    is_window = earliest not in times.starts or earliest < times.starts[0]
    what = "first window of incidence opens" if is_window else "data starts"
    unit = f" {times.unit}s" if times.unit else ""
    other = ", or window='start'" if is_window else ""
    if is_window and edge(times.name) == "end":
        other = (
            ", or if each date is the last day of its week, time_format='iso_week' or 'mmwr_week'"
        )
    return UsageError(
        f"the {what} {start - earliest:g}{unit} before t0, where the model starts. Give an earlier "
        f"t0{other}, or leave those rows out with train= (--train)"
    )


def _clock(times: Times, model_unit: str | None, origin: float, start: float) -> str:
    if times.kind != "number" and not model_unit:
        return "The years are taken as the model's own times. For a model in days, state time_unit."
    if times.is_dated:
        moment = spellings.moment_of(start).isoformat(" ").removesuffix(" 00:00:00")
        zone = "" if times.offsets is None else " UTC"
        return f"The model's t = 0 is {moment}{zone}, and its unit is the {model_unit}."
    if origin:
        return f"The model's t = 0 is the start of {start:g}, and its unit is the {model_unit}."
    if times.unit and not model_unit and times.unit != "day":
        return f"The model's unit is taken to be the {times.unit}; time_unit converts."
    return ""


def _periods(times: Times, train: Any, validate: Any) -> tuple[Mask, Mask]:
    """With only one of the two, the other is the rest."""
    validates = _within(times, validate, "validate") if validate else None
    trains = _within(times, train or (None, None), "train")
    if validates is not None and not train:
        trains = ~validates
    return trains, ~trains if validates is None else validates & ~trains


def _within(times: Times, period: Any, what: str) -> Mask:
    """The rows from a first time to a last one, each of which counts whole. None is open."""
    if isinstance(period, str) or not hasattr(period, "__len__") or len(period) != 2:
        raise UsageError(
            f"{what} is a pair of the data's times, the first and the last, not {period!r}"
        )
    first, last = (None if end is None else times.span_of(end, what) for end in period)
    found = np.ones(len(times.starts), bool)
    if first:
        found &= times.starts >= first.start
    if last:
        found &= (times.starts < last.end) | (times.starts == last.start)
    return found


class _Windows:
    """The time that each value covers."""

    def __init__(self, times: Times, window: str, data: Data) -> None:
        self.times, self.window, self.data = times, window, data
        self._firsts: dict[str, float] = {}
        self._own: list[str] = []

    def of(self, name: str, series: Series, is_incidence: bool) -> tuple[Floats, Floats]:
        times = self.times
        if not is_incidence or times.are_periods:
            if is_incidence and (step := self._own_step(name, series)):
                self.data.account.cautions.append(
                    f"'{name}' has a value only every {step:g} {times.unit}s, and each is taken to "
                    "cover just the period of its row. If it covers more, give it its own file."
                )
            return times.starts, times.ends if is_incidence else times.starts
        listed = np.unique(times.starts[series.rows > 0])
        if len(listed) < 2:
            raise UsageError(
                f"the incidence '{name}' needs at least two times, to show how long its windows are"
            )
        if step := self._own_step(name, series):
            listed = np.unique(times.starts[~np.isnan(series.low)])
            self._own.append(f"'{name}' has windows of its own, about {self._length(step)} long.")
        opens, closes = self._edges(name, listed, step)
        self._firsts[name] = closes[0] - opens[0]
        places = np.searchsorted(listed, times.starts).clip(max=len(listed) - 1)
        is_own = listed[places] == times.starts
        return np.where(is_own, opens[places], np.nan), np.where(is_own, closes[places], np.nan)

    def _own_step(self, name: str, series: Series) -> float | None:
        """If the values come at a longer step than the rows, as weekly ones do beside daily ones.

        Without that, an empty cell is a report that is missing.
        """
        listed = np.unique(self.times.starts[series.rows > 0])
        valued = np.unique(self.times.starts[~np.isnan(series.low)])
        rows_apart = np.diff(np.searchsorted(listed, valued))
        if not rows_apart.size or rows_apart.min() == 1:
            self._doubt_step(name, rows_apart, len(listed) if valued.size else 0)
            return None
        gaps = np.diff(valued)
        step = float(np.median(gaps[gaps < _UNEVEN * gaps.min()]))
        # Weekly reports may come a day or two late.
        slack = 0.3 if rows_apart.min() > 3 and len(valued) > 3 else 0.12
        is_regular = (np.abs(gaps / step - np.round(gaps / step)) < slack).all()
        if is_regular and (rows_apart.min() > 2 or len(valued) > 3):
            return step
        if len(valued) > 2 and not self.times.are_periods:
            self.data.account.cautions.append(
                f"'{name}' never has values in neighbouring rows, and each is taken to cover one "
                "row's step. If each covers the time since the one before, remove the empty rows, "
                "or add the other columns up to the same rows."
            )
        return None

    def _doubt_step(self, name: str, rows_apart: Any, rows: int) -> None:
        """A lone value, or a stretch of evenly spaced ones, may cover more than their rows."""
        stretches = [gap for gap, run in groupby(rows_apart) if gap > 2 and len([*run]) > 2]
        if stretches or (not rows_apart.size and rows > 3 and len(self.data.series) > 1):
            where = (
                f"is in part reported every {stretches[0]} rows"
                if stretches
                else "is reported once"
            )
            self.data.account.cautions.append(
                f"'{name}' {where}, and each value is taken to cover one row's step. If some cover "
                "more, add its values up to the longer step."
            )

    def _edges(self, name: str, moments: Floats, own_step: float | None) -> tuple[Floats, Floats]:
        gaps = np.diff(moments)
        outer = gaps[0 if self.window == "end" else -1]
        if own_step:
            outer = own_step
        elif gaps.max() > _UNEVEN * gaps.min():
            self.data.account.cautions.append(
                f"the steps of '{self.times.name}' range from {gaps.min():g} to {gaps.max():g}, "
                f"and each incidence of '{name}' is taken to cover its whole step. If a report is "
                "missing, keep its row with an empty cell."
            )
        is_monthly = self.times.is_dated and 28 <= gaps.min() <= gaps.max() <= 31
        if is_monthly and (shift := _monthly(moments)) is not None:
            day = moments[0] + shift - 1 if self.window == "end" else moments[-1] + shift
            month = spellings.containing(day, "month")
            outer = month.end - month.start
            if not shift and self.window == "end":
                self._own.append("If each date names its month, say time_format='month'.")
        is_whole = gaps < _UNEVEN * (own_step or np.inf)
        if self.window == "end":
            opens = np.where(is_whole, moments[:-1], moments[1:] - outer)
            return np.append(moments[0] - outer, opens), moments
        closes = np.where(is_whole, moments[1:], moments[:-1] + outer)
        return moments, np.append(closes, moments[-1] + outer)

    def _length(self, length: float) -> str:
        unit = self.times.unit
        return f"{length:g} {unit}{'' if length == 1 else 's'}" if unit else f"{length:g}"

    def remarks(self, incidences: Collection[str]) -> list[str]:
        found = []
        if self.times.are_periods and incidences:
            found.append("Each incidence covers the period that names it.")
        elif incidences:
            first = self._length(next(iter(self._firsts.values())))
            found.append(
                f"Each incidence covers the window that {self.window}s at its time; the first is "
                f"{first} long."
            )
        if self.times.are_periods and len(incidences) < len(self.data.series):
            found.append("Each state is taken at the start of its period.")
        return [*found, *dict.fromkeys(self._own)]


def _monthly(days: Floats) -> int | None:
    """0 if all are the first day of a month, and 1 if all are the last."""
    for shift in (0, 1):
        if all(spellings.containing(day + shift, "month").start == day + shift for day in days):
            return shift
    return None
