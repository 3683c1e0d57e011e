"""Finds a grid's header, and gives each cell below it a column."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from netc._errors import did_you_mean
from netc.formats.data import cells, times
from netc.formats.data.account import Account, some
from netc.formats.data.grids import WORD, Grid, Row

_DEEPEST_HEADER = 100


@dataclass(frozen=True)
class Table:
    headers: list[Any]
    rows: list[Row]
    numbers: list[int]  # Of the rows in the file.
    grid: Grid
    across: list[int] | None = None  # If it was wide: the column that each row has come from.

    def name(self, place: int) -> str:
        return cells.shown(self.headers[place]) or f"column {place + 1}"

    def column(self, place: int) -> list[Any]:
        return [row[place] for row in self.rows]

    @property
    def names(self) -> str:
        named = (p for p, h in enumerate(self.headers) if cells.shown(h) and p != self.grid.index)
        return ", ".join(list(map(self.name, named))[:15]) or "none"

    def find(self, name: Any) -> int | None:
        spellings: list[Callable[[Any], str]] = [cells.shown, cells.key]
        for spell in spellings:
            places = [p for p, header in enumerate(self.headers) if spell(header) == spell(name)]
            places = [p for p in places if p != self.grid.index] or places
            if len(places) > 1:
                raise ValueError(f"more than one column is named '{name}'")
            if places:
                return places[0]
        return None

    def require(self, name: Any) -> int:
        if (place := self.find(name)) is None:
            raise ValueError(self.lacks(name))
        return place

    def lacks(self, name: Any) -> str:
        advice = did_you_mean(str(name), map(cells.shown, self.headers))
        return f"it has no column '{name}'; {advice or f'its columns are {self.names}'}"

    def only(self, kept: Sequence[bool], account: Account, reason: str) -> "Table":
        account.leave_out(
            (n for n, keep in zip(self.numbers, kept, strict=True) if not keep), reason
        )
        places = np.flatnonzero(kept).tolist()
        return replace(
            self,
            rows=[self.rows[place] for place in places],
            numbers=[self.numbers[place] for place in places],
            across=self.across and [self.across[place] for place in places],
        )

    def cell(self, row: int, place: int) -> str:
        """Where a cell is, as the user would look for it."""
        number, header = self.numbers[row], self.name(place)
        if self.across:
            place, header = self.across[row], cells.shown(self.rows[row][-2])
        text = f"row {number}, column '{header}'"
        if not self.grid.is_sheet:
            return text
        from openpyxl.utils import get_column_letter

        return f"{text} ({get_column_letter(place + 1)}{number})"

    def holds(self, place: int, test: Callable[[Any], bool]) -> bool:
        """Whether most of a column's cells pass a test, by a sample of those that are there."""
        sample = self.rows[:: max(1, len(self.rows) // 300)]
        present = [row[place] for row in sample if not cells.is_missing(row[place])]
        return bool(present) and 2 * sum(map(test, present)) >= len(present)

    def labels(self, place: int, rows: Iterable[int] | None = None) -> dict[str, str]:
        """The distinct values of a column, as they are spelt, by their keys."""
        typed = self.column(place) if rows is None else [self.rows[row][place] for row in rows]
        return {cells.key(cell): cells.shown(cell) for cell in dict.fromkeys(typed)}


def _filled(row: Row) -> int:
    return sum(not cells.is_empty(cell) for cell in row)


def header_of(grid: Grid, wanted: set[str]) -> tuple[int, int]:
    """How many wanted names and words of time the header has, and which row it is."""
    if 0 in grid.rows:
        return 1, 0
    rows = {n: row for n, row in grid.rows.items() if n <= 10 * _DEEPEST_HEADER and _filled(row)}
    widths = Counter(_filled(row) for n, row in rows.items() if n not in grid.comments)
    if not widths:
        return 0, 0
    usual = max(widths, key=lambda width: (widths[width] * width, width))

    def score(row: Row) -> int:
        short = [cell for cell in row if isinstance(cell, str) and len(cell.split()) <= 4]
        timed = any(cells.key(cell) == "t" or times.meaning(cell) for cell in short)
        return 2 * len(wanted & set(map(cells.key, row))) + timed

    candidates = dict(list(rows.items())[:_DEEPEST_HEADER])
    full = [n for n, row in candidates.items() if _filled(row) >= min(usual, max(2, 0.6 * usual))]
    plain = [n for n in full if n not in grid.comments] or list(candidates)
    # The header is above the first row of data, unless it has times across it.
    # A title may hold a year too, but no data follows it directly.
    has_numbers = [any(map(times.is_time, rows[n])) for n in plain]
    pairs = zip(plain, has_numbers, [*has_numbers[1:], True], strict=True)
    firsts = [n for n, own, following in pairs if own and following]
    data = (firsts or list(compress(plain, has_numbers)) or [max(candidates) + 1])[0]
    named = [n for n in candidates if score(rows[n]) > 1 and not any(map(times.is_time, rows[n]))]
    data = next((n for n in plain if n > named[0]), data) if named and named[0] > data else data
    above = [n for n in candidates if n < data and (n in full or score(rows[n]) > 1)]
    above = [n for n in above if n not in grid.comments or len(rows[n]) == len(rows.get(data, ()))]
    if not above or _is_second_header(rows.get(data, []), rows[above[-1]]):
        return score(rows.get(data, [])), min(data, max(candidates))
    best = max(above, key=lambda n: (score(rows[n]), n not in grid.comments, _filled(rows[n]), n))
    best = next(n for n in above if rows[n] == rows[best])  # A header may come again.
    return score(rows[best]), best


def _is_second_header(row: Row, above: Row) -> bool:
    """Whether it has years under one name that spans them all."""
    years = [p for p, cell in enumerate(row) if re.fullmatch(r"(19|20)\d\d", cells.shown(cell))]
    names = {cells.key(above[place]) for place in years if place < len(above)} - {""}
    return len({cells.key(row[place]) for place in years}) > max(1, len(names))


def table_of(grid: Grid, top: int, account: Account) -> Table:
    body = {n: row for n, row in grid.rows.items() if n > top and _filled(row)}
    account.leave_out(body.keys() & grid.comments, "comments")
    body = {n: row for n, row in body.items() if n not in grid.comments}
    if not body:
        raise ValueError("it has no rows of data")
    headers = list(grid.rows[top])
    if top and all(map(times.is_time, headers)):
        raise ValueError(f"row {top} holds data, but the first row must name the columns")
    if top > 1 and any(_filled(row) for n, row in grid.rows.items() if n < top):
        account.remarks.append(f"The header is row {top}, and what is above it is not read.")
    if grid.lines and _has_row_names(grid, headers, body):
        headers.insert(0, "")
        account.remarks.append("The first cell of each row is its name, as R writes it.")
    elif grid.delimiter == " ":
        body = _aligned(grid, top, body)
    last = max((place for place, header in enumerate(headers) if cells.shown(header)), default=0)
    for number, row in body.items() if grid.lines and grid.delimiter in ", " else ():
        if any(map(cells.is_number, row[last + 1 :])) and any(map(times.is_time, row[: last + 1])):
            inside = "a comma inside a number" if grid.delimiter == "," else "a space inside a cell"
            raise ValueError(f"row {number} has more cells than the header; is there {inside}?")
    width = len(headers)
    rows = [row if len(row) == width else (row + [""] * width)[:width] for row in body.values()]
    return Table(headers, rows, list(body), grid)


def _has_row_names(grid: Grid, headers: Row, body: Mapping[int, Row]) -> bool:
    """R leaves the column of row names out of the header."""
    rows = list(body.values())
    is_longer = all(len(row) == len(headers) + 1 for row in rows) and any(row[-1] for row in rows)
    firsts = [row[0] for row in rows]
    if not is_longer or len(set(firsts)) < len(rows):
        return False
    are_quoted = all(grid.lines[n].lstrip().startswith('"') for n in body)
    are_counts = firsts == [str(n + 1) for n in range(len(rows))]
    if not any(map(times.is_time, firsts)) or (are_quoted and all(map(str.isdecimal, firsts))):
        return True
    if are_counts and grid.delimiter != ",":
        raise ValueError(
            "each row has one cell more than the header, so its first may be its name; give every "
            "column a header"
        )
    return False


def _aligned(grid: Grid, top: int, body: Mapping[int, Row]) -> dict[int, Row]:
    """Among spaces, only its place in the line tells which cell of a short row is empty."""
    heads = [match.span() for match in WORD.finditer(grid.lines[top])]

    def places(number: int) -> list[int]:
        spans = (match.span() for match in WORD.finditer(grid.lines[number]))
        gaps = ([max(a - end, start - b) for a, b in heads] for start, end in spans)
        return [gap.index(min(gap)) for gap in gaps]

    full = [n for n, row in body.items() if len(row) == len(heads)]
    is_aligned = bool(full) and all(places(n) == list(range(len(heads))) for n in full)
    rows = dict(body)
    for number, row in body.items():
        if 1 < len(row) < len(heads) and times.is_time(row[0]):
            found = dict(zip(places(number), row, strict=True))
            is_padded = re.search(r"\s\s", grid.lines[number])
            if not (is_aligned and is_padded) or len(found) < len(row):
                raise ValueError(
                    f"row {number} has {len(row)} cells for {len(heads)} columns, and spaces "
                    "do not show which is empty; write NA there"
                )
            rows[number] = [found.get(place, "") for place in range(len(heads))]
    return rows


def chosen(table: Table, where: Mapping[str, Any], account: Account) -> Table:
    """The rows whose cells have the given value, or one of a list of values."""
    for name, given in where.items():
        place = table.require(name)
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        values, labels = list(given) if is_list else [given], table.labels(place)
        keys = set()
        for value in values:
            alike = {key for key in labels if _is_same(key, cells.key(value))}
            if not alike:
                advice = did_you_mean(cells.shown(value), labels.values())
                raise ValueError(
                    f"no row has '{value}' in '{table.name(place)}'; "
                    f"{advice or f'it holds {some(labels.values())}'}"
                )
            keys |= alike
        kept = [cells.key(cell) in keys for cell in table.column(place)]
        wanted = " or ".join(map(cells.shown, values)) or "empty"
        table = table.only(kept, account, f"'{table.name(place)}' is not {wanted}")
    return table


def _is_same(cell: str, value: str) -> bool:
    """So that 6 finds 06 and 6.0, and 2020 finds 2020*."""
    cell = cells.unmarked(cell) if cell != value and cells.is_number(cell) else cell
    are_plain = all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in (cell, value))
    return cell == value or (are_plain and float(cell) == float(value))
