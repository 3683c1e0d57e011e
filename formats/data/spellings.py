"""Every time that one cell could mean, by the format under which it does."""

import datetime
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

from netc.grammar.tables import cells

DATES = ("dmy", "mdy", "ymd")
WEEKS = ("iso_week", "mmwr_week")
YEARS = ("year", "season")  # These count in years, and the others in days since 1970.

_EPOCH = datetime.datetime(1970, 1, 1)
_MONTHS = (
    "january januar janvier enero|february februar février febrero|march märz mrz mars marzo|"
    "april avril abril|may mai mayo|june juni juin junio|july juli juillet julio|"
    "august août agosto|september septembre septiembre|october oktober octobre octubre|"
    "november novembre noviembre|december dezember décembre diciembre"
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_FILLERS = {"st", "nd", "rd", "th", "of", "de", "t", "x", "年", "月", "日"}
_WEEK_WORDS = {"w": "iso_week", "kw": "iso_week", "ew": "mmwr_week", "mmwr": "mmwr_week"}
_CLOCK = re.compile(
    r"(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m\b)?"
    r"\s*(z\b|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?(?![\d-])|utc|gmt)?"
)
_FROM_TO = re.compile(r"(.{6,}?)(?:\s+(?:to|-|–)\s+|(?<=-\d\d)/(?=\d{4}-))(.{6,})")


class Span(NamedTuple):
    """An instant ends where it starts. With an `offset` from UTC, in days, both are in UTC."""

    start: float
    end: float
    offset: float | None = None


Readings = dict[str, Span]


def day_number(moment: datetime.datetime) -> float:
    return (moment - _EPOCH) / datetime.timedelta(days=1)


def moment_of(days: float) -> datetime.datetime:
    return _EPOCH + datetime.timedelta(milliseconds=round(days * 86_400_000))


def of_period(period: pd.Period) -> Span:
    if period.freqstr[0] in "YAQMWDB" and period.freqstr != "min":
        first, last = (period.asfreq("D", end).ordinal for end in ("start", "end"))
        return Span(first, last + 1)
    return Span(day_number(period.start_time), day_number((period + 1).start_time))


@lru_cache(maxsize=4096)
def containing(days: float, kind: str) -> Span:
    """The week, month, quarter or year in which a day lies."""
    frequency = {"iso_week": "W-SUN", "mmwr_week": "W-SAT"}.get(kind, kind[0].upper())
    return of_period(pd.Period(ordinal=int(days // 1), freq="D").asfreq(frequency))


def _first_day(year: int, month: int, day: int = 1) -> float:
    return day_number(datetime.datetime(year, month, day))


def weeks(year: int, week: int) -> Readings:
    """In both calendars the first week is the one that holds 4 January."""
    found = {}
    for kind in WEEKS:
        first, following = (containing(_first_day(y, 1, 4), kind).start for y in (year, year + 1))
        if first <= (start := first + 7 * (week - 1)) < following:
            found[kind] = Span(start, start + 7)
    return found


def month_named(word: str) -> int | None:
    """By its name in English, German, French or Spanish, or by three or more of its letters."""
    numbered = enumerate(_MONTHS.split("|"), 1)
    found = [n for n, names in numbered if any(name.startswith(word) for name in names.split())]
    return found[0] if len(word) >= 3 and len(found) == 1 else None


def readings(cell: Any, last_year: int) -> Readings:
    """A year of two digits lies in the century that ends at `last_year`. Numbers are left out."""
    if cells.is_missing(cell):
        return {}
    if isinstance(cell, pd.Period):
        return {"period": of_period(cell)}
    if isinstance(cell, pd.Interval) and isinstance(cell.left, pd.Timestamp):
        return {
            "period": Span(*(day_number(end.tz_localize(None)) for end in (cell.left, cell.right)))
        }
    if isinstance(cell, datetime.date):
        cell = cell.isoformat()
    text = cells.shown(cells.unmarked(cell)).casefold().lstrip("'")
    with suppress(ValueError, OverflowError):
        if len(text) < 70 and not isinstance(cell, bool):
            return _date_or_period(text, last_year) or _range(text, last_year)
    return {}


def _range(text: str, last_year: int) -> Readings:
    """From a first day to a last one."""
    match = _FROM_TO.fullmatch(text)
    first, last = (readings(part, last_year) for part in match.groups()) if match else ({}, {})
    return {
        kind: Span(first[kind].start, last[kind].start + 1)
        for kind in DATES
        if kind in first and kind in last and first[kind].start <= last[kind].start
    }


def _date_or_period(text: str, last_year: int) -> Readings:
    clock = _CLOCK.search(text)
    text = text.replace(clock[0], " ") if clock else text
    if re.search(r"[^\w\s,./–-]", text):
        return {}
    numbers = re.findall(r"\d+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if word not in _FILLERS]
    weekdays = [
        n for w in words for n, name in enumerate(_WEEKDAYS) if w[2:] and name.startswith(w)
    ]
    words = [w for w in words if not (w[2:] and any(name.startswith(w) for name in _WEEKDAYS))]
    days = _days(numbers, words, last_year)
    if not days:
        return {} if clock or weekdays else _periods(numbers, words, text, last_year)
    hours, offset = _time_of_day(clock) if clock else (0.0, None)
    shift = hours - (offset or 0)
    return {
        kind: Span(day + shift, day + shift, offset)
        for kind, day in days.items()
        if all(moment_of(day).weekday() == weekday for weekday in weekdays)
    }


def _time_of_day(clock: re.Match[str]) -> tuple[float, float | None]:
    """And its offset from UTC, both in days."""
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    hour = hour % 12 + (12 if clock[4] == "pm" else 0) if clock[4] else hour
    if hour > 24 or minute > 59 or second > 60:
        raise ValueError
    offset = 0.0 if clock[5] else None
    if zone := re.search(r"([-+])(\d\d):?(\d\d)?", clock[5] or ""):
        offset = int(f"{zone[1]}1") * (60 * int(zone[2]) + int(zone[3] or 0)) / 1440
    return (3600 * hour + 60 * minute + second) / 86400, offset


def _year(digits: str, last_year: int) -> int:
    if len(digits) == 2:
        return last_year - (last_year - int(digits)) % 100
    if len(digits) != 4 or not 1300 <= int(digits) <= 2300:
        raise ValueError
    return int(digits)


def _days(numbers: list[str], words: list[str], last_year: int) -> dict[str, float]:
    """A date that leaves no doubt is the same under each order."""
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if words == ["w"] and len(numbers) == 3:
        moment = datetime.datetime.fromisocalendar(*map(int, numbers))
        return dict.fromkeys(DATES, day_number(moment))
    if len(words) == 1 and len(numbers) == 2 and (month := month_named(words[0])):
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        numbers, words = [str(_year(year, last_year)), str(month), day], []
    if words or len(numbers) != 3:
        return {}
    found = {}
    for kind in DATES:
        part = dict(zip("ymd" if len(numbers[0]) == 4 else kind, numbers, strict=True))
        with suppress(ValueError):
            found[kind] = _first_day(_year(part["y"], last_year), int(part["m"]), int(part["d"]))
    return found


def _periods(numbers: list[str], words: list[str], text: str, last_year: int) -> Readings:
    if len(numbers) == 1 and len(numbers[0]) == 6:
        numbers = [numbers[0][:4], numbers[0][4:]]
    if len(numbers) == 1 and len(words) == 1 and (month := month_named(words[0])):
        start = _first_day(_year(numbers[0], last_year), month)
        # "Mar-21" may be a day without its year.
        return {"month" if len(numbers[0]) == 4 else "short_month": containing(start, "month")}
    if len(numbers) != 2 or re.fullmatch(r"\d+[.,](\d|\d{3,})", text):
        return {}
    first, second = numbers if len(numbers[0]) == 4 else numbers[::-1]
    year, part = _year(first, last_year) if len(first) == 4 else 0, int(second)
    if not year:
        return {}
    found: Readings = {}
    word = words[0] if words else ""
    if not word and numbers[0] == first and part in (year + 1, (year + 1) % 100) and second[1:]:
        found["season"] = Span(year, year + 1)
    if word in ("", "m") and 1 <= part <= 12:
        found["month"] = containing(_first_day(year, part), "month")
    if word in ("q", "quarter") and 1 <= part <= 4:
        found["quarter"] = containing(_first_day(year, 3 * part), "quarter")
    if word in ("", "week", "wk", "s", "se", "epiweek", *_WEEK_WORDS):
        found |= weeks(year, part)
    return found


def named_calendar(cell: Any) -> str | None:
    """Of a week such as 2021-W02, which is ISO 8601's way to write one."""
    words = re.findall(r"[^\W\d_]+", cell.casefold()) if isinstance(cell, str) else []
    return _WEEK_WORDS.get(words[0]) if words else None


def by_pattern(cell: Any, pattern: str) -> Readings:
    """Under a format of `strptime`. One without a day names a period."""
    text, kind = cells.shown(cells.unmarked(cell)), ""
    if re.search("%[VWU]", pattern) and not re.search("%[uwaA]", pattern):
        is_sunday = "%U" in pattern
        kind, text = "mmwr_week" if is_sunday else "iso_week", f"{text} {0 if is_sunday else 1}"
        pattern = f"{pattern.replace('%Y', '%G') if '%V' in pattern else pattern} %w"
    elif not re.search("%[djuwaAcx]", pattern):
        kind = "month" if re.search("%[mbB]", pattern) else "year" if "%H" not in pattern else ""
    try:
        moment = datetime.datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return {}
    shift = moment.utcoffset()
    offset = None if shift is None else shift / datetime.timedelta(days=1)
    day = day_number(moment.replace(tzinfo=None)) - (offset or 0)
    if kind == "year":
        return {kind: Span(moment.year, moment.year + 1)}
    return {kind: containing(day, kind)} if kind else dict.fromkeys(DATES, Span(day, day, offset))
