"""Closed forms of reproduction numbers.

Numbers decide first whether there is a form to find, and every step is bounded in size, so the
work cannot blow up. A formula is returned only if it gives the number.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from netc.analysis.generations import Generation, components, upstream
from netc.analysis.rest import DiseaseFree
from netc.analysis.system import System, finite
from netc.compiler.derivation.symbolic import Symbolic
from netc.compiler.derivation.to_sympy import Translator, derivative, number
from netc.compiler.model.expression import walk

_LARGEST_MODEL = 8000  # Parts of all rates, with their definitions written out.
_LARGEST_FORMULA = 3000
_LARGEST_BLOCK = 4  # Unknowns that must be solved for together.
_MOST_TERMS = 150  # Of a polynomial that is worth factoring.


class TooLarge(Exception):
    """There is no closed form that anyone could read."""


def _size(expression: Any, limit: int) -> int:
    for count, _ in enumerate(sp.preorder_traversal(expression)):
        if count > limit:
            raise TooLarge
    return count


def _terms(expression: Any) -> float:
    """An upper bound on the terms of the expanded expression."""
    if expression.is_Add:
        return sum(map(_terms, expression.args))
    if expression.is_Mul:
        return math.prod(map(_terms, expression.args))
    if expression.is_Pow and expression.exp.is_Integer:
        return (
            math.inf
            if abs(expression.exp) > 8
            else float(_terms(expression.base) ** abs(int(expression.exp)))
        )
    return 1


def tidy(expression: Any) -> Any:
    """Factored where that is quick and makes it shorter."""
    before = _size(expression, _LARGEST_FORMULA)
    parts = []
    for factor in sp.Mul.make_args(sp.factor_terms(expression)):
        base, power = factor.as_base_exp()
        if base.is_Add and len(base.args) <= 6 and len(base.free_symbols) <= 20:
            joined = sp.together(base)
            if (
                sum(_terms(part.as_base_exp()[0]) for part in sp.Mul.make_args(joined))
                <= _MOST_TERMS
            ):
                base = min(sp.factor(joined), joined, key=sp.count_ops)
        parts.append(base**power)
    result = sp.Mul(*parts)
    return result if _size(result, 10 * _LARGEST_FORMULA) <= 1.5 * before else expression


def _without_minus(formula: Any) -> Any:
    """beta (1 - p), where SymPy's factoring gives -beta (p - 1)."""
    if formula.is_Mul and formula.could_extract_minus_sign():
        for factor in formula.args:
            if factor.is_Add and any(term.could_extract_minus_sign() for term in factor.args):
                return sp.Mul(-1, -factor, *(part for part in formula.args if part != factor))
    return formula


def _ordered(pattern: Any) -> list[Any]:
    """The coupled blocks of a linear system, each after those that it needs."""
    size = len(pattern)
    return sorted(
        components(pattern), key=lambda block: upstream(pattern, np.isin(range(size), block)).sum()
    )


def _solve(matrix: Any, right: Sequence[Any], blocks: Sequence[Any]) -> list[Any]:
    solution = [sp.S.Zero] * len(right)
    for block in (block.tolist() for block in blocks):
        known = [j for j, value in enumerate(solution) if value != 0]
        rest = sp.Matrix(
            [right[i] - sp.Add(*(matrix[i, j] * solution[j] for j in known)) for i in block]
        )
        if any(entry != 0 for entry in rest):
            if len(block) > _LARGEST_BLOCK:
                raise TooLarge
            # Cramer's rule on placeholders, which keeps SymPy from expanding the entries.
            part = matrix.extract(block, block)
            names = {entry: sp.Dummy() for entry in (*part, *rest) if entry != 0}
            part, rest = (
                m.applyfunc(lambda entry, names=names: names.get(entry, 0)) for m in (part, rest)
            )
            back = {dummy: entry for entry, dummy in names.items()}
            below = tidy(part.det(method="laplace").xreplace(back))
            for i, above in zip(block, part.adjugate(method="laplace") * rest, strict=True):
                solution[i] = tidy(sp.sympify(above).xreplace(back)) / below
    return solution


class Formulas:
    def __init__(self, system: System, state: Any, free: DiseaseFree | None) -> None:
        """States stay symbols, unless `free` says how to solve for them."""
        network = system.network
        sizes: dict[object, int] = {}
        used = network.needed_by(row.rate for row in network.transitions)
        for name in (
            name
            for name in used
            if name not in (*network.state_index, *network.parameter_index, "t")
        ):
            sizes[name] = sum(
                sizes.get(part, 1) if isinstance(part, str) else 1
                for part in walk(network.quantities[name].value)
            )
        parts = (part for row in network.transitions for part in walk(row.rate))
        if (
            sum(sizes.get(part, 1) if isinstance(part, str) else 1 for part in parts)
            > 8 * _LARGEST_MODEL
        ):
            raise TooLarge
        self.system, self.forms = system, Symbolic(network.with_series_at_zero)
        self.symbols = self.forms.states
        resolved = system.numeric.resolve(system.point(state))
        self.values = dict(
            zip((*self.forms.parameters, *self.symbols, self.forms.time), resolved, strict=True)
        )
        # Other values of the parameters show which entries and ranks are not just coincidence.
        generator = np.random.default_rng(0)
        self.generic = system.point(state)
        self.generic[: system.states.start] *= generator.uniform(0.9, 0.99, system.states.start)
        self.generic[: system.states.start][self.generic[: system.states.start] == 0] = 0.37
        self.at = {self.forms.time: sp.S.Zero}
        self.at |= {
            symbol: sp.S.Zero for symbol, x in zip(self.symbols, state, strict=True) if not x
        }
        if free is not None:
            self._solve_disease_free(free)
        self.generic[system.states] = [
            0 if self.at.get(symbol) == 0 else (x or system.scale) * generator.uniform(0.9, 1)
            for symbol, x in zip(self.symbols, state, strict=True)
        ]

    def evaluate(self, expression: Any) -> float:
        try:
            return float(
                expression.xreplace({symbol: sp.Float(x) for symbol, x in self.values.items()})
            )
        except (TypeError, ValueError):
            return math.nan

    def _solve_disease_free(self, free: DiseaseFree) -> None:
        system, network = self.system, self.system.network.with_series_at_zero
        infected = system.infected(system.diseases)
        healthy = np.flatnonzero(~infected).tolist()
        fixed = [*network.state_index, *(definition.name for definition in network.definitions)]
        initial = Translator({"t": sp.S.Zero}).inline(network, fixed)
        start = [
            sp.Add(*(initial(system.names[j]) for j in np.flatnonzero(row)))
            for row in free.recovery
        ]
        if not free.is_at_rest:
            self.at |= (
                {}
                if free.has_grown
                else dict(zip(self.symbols, map(self._unnamed, start), strict=True))
            )
            return
        zero = {
            symbol: sp.S.Zero
            for symbol, is_infected in zip(self.symbols, infected, strict=True)
            if is_infected
        }
        rates = self.forms.rates.xreplace(zero | {self.forms.time: sp.S.Zero})
        equations = {
            i: sp.Add(
                *(
                    number(free.changes[i, j].item()) * rates[j]
                    for j in np.flatnonzero(free.changes[i])
                )
            )
            for i in healthy
        }
        for weights in free.totals:  # Each takes the place of an equation that the others imply.
            own = next(
                i for i in healthy if weights[i] == 1 and np.count_nonzero(free.totals[:, i]) == 1
            )
            shares = {i: sp.nsimplify(weights[i], rational=True) for i in np.flatnonzero(weights)}
            total = self._unnamed(sp.Add(*(share * start[i] for i, share in shares.items())))
            equations[own] = (
                sp.Add(*(share * self.symbols[i] for i, share in shares.items())) - total
            )
        unknowns = [self.symbols[i] for i in healthy]
        try:
            solution = self._solved([equations[i] for i in healthy], unknowns)
        except TooLarge:
            return
        found = [self.evaluate(value) for value in solution]
        if np.allclose(found, free.state[healthy], rtol=1e-6, atol=1e-9 * system.scale):
            self.at |= dict(zip(unknowns, solution, strict=True))

    def _unnamed(self, value: Any) -> Any:
        """A placeholder for an initial value that is a bare number, to keep out of formulas."""
        if value.as_coeff_Add()[0] == 0 or value == 1:
            return value
        placeholder = sp.Dummy()
        self.values[placeholder] = self.evaluate(value)
        return placeholder

    def _solved(self, equations: list[Any], unknowns: list[Any]) -> list[Any]:
        index = {symbol: place for place, symbol in enumerate(unknowns)}
        matrix, pattern, right = sp.zeros(len(index)), np.eye(len(index), dtype=bool), []
        for i, equation in enumerate(equations):
            slopes = {x: derivative(equation, x) for x in equation.free_symbols & index.keys()}
            if any(slope.free_symbols & index.keys() for slope in slopes.values()):
                equation = self._linear_factor(equation, unknowns)
                slopes = {x: equation.diff(x) for x in equation.free_symbols & index.keys()}
            for symbol, slope in slopes.items():
                matrix[i, index[symbol]], pattern[i, index[symbol]] = slope, slope != 0
            right.append(-equation.xreplace(dict.fromkeys(unknowns, sp.S.Zero)))
        return _solve(matrix, right, _ordered(pattern))

    def _linear_factor(self, equation: Any, unknowns: list[Any]) -> Any:
        """Of logistic growth, say, the factor that is zero at the disease-free state."""
        numerator = sp.fraction(sp.together(equation))[0]
        if _terms(numerator) <= _MOST_TERMS and numerator.is_polynomial(*unknowns):
            for factor, _ in sp.factor_list(numerator)[1]:
                size = sum(abs(self.evaluate(term)) for term in sp.Add.make_args(factor))
                if (
                    sp.total_degree(factor, *unknowns) == 1
                    and abs(self.evaluate(factor)) <= 1e-8 * size
                ):
                    return factor
        raise TooLarge

    def of(self, generation: Generation) -> Any | None:
        try:
            formula = _without_minus(self._number(generation))
            if formula.atoms(sp.Dummy):
                solved = self.at
                self.at = {x: value for x, value in solved.items() if not value.atoms(sp.Dummy)}
                formula, self.at = _without_minus(self._number(generation)), solved
        except (TooLarge, np.linalg.LinAlgError):
            return None
        return (
            formula
            if math.isclose(self.evaluate(formula), generation.number, rel_tol=1e-6, abs_tol=1e-12)
            else None
        )

    def _number(self, generation: Generation) -> Any:
        infected = np.flatnonzero(generation.infected)
        slopes = finite(self.system.numeric.slopes(self.generic)[:, infected])
        departures = generation.arrivals - generation.changes[infected]
        new, transfers = generation.arrivals @ slopes, departures @ slopes
        kept = upstream(transfers != 0, new.any(axis=0))
        new, transfers = new[np.ix_(kept, kept)], transfers[np.ix_(kept, kept)]
        entered = np.flatnonzero(new.any(axis=1))
        if not len(entered):
            return sp.S.Zero
        numbers = (new @ np.linalg.inv(transfers))[np.ix_(entered, entered)]
        pattern = np.abs(numbers) > 1e-13 * np.abs(numbers).max()
        blocks = [block for block in components(pattern) if pattern[np.ix_(block, block)].any()]
        ranks = [
            np.linalg.matrix_rank(
                numbers[np.ix_(b, b)], tol=1e-10 * np.abs(numbers[np.ix_(b, b)]).max()
            )
            for b in blocks
        ]
        cycles = [pattern[np.ix_(block, block)].sum() == len(block) for block in blocks]
        if any(rank > 2 and not is_cycle for rank, is_cycle in zip(ranks, cycles, strict=True)):
            raise TooLarge

        cache: dict[tuple[int, int], Any] = {}

        def symbolic(weights: Any) -> Any:
            matrix = sp.zeros(len(new))
            for i, row in np.argwhere(weights[kept]).tolist():
                for j in np.flatnonzero(slopes[row, kept]).tolist():
                    if (row, j) not in cache:
                        symbol = self.symbols[infected[kept][j]]
                        slope = derivative(self.forms.rates[row], symbol, self.forms.states)
                        cache[row, j] = slope.xreplace(self.at)
                    matrix[i, j] += number(weights[kept][i, row].item()) * cache[row, j]
            return matrix

        births, moves, order = (
            symbolic(generation.arrivals),
            symbolic(departures).applyfunc(tidy),
            _ordered(transfers != 0),
        )
        roots = []
        for block, rank, is_cycle in zip(blocks, ranks, cycles, strict=True):
            places = entered[block].tolist()
            stays = [
                _solve(moves, [sp.Integer(i == j) for i in range(len(new))], order) for j in places
            ]

            def entry(i: int, j: int, places: Any = places, stays: Any = stays) -> Any:
                return tidy(
                    sp.Add(
                        *(tidy(births[places[i], k]) * t for k, t in enumerate(stays[j]) if t != 0)
                    )
                )

            roots.append(_radius(entry, pattern[np.ix_(block, block)], rank, is_cycle))
        formula = (
            sp.Max(*roots, evaluate=False) if len(set(roots)) > 1 else sum(roots[:1], sp.S.Zero)
        )
        _size(formula, _LARGEST_FORMULA)
        return formula


def _radius(entry: Any, pattern: Any, rank: int, is_cycle: bool) -> Any:
    size = len(pattern)
    if is_cycle:  # As from host to vector and back.
        return sp.Mul(*(entry(i, j) for i, j in np.argwhere(pattern).tolist())) ** sp.Rational(
            1, size
        )
    diagonal = [entry(i, i) for i in range(size)]
    trace = tidy(sp.Add(*diagonal))
    if rank == 1:
        return trace
    if size > 6:
        raise TooLarge
    pairs = [(i, j) for i in range(size) for j in range(i)]
    crossed = sp.Add(*(entry(i, j) * entry(j, i) for i, j in pairs))
    if trace == 0:
        return sp.sqrt(crossed)
    squares = trace**2 - 4 * sp.Add(*(diagonal[i] * diagonal[j] for i, j in pairs))
    return (
        trace + sp.sqrt(((diagonal[0] - diagonal[1]) ** 2 if size == 2 else squares) + 4 * crossed)
    ) / 2


def indices(formula: Any, system: System) -> Mapping[str, Any]:
    """(p / R) dR/dp for each parameter that a formula rests on, factor by factor."""
    network, translate = system.network, Translator()
    needed = network.needed_by(symbol.name for symbol in formula.free_symbols)
    derived = {
        name: translate(network.quantities[name].value)
        for name in needed
        if name not in network.parameter_index
        or np.isnan(system.base[network.parameter_index[name]])
    }
    found = {}
    for name in (name for name in needed if name in network.parameter_index):
        slopes = {sp.Symbol(name): sp.S.One}

        def total(expression: Any, slopes: Any = slopes) -> Any:
            return sp.Add(
                *(
                    derivative(expression, s) * slopes[s]
                    for s in expression.free_symbols & slopes.keys()
                )
            )

        for other, value in derived.items():
            if other != name and (slope := total(value)) != 0:
                slopes[sp.Symbol(other)] = slope
        factors = (
            factor.as_base_exp() if factor.as_base_exp()[1].is_Number else (factor, 1)
            for factor in sp.Mul.make_args(formula)
        )
        terms = [power * sp.Symbol(name) * total(base) / base for base, power in factors]
        written_out = {sp.Symbol(other): value for other, value in derived.items() if other != name}
        found[name] = sp.Add(
            *(min(term, term.xreplace(written_out), key=sp.count_ops) for term in terms)
        )
    return found
