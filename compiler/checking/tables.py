"""`csv("contacts.csv")`, for a name with one or two strata, and the columns of a series."""

import csv
import math
import re
from collections.abc import Sequence

from netc.compiler.checking.scope import Scope
from netc.grammar import tree
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Fault
from netc.grammar.text import normalise

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def read(scope: Scope, call: tree.Function, strata: Sequence[str]) -> list[float]:
    """The numbers of a table, last index fastest."""
    if len(call.arguments) != 1 or not isinstance(name := call.arguments[0], tree.Text):
        raise Fault(Code.BAD_CALL, call.at, "'csv' takes the name of a file, in double quotes")
    if len(strata) not in (1, 2):
        raise Fault(Code.BAD_SHAPE, call.at, "'csv' fills a name that has one or two strata")
    labels = [[str(label) for label in scope.strata[stratum]] for stratum in strata]
    try:
        text = "\n".join(_lines(normalise(scope.files.read(name.text)))) + "\n"
        scope.files.keep(name.text, text)
        rows, decimal_comma = _cells(text, len(strata))
        cells = _vector(rows, *labels) if len(labels) == 1 else _matrix(rows, *labels)
        return [_number(cell, decimal_comma) for cell in cells]
    except (OSError, ValueError, csv.Error) as error:
        reason = getattr(error, "strerror", None) or error
        raise Fault(Code.BAD_TABLE, name.at, f"cannot use '{name.text}': {reason}") from None


def columns(scope: Scope, name: tree.Text, headers: Sequence[str]) -> list[list[float]]:
    """The numbers under some headers."""
    try:
        text = normalise(scope.files.read(name.text))
        splits = [_cells(text, 2, mark) for mark in ",\t;|" if mark == "," or mark in text]
        wanted = {header.lower() for header in headers}
        (heads, *rows), decimal_comma = max(splits, key=lambda split: _fit(split[0], wanted))
        if rows and not heads[-1] and re.search(r'^"1"', text, re.MULTILINE):
            heads = ["", *heads[:-1]]  # R numbers the rows, and leaves out the corner cell.
        if not heads[-1]:
            raise ValueError("a row has more cells than there are headers")
        found = [_column(heads, rows, header, decimal_comma) for header in headers]
    except (OSError, ValueError, csv.Error) as error:
        reason = getattr(error, "strerror", None) or error
        raise Fault(Code.BAD_TABLE, name.at, f"cannot use '{name.text}': {reason}") from None
    scope.files.keep_columns(name.text, dict(zip(headers, found, strict=True)))
    return found


def _fit(rows: list[list[str]], headers: set[str]) -> tuple[int, int]:
    """How well a delimiter has split a table."""
    return len(headers & {head.lower() for head in rows[0]}), sum(map(bool, rows[0]))


def _column(
    heads: list[str], rows: list[list[str]], header: str, decimal_comma: bool
) -> list[float]:
    places = [place for place, head in enumerate(heads) if head == header]
    places = places or [p for p, head in enumerate(heads) if head.lower() == header.lower()]
    if len(places) != 1:
        raise ValueError(f"it needs one column '{header}', and has {', '.join(heads[:15])}")
    found: list[float] = []
    try:
        for row in rows:
            found.append(_number(row[places[0]], decimal_comma))
    except ValueError as error:
        is_date = re.match(r"\d+([-/.])\w+\1\d+", rows[len(found)][places[0]])
        remedy = "; write dates as numbers, in the model's time" if is_date else ""
        raise ValueError(f"under '{header}' in its row {len(found) + 1}, {error}{remedy}") from None
    return found


def _lines(text: str) -> list[str]:
    return [line for line in text.split("\n") if line.strip() and line.lstrip()[0] != "#"]


def _cells(text: str, axes: int, delimiter: str = "") -> tuple[list[list[str]], bool]:
    lines = _lines(text)
    if lines and lines[0].lower().startswith("sep="):
        del lines[0]
    delimiter = delimiter or next((mark for mark in "\t;|" if lines and mark in lines[-1]), ",")
    parsed = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [cells for row in parsed if any(cells := [cell.strip() for cell in row])]
    width = max((index + 1 for row in rows for index, cell in enumerate(row) if cell), default=0)
    rows = [(row + [""] * width)[:width] for row in rows]
    if axes == 2 or len(rows) > 2:
        # A title fills the first cell alone.
        while width > 1 and len(rows) > 1 and not any(rows[0][1:]) and not _is_number(rows[0][0]):
            del rows[0]
    if not rows:
        raise ValueError("it is empty")
    return rows, delimiter != ","


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".").replace("−", "-").rstrip("% ")))


def _number(cell: str, decimal_comma: bool) -> float:
    text = cell.replace("−", "-").removesuffix("%").strip()
    if "," in text and (not decimal_comma or re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text)):
        raise ValueError(f"the comma in '{cell}' is ambiguous; write 1234 or 1.234")
    if not _is_number(text) or not math.isfinite(value := float(text.replace(",", "."))):
        raise ValueError(f"'{cell}' is not a number" if cell else "a cell is empty")
    return value / 100 if cell.endswith("%") else value


def _order(headers: Sequence[str], labels: Sequence[str]) -> list[int]:
    """Where each label stands among the headers, which may come in any order."""
    for spell in (str, str.casefold):
        found, wanted = list(map(spell, headers)), list(map(spell, labels))
        if sorted(found) == sorted(wanted):
            return [found.index(label) for label in wanted]
    shown, known = (", ".join(words[:8]) for words in (headers, labels))
    raise ValueError(f"its headers ({shown}) are not the labels of the stratum ({known})")


def _vector(rows: list[list[str]], labels: list[str]) -> list[str]:
    """One column or one row of numbers, with or without labels beside it."""
    size = len(labels)
    for table in (rows, [list(column) for column in zip(*rows, strict=True)]):
        if len(table) == size + 1 and not _is_number(table[0][-1]):
            table = table[1:]
        if len(table) == size and len(table[0]) == 1:
            return [row[0] for row in table]
        if len(table) == size and len(table[0]) == 2 and all(_is_number(row[1]) for row in table):
            return [table[index][1] for index in _order([row[0] for row in table], labels)]
    raise ValueError(f"it has {len(rows)} rows of {len(rows[0])} cells, not {size} numbers")


def _matrix(rows: list[list[str]], down: list[str], across: list[str]) -> list[str]:
    has_header, has_labels = len(rows) - len(down), len(rows[0]) - len(across)
    if has_header not in (0, 1) or has_labels not in (0, 1):
        found = f"{len(rows)} rows of {len(rows[0])} cells"
        raise ValueError(f"it has {found}, not {len(down)} rows of {len(across)} numbers")
    columns: Sequence[int] = range(len(across))
    if has_header:
        header, *rows = rows
        # R leaves out the corner cell.
        shift = has_labels if header[-1] else 0
        columns = _order(header[shift : shift + len(across)], across)
    if has_labels:
        rows = [rows[index][1:] for index in _order([row[0] for row in rows], down)]
    return [row[column] for row in rows for column in columns]
