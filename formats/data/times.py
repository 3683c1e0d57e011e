"""Reads a column of times under one format that fits all of its cells, or asks which."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from netc._errors import UsageError
from netc.formats.data import elapsed, spellings
from netc.formats.data.options import Options
from netc.formats.data.spellings import DATES, WEEKS, YEARS, Readings, Span
from netc.grammar.tables import cells
from netc.runtime.program import Floats

DAYS = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1,
    "week": 7,
    "month": 365.25 / 12,
    "quarter": 365.25 / 4,
    "year": 365.25,
}
_WORDS = {
    "second": r"seconds?|secs?|time \(?s",
    "minute": "minutes?|mins?",
    "hour": r"hours?|hrs?|time \(?h",
    "day": r"days?|dayofyear|tag|jours?|d[ií]as?|time \(?d",
    "week": r"\w*weeks?|week(of|n[our]|start|end)\w*|wks?|\w*woche|kw|semaines?|semanas?|yyyyww",
    "month": r"\w*months?|monat|mois|mes|yyyymm",
    "quarter": "quarters?|quartal|trimestre",
    "season": "seasons?|saison",
    "year": r"(epi|iso|mmwr)?years?|yrs?|(melde)?jahr|ann[ée]e|a[ñn]o",
    "date": r"\w*dates?|\w*datum|fecha|timestamp|datetime|onset",
    "time": "time|zeit|period",
}
_NAMES = {
    "dmy": "dates, day first",
    "mdy": "dates, month first",
    "ymd": "dates, year first",
    "iso_week": "ISO weeks, from Monday",
    "mmwr_week": "MMWR weeks, from Sunday",
    "short_month": "months",
    "excel": "a spreadsheet's day numbers",
}
_UNKNOWN = re.compile(
    r"(date |week )?(unknown|undated|not (known|stated)|unbekannt|inconnue?|desconocid[oa])( date)?"
)
_EXCEL_EPOCH = spellings.day_number(datetime.datetime(1899, 12, 30))
_CALENDAR = (*WEEKS, "month", "quarter", "year")


def meaning(header: Any) -> str | None:
    """The finest unit of time that a header names, or else "date" or "time"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cells.shown(header))
    text = cells.key(spaced).replace(".", " ")
    return next(
        (unit for unit, words in _WORDS.items() if re.search(rf"\b({words})\b", text)), None
    )


def edge(header: Any) -> str | None:
    """Whether a header says that its dates "start" or "end" their periods."""
    text = cells.key(header)
    if re.search(
        r"start|begin|commenc|\bweek of\b(?! year)|\bw/c\b|^(s ?date|(date )?from( date)?)$", text
    ):
        return "start"
    ends = r"(\b|week|period|month)end(ing|ed|date)?\b|\bw/e\b|^(e ?date|(date )?to( date)?)$"
    return "end" if re.search(ends, text) else None


def is_unknown(cell: Any) -> bool:
    """Whether it says that a time is not known, as in a last row of undated cases."""
    return bool(_UNKNOWN.fullmatch(cells.key(cell)))


def this_year() -> int:
    return datetime.date.today().year


def is_time(cell: Any) -> bool:
    is_plain = cells.is_number(cell) or elapsed.hours(cell) is not None
    return is_plain or bool(spellings.readings(cell, this_year() + 1))


@dataclass(frozen=True)
class Times:
    """Numbers, years, or days since 1970. A period ends where the next one starts."""

    name: str
    kind: str  # The format.
    starts: Floats
    ends: Floats
    offsets: Floats | None = None  # From UTC, in days.
    last_year: int = field(default_factory=lambda: this_year() + 1)
    pattern: str | None = None
    is_calendar_guessed: bool = False  # The weeks could be ISO's or MMWR's.
    is_order_shown: bool = False  # It matters whether the day or the month comes first.
    elapsed_unit: str | None = None  # Of numbers that were written as durations.

    def __getitem__(self, rows: Any) -> "Times":
        offsets = None if self.offsets is None else self.offsets[rows]
        return replace(self, starts=self.starts[rows], ends=self.ends[rows], offsets=offsets)

    @property
    def is_dated(self) -> bool:
        return self.kind not in ("number", "decimal year", *YEARS)

    @property
    def are_periods(self) -> bool:
        return bool((self.ends > self.starts).any())

    @property
    def unit(self) -> str | None:
        """Of `starts`, if the data shows one."""
        if self.elapsed_unit:
            return self.elapsed_unit
        if self.kind == "number":
            return unit if (unit := meaning(self.name)) not in ("date", "time", "season") else None
        return "day" if self.is_dated else "year"

    @property
    def period(self) -> str:
        """The word "week", "month", "quarter" or "year" for those of the calendar."""
        is_named = self.kind in (*WEEKS, "month", "short_month", "quarter", "calendar year")
        return re.split("[_ ]", self.kind)[-1] if is_named else ""

    @property
    def values(self) -> Any:
        """As numbers or as NumPy's dates, which are in UTC if the offsets differ."""
        if not self.is_dated:
            return self.starts
        local = self.starts + self._shared_offset
        return np.round(local * 86_400_000).astype("datetime64[ms]").astype("datetime64[us]")

    @property
    def _shared_offset(self) -> float:
        return 0.0 if self.offsets is None or np.ptp(self.offsets) else float(self.offsets[0])

    @property
    def description(self) -> str:
        if self.elapsed_unit:
            return f"{self.elapsed_unit}s elapsed since 0"
        if self.kind == "number":
            return f"{self.unit}s" if self.unit else "numbers"
        if self.kind in DATES and not self.is_order_shown:
            text = "ranges of dates" if (self.ends > self.starts + 1).any() else "dates"
        else:
            text = _NAMES.get(self.kind, f"{self.kind}s")
        if self.offsets is not None and np.ptp(self.offsets):
            text += ", in UTC"
        if self.is_calendar_guessed:
            other = WEEKS[self.kind == WEEKS[0]]
            text += f"; time_format='{other}' is the other calendar"
        return text

    def label(self, row: int) -> str:
        start = float(self.starts[row])
        if self.elapsed_unit == "hour":
            return elapsed.label(start)
        if self.kind == "season":
            return f"{start:.0f}/{(start + 1) % 100:02.0f}"
        if not self.is_dated:
            return f"{start:.10g}"
        moment = spellings.moment_of(start + self._shared_offset)
        if self.kind in WEEKS:
            middle = spellings.moment_of(start + 3)
            return f"{middle.year}-W{(middle.timetuple().tm_yday - 1) // 7 + 1:02}"
        if self.kind == "quarter":
            return f"{moment.year}-Q{moment.month // 3 + 1}"
        text = moment.isoformat(" ").removesuffix(" 00:00:00")
        return text[:7] if self.kind in ("month", "short_month") else text

    def span_of(self, value: Any, what: str) -> Span:
        """Where a caller's time lies. It is a period if it names one, and a bare date is a day."""
        if isinstance(value, np.datetime64):
            value = value.astype("datetime64[us]").item()
        if self.elapsed_unit and (span := self._elapsed_span(value, what)):
            return span
        is_number = cells.is_number(value)
        if is_number and not self.is_dated:
            start = cells.number(value, ".")
            return Span(start, start + 1 if self.kind in YEARS and start.is_integer() else start)
        found = spellings.by_pattern(value, self.pattern) if self.pattern else {}
        found = found or spellings.readings(value, self.last_year)
        if is_number and re.fullmatch(r"[12]\d{3}", cells.shown(value)):
            found = {"year": Span(int(value), int(value) + 1)}
        elif is_number and self.kind == "excel" and not found:
            found = {self.kind: Span(*[float(value) + _EXCEL_EPOCH] * 2)}
        if not found or self.kind == "number":
            raise UsageError(
                f"{what} must be a time like the data's, such as '{self.label(0)}', not {value!r}"
            )
        kind = self._chosen(found, value, what)
        span = found[kind]
        if (kind in YEARS) == self.is_dated:
            span = self._converted(span, kind, value, what)
        is_off_week = kind in DATES and span.start % 7 != self.starts[0] % 7
        if self.is_calendar_guessed and is_off_week and what == "t0":
            raise UsageError(
                f"t0 is a date, and the weeks of '{self.name}' may start on Monday or on Sunday; "
                "say time_format='iso_week' or 'mmwr_week' (--time-format)"
            )
        if kind in DATES and self.is_dated and span.start == span.end and span.start % 1 == 0:
            has_clock = span.offset is not None or ":" in (value if isinstance(value, str) else "")
            span = span if has_clock else span._replace(end=span.start + 1)
        if self.is_dated and (span.offset is None) != (self.offsets is None):
            nearest = np.abs(self.starts - span.start).argmin()
            shift = span.offset or 0.0 if self.offsets is None else -self.offsets[nearest]
            span = Span(span.start + shift, span.end + shift)
        return span

    def _elapsed_span(self, value: Any, what: str) -> Span | None:
        hours = elapsed.hours(value, self.pattern)
        hours = elapsed.hours(value) if hours is None else hours
        if hours is not None:
            start = hours / 24 if self.elapsed_unit == "day" else hours
            return Span(start, start)
        # A bare number could be in the data's unit or in the model's.
        if self.elapsed_unit == "hour" and cells.shown(value) != "0":
            raise UsageError(f"{what} must be an elapsed time, such as '1:30:00', not {value!r}")
        return None

    def _chosen(self, found: Readings, value: Any, what: str) -> str:
        """The data's own format, or else the only meaning that there is."""
        if len({*found.values()}) == 1 or (self.kind in found and self.kind not in DATES):
            return self.kind if self.kind in found else next(iter(found))
        if self.kind in found and self.is_order_shown:
            return self.kind
        if (calendar := spellings.named_calendar(value)) in found:
            return str(calendar)
        if "month" in found and "season" not in found and self.kind not in WEEKS:
            return "month"
        raise UsageError(f"{what} = {value!r} can be read in two ways; write it as in '2020-03-01'")

    def _converted(self, span: Span, kind: str, value: Any, what: str) -> Span:
        """Between years and days."""
        if "season" in (kind, self.kind):
            raise UsageError(
                f"the day on which a season starts is not known, so give {what} as in "
                f"'{self.label(0)}', not {value!r}"
            )
        if self.is_dated:
            first = datetime.datetime(int(span.start), 1, 1)
            return spellings.containing(spellings.day_number(first), "year")
        start, end = (spellings.containing(day, "year") for day in span[:2])
        return Span(
            *(
                spellings.moment_of(day).year + (day - year.start) / (year.end - year.start)
                for day, year in zip(span[:2], (start, end), strict=True)
            )
        )


def read(
    name: str, stamps: Sequence[Any], rows: Sequence[int], options: Options, mark: str, hint: Any
) -> Times:
    """`mark` is the decimal mark, and `hint` a caller's time. Raises `ValueError`."""
    asked = options.time_format or ""
    if (hours := elapsed.column(name, stamps, rows, asked)) is not None:
        if all(isinstance(s, datetime.timedelta) for s in stamps) and not (hours % 24).any():
            return Times(name, "number", hours / 24, hours / 24, elapsed_unit="day")
        pattern = asked if "%" in asked else None
        return Times(name, "number", hours, hours, pattern=pattern, elapsed_unit="hour")
    if "%" not in asked and all(map(cells.is_number, set(stamps))):
        numbers = np.array([cells.number(stamp, mark) for stamp in stamps])
        if found := _numbers(name, numbers, asked):
            return found
    column = _Column(name, stamps, rows, options, this_year() + 1, hint)
    times = column.times()
    # Years of two digits that straddle the end of their century are read as neighbours.
    if times.is_dated and np.ptp(times.starts) > 50 * 365:
        for last_year in (1999, 2099):
            with suppress(ValueError):
                other = replace(column, last_year=last_year).times()
                times = other if np.ptp(other.starts) < np.ptp(times.starts) - 1 else times
    return _as_periods(times, asked)


def _numbers(name: str, values: Floats, asked: str) -> Times | None:
    """None for codes such as 20210130 and 202051."""
    unit, low, high = meaning(name), values.min(), values.max()
    are_whole = bool((values % 1 == 0).all())
    is_dated = asked in ("date", *DATES) or (not asked and unit == "date")
    if asked == "excel" or (is_dated and 10_000 < low <= high < 80_000):
        return _as_periods(Times(name, "excel", *[values + _EXCEL_EPOCH] * 2), "")  # type: ignore[arg-type]
    is_year = 1700 <= low <= high <= 2300 and unit in (None, "year", "season", "date", "time")
    if asked in YEARS or (is_year and not asked):
        gaps = np.diff(np.unique(values))
        if are_whole and (asked or unit in YEARS or not gaps.size or gaps.min() == 1):
            return Times(name, "year", values, values + 1)
        return Times(name, "decimal year", values, values)
    may_be_codes = 130_000 < low <= high < 230_100 or 13e6 < low <= high < 23.01e6
    if are_whole and may_be_codes and asked != "number":
        fit = [bool(spellings.readings(value, 0)) for value in np.unique(values).tolist()]
        if asked or all(fit) or (any(fit) and unit in ("date", "week", "month")):
            return None
    if asked not in ("", "number", "week", "month", "quarter"):
        raise ValueError(f"'{name}' holds numbers such as {low:g}, which are not {asked}s")
    if not asked and unit == "week" and 1900 < low <= high < 2100 and not are_whole:
        return None  # As in 2021.09.
    order = values[np.sort(np.unique(values, return_index=True)[1])]
    if not asked and len(order) == len(values) and _wraps(order, unit):
        raise ValueError(
            f"the {unit}s in '{name}' pass the end of a year; add a column of years, or say "
            "time_format='number' (--time-format) to sort them as numbers"
        )
    return Times(name if asked in ("", "number") else f"{name} ({asked})", "number", values, values)


def _wraps(values: Floats, unit: str | None) -> bool:
    """Whether they are in order but for one step from the end of a year to its start."""
    longest = {"week": 53, "month": 12, "day": 366}.get(unit or "", 0)
    if len(values) < 3 or values.max() > longest or values.min() < 1:
        return False
    steps = np.diff(values)
    steps = steps if np.median(steps) > 0 else -steps
    return bool((steps < 0).sum() == 1 and -steps.min() >= 0.9 * (longest - 1))


def calendar_of(times: Times) -> str | None:
    """The calendar whose weeks all start or all end on these dates, as their header says."""
    days = np.unique((times.starts + (0 if times.offsets is None else times.offsets)) // 1)
    if not times.is_dated or not (side := edge(times.name)):
        return None
    for kind in WEEKS:
        weeks = (spellings.containing(day, kind) for day in days)
        if [week.start if side == "start" else week.end - 1 for week in weeks] == days.tolist():
            return kind
    return None


def _as_periods(times: Times, asked: str) -> Times:
    """Dates as the periods that they lie in: on request, or where the header calls them so."""
    if not times.is_dated or times.are_periods:
        return times
    unit, local = (
        meaning(times.name),
        times.starts + (0 if times.offsets is None else times.offsets),
    )
    kind = (calendar_of(times) or "iso_week") if asked == "week" else asked or unit
    is_weekly = unit == "week" and not np.ptp(local // 1 % 7)
    if kind in WEEKS and is_weekly and (side := edge(times.name)) and kind != calendar_of(times):
        fitting = calendar_of(times)
        remedy = f"say time_format='{fitting}'" if fitting else "leave out time_format="
        raise ValueError(
            f"'{times.name}' holds {spellings.moment_of(local[0]):%A}s, on which "
            f"{_NAMES[kind]}, do not {side}; {remedy} (--time-format)"
        )
    if kind not in _CALENDAR:
        return times
    starts, ends = np.array([spellings.containing(day, kind)[:2] for day in local // 1], float).T
    if not asked and not ((local == starts).all() or (local == ends - 1).all()):
        return times
    return Times(times.name, "calendar year" if kind == "year" else kind, starts, ends)


@dataclass
class _Column:
    name: str
    stamps: Sequence[Any]
    rows: Sequence[int]
    options: Options
    last_year: int
    hint: Any

    def times(self) -> Times:
        asked = self.options.time_format or ""
        self.found = {
            stamp: spellings.by_pattern(stamp, asked)
            if "%" in asked
            else spellings.readings(stamp, self.last_year)
            for stamp in dict.fromkeys(self.stamps)
        }
        fitting = self._fitting(asked)
        kinds = self._likely(fitting, asked)
        is_guess = len(kinds) == 2 and set(kinds) == set(WEEKS)
        if len({self._spans(kind) for kind in kinds}) > 1 and not is_guess:
            raise ValueError(self._question(kinds))
        kind = self._by_hint() if is_guess else kinds[0]
        if kind == "short_month" and not asked and not self._is_monthly():
            raise ValueError(
                f"'{self.stamps[0]}' may be a month or a day without its year; add the years, or "
                "say time_format='month' (--time-format)"
            )
        spans = [self.found[stamp][kind] for stamp in self.stamps]
        self._refuse_mixed(spans)
        starts, ends, offsets = np.array(spans, float).T
        is_midnight = np.abs(starts + offsets - np.rint(starts + offsets)) < 1e-9
        if is_midnight.all() and np.ptp(offsets):  # Days of the calendar, over a change of clocks.
            starts, ends, offsets = (
                np.rint(starts + offsets),
                np.rint(ends + offsets),
                offsets * np.nan,
            )
        return Times(
            self.name,
            kind,
            starts,
            ends,
            None if np.isnan(offsets[0]) else offsets,
            self.last_year,
            asked if "%" in asked else None,
            is_calendar_guessed=is_guess,
            is_order_shown=any(len({*map(r.get, DATES)}) > 1 for r in self.found.values()),
        )

    def _spans(self, kind: str) -> tuple[Span, ...]:
        return tuple(found[kind] for found in self.found.values())

    def _is_even(self, kind: str) -> bool:
        gaps = np.diff(np.unique([span.start for span in self._spans(kind)]))
        return bool(gaps.size and gaps.max() <= 1.15 * gaps.min())

    def _is_monthly(self) -> bool:
        gaps = np.diff(np.unique([span.start for span in self._spans("short_month")]))
        return bool(gaps.size and np.median(gaps) < 100)

    def _fitting(self, asked: str) -> list[str]:
        """The formats that fit every cell, of those that the caller allows."""
        counts = Counter(kind for found in self.found.values() for kind in found)
        allowed = {"week": WEEKS, "date": DATES, "month": ("month", "short_month")}.get(
            asked, [asked]
        )
        is_grouping = asked in (*_CALENDAR, "week") and not any(kind in counts for kind in allowed)
        if not asked or "%" in asked or is_grouping:
            allowed = [*DATES] if is_grouping else list(counts)
        if self.options.dayfirst is not None and asked not in DATES:
            order = "dmy" if self.options.dayfirst else "mdy"
            allowed = [kind for kind in allowed if kind == order or kind not in DATES]
        kinds = [kind for kind in allowed if counts[kind] == len(self.found)]
        if kinds:
            return kinds
        if not asked and self.options.dayfirst is None:
            alone = [{*found} - {"ymd"} for found in self.found.values()]
            if {"dmy"} in alone and {"mdy"} in alone:
                raise ValueError("some dates have the day first and some the month")
        best = max(allowed, key=counts.__getitem__, default="")
        place = next(i for i, stamp in enumerate(self.stamps) if best not in self.found[stamp])
        others = [i for i, stamp in enumerate(self.stamps) if not cells.is_number(stamp)]
        place = others[0] if 0 < 2 * len(others) <= len(self.stamps) else place
        like = f"in the format '{asked}'" if asked else "like the other times"
        raise ValueError(
            f"row {self.rows[place]}: '{self.stamps[place]}' is not a time {like}; "
            "time_format= (--time-format) names their format"
        )

    def _likely(self, kinds: list[str], asked: str) -> list[str]:
        """Those that are left once the header, the spelling and the steps have had their say."""

        def narrowed(*preferred: str | None) -> list[str]:
            return [kind for kind in kinds if kind in preferred] or kinds

        header, unit = cells.key(self.name), meaning(self.name)
        if set(kinds) <= set(DATES):
            if "ymd" in kinds and len(kinds) > 1 and not asked:
                lengths = {
                    kind: np.ptp([span.start for span in self._spans(kind)]) for kind in kinds
                }
                if lengths.pop("ymd") >= min(lengths.values()) or not any(lengths.values()):
                    kinds = list(lengths)
            texts = [stamp for stamp in self.found if isinstance(stamp, str)]
            has_dots = all(re.search(r"\d\.\s?\d+\.\s?\d", text) for text in texts)
            return narrowed("dmy", "ymd") if has_dots else kinds
        kinds = narrowed(*{"week": WEEKS, "year": ["season"]}.get(unit or "", [unit]))
        if not set(kinds) <= set(WEEKS):
            kinds = narrowed(*filter(self._is_even, kinds))
        if "iso" in header or re.search("mmwr|cdc", header):
            kinds = narrowed("iso_week" if "iso" in header else "mmwr_week")
        kinds = narrowed(*filter(self._is_even, kinds))
        return narrowed(spellings.named_calendar(self.stamps[0]))

    def _by_hint(self) -> str:
        """A caller's date that is a Sunday starts an MMWR week, and a Monday an ISO one."""
        day = spellings.readings(self.hint, self.last_year).get("ymd") if self.hint else None
        weekday = spellings.moment_of(day.start).weekday() if day else None
        is_mmwr = weekday == 6 or (weekday != 0 and "epi" in cells.key(self.name))
        return "mmwr_week" if is_mmwr else "iso_week"

    def _question(self, kinds: list[str]) -> str:
        stamp = next(s for s, found in self.found.items() if len({*map(found.get, kinds)}) > 1)
        if set(kinds) == {"dmy", "mdy"}:
            return (
                f"'{stamp}' may have the day or the month first; say dayfirst=True or False "
                "(--dayfirst, --monthfirst), or time_format='dmy' or 'mdy'"
            )
        names = dict.fromkeys("weeks" if k in WEEKS else _NAMES.get(k, f"{k}s") for k in kinds)
        return (
            f"times such as '{cells.shown(stamp)}' in '{self.name}' may be {' or '.join(names)}; "
            f"say time_format={' or '.join(map(repr, kinds))} (--time-format)"
        )

    def _refuse_mixed(self, spans: list[Span]) -> None:
        for what, marks in (
            ("a time zone", [span.offset is None for span in spans]),
            ("a range of days", [span.start == span.end for span in spans]),
        ):
            if len(set(marks)) > 1:
                place = marks.index(not marks[0])
                raise ValueError(
                    f"only one of rows {self.rows[0]} and {self.rows[place]} has {what}; write all "
                    "times alike"
                )
        true = [stamp for stamp in self.found if isinstance(stamp, datetime.date)]
        has_order = any(len({*map(found.get, DATES)}) > 1 for found in self.found.values())
        if has_order and any(d.day != d.month for d in true) and all(d.day <= 12 for d in true):
            raise ValueError(
                f"some cells of '{self.name}' are dates and some are text, as when a spreadsheet "
                "has swapped day and month wherever it could; import the original as text"
            )
