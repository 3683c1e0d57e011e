"""The time that each value of the data covers. What could be read in two ways is refused."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netc._errors import DataError, UsageError, unknown
from netc.formats.data import spellings
from netc.formats.data.series import Data, Series
from netc.formats.data.times import DAYS, Times, edge
from netc.grammar.tables import cells
from netc.inference.observations import totals
from netc.runtime.program import Floats

_WORDS = {
    "edge": ("end", "start"),
    "reach": ("since_row", "since_value", "period"),
    "counts": ("new", "cumulative"),
}
_LENGTH = re.compile(rf"(\d*\.?\d+(?:e-?\d+)?)?\s*(?:({'|'.join(DAYS)})s?)?")
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_UNEVEN = 1.5  # A step this many times the shortest may have a report missing in it.


class Length(NamedTuple):
    number: float
    unit: str | None  # None is the data's own.


class Rule(NamedTuple):
    """What `window=` says of one column. None leaves it to the data."""

    edge: str | None = None
    reach: str | Length | None = None
    counts: str | None = None


def _rules(window: Any, data: Data, incidences: Collection[str]) -> dict[str, Rule]:
    """From "start", 7, "start, deaths=1 week" or {"deaths": "1 week"}."""
    if isinstance(window, Mapping):
        said = [(str(name), part) for name, text in window.items() for part in str(text).split(",")]
    else:
        parts = [] if window is None else re.split(r",(?![^[]*\])", str(window))
        said = [(name.strip(), word) for name, _, word in (part.rpartition("=") for part in parts)]
    known = {name: (name, one.wanted) for name, one in data.series.items()}
    given: dict[str, dict[str, Any]] = {}
    for column, text in said:
        if column and not any(column in names for names in known.values()):
            raise unknown("column in window=", column, known)
        part, value = _part(text.strip().casefold())
        meant = [name for name, names in known.items() if not column or column in names]
        if part != "counts" and not any(name in incidences for name in meant):
            which = f"'{column}' is none" if column else "none is observed"
            raise UsageError(f"window={text.strip()!r} (--window) is for an incidence, and {which}")
        if given.setdefault(column, {}).setdefault(part, value) != value:
            raise UsageError(f"'{text.strip()}' contradicts another part of window={window!r}")
    # A rule that names no column is for the incidences, if there are any.
    shared = {name: given.get("", {}) for name in incidences or known}
    return {
        name: Rule(**shared.get(name, {}) | given.get(family, {}) | given.get(name, {}))
        for name, (_, family) in known.items()
    }


def _part(word: str) -> tuple[str, Any]:
    for part, words in _WORDS.items():
        if word in words:
            return part, word
    if word and (match := _LENGTH.fullmatch(word)) and 0 < float(match[1] or 1) < np.inf:
        return "reach", Length(float(match[1] or 1), match[2])
    raise unknown("window", word, (*(w for words in _WORDS.values() for w in words), "7 days"))


class Windows:
    """`opens` and `closes` are in the data's time, by series and row, and NaN in another's row."""

    def __init__(self, data: Data, incidences: Collection[str], window: Any, t0: Any) -> None:
        self._times, self._t0, self._is_alone = data.times, t0, len(data.series) == 1
        self._start = 0.0 if data.times.kind == "number" else None
        if t0 is not None:
            self._start = data.times.span_of(t0, "t0").start
        self.remarks: list[str] = []
        rules, series, spans = _rules(window, data, incidences), dict(data.series), []
        self.told = tuple(
            (name, rule.counts)
            for name, rule in rules.items()
            if rule.counts and name not in incidences
        )
        for name, one in data.series.items():
            if name in incidences:
                series[name], *span = self._incidence(name, one, rules[name])
                spans.append(span)
            else:
                spans.append([data.times.starts, data.times.starts])
        if data.times.are_periods and len(incidences) < len(series):
            self.remarks.append("Each state is taken at the start of its period.")
        self.data = replace(data, series=series)
        self.opens, self.closes = np.moveaxis(np.array(spans), 1, 0)

    def _incidence(self, name: str, series: Series, rule: Rule) -> tuple[Series, Floats, Floats]:
        times = self._times
        if rule.counts == "cumulative":
            if rule.reach or rule.edge == "start":
                raise UsageError(f"'{name}' is cumulative, so its windows run from value to value")
            series, *span = totals.differences(name, series, times)
            self.remarks.append(
                f"'{name}' is fitted by its differences, so its first value is only a baseline."
            )
            return series, span[0], span[1]
        if rule.counts is None:
            totals.refuse_running(name, series, times)
        if times.kind == "year" and self._ends_at_its_year(name, rule):
            times, rule = replace(times, ends=times.starts), rule._replace(edge="end")
        if times.are_periods and rule.reach in (None, "period"):
            self._require_own_periods(name, series, rule)
            self.remarks.append("Each incidence covers the period that names it.")
            return series, times.starts, times.ends
        if rule.reach == "period":
            raise UsageError(
                f"'{times.name}' names no periods; say which with time_format= (--time-format)"
            )
        side = rule.edge or edge(times.name)
        at = times.starts if side == "start" else times.ends
        column = _Column(name, times, at, series, is_forward=side == "start")
        if not side and not times.are_periods:
            column.refuse_firsts_of_months()
        moments, others = column.windows(rule.reach, self._start, is_alone=self._is_alone)
        self.remarks += column.remarks
        places = np.searchsorted(moments, at).clip(max=len(moments) - 1)
        is_own = (moments[places] == at) & ~np.isnan(others[places])
        if (is_lost := ~is_own & ~np.isnan(series.low)).any():
            self.remarks.append(
                f"'{name}' is not fitted at {times.label(int(is_lost.argmax()))}, since nothing "
                "shows how long that window is."
            )
            series = series._replace(
                low=np.where(is_lost, np.nan, series.low),
                high=np.where(is_lost, np.nan, series.high),
            )
        own, other = (np.where(is_own, part[places], np.nan) for part in (moments, others))
        return series, np.minimum(own, other), np.maximum(own, other)

    def _ends_at_its_year(self, name: str, rule: Rule) -> bool:
        """Whether 2008 is the moment at which a window ends, and not the year that it covers."""
        first, start = self._times.starts[0], self._start
        if rule.edge or rule.reach == "period":
            return rule.edge == "end"
        if start is None or start >= first or not cells.is_number(self._t0):
            return False
        if start != first - 1:
            raise DataError(
                f"t0 is {start:g}, and '{name}' in the row {first:g} may cover that year or the "
                "one that ends as it begins. Say window='start' for the first, or 'end' (--window)"
            )
        self.remarks.append(
            f"t0 is a year before the first row, so the row {first:g} covers {start:g} to "
            f"{first:g}; window='start' makes each row cover its own year."
        )
        return True

    def _require_own_periods(self, name: str, series: Series, rule: Rule) -> None:
        times = self._times
        if rule.edge == "end":
            raise UsageError(
                f"each '{name}' covers the day or period that names it, so leave out window='end'"
            )
        column = _Column(name, times, times.starts, series, is_forward=False)
        if not rule.reach and (column.own_step() or column.doubt(is_alone=self._is_alone)):
            raise DataError(
                f"'{name}' has no value in many rows, so each value may cover more than its row. "
                f"Say window='{name}=period' (--window) if not, or else '{name}=since_value'"
            )


class _Column:
    """One incidence, whose windows each have one edge at the time of a row."""

    def __init__(
        self, name: str, times: Times, at: Floats, series: Series, *, is_forward: bool
    ) -> None:
        self.name, self.times, self.is_forward = name, times, is_forward
        has_value = ~np.isnan(series.low)
        self.listed = np.unique(at[series.rows > 0])
        self.valued, firsts = np.unique(at[has_value], return_index=True)
        self.values = series.values[has_value][firsts]
        self.rows_apart = np.diff(np.searchsorted(self.listed, self.valued))
        self._at, self._sign = at, 1 if is_forward else -1
        self.remarks: list[str] = []

    def windows(
        self, reach: str | Length | None, start: float | None, *, is_alone: bool
    ) -> tuple[Floats, Floats]:
        """The times that have a window, and the other edge of each, or NaN if that is unknown."""
        if isinstance(reach, Length) and self.valued.size:
            moments, others = self.valued, self._of_length(reach)
        elif not reach and (step := self.own_step()):
            moments = self.valued
            others = self._neighbours(moments, self._outer(moments, step))
            is_whole = np.abs(others - moments) < _UNEVEN * step
            others = np.where(is_whole, others, moments + self._sign * step)
            self.remarks.append(f"'{self.name}' has windows of its own, about {self._say(step)}.")
        else:
            moments, others = self._from_steps(reach, start, is_alone=is_alone)
        if start is not None and not self.is_forward:
            others = np.where(np.abs(others - start) <= _rounding(moments), start, others)
        first = next((x for x in np.abs(others - moments) if not np.isnan(x)), np.nan)
        self.remarks.insert(
            0,
            f"Each incidence covers the window that {'starts' if self.is_forward else 'ends'} at "
            f"its time; the first is {self._say(first)} long.",
        )
        return moments, others

    def _from_steps(
        self, reach: str | Length | None, start: float | None, *, is_alone: bool
    ) -> tuple[Floats, Floats]:
        name = self.name
        if not reach and (doubt := self.doubt(is_alone=is_alone)):
            raise DataError(
                f"'{name}' {doubt}. Say window='{name}=since_row' (--window) if its empty cells "
                f"are missing reports, '{name}=since_value' if each value covers the time since "
                f"the one before, or give a length, as in '{name}=7'"
            )
        moments = self.listed if reach else self._own_rows()
        moments = self.valued if reach == "since_value" else moments
        if not (gaps := np.diff(moments)).size:
            raise UsageError(
                f"the incidence '{name}' needs at least two times, to show how long its windows "
                "are, or a length in window= (--window)"
            )
        if (weekly := self._weekly_outer(moments, is_told=bool(reach))) is not None:
            self.remarks.append(f"'{name}' comes on set weekdays, and covers the days between.")
            return moments, self._neighbours(moments, weekly)
        others = self._neighbours(moments, self._outer(moments, gaps[-1 if self.is_forward else 0]))
        is_long = np.abs(others - moments) >= _UNEVEN * gaps.min()
        if not reach and (is_long & np.isin(moments, self.valued)).any():
            raise self._uneven(moments, gaps)
        if reach and is_long.any():
            # As in a simulation, the first runs from the start, unless that is a long lead-in.
            lead = np.nan if start is None or self.is_forward else moments[0] - start
            is_near = 0 < lead <= gaps.max()
            others[-1 if self.is_forward else 0] = start if is_near else np.nan
        return moments, others

    def _uneven(self, moments: Floats, gaps: Floats) -> DataError:
        step, longest = _usual(gaps), int(gaps.argmax())
        after = self.times.label(int(np.searchsorted(self._at, moments[longest])))
        length = "'month'" if self.times.is_dated and 28 <= step <= 31 else f"{step:.10g}"
        return DataError(
            f"the steps of '{self.times.name}' range from {gaps.min():g} to "
            f"{self._say(gaps.max())}, the longest after {after}. If rows of '{self.name}' are "
            f"missing, give the length of a window, as in window={length} (--window). If each "
            "value covers its whole step, say window='since_row'"
        )

    def _neighbours(self, moments: Floats, outer: float) -> Floats:
        if self.is_forward:
            return np.append(moments[1:], moments[-1] + outer)
        return np.append(moments[0] - outer, moments[:-1])

    def _outer(self, moments: Floats, step: float) -> float:
        """The length of the window that has no neighbour. Months follow the calendar."""
        if not self.times.is_dated or step < 28 or month_edge(moments) is None:
            return step
        place = -1 if self.is_forward else 0
        months = self._sign * round(step / DAYS["month"])
        return float(abs(_months_later(moments, months)[place] - moments[place]))

    def _of_length(self, length: Length) -> Floats:
        times, moments, (number, unit) = self.times, self.valued, length
        if unit and not times.unit:
            raise UsageError(f"'{times.name}' has no unit, so give the window as a plain number")
        if times.is_dated and unit in _MONTHS and number.is_integer():
            others = _months_later(moments, self._sign * int(number) * _MONTHS[unit])
        else:
            scale = DAYS[unit] / DAYS[times.unit] if unit and times.unit else 1.0
            others = moments + self._sign * number * scale
        lengths, nearest = np.abs(others - moments), self._neighbours(moments, np.inf)
        excess = lengths - np.abs(nearest - moments)
        slack = np.maximum(_rounding(moments), 1e-6 * lengths)
        if (excess > slack).any():
            raise DataError(
                f"windows of {self._say(lengths[excess.argmax()])} would overlap, since values of "
                f"'{self.name}' are as little as {self._say(np.diff(moments).min())} apart. Of a "
                "rolling sum, keep only rows that are a whole window apart"
            )
        return np.where(np.abs(excess) <= slack, nearest, others)

    def _own_rows(self) -> Floats:
        """Without the empty rows that lie off its step, as a survey's do among weekly counts."""
        if not self.rows_apart.size or self.rows_apart.min() > 1:
            return self.listed
        before = (np.searchsorted(self.valued, self.listed, side="right") - 1).clip(min=0)
        gaps = np.diff(self.valued)
        step = _usual(gaps)
        steps = (self.listed - self.valued[before]) / step
        is_in_whole_step = (steps > 0) & (np.append(gaps, np.inf)[before] < _UNEVEN * step)
        is_on_step = (np.abs(steps - np.rint(steps)) < 0.12) & ((steps == 0) | (abs(steps) > 0.5))
        return np.asarray(self.listed[is_on_step & ~is_in_whole_step], float)

    def _weekly_outer(self, moments: Floats, *, is_told: bool) -> float | None:
        """For reports on the same days of each week: the length of the window with no neighbour.

        Unless the caller says so, the values must show that the days between are in them.
        """
        gaps, each = np.diff(moments), int((moments < moments[0] + 7).sum())
        if self.times.unit != "day" or not 1 < each < len(moments) or not np.ptp(gaps):
            return None
        if not (moments[each:] - moments[:-each] == 7).all():
            return None
        outer = float(gaps[-each if self.is_forward else each - 1])
        if is_told or gaps.max() < _UNEVEN * gaps.min():
            return outer
        lengths = np.abs(self._neighbours(moments, outer) - moments)[np.isin(moments, self.valued)]
        long, short = (
            self.values[(lengths == length) & ~np.isnan(self.values)]
            for length in (gaps.max(), gaps.min())
        )
        least = np.sqrt(gaps.max() / gaps.min())
        return (
            outer if long.size > 1 and short.size and long.mean() > least * short.mean() else None
        )

    def own_step(self) -> float | None:
        """If the values come at a longer step than the rows, as weekly ones do beside daily ones.

        Without that, an empty cell is a report that is missing.
        """
        apart, count = self.rows_apart, len(self.valued)
        if not apart.size or apart.min() == 1:
            return None
        gaps = np.diff(self.valued)
        step = _usual(gaps)
        slack = 0.3 if apart.min() > 3 and count > 3 else 0.12  # A report may be a day or two late.
        is_regular = (np.abs(gaps / step - np.round(gaps / step)) < slack).all()
        return step if is_regular and (apart.min() > 2 or count > 3) else None

    def doubt(self, *, is_alone: bool) -> str | None:
        """Why values without a step of their own may still cover more than their rows."""
        apart = self.rows_apart
        if len(self.valued) == 1 and len(self.listed) > 3 and not is_alone:
            return "is reported once"
        if apart.size > 1 and apart.min() > 1:
            return None if self.times.are_periods else "never has values in neighbouring rows"
        if self.times.are_periods:
            runs = groupby(apart)
        else:
            runs = groupby(np.diff(np.searchsorted(self._own_rows(), self.valued)))
        stretches = [gap for gap, run in runs if gap > 2 and len([*run]) > 2]
        return f"is in part reported every {stretches[0]} rows" if stretches else None

    def refuse_firsts_of_months(self) -> None:
        if self.times.is_dated and len(self.valued) > 1 and month_edge(self.valued) == 0:
            raise DataError(
                f"'{self.name}' is dated on the first of the month, and each value may cover the "
                "time that starts there or the time before. Say window='start' or 'end' (--window)"
            )

    def _say(self, length: float) -> str:
        unit = self.times.unit
        return f"{length:g} {unit}{'' if length == 1 else 's'}" if unit else f"{length:g}"


def _usual(gaps: Floats) -> float:
    """The step, of those that have no report missing in them."""
    return float(np.median(gaps[gaps < _UNEVEN * gaps.min()]))


def _rounding(moments: Floats) -> float:
    """How far an edge may be off, if the times are even steps that were printed with few digits."""
    gaps = np.diff(moments)
    for digits in range(1, 10) if gaps.size and (moments % 1).any() else ():
        if (np.round(moments, digits) == moments).all():
            last = 10.0**-digits
            wavers = round(np.ptp(gaps[gaps < _UNEVEN * gaps.min()]) / last) == 1
            return 2 * last if wavers and last < 0.13 * gaps.min() else 0.0
    return 0.0


def _months_later(days: Floats, months: int) -> Floats:
    shift = month_edge(days) or 0
    if abs(months) > 1200:
        raise UsageError("a window of dates may be at most 100 years long")
    moved = (spellings.moment_of(day + shift) + pd.DateOffset(months=months) for day in days)
    return np.array([spellings.day_number(moment.to_pydatetime()) - shift for moment in moved])


def month_edge(days: Floats) -> int | None:
    """0 if all are the first day of a month, and 1 if all are the last."""
    for shift in (0, 1):
        if all(spellings.containing(day + shift, "month").start == day + shift for day in days):
            return shift
    return None
