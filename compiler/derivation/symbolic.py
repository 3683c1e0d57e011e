"""The table's consequences as SymPy expressions: drift, covariance, square root, Jacobian."""

import sys
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import sympy as sp

from netc.compiler.derivation import cholesky
from netc.compiler.graph import roots
from netc.compiler.model.conservation import conserved_totals
from netc.compiler.model.expression import ELEMENTARY, TIME, Call, Expr, in_dependency_order, names
from netc.compiler.model.network import Network

_RENAMED = {"abs": "Abs", "ceil": "ceiling"}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(sp, _RENAMED.get(name, name)) for name in ELEMENTARY if name != "log10"},
    "add": sp.Add,
    "mul": sp.Mul,
    "min": sp.Min,
    "max": sp.Max,
    "log10": lambda x: sp.log(x) / sp.log(10),
    "signed": lambda x: x,
    "neg": lambda x: -x,
    "inv": lambda x: 1 / x,
    "mod": lambda a, b: a - b * sp.floor(a / b),
    "pi": lambda: sp.pi,
}
_RELATIONS = {"lt": sp.Lt, "le": sp.Le, "gt": sp.Gt, "ge": sp.Ge, "eq": sp.Eq, "ne": sp.Ne}
_CONNECTIVES = {"and": sp.And, "or": sp.Or, "not": sp.Not}


def number(value: float) -> Any:
    """The decimal that was written, exactly: 0.1 is 1/10."""
    is_exact = value == 0 or 1e-30 < abs(value) < 1e30
    return sp.Rational(repr(value)) if is_exact else sp.Float(value)


class Translator:
    """Expressions to SymPy. A name that is not in `values` becomes a plain symbol."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        self.values = dict(values or {})

    def inline(self, network: Network, chosen: Iterable[str]) -> "Translator":
        """From here on, these quantities stand for their formulas."""
        wanted = dict.fromkeys(chosen)

        def needs(name: str) -> list[str]:
            return [used for used in names(network.quantities[name].value) if used in wanted]

        for name in in_dependency_order(wanted, needs)[0]:
            self.values[name] = self(network.quantities[name].value)
        return self

    def __call__(self, expression: Expr) -> Any:
        if isinstance(expression, str):
            return self.values[expression] if expression in self.values else sp.Symbol(expression)
        if not isinstance(expression, Call):
            return number(expression)
        operator, parts = expression
        if operator in _RELATIONS or operator in _CONNECTIVES:
            return sp.Piecewise((1, self.test(expression)), (0, True))
        if operator == "if":
            pairs = zip(parts[1::2], parts[:-1:2], strict=True)
            return sp.Piecewise(
                *((self(v), self.test(t)) for v, t in pairs), (self(parts[-1]), True)
            )
        arguments = [self(part) for part in parts]
        if operator in ("pow", "falling", "factorial"):
            # Exact arithmetic on 9^9^9 would never end.
            if arguments[-1].is_Number and abs(arguments[-1]) > 1000:
                arguments[-1] = sp.Float(arguments[-1])
            if arguments[0].is_Rational and max(abs(arguments[0].p), arguments[0].q) > 10**30:
                arguments[0] = sp.Float(arguments[0])
        value = _FUNCTIONS.get(operator, sp.Pow)(*arguments)
        # What overflows in a run does so here. The next power of it would have no end of digits.
        return (
            sp.oo * sp.sign(value) if value.is_Float and abs(value) > sys.float_info.max else value
        )

    def test(self, expression: Expr) -> Any:
        if isinstance(expression, Call) and expression.operator in _RELATIONS:
            return _RELATIONS[expression.operator](*map(self, expression.arguments))
        if isinstance(expression, Call) and expression.operator in _CONNECTIVES:
            return _CONNECTIVES[expression.operator](*map(self.test, expression.arguments))
        return sp.Ne(self(expression), 0)


def derivative(expression: Any, symbol: Any) -> Any:
    """By a real variable, with steps flat and with a power's slope finite at zero."""
    if not expression.has(sp.Abs, sp.floor, sp.ceiling):
        slope = expression.diff(symbol)
    else:
        real = {s: sp.Dummy(s.name, real=True) for s in expression.free_symbols | {symbol}}
        steps = {step: sp.Dummy(real=True) for step in expression.atoms(sp.floor, sp.ceiling)}
        back = {dummy: original for original, dummy in (real | steps).items()}
        slope = expression.xreplace(real | steps).diff(real[symbol]).xreplace(back)
    has_open_power = any(not power.exp.is_Number for power in slope.atoms(sp.Pow))
    return sp.powsimp(slope, deep=True, combine="exp") if has_open_power else slope


class Factor(NamedTuple):
    """A square root of the covariance. Each term is a symbol and its formula, in order of use."""

    terms: tuple[tuple[Any, Any], ...]
    matrix: Any


class _Terms:
    """The algebra in which `cholesky` names every intermediate value."""

    def __init__(self, taken: Iterable[str]) -> None:
        self.terms: list[tuple[Any, Any]] = []
        self._taken = set(taken)

    def combination(self, terms: Iterable[tuple[float, Any]]) -> Any:
        return sp.Add(*(number(weight) * term for weight, term in terms))

    def named(self, letter: str, indices: tuple[int, ...], value: Any) -> Any:
        value = sp.sympify(value)
        if value.is_Atom:
            return value
        name = f"{letter}_{','.join(str(index + 1) for index in indices)}"
        while name in self._taken:
            name += "'"
        self.terms.append((sp.Symbol(name), value))
        return self.terms[-1][0]

    def ratio(self, entry: Any, pivot: Any) -> Any:
        return sp.Piecewise((entry / pivot, pivot > 0), (0, True)) if pivot != 0 else 0

    def significant(self, pivot: Any, variance: Any) -> Any:
        return sp.Max(pivot, 0, evaluate=False)


class Symbolic:
    """A model's forms, as immutable SymPy matrices in the order of its states and rows.

    Definitions are written out, unless `named` keeps them as symbols. Parameters stay symbols.
    """

    def __init__(self, network: Network, *, named: bool = False) -> None:
        self._network = network
        inlined = () if named else (definition.name for definition in network.definitions)
        self._translate = Translator().inline(network, inlined)
        self.states = tuple(map(sp.Symbol, network.state_index))
        self.parameters = tuple(map(sp.Symbol, network.parameter_index))
        self.time = sp.Symbol(TIME)

    def _matrix(self, rows: int, columns: int, entries: Mapping[tuple[int, int], Any]) -> Any:
        return sp.ImmutableMatrix(sp.SparseMatrix(rows, columns, dict(entries)))

    @cached_property
    def stoichiometry(self) -> Any:
        changes = self._network.changes
        entries = {(i, j): number(n) for j, change in enumerate(changes) for i, n in change.items()}
        return self._matrix(len(self.states), len(changes), entries)

    @cached_property
    def rates(self) -> Any:
        rows = self._network.transitions
        return sp.ImmutableMatrix(len(rows), 1, [self._translate(row.rate) for row in rows])

    @cached_property
    def drift(self) -> Any:
        terms: list[list[Any]] = [[] for _ in self.states]
        for change, rate in zip(self._network.changes, self.rates, strict=True):
            for state, amount in change.items():
                terms[state].append(sp.Mul(number(amount), rate))
        return sp.ImmutableMatrix([sp.Add(*parts) for parts in terms])

    @cached_property
    def jacobian(self) -> Any:
        index = {symbol: place for place, symbol in enumerate(self.states)}
        terms: dict[tuple[int, int], list[Any]] = {}
        for change, rate in zip(self._network.changes, self.rates, strict=True):
            for symbol in rate.free_symbols & index.keys():
                slope = derivative(rate, symbol)
                for state, amount in change.items():
                    terms.setdefault((state, index[symbol]), []).append(number(amount) * slope)
        return self._matrix(len(index), len(index), {k: sp.Add(*v) for k, v in terms.items()})

    @cached_property
    def conserved(self) -> tuple[Any, ...]:
        """The independent totals that no row changes, with whole weights."""
        totals = []
        for weights in conserved_totals(self._network.changes, len(self.states)):
            total = sp.Add(*(sp.Rational(w) * self.states[i] for i, w in weights.items()))
            totals.append(total.as_content_primitive()[1])
        return tuple(totals)

    @cached_property
    def environmental(self) -> Any:
        """The size of each process of the `noise` section on each state."""
        network = self._network
        entries: dict[tuple[int, int], Any] = {}
        for column, process in enumerate(network.noise):
            for name, size in process.sizes:
                for state, slope in self._response(name).items():
                    entries[state, column] = (
                        entries.get((state, column), 0) + self._translate(size) * slope
                    )
        return self._matrix(len(self.states), len(network.noise), entries)

    def _response(self, name: str) -> dict[int, Any]:
        """How the drift responds to a noisy name, through whatever is derived from it."""
        network = self._network
        if name in network.state_index:
            return {network.state_index[name]: 1}
        slopes = {sp.Symbol(name): sp.S.One}

        def total_slope(expression: Any) -> Any:
            used = expression.free_symbols & slopes.keys()
            return sp.Add(*(derivative(expression, symbol) * slopes[symbol] for symbol in used))

        for other in network.needed_by(row.rate for row in network.transitions):
            is_inlined = other in self._translate.values
            if other in (name, TIME) or is_inlined or other in network.state_index:
                continue
            if (slope := total_slope(self._translate(network.quantities[other].value))) != 0:
                slopes[sp.Symbol(other)] = slope
        return {state: total_slope(drift) for state, drift in enumerate(self.drift)}

    @cached_property
    def covariance(self) -> Any:
        matrix = cholesky.covariance(self._network.changes, list(self.rates), _Terms(()))
        entries = {(i, j): entry for i, row in matrix.items() for j, entry in row.items()}
        demographic = self._matrix(len(self.states), len(self.states), entries)
        if not self._network.noise:
            return demographic
        return demographic + self.environmental * self.environmental.T

    @cached_property
    def diffusion(self) -> Any:
        """S diag(sqrt(rate)), then the environmental columns: a root that holds at every state."""
        changes = self._network.changes
        roots = [sp.sqrt(rate) for rate in self.rates]
        entries = {
            (i, j): number(n) * roots[j]
            for j, change in enumerate(changes)
            for i, n in change.items()
        }
        return self._matrix(len(self.states), len(changes), entries).row_join(self.environmental)

    @cached_property
    def cholesky(self) -> Factor:
        """The sparse Cholesky root, triangular once the states are in elimination order."""
        size, algebra = len(self.states), _Terms(self._network.quantities)
        try:
            columns = cholesky.factorise(self._network.changes, list(self.rates), size, algebra)
        except cholesky.TooDense:
            raise roots.too_dense() from None
        entries = {
            (state, k): weight * sp.sqrt(pivot)
            for k, pivot, weights in columns
            for state, weight in {k: 1, **weights}.items()
        }
        matrix = self._matrix(size, size, entries).row_join(self.environmental)
        return Factor(tuple(algebra.terms), matrix)
