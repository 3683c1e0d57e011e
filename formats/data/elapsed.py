"""Times that have no date, such as 0:15 and 36:00:00, as the hours that have passed since 0."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from netc.grammar.tables import cells
from netc.runtime.program import Floats

_HOUR = datetime.timedelta(hours=1)
_SPELLING = re.compile(r"(?:(\d+) days?,? |(-))?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_DATE_PART = re.compile("%[aAbBcdGjmuUVwWxyY]")
_SECONDS = {"%H": 3600, "%M": 60, "%S": 1}


def is_pattern(time_format: str | None) -> bool:
    """Whether it is a format of `strptime` with no part of a date."""
    return "%" in (time_format or "") and not _DATE_PART.search(time_format or "")


def hours(cell: Any, pattern: str | None = None) -> float | None:
    if cells.is_empty(cell):
        return None
    if isinstance(cell, np.timedelta64):
        cell = cell.astype("timedelta64[us]").item()
    if isinstance(cell, datetime.timedelta):
        return cell / _HOUR
    if isinstance(cell, datetime.time):
        return (3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6) / 3600
    if pattern:
        return _by_pattern(cells.shown(cells.unmarked(cell)), pattern)
    if not (match := _match(cell)):
        return None
    day, hour, minute, second = (float((match[n] or "0").replace(",", ".")) for n in (1, 3, 4, 5))
    return (-1 if match[2] else 1) * (86400 * day + 3600 * hour + 60 * minute + second) / 3600


def _match(cell: Any) -> re.Match[str] | None:
    is_possible = isinstance(cell, str) and ":" in cell
    return _SPELLING.fullmatch(cells.unmarked(cell).lstrip("'")) if is_possible else None


def _by_pattern(text: str, pattern: str) -> float | None:
    """The first field has no upper limit, which `strptime` would give it."""
    first = re.match(r"(%[HMS])([^%\d].*)?$", pattern)
    digits = re.match(r"\d+", text)
    seconds = 0
    if first and digits:
        seconds, text = int(digits[0]) * _SECONDS[first[1]], "0" + text[digits.end() :]
    try:
        moment = datetime.datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return None
    clock = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    return None if moment.tzinfo else (seconds + clock) / 3600


def label(value: float) -> str:
    minutes, seconds = divmod(round(3600 * abs(value), 6), 60)
    text = f"{'-' if value < 0 else ''}{minutes // 60:.0f}:{minutes % 60:02.0f}"
    return text + f":{seconds:09.6f}".rstrip("0").rstrip(".") if seconds else text


def column(name: str, stamps: Sequence[Any], rows: Sequence[int], asked: str) -> Floats | None:
    """None if they are times of another kind. Raises `ValueError`."""
    pattern = asked if is_pattern(asked) else None
    found = {stamp: hours(stamp, pattern) for stamp in dict.fromkeys(stamps)}
    if not pattern and 2 * sum(value is not None for value in found.values()) < len(found):
        return None
    if not pattern and asked not in ("", "number"):
        raise ValueError(f"'{name}' holds times with no date, so leave out time_format='{asked}'")
    found |= {stamp: 0.0 for stamp in found if cells.shown(stamp) == "0"}
    for stamp, row in zip(stamps, rows, strict=True):
        if found[stamp] is None:
            like = f"in the format '{asked}'" if pattern else "like the others, as h:mm or h:mm:ss"
            raise ValueError(f"row {row}: '{stamp}' is not a time {like}")
    header = cells.key(name)
    names_minutes = re.search(r"\b(mm?:ss?|min(ute)?s?|sec(ond)?s?)\b", header)
    is_doubtful = names_minutes and not re.search(r"\b(hh?|hrs?|hours?)\b", header)
    if is_doubtful and not pattern and any(m and not m[5] for m in map(_match, found)):
        raise ValueError(
            f"'{name}' may hold minutes and seconds or hours and minutes; say "
            "time_format='%M:%S' or '%H:%M' (--time-format)"
        )
    values = np.array([found[stamp] for stamp in stamps], float)
    steps = np.diff(values)
    is_one_turn = (steps < 0).sum() == 1 < len(steps) and values[-1] < values[0]
    if is_one_turn and steps.min() < -12 and values.max() <= 24:
        raise ValueError(
            f"the times in '{name}' seem to pass midnight; add a column of dates, or write the "
            "time since the start in order, as in 25:30"
        )
    return values
