"""Finds a grid's header, and gives each cell below it a column."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from netc._errors import did_you_mean
from netc.formats.data import times
from netc.formats.data.account import Account, some
from netc.grammar.tables import cells, columns
from netc.grammar.tables.grids import Grid, Row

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
        places = cells.matches(name, self.headers)
        places = [place for place in places if place != self.grid.index] or places
        if len(places) > 1:
            raise ValueError(f"more than one column is named '{name}'")
        return next(iter(places), None)

    def require(self, name: Any) -> int:
        if (place := self.find(name)) is None:
            raise ValueError(self.lacks(name))
        return place

    def lacks(self, name: Any) -> str:
        return columns.lacking(
            name, [h for p, h in enumerate(self.headers) if p != self.grid.index]
        )

    def only(self, kept: Sequence[bool], account: Account, reason: str) -> "Table":
        if all(kept):
            return self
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

    def labels(self, place: int, rows: Iterable[int] | None = None) -> dict[Any, str]:
        """The distinct values of a column as they are spelt, each by a cell that holds it."""
        typed = self.column(place) if rows is None else [self.rows[row][place] for row in rows]
        firsts = {cells.shown(cell): cell for cell in dict.fromkeys(typed)}
        return {cell: text for text, cell in firsts.items()}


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
    headers, rows, numbers = columns.below(grid, top, times.is_time)
    account.leave_out(
        (n for n in grid.comments if n > top and _filled(grid.rows.get(n, []))), "comments"
    )
    if top and all(map(times.is_time, grid.rows[top])):
        raise ValueError(f"row {top} holds data, but the first row must name the columns")
    if top > 1 and any(_filled(grid.rows.get(n, [])) for n in range(top)):
        account.remarks.append(f"The header is row {top}, and what is above it is not read.")
    if len(headers) > len(grid.rows[top]):
        account.remarks.append("The first cell of each row is its name, as R writes it.")
    return Table(headers, rows, numbers, grid)


def chosen(table: Table, where: Mapping[str, Any], account: Account) -> Table:
    """The rows whose cells have the given value or one of a list, and none that follows "not"."""
    for name, given in where.items():
        place = table.require(name)
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        values, labels = list(given) if is_list else [given], list(table.labels(place).values())
        taken: list[str] = []
        barred: list[str] = []
        for value in map(cells.shown, values):
            spelt = [labels[place] for place in cells.matches(value, labels)]
            if len(spelt) > 1:
                raise ValueError(
                    f"in '{table.name(place)}', '{value}' may be {some(map(repr, spelt))}; spell "
                    "it as one of them, or list those that are meant"
                )
            if alike := _alike(value, labels):
                taken += alike
            elif value.startswith("not ") and (alike := _alike(value[4:], labels)):
                barred += alike
            elif value == "not empty":
                barred.append("")
            else:
                advice = did_you_mean(value, labels) or f"it holds {some(labels)}"
                raise ValueError(f"no row has '{value}' in '{table.name(place)}'; {advice}")
        for texts, is_kept, verb in ((barred, False, "is"), (taken, True, "is not")):
            if texts or (is_kept and not values):
                named = dict.fromkeys(texts)
                kept = [(cells.shown(cell) in named) == is_kept for cell in table.column(place)]
                which = " or ".join(text or "empty" for text in named)
                table = table.only(kept, account, f"'{table.name(place)}' {verb} {which}")
    return table


def _alike(value: str, labels: Sequence[str]) -> list[str]:
    """6 finds 06 and 6.0 too, and 2020 finds 2020*."""
    spelt = {labels[place] for place in cells.matches(value, labels)}
    return [label for label in labels if label in spelt or _is_same_number(label, value)]


def _is_same_number(cell: str, value: str) -> bool:
    texts = (value, cells.unmarked(cell))
    return (
        all(re.fullmatch(r"-?\d+(\.\d+)?", t) for t in texts) and len(set(map(float, texts))) == 1
    )
