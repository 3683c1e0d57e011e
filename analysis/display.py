"""How results print: as text in a terminal, and as HTML in a notebook."""

import html
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from netc.compiler.model.printing import table

Value = TypeVar("Value")


class Formula(NamedTuple):
    label: str
    value: Any  # A SymPy expression.


# A paragraph, a formula, or a table whose first row is its heading.
Block = str | Formula | Sequence[Sequence[str]]


def as_text(blocks: Sequence[Block]) -> str:
    def text(block: Block) -> str:
        if isinstance(block, Formula):
            return f"{block.label} = {block.value}"
        return textwrap.fill(block, 100) if isinstance(block, str) else table(block)

    return "\n\n".join(map(text, blocks))


def figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.6g}"


def listed(words: Sequence[str], most: int = 12) -> str:
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


class Printable:
    notes: tuple[str, ...] = ()

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def _all_blocks(self) -> list[Block]:
        return [*self._blocks(), *(f"Note: {note}" for note in self.notes)]

    def __repr__(self) -> str:
        return as_text(self._all_blocks())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        def markup(block: Block) -> str:
            if isinstance(block, Formula):
                return f"<p><code>{html.escape(f'{block.label} = {block.value}')}</code></p>"
            if isinstance(block, str):
                return f"<p>{html.escape(block)}</p>"
            tags = ["th", *["td"] * len(block)]
            cells = (
                "".join(f"<{t}>{html.escape(c)}</{t}>" for c in row)
                for t, row in zip(tags, block, strict=False)
            )
            return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"

        return "".join(map(markup, self._all_blocks()))


class PrintableMapping(Printable, Mapping[str, Value]):
    def __init__(self, entries: Mapping[str, Value], notes: Sequence[str] = ()) -> None:
        self._entries = dict(entries)
        self.notes = tuple(notes)

    def __getitem__(self, name: str) -> Value:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)
