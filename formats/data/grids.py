"""A DataFrame, or a text file or workbook, as rows of cells with their numbers."""

import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from netc.formats.data import cells
from netc.grammar.files import read_bytes, read_text
from netc.grammar.text import normalise

INDEX = "index"  # The header of a DataFrame's index that has no name.

Row = list[Any]


@dataclass
class Grid:
    rows: dict[int, Row]  # By their number in the file. A DataFrame's header is row 0.
    delimiter: str = ","
    comments: set[int] = field(default_factory=set)
    lines: dict[int, str] = field(default_factory=dict)  # Of a text file.
    is_sheet: bool = False
    index: int | None = None  # The column of a DataFrame's index, if that has no name.


def grids(source: Any, sheet: str | None) -> dict[str, Grid]:
    """By the name of the sheet. Raises `OSError`, or `ValueError` with the reason."""
    if isinstance(source, Mapping | pd.Series | pd.DataFrame):
        return {"": _of_frame(pd.DataFrame(source))}
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"data is a DataFrame or a file's path, not {type(source).__name__}")
    path = Path(source)
    if path.suffix.lower() in (".xls", ".ods"):
        raise ValueError("save it as .xlsx or .csv")
    if zipfile.is_zipfile(path):
        return _of_workbook(path, sheet)
    return {"": _of_text(read_text(path))}


def _of_frame(frame: pd.DataFrame) -> Grid:
    """The levels of the index become columns: first if they have names, and otherwise last."""
    headers: Row = [
        " ".join(map(str, h)).strip() if isinstance(h, tuple) else h for h in frame.columns
    ]
    columns = [frame.iloc[:, place].tolist() for place in range(len(headers))]
    index = None
    for level, name in reversed(list(enumerate(frame.index.names))):
        values = frame.index.get_level_values(level)
        if name is None and isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
            name = "date"
        if name is None:
            headers.append(INDEX if frame.index.nlevels == 1 else f"level_{level}")
            columns.append(values.tolist())
            index = headers[-1]
        elif name not in headers:
            headers.insert(0, name)
            columns.insert(0, values.tolist())
    rows = dict(enumerate([headers, *map(list, zip(*columns, strict=True))]))
    return Grid(rows, index=None if index is None else len(headers) - 1)


def _of_workbook(path: Path, sheet: str | None) -> dict[str, Grid]:
    import openpyxl

    content = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles that it does not know.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), data_only=has_values)
                for has_values in (True, False)
            )
    except Exception as error:  # openpyxl has no common error for a damaged workbook.
        raise ValueError(f"it is not a workbook that can be read ({error})") from None
    if sheet is not None and sheet not in values.sheetnames:
        raise ValueError(f"it has no sheet '{sheet}', only {', '.join(values.sheetnames)}")
    chosen = (page for page in values.worksheets if sheet in (None, page.title))
    return {page.title: _of_sheet(page, formulas[page.title]) for page in chosen}


def _of_sheet(values: Any, formulas: Any) -> Grid:
    """A formula that was never worked out stays as its text, so that it is no missing value."""
    rows = {}
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (saved, typed) in enumerate(pairs, 1):
        rows[number] = [
            text if cell.value is None and cell.data_type == "n" else cell.value
            for cell, text in zip(saved, typed, strict=True)
        ]
    for merged in values.merged_cells.ranges:
        if merged.min_col == merged.max_col:  # A label for several rows. A value counts once.
            label = rows[merged.min_row][merged.min_col - 1]
            if not cells.is_number(label) or re.fullmatch(r"(19|20)\d\d", cells.shown(label)):
                for number in range(merged.min_row, merged.max_row + 1):
                    rows[number][merged.min_col - 1] = label
    return Grid(rows, "", is_sheet=True)


def _of_text(text: str) -> Grid:
    lines = dict(enumerate(normalise(text).split("\n"), 1))
    if declared := re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[1]):
        lines[1] = ""
    comments = {n for n, line in lines.items() if re.match(r"\s*#(?![A-Z/0]+[!?,;\t])", line)}
    body = [re.sub(r'"[^"]*"', "", line) for n, line in lines.items() if n not in comments]
    body = [line for line in body if line.strip()]
    common = (mark for mark in "\t;|," if 2 * sum(mark in line for line in body) > len(body))
    delimiter = declared[1] if declared else next(common, " ")
    if delimiter == " " and body and all(len(words(line)) == 1 for line in body[:1] + body[-1:]):
        delimiter = "\t"  # There is one column.
    lines |= {n: lines[n].replace("#", " ", 1) for n in comments}
    if delimiter == " ":
        return Grid({n: words(line) for n, line in lines.items()}, " ", comments, lines)
    # A quote in a comment must not open a cell.
    plain = (line.replace('"', "") if n in comments else line for n, line in lines.items())
    reader = csv.reader((f"{line}\n" for line in plain), delimiter=delimiter, skipinitialspace=True)
    rows, first = {}, 1
    for row in reader:
        if first < reader.line_num == len(lines) and row[-1].endswith("\n"):
            raise ValueError(f"the quote that opens in row {first} is never closed")
        rows[first], first = row, reader.line_num + 1
    return Grid(rows, delimiter, comments, lines)


WORD = re.compile(r'"[^"]*"|\S+')


def words(line: str) -> Row:
    return [word.strip('"') for word in WORD.findall(line)]
