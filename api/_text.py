"""Plain-text tables."""

from collections.abc import Sequence


def table(rows: Sequence[Sequence[str]], align: str = "<") -> str:
    """`align` has a "<" or ">" for each column. Columns beyond it are right-aligned."""
    cells = [["".join(c if c.isprintable() else " " for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = align.ljust(len(widths), ">")
    lines = (zip(row, sides, widths, strict=False) for row in cells)
    return "\n".join("  ".join(f"{c:{s}{w}}" for c, s, w in line).rstrip() for line in lines)
