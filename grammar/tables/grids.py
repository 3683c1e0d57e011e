"""A text file as rows of cells with their numbers."""

import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice
from operator import itemgetter
from typing import Any

from netc.grammar.tables import cells

HEAD = 1000  # The lines that show how a file is laid out.
WORD = re.compile(r'"[^"]*"|\S+')

_LINE = re.compile(r".*\n|.+")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?,;\t])")
_MARKS = "\t;|,"
_UNREAD = "…"
_MOST_SHARED = 2**16

Row = list[Any]


@dataclass
class Grid:
    rows: dict[int, Row]  # By their number in the file. A DataFrame's header is row 0.
    delimiter: str = ","
    comments: set[int] = field(default_factory=set)
    lines: dict[int, str] = field(default_factory=dict)  # The first, or among spaces all of them.
    is_sheet: bool = False
    index: int | None = None  # The column of a DataFrame's index, if that has no name.
    is_from_1904: bool = False  # A workbook may count its days from then.


class Text:
    """`text` is normalised. The `names` of columns that are wanted help to find the delimiter."""

    def __init__(self, text: str, names: Collection[Any] = ()) -> None:
        declared = re.match(r'\s*"?sep=(.)"?[ \t,;]*$', text, re.IGNORECASE | re.MULTILINE)
        self._text, self._start = text, declared.end() if declared else 0
        self._skipped = text.count("\n", 0, self._start)
        self._comments: set[int] = set()
        self._head = dict(islice(self._lines(), HEAD))
        body = [line for n, line in self._head.items() if line.strip() and n not in self._comments]
        self.delimiter = declared[1] if declared else _delimiter(body, names)

    def _lines(self) -> Iterator[tuple[int, str]]:
        for number, match in enumerate(_LINE.finditer(self._text, self._start), self._skipped + 1):
            line = match[0]
            if "#" in line and _COMMENT.match(line):
                self._comments.add(number)
                # It may be the header. A quote in it must not open a cell.
                line = line.replace("#", " ", 1).replace('"', " ")
            yield number, line

    def _rows(self) -> Iterator[tuple[int, Row]]:
        has_ended = False

        def lines() -> Iterator[str]:
            nonlocal has_ended
            yield from map(itemgetter(1), self._lines())
            has_ended = True

        reader = csv.reader(lines(), delimiter=self.delimiter, skipinitialspace=True)
        first = self._skipped + 1
        try:
            for row in reader:
                if has_ended:
                    raise ValueError(f"the quote that opens in row {first} is never closed")
                yield first, row
                first = self._skipped + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"row {first} cannot be read ({error})") from None

    def _grid(self, rows: dict[int, Row]) -> Grid:
        return Grid(rows, self.delimiter, self._comments, self._head)

    def whole(self) -> Grid:
        if self.delimiter == " ":
            lines = dict(self._lines())
            return Grid({n: _words(line) for n, line in lines.items()}, " ", self._comments, lines)
        known: dict[str, str] = {}  # Labels and dates come again, and are held once.
        rows = {}
        for number, row in self._rows():
            rows[number] = list(map(known.setdefault, row, row))
            if len(known) > _MOST_SHARED:
                known.clear()
        return self._grid(rows)

    def sample(self) -> Grid:
        """The first rows, and as many again from all through the file."""
        rows, step = self._rows(), self._text.count("\n") // HEAD + 1
        return self._grid(dict(islice(rows, HEAD)) | dict(islice(rows, 0, None, step)))

    def only(self, places: Collection[int], top: int) -> Grid:
        """Below the header in row `top`, the other columns go unread and like rows are one."""
        rows, width, key = {}, -1, itemgetter(*places)
        known: dict[Any, Row] = {}
        for number, row in self._rows():
            if len(row) != width or not any(row):
                rows[number] = row
                width = len(row) if number == top else width
            elif (shared := known.get(key(row))) is not None:
                rows[number] = shared
            else:
                kept = [cell if place in places else _UNREAD for place, cell in enumerate(row)]
                rows[number] = known[key(row)] = kept
        return self._grid(rows)


def _delimiter(lines: list[str], names: Collection[Any]) -> str:
    """That which most lines have, unless another brings out more of the names."""
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    common = [mark for mark in _MARKS if 2 * sum(mark in line for line in bare) > len(bare)]
    # Titles may outnumber the rows of a small table, so its last line has a say.
    last = "".join(lines[-1:]).strip(" \n")
    is_prose = bool(re.search(r"[^\W\d][,;]? +[^\W\d]", last))
    own = [] if is_prose else [mark for mark in _MARKS if mark in "".join(bare[-1:])]
    is_spaced = 2 * sum(len(_words(line)) > 1 for line in lines) > len(lines)
    is_spaced &= len(lines) > 4 or len(_words(last)) > 1
    usual = (common or own or [" " if is_spaced else "\t"])[0]
    keys = set(map(cells.key, names))

    def named(mark: str) -> int:
        rows = (_words(line) if mark == " " else line.split(mark) for line in lines[:100])
        found = (keys & {cells.key(cell.strip().strip('"')) for cell in row} for row in rows)
        return max((len(some) for some in found if len(some) > 1), default=0)

    return max([usual, *_MARKS], key=named) if len(keys) > 1 else usual


def _words(line: str) -> Row:
    return [word.strip('"') for word in WORD.findall(line)]
