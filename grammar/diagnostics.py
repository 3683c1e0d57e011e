"""Faults in a model's text: collecting them, and showing them with their line."""

import unicodedata
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from netc._errors import Error
from netc.grammar.codes import Code

MOST_ERRORS = 50
_EXCERPT_WIDTH = 120
_LONGEST_MESSAGE = 2000


@dataclass(frozen=True)
class Diagnostic:
    """One error or warning. Lines and columns count from 1."""

    code: str
    file: str
    line: int
    column: int
    message: str
    remedy: str = ""
    source: str = ""

    @property
    def severity(self) -> str:
        return "error" if self.code.startswith("E") else "warning"

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}:{self.column}"
        lines = [f"{place}: {self.severity}[{self.code}]: {_printable(self.message)}"]
        if self.source.strip():
            start = max(0, self.column - _EXCERPT_WIDTH + 20)
            excerpt = _printable(self.source[start : start + _EXCERPT_WIDTH])
            indent = sum(map(_width, excerpt[: self.column - 1 - start]))
            lines += [f"    {excerpt.rstrip()}", f"    {' ' * indent}^"]
        if self.remedy:
            lines.append(f"    help: {_printable(self.remedy)}")
        return "\n".join(lines)


def _printable(text: str) -> str:
    # Control characters in a model file must not drive the terminal.
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _width(letter: str) -> int:
    if unicodedata.combining(letter):
        return 0
    return 2 if unicodedata.east_asian_width(letter) in "WF" else 1


class ModelError(Error):
    """A faulty model. `diagnostics` lists every fault found."""

    def __init__(self, diagnostics: Sequence[Diagnostic]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


class Fault(Exception):
    """Abandons one statement. The caller files it in a `Report` and goes on to the next."""

    def __init__(self, code: Code, at: int, message: str, remedy: str = "") -> None:
        super().__init__(code, at, message, remedy)


class Report:
    """The diagnostics of one text. Positions are offsets into that text."""

    def __init__(self, file: str, text: str) -> None:
        self.file = file
        self.text = text
        self._found: dict[tuple[int, str, int], Diagnostic] = {}
        self.errors = 0

    @cached_property
    def _line_starts(self) -> list[int]:
        starts = [0]
        for line in self.text.split("\n"):
            starts.append(starts[-1] + len(line) + 1)
        return starts

    def line(self, at: int) -> int:
        return bisect_right(self._line_starts, min(at, len(self.text)))

    def offset(self, line: int) -> int:
        return self._line_starts[min(max(line, 1), len(self._line_starts) - 1) - 1]

    def add(self, code: Code, at: int, message: str, remedy: str = "", order: int = 0) -> None:
        # A stratified row repeats its fault for each label. `order` tells apart different ones.
        if (at, code.code, order) in self._found:
            return
        line = self.line(at)
        start, end = self._line_starts[line - 1 : line + 1]
        source = self.text[start : end - 1]
        if len(message) > _LONGEST_MESSAGE:
            message = f"{message[: _LONGEST_MESSAGE - 100]} ... {message[-100:]}"
        found = Diagnostic(code.code, self.file, line, at - start + 1, message, remedy, source)
        self._found[at, code.code, order] = found
        self.errors += found.severity == "error"
        if self.errors >= MOST_ERRORS:
            self.raise_errors()

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        return tuple(self._found[key] for key in sorted(self._found))

    def raise_errors(self) -> None:
        if self.errors:
            raise ModelError(self.diagnostics)

    def __enter__(self) -> None:
        """`with report:` files a `Fault` raised inside it, and goes on."""

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if isinstance(error, Fault):
            self.add(*error.args)
        return isinstance(error, Fault)
