"""Numbers and dates as people type them. What could be read in two ways is refused."""

import datetime
import math
import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import pandas as pd

_MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nd",
    "missing",
    "-",
    "--",
    "–",
    "—",
    ".",
    "?",
    "<na>",
    "nat",
}
_PLAIN = str.maketrans("−０１２３４５６７８９．，－", "-0123456789.,-")
_GROUPING = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SLASHED = re.compile(r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d{4}|\d{2})\b(.*)")
_WEEK = re.compile(r"(\d{4})-?W(\d{1,2})")


def is_missing(cell: Any) -> bool:
    return cell.strip().casefold() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def _bare(cell: str) -> str:
    return _GROUPING.sub("", cell.strip().translate(_PLAIN).lstrip("'")).removesuffix("%").strip()


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "," if decimal == "." else r"\."
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})"
    return re.compile(rf"[-+]?({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?")


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def is_number(cell: Any) -> bool:
    return (
        any(p.fullmatch(_bare(cell)) for p in _PATTERNS.values())
        if isinstance(cell, str)
        else isinstance(cell, Real)
    )


def decimal_mark(cells: Iterable[Any], delimiter: str) -> str:
    """The mark that the cells themselves show, or else that which the delimiter implies."""
    texts = [_bare(cell) for cell in cells if isinstance(cell, str) and is_number(cell)]
    proof = {
        mark: text
        for text in texts
        for mark, other in (".,", ",.")
        if not _PATTERNS[other].fullmatch(text)
    }
    if len(proof) > 1:
        raise ValueError(f"'{proof['.']}' has a decimal point but '{proof[',']}' a decimal comma")
    doubtful = [text for text in texts if _EITHER_WAY.fullmatch(text)]
    if proof or not doubtful:
        return next(iter(proof), ".")
    is_all_points = not any("," in text for text in doubtful)
    # Were the comma a decimal mark, so many whole numbers beside it would be a coincidence.
    is_grouped = (
        delimiter == ","
        and any(text.isdigit() for text in texts if len(text) > 1)
        and not any(text.isdigit() and len(text) > 4 for text in texts)
    )
    if (is_all_points and delimiter != ";") or (is_grouped and not is_all_points):
        return "."
    example = next(text for text in doubtful if is_all_points or "," in text)
    raise ValueError(
        f"'{example}' may be a decimal or a number of thousands; say decimal='.' or decimal=',' "
        "(--decimal)"
    )


def number(cell: Any, decimal: str) -> float:
    if is_missing(cell):
        return math.nan
    if isinstance(cell, Real) and math.isfinite(cell):
        return float(cell)
    if isinstance(cell, str) and _PATTERNS[decimal].fullmatch(text := _bare(cell)):
        value = float(text.replace("," if decimal == "." else ".", "").replace(",", "."))
        if math.isfinite(value):
            return value / 100 if cell.strip().endswith("%") else value
    raise ValueError(f"'{cell}' is not a number; leave the cell empty if the value is unknown")


def day_comes_first(cells: Sequence[Any]) -> bool:
    found = [
        match
        for cell in cells
        if isinstance(cell, str) and (match := _SLASHED.fullmatch(cell.strip()))
    ]
    days, months = (any(int(match[part]) > 12 for match in found) for part in (1, 3))
    if days and months:
        raise ValueError("some dates have the day first and some the month")
    doubtful = [match[0] for match in found if int(match[1]) != int(match[3]) and match[2] != "."]
    if doubtful and not days and not months:
        raise ValueError(
            f"'{doubtful[0]}' may have the day or the month first; say dayfirst=True or False "
            "(--dayfirst, --monthfirst)"
        )
    return not months


def date(cell: Any, dayfirst: bool) -> pd.Timestamp | None:
    """None for what is no date."""
    if isinstance(cell, pd.Period):
        return cell.start_time
    if isinstance(cell, datetime.date):
        return pd.Timestamp(cell).tz_localize(None)
    text = cell.strip() if isinstance(cell, str) else ""
    try:
        if match := _SLASHED.fullmatch(text):
            day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
            year = datetime.datetime.strptime(match[4], "%Y" if len(match[4]) == 4 else "%y").year
            return (
                pd.Timestamp(f"{year}-{int(month):02}-{int(day):02}{match[5]}")
                if int(month) <= 12
                else None
            )
        if match := _WEEK.fullmatch(text):
            return pd.Timestamp(datetime.date.fromisocalendar(int(match[1]), int(match[2]), 1))
        has_year = re.search(r"(?<!\d)\d{4}(?!\d)|^\d{1,2}[- ][A-Za-z]{3,}[- ]\d\d$", text)
        is_date = (
            has_year and not is_number(text) and not re.fullmatch(r"\d{4}\s*[-/–]\s*\d{4}", text)
        )
        return pd.Timestamp(text).tz_localize(None) if is_date else None
    except (ValueError, OverflowError):
        return None
