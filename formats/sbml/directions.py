"""Splits a reversible law into a propensity for each direction, where its form shows them.

A constant has the sign of its declared value. Should an override turn that sign, the rate is
negative, which stops a stochastic run.
"""

import math
from collections.abc import Callable, Container
from dataclasses import replace

from netc.compiler.checking.terms import Term, expand, sum_of
from netc.compiler.graph.numeric import Numeric
from netc.compiler.model.expression import COMPARISONS, TIME, Call, Expr, names, total, walk
from netc.compiler.model.functions import NEVER_NEGATIVE, SIGN_KEEPING
from netc.compiler.model.network import Network, Transition
from netc.compiler.model.printing import unwrap
from netc.formats.sbml.ids import Ids

_NEVER_NEGATIVE = {*NEVER_NEGATIVE, "and", "or", "not", *COMPARISONS}
_SIGN_KEEPING = {*SIGN_KEEPING, "inv"}


def split(network: Network, reversible: Container[str], ids: Ids) -> Network:
    """Each row named in `reversible` stays, becomes two, or is marked as signed."""
    signs = _Signs(network)
    rows: list[Transition] = []
    for row in network.transitions:
        rates = _rates(network, row, signs) if row.name in reversible else [row.rate]
        rows.append(replace(row, rate=rates[0]) if row.name in reversible else row)
        for rate in rates[1:]:
            name = ids.fresh(f"{row.name}_reverse")
            rows.append(
                Transition(name, row.products, row.reactants, rate, row.description, row.at)
            )
    return replace(network, transitions=tuple(rows))


def _rates(network: Network, row: Transition, signs: "_Signs") -> list[Expr]:
    # (b - d) X is births and deaths, if the way back stops when there is nothing to take back.
    if any(map(signs.is_difference, walk(row.rate))):
        forward, backward = _terms(row.rate, signs, lambda s: not signs.is_difference(s))
        taken = {state for state, amount in row.change.items() if amount > 0}
        if backward and all(taken <= {*network.needed_by([term.expression])} for term in backward):
            return [sum_of(forward), sum_of(backward)]
    if signs(row.rate) > 0:
        return [row.rate]
    forward, backward = _terms(row.rate, signs, lambda _: True)
    return [sum_of(forward), sum_of(backward)] if backward else [Call("signed", (row.rate,))]


def _terms(
    rate: Expr, signs: "_Signs", may_stay: Callable[[Call], bool]
) -> tuple[list[Term], list[Term]]:
    """The terms of each direction, or none unless both occur and every sign is known."""
    terms = expand(rate, lambda part: bool(signs(part)) and may_stay(part))
    pairs = [(term, signs(term.expression)) for term in terms]
    if {sign for _, sign in pairs} != {1, -1}:
        return [], []
    forward = [term for term, sign in pairs if sign > 0]
    return forward, [term(-term.coefficient) for term, sign in pairs if sign < 0]


class _Signs:
    """Gives 1 for what is never negative, -1 for what is never positive, and otherwise 0."""

    def __init__(self, network: Network) -> None:
        self.numeric = Numeric(network)
        starts = self.numeric.resolve(self.numeric.declared)
        given = (*network.parameter_index, *network.state_index)
        self.signs = {TIME: 1} | {
            n: -1 if x < 0 else 1 for n, x in zip(given, starts, strict=False)
        }
        assigned = (name for event in network.events for name, _ in event.assignments)
        self.moving = {TIME, *network.state_index, *assigned}
        self.signs |= {name: 0 for name in self.moving if self.signs[name] < 0}
        for name in network.needed_by(network.quantities):
            if name not in self.moving:
                formula = network.quantities[name].value
                if not self.is_constant(formula):
                    self.moving.add(name)
                if name not in self.signs:
                    self.signs[name] = self(formula)

    def is_constant(self, expression: Expr) -> bool:
        return self.moving.isdisjoint(names(expression))

    def constant(self, expression: Expr) -> float:
        """NaN for what changes during a run."""
        if isinstance(expression, float):
            return expression
        if not self.is_constant(expression):
            return math.nan
        numeric = self.numeric
        return float(numeric.function([numeric.at(expression)])(numeric.declared)[0])

    def is_difference(self, expression: Expr) -> bool:
        """Whether it is a constant like `b - d`, rather than a share like `1 - f`."""
        if not isinstance(expression, Call) or expression.operator != "add":
            return False
        terms = expression.arguments
        has_number = any(isinstance(unwrap(term, "neg")[1], float) for term in terms)
        return not has_number and self.is_constant(expression) and {*map(self, terms)} == {1, -1}

    def __call__(self, expression: Expr) -> int:
        if isinstance(expression, str):
            return self.signs[expression]
        # The form comes first: `-k` is a direction even while k is 0.
        if isinstance(expression, Call) and (sign := self.by_form(*expression)):
            return sign
        value = self.constant(expression)
        return (value >= 0) - (value < 0)

    def by_form(self, operator: str, parts: tuple[Expr, ...]) -> int:
        if operator in _NEVER_NEGATIVE:
            return 1
        if operator in _SIGN_KEEPING:
            return self(parts[0])
        if operator == "add" and (moving := [p for p in parts if not self.is_constant(p)]):
            parts = (*moving, total(filter(self.is_constant, parts)))
        match operator:
            case "neg":
                return -self(parts[0])
            case "mul":
                return math.prod(map(self, parts))
            case "pow":
                base = self(parts[0])
                return 1 if base > 0 else {0.0: 1, 1.0: base}.get(self.constant(parts[1]) % 2, 0)
            case "factorial":
                return max(self(parts[0]), 0)
            case "add" | "if" | "min" | "max":
                values = (*parts[1::2], parts[-1]) if operator == "if" else parts
                signs = [self(value) for value in values if value != 0.0]
                decisive = {"min": -1, "max": 1}.get(operator, 0)
                if decisive and (decisive in signs or 0.0 in values):
                    return decisive
                return signs[0] if len(set(signs)) == 1 else 0
        return 0
