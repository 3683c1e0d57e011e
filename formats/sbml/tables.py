"""A long piecewise function of time as series.

As a formula, every piece is evaluated at every step, so a run would cost the square of its length.
"""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from netc.compiler.checking.terms import Powers, expand
from netc.compiler.model.expression import TIME, Call, Expr, product, total
from netc.compiler.model.network import Network, Quantity
from netc.compiler.model.series import Series

_FEWEST_PIECES = 50
_EARLIEST = -1e15  # A series needs a first time.

Piece = tuple[float, Expr]  # Its start, and its formula.


def tabulate(network: Network, fresh: Callable[[str], str]) -> Network:
    series: list[Series] = []
    known: dict[Expr, Expr] = {}

    def column(name: str, times: list[float], values: list[float]) -> str:
        series.append(Series.of(fresh(name), "steps", times, values))
        return series[-1].name

    def table(name: str, formula: Call) -> Expr | None:
        pieces = _pieces(formula, _EARLIEST, -_EARLIEST)
        if len(pieces) < _FEWEST_PIECES:
            return None
        times = [start for start, _ in pieces]
        origins = [times[1], *times[1:]]
        lines = [_line(piece, origin) for (_, piece), origin in zip(pieces, origins, strict=True)]
        if not all(lines):
            return None
        values, slopes = map(list, zip(*filter(None, lines), strict=True))
        level = column(f"{name}_level", times, values)
        if not any(slopes):
            return level
        since = total([TIME, Call("neg", (column(f"{name}_since", times, origins),))])
        return total([level, product([column(f"{name}_slope", times, slopes), since])])

    def rewritten(name: str, formula: Expr) -> Expr:
        if not isinstance(formula, Call):
            return formula
        if formula.operator == "if" and (found := known.get(formula) or table(name, formula)):
            return known.setdefault(formula, found)
        return Call(formula.operator, tuple(rewritten(name, part) for part in formula.arguments))

    definitions = [d._replace(value=rewritten(d.name, d.value)) for d in network.definitions]
    rows = [replace(r, rate=rewritten(r.name or "rule", r.rate)) for r in network.transitions]
    if not series:
        return network
    columns = (Quantity(s.name, Call(s.kind, (TIME, float(n)))) for n, s in enumerate(series))
    return replace(
        network, definitions=(*columns, *definitions), transitions=tuple(rows), series=tuple(series)
    )


def _pieces(formula: Expr, start: float, end: float) -> list[Piece]:
    """Between two times, as far as its tests are `t < number`, in a chain or nested."""
    if start >= end:
        return []
    if not isinstance(formula, Call) or formula.operator != "if":
        return [(start, formula)]
    pieces, now, parts = [], start, formula.arguments
    for test, value in zip(parts[:-1:2], parts[1::2], strict=True):
        match test:
            case Call("lt", (clock, float(limit))) | Call("gt", (float(limit), clock)) if (
                clock == TIME and abs(limit) < -_EARLIEST
            ):
                pieces += _pieces(value, now, min(limit, end))
                now = max(now, limit)
            case _:
                return [(start, formula)]
    return pieces + _pieces(parts[-1], now, end)


def _line(formula: Expr, origin: float) -> tuple[float, float] | None:
    """Its value at `origin` and its slope, if it is a straight line of plain numbers."""
    sums: dict[Powers, Fraction] = {(): Fraction(0), ((TIME, 1),): Fraction(0)}
    for coefficient, powers in expand(formula):
        if powers not in sums:
            return None
        sums[powers] += coefficient
    level, slope = sums.values()
    value = level + slope * Fraction(repr(origin))
    return (float(value), float(slope)) if max(abs(value), abs(slope)) < 1e300 else None
