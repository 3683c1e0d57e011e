"""A formula as a series in one vanishing quantity z, with terms c z^p L^m, where L = -log z.

Coefficients and powers are formulas of the other names. Which term leads, and which cancel, is
judged at generic values of those names. The tests in `near` say where the series then equals the
formula to round-off, so a judgement that does not fit a run's values only leaves the series unused.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple

from netc.compiler.model.expression import Call, Expr, product, total
from netc.compiler.model.functions import FUNCTIONS, SMOOTH

_MOST_TERMS = 40
_BEYOND = 1e3  # The order that stands for exp(-1/z), which is smaller than any power.
_FLAT = 700.0  # exp(-700) is all but the smallest number.


class NoLimit(ArithmeticError):
    pass


@dataclass(frozen=True)
class Term:
    """A formula, and its value where the names have generic values."""

    formula: Expr
    probe: float

    @staticmethod
    def of(value: Term | float) -> Term:
        return value if isinstance(value, Term) else Term(float(value), float(value))

    @property
    def is_number(self) -> bool:
        return isinstance(self.formula, float)

    def _with(self, operator: str, probe: float, *others: Term) -> Term:
        parts = (self, *others)
        if all(part.is_number for part in parts):
            return Term.of(probe)
        return Term(Call(operator, tuple(part.formula for part in parts)), probe)

    def __add__(self, other: Term | float) -> Term:
        other = Term.of(other)
        if 0.0 in (self.formula, other.formula):
            return self if other.formula == 0.0 else other
        if abs(probe := self.probe + other.probe) < 1e-13 * abs(self.probe):
            return Term.of(0)
        return self._with("add", probe, other)

    def __mul__(self, other: Term | float) -> Term:
        other = Term.of(other)
        if self.formula == 1.0 or other.formula == 0.0:
            return other
        if other.formula == 1.0 or self.formula == 0.0:
            return self
        return self._with("mul", self.probe * other.probe, other)

    def __pow__(self, other: Term | float) -> Term:
        other = Term.of(other)
        if 1.0 in (self.formula, other.formula):
            return self
        if other.formula == -1.0:
            return self._with("inv", 1 / self.probe)
        return self._with("pow", math.pow(self.probe, other.probe), other)

    def __neg__(self) -> Term:
        return self._with("neg", -self.probe)

    def __rsub__(self, other: float) -> Term:
        return -self + other

    def __sub__(self, other: Term | float) -> Term:
        return self + -Term.of(other)

    def __rtruediv__(self, other: float) -> Term:
        return self**-1 * other

    __radd__, __rmul__ = __add__, __mul__

    def call(self, name: str) -> Term:
        return self._with(name, getattr(math, name)(self.probe))


def worked_out(formula: Expr, leaf: Callable[[Expr], Term]) -> Term:
    """`leaf` takes the names, and the calls that are not smooth."""
    if isinstance(formula, float):
        return Term.of(formula)
    if isinstance(formula, str) or not is_expandable(formula.operator):
        return leaf(formula)
    first, *rest = (worked_out(part, leaf) for part in formula.arguments)
    match formula.operator:
        case "add":
            return sum(rest, first)
        case "mul":
            return reduce(Term.__mul__, rest, first)
        case "neg":
            return -first
        case "inv" | "pow":
            return first ** (rest[0] if rest else -1)
    return first.call(formula.operator)


def is_expandable(operator: str) -> bool:
    return operator in ("add", "mul", "neg", "inv", "pow") or operator in SMOOTH


@cache
def _derivative(name: str, order: int) -> Expr:
    """Of a function of "x". The first is the function's own row's."""
    if not order:
        return Call(name, ("x",))

    def slope(formula: Expr) -> Expr:
        if not isinstance(formula, Call):
            return float(formula == "x")
        operator, parts = formula
        if operator in ("add", "neg"):
            return Call(operator, tuple(map(slope, parts)))
        if operator == "mul":
            return total(
                product([*parts[:i], slope(part), *parts[i + 1 :]]) for i, part in enumerate(parts)
            )
        if operator == "inv":
            return product([-1.0, formula, formula, slope(parts[0])])
        rule = FUNCTIONS[operator].slope
        assert rule is not None
        # Any value inside the function's domain serves, as only the formula is kept.
        outer = rule(Term(parts[0], 1.7 if operator == "acosh" else 0.7), Term(formula, 0.3))
        return product([outer.formula, slope(parts[0])])

    inside = 1.7 if name == "acosh" else 0.7
    return worked_out(slope(_derivative(name, order - 1)), lambda x: Term(x, inside)).formula


class Power(NamedTuple):
    """z^p L^m. The power p is a sum of weights times formulas."""

    weights: frozenset[tuple[Term, float]] = frozenset()
    logs: float = 0.0

    def __mul__(self, other: Power) -> Power:  # type: ignore[override]
        weights = dict(self.weights)
        for part, weight in other.weights:
            weights[part] = weights.get(part, 0.0) + weight
        kept = frozenset(pair for pair in weights.items() if abs(pair[1]) > 1e-13)
        if len({weight > 0 for part, weight in kept if part.probe == _BEYOND}) > 1:
            raise NoLimit
        return Power(kept, self.logs + other.logs)

    def raised(self, exponent: Term) -> Power:
        if exponent.is_number:
            scaled = ((part, weight * exponent.probe) for part, weight in self.weights)
            return Power() * Power(frozenset(scaled), self.logs * exponent.probe)
        if self.logs or self.is_beyond:
            raise NoLimit
        sign = 1.0
        if isinstance(exponent.formula, Call) and exponent.formula.operator == "neg":
            sign, exponent = -1.0, Term(exponent.formula.arguments[0], -exponent.probe)
        return Power(frozenset((part * exponent, sign * weight) for part, weight in self.weights))

    @property
    def is_beyond(self) -> bool:
        return any(part.probe == _BEYOND for part, _ in self.weights)

    @property
    def exponent(self) -> Term:
        return sum((part * weight for part, weight in sorted(self.weights, key=repr)), Term.of(0))

    @property
    def order(self) -> tuple[float, float]:
        """The least is the largest near z = 0."""
        return sum(part.probe * weight for part, weight in self.weights), -self.logs


ONE, _Z, _LOG = Power(), Power(frozenset({(Term.of(1), 1.0)})), Power(logs=1.0)


class Series(NamedTuple):
    terms: Mapping[Power, Term]
    error: float = math.inf  # The order of what is left out.

    @property
    def order(self) -> tuple[float, float]:
        return min((power.order for power in self.terms), default=(self.error, 0.0))


def _constant(value: Term | float) -> Series:
    term = Term.of(value)
    return Series({} if term.formula == 0.0 else {ONE: term})


class Expansion:
    """Functions are expanded to `degree`, where what they are expanded in is under `small`.

    `inner` gives a definition's formula, `holds` says whether a formula rests on z, and `generic`
    gives the terms of those that do not.
    """

    def __init__(
        self,
        z: Expr,
        degree: int,
        small: float,
        inner: Callable[[Expr], Expr],
        holds: Callable[[Expr], bool],
        generic: Callable[[Expr], Term],
    ) -> None:
        self.z, self._degree, self._small = z, degree, small
        self._inner, self._holds, self._generic = inner, holds, generic
        self.near: list[Expr] = []
        self.assumed: list[Expr] = []  # With z = 0, these imply `near`.
        self.cancels = False
        self.is_indeterminate = False  # Plain arithmetic gives NaN at z = 0.
        self.has_open_power = False
        self._known: dict[int, Series] = {}

    def __call__(self, formula: Expr) -> Series:
        if not self._holds(formula):
            return _constant(self._generic(formula))
        formula = self._inner(formula)
        if formula == self.z:
            return Series({_Z: Term.of(1)})
        if not isinstance(formula, Call) or not is_expandable(formula.operator):
            return _constant(self._generic(formula))
        if id(formula) not in self._known:
            self._known[id(formula)] = self._call(formula.operator, [*map(self, formula.arguments)])
        return self._known[id(formula)]

    def _call(self, operator: str, parts: list[Series]) -> Series:
        first, last = parts[0], parts[-1]
        match operator:
            case "add":
                self.is_indeterminate |= sum(part.order < (0, 0) for part in parts) > 1
                found = self._sum(parts)
                self.cancels |= found.order > min(part.order for part in parts)
                return found
            case "mul":
                orders = [part.order for part in parts]
                self.is_indeterminate |= min(orders) < (0, 0) < max(orders)
                return reduce(self._product, parts)
            case "neg":
                return self._product(_constant(-1), first)
            case "inv" | "sqrt":
                return self._power(first, Term.of(-1 if operator == "inv" else 0.5))
            case "pow" if last.terms.keys() <= {ONE} and last.error == math.inf:
                return self._power(first, last.terms.get(ONE, Term.of(0)))
            case "pow":
                return self._exp(self._call("mul", [last, self._log(first)]))
            case "exp":
                return self._exp(first)
            case "log" | "log10":
                base = _constant(1 if operator == "log" else 1 / math.log(10))
                return self._product(base, self._log(first))
        return self._far(operator, first) if first.order < (0, 0) else self._taylor(operator, first)

    def _sum(self, parts: Iterable[Series]) -> Series:
        terms: dict[Power, Term] = {}
        error = math.inf
        for part in parts:
            error = min(error, part.error)
            for power, term in part.terms.items():
                terms[power] = terms[power] + term if power in terms else term
        if len(terms) > _MOST_TERMS:
            raise NoLimit
        return Series({power: term for power, term in terms.items() if term.formula != 0.0}, error)

    def _product(self, a: Series, b: Series) -> Series:
        rows = (Series({p * q: c * d for q, d in b.terms.items()}) for p, c in a.terms.items())
        return Series(self._sum(rows).terms, min(a.error + b.order[0], b.error + a.order[0]))

    def _composed(self, coefficient: Callable[[int], Term], u: Series) -> Series:
        """The sum of coefficient(k) u^k, for a u that vanishes."""
        lead = u.order[0]
        error = min(u.error, (self._degree + 1) * lead)
        for power, term in u.terms.items():
            if power.is_beyond:
                continue
            # Each term is held to its own order, so that those of higher order may be dropped.
            most = self._small ** (power.order[0] / lead if lead else 1)
            size = Call("abs", (self.formula(Series({power: term})),))
            self.near.append(Call("le", (size, most)))
            if not power.exponent.is_number:
                self.assumed.append(Call("gt", (power.exponent.formula, 0.0)))
        parts, raised = [_constant(coefficient(0))], u
        for k in range(1, self._degree + 1):
            parts.append(self._product(_constant(coefficient(k)), raised))
            terms = self._product(raised, u).terms if k < self._degree else {}
            raised = Series({p: c for p, c in terms.items() if p.order[0] < error - 1e-9})
        return Series(self._sum(parts).terms, error)

    def _split(self, series: Series) -> tuple[Term, Power, Series]:
        """As c z^p (1 + u)."""
        if series.order[0] >= series.error:
            raise NoLimit
        lead = min(series.terms, key=lambda power: power.order)
        rest = Series({p: c for p, c in series.terms.items() if p != lead}, series.error)
        inverse = Series({lead.raised(Term.of(-1)): series.terms[lead] ** -1})
        return series.terms[lead], lead, self._product(rest, inverse)

    def _power(self, base: Series, exponent: Term) -> Series:
        size, lead, u = self._split(base)
        if lead != ONE and not (exponent.is_number and exponent.probe.is_integer()):
            self.near.append(Call("ge", (self.z, 0.0)))
            self.has_open_power |= not exponent.is_number

        def binomial(k: int) -> Term:
            return reduce(Term.__mul__, ((exponent - j) * (1 / (j + 1)) for j in range(k)), one)

        one = Term.of(1)
        first = Series({lead.raised(exponent): size**exponent})
        return self._product(first, self._composed(binomial, u))

    def _log(self, series: Series) -> Series:
        size, lead, u = self._split(series)
        if lead.logs or lead.is_beyond:
            raise NoLimit
        self.cancels |= lead == ONE and size.formula == 1.0
        rest = self._composed(lambda k: Term.of(-((-1) ** k) / k) if k else size.call("log"), u)
        return self._sum([rest, Series({_LOG: -lead.exponent})])

    def _exp(self, series: Series) -> Series:
        large = {p: c for p, c in series.terms.items() if p.order < (0, 0)}
        rest = Series({p: c for p, c in series.terms.items() if p not in large}, series.error)
        factor = _Z.raised(-large.pop(_LOG)) if _LOG in large else ONE
        if factor != ONE:
            self.near.append(Call("ge", (self.z, 0.0)))
        if large:
            sign = self._diverges(Series(large))
            size = Term(self.formula(self._product(_constant(sign), Series(large))), _BEYOND)
            factor = factor * Power(frozenset({(size, -sign)}))
        return self._product(Series({factor: Term.of(1)}), self._taylor("exp", rest))

    def _diverges(self, series: Series) -> float:
        """Its sign, where it is so large that an exponential of it is 0 or infinite."""
        size, lead, _ = self._split(series)
        if lead.is_beyond or any(power.logs for power in series.terms):
            raise NoLimit
        sign = math.copysign(1, size.probe)
        self.near.append(Call("gt", (product([sign, self.formula(series)]), _FLAT)))
        self.assumed += [Call("gt", ((size * sign).formula, 0.0))]
        self.assumed += [Call("lt", (lead.exponent.formula, 0.0))]
        return sign

    def _far(self, name: str, series: Series) -> Series:
        """A function of what grows without bound."""
        if name not in ("tanh", "erf", "atan"):
            raise NoLimit
        sign = self._diverges(series)
        if name != "atan":
            return _constant(sign)
        rest = self._taylor(name, self._power(series, Term.of(-1)))
        return self._sum([_constant(sign * math.pi / 2), self._product(_constant(-1), rest)])

    def _taylor(self, name: str, series: Series) -> Series:
        if series.error <= 0:
            raise NoLimit
        centre = series.terms.get(ONE, Term.of(0))
        return self._composed(
            lambda k: worked_out(_derivative(name, k), lambda _: centre) * (1 / math.factorial(k)),
            Series({p: c for p, c in series.terms.items() if p != ONE}, series.error),
        )

    def formula(self, series: Series) -> Expr:
        """A term with a logarithm becomes a power with the same value and slope at z = 0."""
        parts = []
        for power, term in series.terms.items():
            is_outweighed = power.logs and any(
                other.weights == power.weights and other.logs > power.logs for other in series.terms
            )
            if power.is_beyond or is_outweighed:
                continue
            exponent = power.exponent.formula
            if power.logs:
                self.near.append(Call("eq", (self.z, 0.0)))
                is_flat = Call("gt" if power.logs > 0 else "ge", (exponent, 1.0))
                exponent = Call("if", (is_flat, 2.0, 0.5))
                self.assumed.append(Call("ge", (power.exponent.formula, 0.0)))
            parts.append(term * Term(self.z, 1.0) ** Term(exponent, 1.0) if power != ONE else term)
        return total(sorted((part.formula for part in parts), key=repr))
