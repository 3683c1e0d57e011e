"""What the terms of equations mean, once derived parameters and definitions are looked through."""

from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property

import numpy as np

from netc.compiler.checking.terms import Key, Term, combine, expand, times
from netc.compiler.graph.numeric import Numeric
from netc.compiler.model.expression import Call, Expr, product, substitute, total, walk
from netc.compiler.model.network import Network
from netc.runtime.program import Floats

Polynomial = dict[Key, Term]

_LARGEST_INLINED = 2000
_SAMPLES = 4


class Meaning:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.formulas = {
            quantity.name: quantity.value
            for quantity in (*network.parameters, *network.definitions)
            if not isinstance(quantity.value, float)
        }
        self._states: dict[Expr, frozenset[str]] = {}
        self._polynomials: dict[Key, Polynomial] = {}
        self._spellings: dict[object, Expr] = {}

    @cached_property
    def _inlined(self) -> dict[str, Expr]:
        found: dict[str, Expr] = {}
        for name in self.network.needed_by(self.formulas):
            if name in self.formulas:
                formula = substitute(self.formulas[name], found)
                if sum(1 for _ in walk(formula)) <= _LARGEST_INLINED:
                    found[name] = formula
        return found

    def inline(self, expression: Expr) -> Expr:
        return substitute(expression, self._inlined)

    def states(self, expression: Expr) -> frozenset[str]:
        """Those that an expression rests on."""
        if expression not in self._states:
            used = self.network.needed_by([expression])
            self._states[expression] = frozenset(self.network.state_index.keys() & used)
        return self._states[expression]

    def drivers(self, term: Term) -> frozenset[str]:
        """The states in a term's numerator."""
        return frozenset().union(*(self.states(base) for base, n in term.powers if n > 0))

    def constant(self, term: Term) -> Term:
        """A term without the factors that rest on states."""
        return Term(term.coefficient, tuple(p for p in term.powers if not self.states(p[0])))

    def polynomial(self, term: Term) -> Polynomial:
        """The term multiplied out in the names that rest on no others."""
        if term.key not in self._polynomials:
            parts = [Term(Fraction(1))]
            for base, power in term.powers:
                for _ in range(min(abs(power), 8)):
                    factors = self._factor(base, power > 0)
                    if len(parts) * len(factors) > _LARGEST_INLINED:
                        factors = [Term(Fraction(1), ((base, 1 if power > 0 else -1),))]
                    parts = [times(a, b) for a in parts for b in factors]
            self._polynomials[term.key] = combine(parts)
        unit = self._polynomials[term.key]
        return {key: part(part.coefficient * term.coefficient) for key, part in unit.items()}

    def _factor(self, base: Expr, is_above: bool) -> list[Term]:
        parts = list(combine(expand(self.inline(base))).values())
        if len(parts) == 1 or (is_above and parts):
            sign = 1 if is_above else -1
            return [
                Term(
                    part.coefficient**sign,
                    tuple((self._spelled(b), sign * n) for b, n in part.powers),
                )
                for part in parts
            ]
        return [Term(Fraction(1), ((self._spelled(base), 1 if is_above else -1),))]

    def _spelled(self, atom: Expr) -> Expr:
        """One spelling for equal sums, and a name if they have one: N for S + I + R."""
        if not isinstance(self.inline(atom), Call):
            return atom
        if not self._spellings:
            self._spellings = {self._identity(name): name for name in reversed(self._inlined)}
        return self._spellings.setdefault(self._identity(atom), atom)

    def _identity(self, expression: Expr) -> object:
        parts = combine(expand(self.inline(expression)))
        return frozenset((key, part.coefficient) for key, part in parts.items())

    @cached_property
    def _numeric(self) -> Numeric:
        return Numeric(self.network)

    def values(self, expressions: Iterable[Expr]) -> Floats:
        """At the declared parameters and a few unremarkable states."""
        numeric, count = self._numeric, len(self.network.parameters)
        points = numeric.declared[:, None].repeat(_SAMPLES, axis=1)
        points[count:] = np.random.default_rng(0).uniform(0.1, 0.9, points[count:].shape)
        return numeric.function([numeric.at(expression) for expression in expressions])(points)

    def is_never_negative(self, terms: list[Term]) -> bool:
        values = self.values(term.expression for term in terms)
        with np.errstate(all="ignore"):
            return bool((values.sum(axis=0) >= -1e-12 * np.abs(values).sum(axis=0)).all())


def leading(polynomial: Polynomial) -> list[Key]:
    """The keys that are no multiple of another: r I, in r I - p r I."""
    return [key for key in polynomial if not any(other < key for other in polynomial)]


def factored(terms: list[Term]) -> Expr:
    """The sum, with what all terms share in front: (1 - p) r I."""
    if len(terms) == 1:
        return terms[0].expression
    shared = Term(
        Fraction(1), tuple(p for p in terms[0].powers if all(p in t.powers for t in terms))
    )
    inverse = Term(Fraction(1), tuple((base, -power) for base, power in shared.powers))
    ordered = sorted(terms, key=lambda term: term.coefficient < 0)
    bracket = total(times(term, inverse).expression for term in ordered)
    if not shared.powers:
        return bracket
    rest = shared.expression
    parts = rest.arguments if isinstance(rest, Call) and rest.operator == "mul" else (rest,)
    return product([bracket, *(part for part in parts if part != 1.0)])
