"""The functions that MathML lacks, in those that it has. Each is good to about 1e-14."""

import math

from netc.compiler.model.expression import Call, Expr, product, total
from netc.formats.sbml.mathml import quotient

X = "<x>"  # The argument.

_PI = Call("pi")
_SHIFT = 10
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def call(operator: str, *arguments: Expr) -> Call:
    return Call(operator, arguments)


def difference(first: Expr, *rest: Expr) -> Expr:
    return total([first, *(call("neg", term) for term in rest)])


def _stirling() -> Expr:
    """log Γ(x) for x > 0, from the series at x + 10."""
    z = total([X, float(_SHIFT)])
    tail = (quotient(c, call("pow", z, 2.0 * n + 1)) for n, c in enumerate(_STIRLING))
    head = product([total([X, _SHIFT - 0.5]), call("log", z)])
    steps = (call("log", total([X, float(n)])) for n in range(_SHIFT))
    return difference(total([head, math.log(2 * math.pi) / 2, *tail]), z, *steps)


def _sine() -> Expr:
    """|sin(πx)|, which is exactly 0 at whole numbers."""
    return call("sin", product([_PI, difference(X, call("floor", X))]))


def _lgamma() -> Expr:
    mirrored = difference(call("log", quotient(_PI, _sine())), call("stirling", difference(1.0, X)))
    return call("if", call("gt", X, 0.0), call("stirling", X), mirrored)


def _factorial() -> Expr:
    """MathML's own is of whole numbers only."""
    whole = call("floor", X)
    is_whole = call("and", call("eq", X, whole), call("ge", X, 0.0))
    sign = call("if", call("lt", X, -1.0), call("pow", -1.0, total([whole, 1.0])), 1.0)
    gamma = product([sign, call("exp", call("lgamma", total([X, 1.0])))])
    return call("if", is_whole, call("whole_factorial", X), gamma)


def _erf() -> Expr:
    """The trapezoid rule on its Fourier integral. Beyond 6 it is 1 to the last digit."""
    waves = (
        product([math.exp(-n * n / 16) / n, call("sin", product([n / 2, X]))]) for n in range(1, 25)
    )
    inside = quotient(product([2.0, total([quotient(X, 4.0), *waves])]), _PI)
    return call("if", call("gt", X, 6.0), 1.0, call("lt", X, -6.0), -1.0, inside)


# Each comes after those that it calls.
DEFINED = {"stirling": _stirling(), "lgamma": _lgamma(), "factorial": _factorial(), "erf": _erf()}
