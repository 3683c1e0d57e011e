"""Reads surveillance data as people keep it: a DataFrame, or a CSV, TSV or xlsx file."""

import csv
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netc._errors import DataError, did_you_mean
from netc.formats import cells
from netc.grammar.text import normalise, read_text

_TIME_WORDS = ("time", "t", "date", "day", "week", "month", "year", "hour")
_FOOTER = re.compile(
    r"\s*(grand )?(totals?|sum|mean|average|all|overall|gesamt|summe)\b", re.IGNORECASE
)


class Data(NamedTuple):
    """The rows in order of time. Times are numbers or dates, and a missing value is NaN."""

    time_name: str
    times: Any
    series: dict[str, Any]


class _Grid(NamedTuple):
    rows: list[list[Any]]  # By line of the file.
    delimiter: str = ""


def key(header: Any) -> str:
    """The same for headers that differ only in case, spacing or underscores."""
    return (
        re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", normalise(str(header))))
        .strip()
        .casefold()
    )


def _text_grid(text: str) -> _Grid:
    lines = normalise(text).split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    lines = [
        "" if line.lstrip().startswith("#") or (declared and not n) else line
        for n, line in enumerate(lines)
    ]
    body = [re.sub(r'"[^"]*"', "", line) for line in lines if line.strip()]
    common = (mark for mark in "\t;|," if 2 * sum(mark in line for line in body) > len(body))
    delimiter = declared[1] if declared else next(common, r"\s+")
    width = 1 + max(
        len(re.findall(re.escape(delimiter) if len(delimiter) == 1 else delimiter, line))
        for line in lines
    )
    options: dict[str, Any] = {
        "keep_default_na": False,
        "skip_blank_lines": False,
        "skipinitialspace": True,
    }
    table = pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=delimiter,
        header=None,
        names=range(width),
        dtype=str,
        **options,
    )
    return _Grid(table.to_numpy(object).tolist(), delimiter)


def _grids(source: Any, sheet: str | None) -> dict[str, _Grid]:
    if isinstance(source, Mapping):
        source = pd.DataFrame(source)
    if isinstance(source, pd.DataFrame):
        is_labelled = source.index.name is not None or isinstance(
            source.index, pd.DatetimeIndex | pd.PeriodIndex
        )
        table = (
            source.reset_index(names=source.index.name or "date")
            if is_labelled and source.index.name not in source
            else source
        )
        return {"": _Grid([list(table.columns), *table.astype(object).to_numpy().tolist()], ",")}
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"data is a DataFrame or a file's path, not {type(source).__name__}")
    path = Path(source)
    if path.suffix.lower() in (".xls", ".ods"):
        raise ValueError("save it as .xlsx or .csv")
    if not zipfile.is_zipfile(path):
        return {"": _text_grid(read_text(path))}
    try:
        book = pd.read_excel(
            path,
            sheet_name=None,
            header=None,
            dtype=object,
            engine="openpyxl",
            keep_default_na=False,
        )
    except Exception as error:  # openpyxl has no common error for a damaged workbook.
        raise ValueError(f"it is not a workbook that can be read ({error})") from None
    if sheet is not None and sheet not in book:
        raise ValueError(f"it has no sheet '{sheet}', only {', '.join(book)}")
    return {
        name: _Grid(table.to_numpy().tolist())
        for name, table in book.items()
        if sheet in (None, name)
    }


def _header(grid: _Grid, wanted: set[str]) -> tuple[int, int]:
    """How many wanted names the best row has, and which row that is."""
    scores = [
        (len(wanted & set(map(key, row))), -place) for place, row in enumerate(grid.rows[:100])
    ]
    score, place = max(scores, default=(0, 0))
    return score, -place


def _column(headers: Sequence[Any], name: str) -> int | None:
    spellings: list[Callable[[Any], str]] = [lambda header: str(header).strip(), key]
    for spell in spellings:
        places = [place for place, header in enumerate(headers) if spell(header) == spell(name)]
        if len(places) > 1:
            raise ValueError(f"more than one column is named '{name}'")
        if places:
            return places[0]
    return None


def read(
    source: Any,
    time: str | None,
    names: Sequence[str],
    *,
    required: bool,
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Data:
    """The columns `names`. Unless they are `required`, those of them that there are."""
    label = os.fspath(source) if isinstance(source, str | os.PathLike) else "the data"
    try:
        grids = _grids(source, sheet)
        wanted = {key(name) for name in (*names, *([time] if time else _TIME_WORDS))}
        scores = {name: _header(grid, wanted) for name, grid in grids.items()}
        best = [name for name in scores if scores[name][0] == max(scores.values())[0]]
        if (
            len(best) > 1
            and scores[best[0]][0]
            and any(grids[name] != grids[best[0]] for name in best)
        ):
            raise ValueError(
                f"the sheets {', '.join(best)} all have these columns; choose one with sheet= "
                "(--sheet)"
            )
        return _table(grids[best[0]], scores[best[0]][1], time, names, required, decimal, dayfirst)
    except (OSError, ValueError, csv.Error) as error:
        raise DataError(
            f"cannot use {label}: {getattr(error, 'strerror', None) or str(error).strip()}"
        ) from None


def _table(
    grid: _Grid,
    top: int,
    time: str | None,
    names: Sequence[str],
    required: bool,
    decimal: str | None,
    dayfirst: bool | None,
) -> Data:
    headers = grid.rows[top] if grid.rows else []
    named = [place for place, header in enumerate(headers) if not cells.is_missing(header)]
    present = [str(headers[place]).strip() for place in named]
    columns = {name: _column(headers, name) for name in (*names, *([time] if time else ()))}
    for name, place in columns.items():
        if place is None and (required or name == time):
            advice = (
                did_you_mean(name, present)
                or f"its columns are {', '.join(present[:15]) or 'none'}"
            )
            raise ValueError(f"it has no column '{name}'; {advice}")
    timed = [
        place
        for word in _TIME_WORDS
        for place in named
        if word in re.findall(r"[a-z]+?(?=s?\b)", key(headers[place]))[:1]
    ]
    when = columns[time] if time else next(iter(timed or named), None)
    series = {
        name: place for name in names if (place := columns[name]) is not None and place != when
    }
    if not series or when is None:
        raise ValueError(
            f"none of its columns ({', '.join(present[:15])}) is named after an output; say which "
            "is which with observe= (--observe)"
        )
    if not time and len(set(timed)) > 1:
        raise ValueError(
            f"'{headers[timed[0]]}' and '{headers[timed[1]]}' could each be the time; choose with "
            "time= (--time)"
        )
    rows = _body(grid, top, when, list(series.values()), named[-1])
    mark = decimal or cells.decimal_mark(
        (row[p] for row in rows.values() for p in (when, *series.values())), grid.delimiter
    )

    def numbers(place: int) -> Any:
        values = []
        for line, row in rows.items():
            try:
                values.append(cells.number(row[place], mark))
            except ValueError as error:
                raise ValueError(f"row {line}, column '{headers[place]}': {error}") from None
        return np.array(values)

    stamps = [row[when] for row in rows.values()]
    if all(map(cells.is_number, stamps)):
        times = _coded_dates(numbers(when)) if "date" in key(headers[when]) else numbers(when)
    else:
        first = cells.day_comes_first(stamps) if dayfirst is None else dayfirst
        dates = [cells.date(stamp, first) for stamp in stamps]
        if bad := [
            (line, row[when])
            for (line, row), date in zip(rows.items(), dates, strict=True)
            if date is None and not (cells.is_number(row[when]) and dates.count(None) == len(dates))
        ]:
            raise ValueError(
                f"row {bad[0][0]}: '{bad[0][1]}' is neither a number nor a date with a year like "
                "the other times"
            )
        times = np.array(dates, "datetime64[us]")
    order = np.argsort(times, kind="stable")
    return Data(
        str(headers[when]).strip(),
        times[order],
        {name: numbers(place)[order] for name, place in series.items()},
    )


def _body(grid: _Grid, top: int, when: int, places: list[int], last: int) -> dict[int, list[Any]]:
    """The rows of data by their number, without blank rows, repeated headers, notes and totals."""
    rows = {}
    for line, row in enumerate(grid.rows[top + 1 :], top + 2):
        stamp, has_values = (
            row[when],
            any(cells.is_number(row[p]) and not cells.is_missing(row[p]) for p in places),
        )
        is_time = not cells.is_missing(stamp) and (
            cells.is_number(stamp) or any(cells.date(stamp, first) for first in (True, False))
        )
        if not is_time and (
            not has_values or any(isinstance(cell, str) and _FOOTER.match(cell) for cell in row)
        ):
            continue
        if cells.is_missing(stamp):
            raise ValueError(f"row {line} has values but no time")
        if grid.delimiter == "," and any(
            cells.is_number(cell) and not cells.is_missing(cell) for cell in row[last + 1 :]
        ):
            raise ValueError(
                f"row {line} has more cells than the header; is there a comma inside a number?"
            )
        rows[line] = row
    if not rows:
        raise ValueError("it has no rows of data")
    return rows


def _coded_dates(values: Any) -> Any:
    """In a column of dates, 20200131 and a spreadsheet's 43861 are both that day."""
    if (values > 18000000).all():
        return pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d").to_numpy(
            "datetime64[us]"
        )
    if ((values > 10000) & (values < 80000)).all():
        return pd.to_datetime(values, unit="D", origin="1899-12-30").to_numpy("datetime64[us]")
    return values
