"""Finds the times of a table, down a column, in several or across the top: one for each row."""

import datetime
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from netc.formats.data import elapsed, spellings, times
from netc.formats.data.account import Account
from netc.formats.data.options import Options
from netc.formats.data.table import Table
from netc.grammar.tables import cells
from netc.runtime.program import Floats

_PARTS = (
    *(("year", "week"), ("season", "week"), ("year", "month", "day"), ("year", "month")),
    ("year", "quarter"),
)
_PLAINEST = re.compile(r"(time|t|date|day|week|month|year|hour)s?\b")
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?(\s*[ap]m)?", re.IGNORECASE)


class Timed(NamedTuple):
    table: Table
    places: list[int]  # The columns that hold the time.
    name: str


def is_calendar(cell: Any) -> bool:
    """A date or a period, but no bare number."""
    return not cells.is_number(cell) and not _is_elapsed(cell) and times.is_time(cell)


def _is_elapsed(cell: Any) -> bool:
    return elapsed.hours(cell) is not None


def timed(table: Table, options: Options, values: Collection[int], account: Account) -> Timed:
    """`values` are the columns that are known to hold something else."""
    places = list(map(table.require, options.time_columns))
    if len(places) == 1 and not table.holds(places[0], times.is_time) and _across(table):
        places = []
    elif len(places) == 1:
        places = _with_its_year(table, places[0], values)
    places = places or _named(table, values)
    if not places and (across := _across(table)):
        return _lengthened(table, across, account)
    places = places or [_unnamed(table, values)]
    return Timed(table, places, " and ".join(map(table.name, places)))


def _meanings(table: Table, values: Collection[int]) -> dict[int, str]:
    """The columns whose header and cells both speak of time."""
    found = {}
    for place, header in enumerate(table.headers):
        meaning = "time" if cells.key(header) == "t" else times.meaning(header)
        if not meaning or place in values or is_calendar(header):
            continue
        is_month = meaning == "month" and table.holds(place, lambda c: bool(_month(c)))
        is_clock = meaning == "time" and table.holds(place, _is_clock)
        if not is_clock and table.holds(place, _is_elapsed):
            found[place] = "elapsed"
            continue
        is_part = meaning in ("week", "quarter") and table.holds(place, lambda c: bool(_part(c)))
        if is_month or is_clock or is_part or table.holds(place, times.is_time):
            is_date = table.holds(place, is_calendar) and meaning != "season"
            is_season = meaning == "year" and table.holds(place, _is_season)
            found[place] = (
                "clock" if is_clock else "season" if is_season else "date" if is_date else meaning
            )
    return found


def _is_clock(cell: Any) -> bool:
    return bool(_CLOCK.fullmatch(cells.shown(cell)))


def _is_season(cell: Any) -> bool:
    return "season" in spellings.readings(cell, 0)


def _named(table: Table, values: Collection[int]) -> list[int]:
    found = _meanings(table, values)
    dates = [place for place, meaning in found.items() if meaning == "date"]
    clocks = [place for place, meaning in found.items() if meaning == "clock"]
    if len(dates) == len(clocks) == 1:
        return dates + clocks
    if sorted(str(times.edge(table.headers[place])) for place in dates) == ["end", "start"]:
        return dates
    if {*found.values()} - {"clock", "time", "elapsed"}:  # Then it is only the time of day.
        found = {place: meaning for place, meaning in found.items() if meaning != "clock"}
    if dates:  # Beside a date, a day or a year that starts again or repeats is only a part of it.
        found = {
            p: m
            for p, m in found.items()
            if p in dates or _is_duration(table, p) or _keeps_pace(table, p, dates[0])
        }
    for parts in _PARTS if not dates else ():
        places = [[place for place, meaning in found.items() if meaning == part] for part in parts]
        if all(len(some) == 1 for some in places) and _is_within_year(table, places[1][0]):
            return [some[0] for some in places]
    plainest = [place for place in found if _PLAINEST.match(cells.key(table.headers[place]))]
    if dates and all(found[place] in ("week", "month", "quarter") for place in plainest):
        plainest += dates if plainest else []  # A week's number alone would lose the calendar.
    others = range(len(table.headers))
    candidates = (
        plainest
        or dates
        or [p for p in others if p not in values and table.holds(p, is_calendar)]
        or [p for p in others if p not in values and _is_duration(table, p)]
        or ([0] if 0 in found else list(found))
        or [p for p in others if p not in values and table.holds(p, _is_elapsed)]
    )
    if len(candidates) > 1:
        first, second = map(table.name, candidates[:2])
        raise ValueError(
            f"'{first}' and '{second}' could each be the time; choose with time= (--time)"
        )
    return candidates


def _is_duration(table: Table, place: int) -> bool:
    return table.holds(place, lambda cell: isinstance(cell, datetime.timedelta))


def _keeps_pace(table: Table, place: int, dates: int) -> bool:
    steps = _steps(table, place)
    if steps is None or len(steps) + 1 < 0.8 * len(set(table.column(dates))):
        return False
    return bool((steps > 0).all() or (steps < 0).all())


def _is_within_year(table: Table, place: int) -> bool:
    return all(_part(cell) <= 53 for cell in set(table.column(place)))


def _with_its_year(table: Table, place: int, values: Collection[int]) -> list[int]:
    """Weeks or months that start again need their year."""
    found = _meanings(table, values)
    years = [other for other, meaning in found.items() if meaning in spellings.YEARS]
    if found.get(place) not in ("week", "month", "quarter") or len(years) != 1:
        return [place]
    pairs = sorted({(cells.key(row[years[0]]), _part(row[place])) for row in table.rows})
    parts = [part for year, part in pairs if part and times.is_time(year)]
    is_named = not table.holds(place, cells.is_number)
    starts_again = (np.diff(parts) <= 0).any() and _is_within_year(table, place)
    return [years[0], place] if starts_again or is_named else [place]


def _unnamed(table: Table, values: Collection[int]) -> int:
    """A DataFrame's index or the first column, if only one of them looks like a time."""
    index = table.grid.index
    first = next((place for place, header in enumerate(table.headers) if cells.shown(header)), 0)
    steps = _steps(table, first) if first not in values and first != index else None
    is_even = steps is not None and bool(np.allclose(steps, steps[:1]))
    is_rising = steps is not None and (steps >= 0).all()
    labels = [] if index is None else table.column(index)
    has_index = (
        labels not in ([], list(range(len(labels)))) and _steps(table, index or 0) is not None
    )
    if is_even or (is_rising and not has_index):
        return first
    if index is not None and has_index and not is_rising:
        return index
    advice = f", or time='{table.name(index)}' for the index" if index is not None else ""
    raise ValueError(
        f"it is not clear which of its columns ({table.names}) is the time; choose with time= "
        f"(--time){advice}"
    )


def _steps(table: Table, place: int) -> Floats | None:
    """From each distinct number of a column to the next, if it holds numbers."""
    if not table.holds(place, cells.is_number):
        return None
    numbers = list(filter(cells.is_number, dict.fromkeys(table.column(place))))
    mark = cells.decimal_mark(numbers, table.grid.delimiter)
    return np.diff([cells.number(number, mark) for number in numbers])


def _across(table: Table) -> list[int]:
    """The columns whose headers are times, if there are several."""
    places = [p for p, header in enumerate(table.headers) if times.is_time(header)]
    if len(places) < 2:
        return []
    for place in range(places[0], places[-1]):
        is_stranger = place not in places and not cells.is_total(table.headers[place])
        is_stranger &= not re.fullmatch(r"\d{4} \D+", cells.key(table.headers[place]))  # 2000_lower
        if is_stranger and table.holds(place, cells.is_value):
            raise ValueError(f"'{table.name(place)}' stands among times, but is not one")
    return places


def _lengthened(table: Table, across: list[int], account: Account) -> Timed:
    """A wide table as a long one: its other columns, then the time, then the value."""
    others = [place for place in range(len(table.headers)) if place not in across]
    is_data = [any(not cells.is_missing(row[place]) for place in across) for row in table.rows]
    table = table.only(is_data, account, "no values")
    corner = table.name(others[-1]) if others and times.meaning(table.headers[others[-1]]) else ""
    name = corner if corner and not table.holds(others[-1], times.is_time) else "time"
    account.remarks.append("The times are the headers of the columns.")
    long = replace(
        table,
        headers=[*(table.headers[place] for place in others), "", "value"],
        rows=[
            [*labels, table.headers[place], row[place]]
            for row in table.rows
            for labels in [[row[other] for other in others]]
            for place in across
        ],
        numbers=[number for number in table.numbers for _ in across],
        across=across * len(table.rows),
        grid=replace(table.grid, index=None if table.grid.index is None else len(others) - 1),
    )
    return Timed(long, [len(others)], name)


def _month(cell: Any) -> int | None:
    return spellings.month_named(cells.key(cell).rstrip("."))


def _part(cell: Any) -> int:
    """The number of a week, month or quarter, as in 7, W07, July or Q3. Or else 0."""
    match = re.fullmatch(r"(?:w|wk|week|kw|q|m)? ?(\d+)(?:\.0)?", cells.key(cells.unmarked(cell)))
    return int(match[1]) if match else _month(cell) or 0


def stamps(found: Timed) -> list[Any]:
    """The time of each row, with several columns joined into one spelling."""
    table, places, _ = found
    if len(places) == 1:
        return table.column(places[0])
    meanings = _meanings(table, ())
    order = ("date", "clock", "season", "year", "quarter", "month", "week", "day")
    if all(meanings.get(place) in order for place in places):
        places = sorted(places, key=lambda place: order.index(meanings[place]))
    kinds = tuple(meanings.get(place) for place in places)
    columns = [table.column(place) for place in places]
    if kinds == ("date", "date"):
        days = ([cells.shown(cell).removesuffix(" 00:00:00") for cell in days] for days in columns)
        is_reversed = times.edge(table.headers[places[0]]) == "end"
        pairs = (pair[::-1] if is_reversed else pair for pair in zip(*days, strict=True))
        return [" to ".join(filter(None, pair)) for pair in pairs]
    if kinds == ("season", "week"):
        columns[0] = _years_of_seasons(*columns)
    letter = {"week": " week ", "quarter": "-Q", "month": "-M"}.get(kinds[-1] or "", "-")

    def joined(cell: Any, *rest: Any) -> str:
        first = cells.shown(cells.unmarked(cell))
        if kinds[-1] == "clock":
            return f"{first.removesuffix(' 00:00:00')} {cells.shown(rest[0])}".strip()
        if not first or not all(map(_part, rest)):
            return " ".join([first, *map(cells.shown, rest)]).strip()
        return first + "".join(f"{letter}{_part(part):02}" for part in rest)

    return [joined(*parts) for parts in zip(*columns, strict=True)]


def _years_of_seasons(seasons: Sequence[Any], weeks: Sequence[Any]) -> list[Any]:
    """A season starts after the longest gap in its weeks, or else at the week of the first row."""
    numbers = list(map(_part, weeks))
    present = np.unique([number for number in numbers if 0 < number < 53])
    gaps = np.diff(present, prepend=present[-1:] - 52)
    first = present[gaps.argmax()] if gaps.size and gaps.max() > 4 else numbers[0]
    if not 20 <= first <= 52:
        raise ValueError("the week in which a season starts is not clear; add a column of years")
    starts = {season: spellings.readings(season, 0).get("season") for season in set(seasons)}
    return [
        int(start.start) + (1 if week < first else 0) if (start := starts[season]) else season
        for season, week in zip(seasons, numbers, strict=True)
    ]
