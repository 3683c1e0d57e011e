"""The sheets of an xlsx workbook as grids, with each cell as its format shows it."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

from netc.grammar.files import read_bytes
from netc.grammar.tables import cells
from netc.grammar.tables.grids import Grid, Row


def is_workbook(path: Path) -> bool:
    """Raises `ValueError` for the kinds that cannot be read."""
    if path.suffix.lower() in (".xls", ".ods"):
        raise ValueError("save it as .xlsx or .csv")
    return zipfile.is_zipfile(path)


def sheets(path: Path, sheet: str | None = None) -> dict[str, Grid]:
    """By their names. Raises `OSError`, or `ValueError` with the reason."""
    import openpyxl

    content = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles that it does not know.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=has_values)
                for has_values in (True, False)
            )
            chosen = (page for page in values.worksheets if sheet in (None, page.title))
            found = {page.title: _grid(page, formulas[page.title]) for page in chosen}
    except Exception as error:  # openpyxl has no common error for a damaged workbook.
        raise ValueError(f"it is not a workbook that can be read ({error})") from None
    if not found:
        raise ValueError(f"it has no sheet '{sheet}', only {', '.join(values.sheetnames)}")
    return found


def _filled(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # They reach to the last cell that has a colour or a border.
    return (cell for row in page.iter_rows() for cell in row if cell.value is not None)


def _grid(values: Any, formulas: Any) -> Grid:
    from openpyxl.utils import range_boundaries

    with values._get_source() as file:  # A sheet that is streamed does not list its merged cells.
        xml = file.read()
    rows: dict[int, Row] = {}

    def put(number: int, column: int, value: Any) -> None:
        row = rows.setdefault(number, [])
        row += [None] * (column - len(row))
        row[column - 1] = value

    if re.search(rb"<(\w+:)?f[ >]", xml):
        # A formula that was never worked out stays as its text, so that it is no missing value.
        formulas.reset_dimensions()
        values.reset_dimensions()
        for saved, typed in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
            for cell, formula in zip(saved, typed, strict=True):
                if cell.value is None and cell.data_type == "n" and formula.value is not None:
                    put(formula.row, formula.column, formula.value)
    for cell in _filled(values):
        put(cell.row, cell.column, _as_shown(cell.value, cell.number_format))
    for merged in re.findall(rb'<(?:\w+:)?mergeCell ref="(\w+:\w+)"', xml):
        left, top, right, bottom = range_boundaries(merged.decode())
        label = next(iter(rows.get(top, [])[left - 1 :]), None)
        # A label stands for several rows. A value counts once.
        is_label = not cells.is_number(label) or re.fullmatch(r"(19|20)\d\d", cells.shown(label))
        if left == right and label is not None and is_label:
            for number in filter(rows.__contains__, range(top, bottom + 1)):
                put(number, left, label)
    width = max(map(len, rows.values()), default=0)
    rows = {number: row + [None] * (width - len(row)) for number, row in sorted(rows.items())}
    return Grid(rows, "", is_sheet=True, is_from_1904=values.parent.epoch.year == 1904)


@lru_cache(maxsize=256)
def _codes(number_format: str) -> str:
    """Without literal text, colours and locales."""
    return re.sub(r'"[^"]*"|\[[^]]*]|[\\_*].', "", number_format).partition(";")[0].lower()


def _as_shown(value: Any, number_format: str | None) -> Any:
    """A date that shows no day is its month or its year, and a time past 24:00 is a duration."""
    codes = _codes(number_format or "")
    is_clock = re.search("[hs]", codes) and not re.search("[dy]", codes)
    if is_clock and isinstance(value, datetime.datetime) and value.year in (1900, 1904):
        from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, to_excel

        days = to_excel(value, MAC_EPOCH if value.year == 1904 else WINDOWS_EPOCH)
        return datetime.timedelta(days=days)
    if isinstance(value, datetime.date) and not re.search("[dhs]", codes):
        return f"{value:%b %Y}" if "m" in codes else value.year if "y" in codes else value
    if "%" in (number_format or "") and not isinstance(value, str) and cells.is_number(value):
        return cells.Percentage(value if "%" in codes else value / 100)
    return value
