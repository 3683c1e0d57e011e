"""Indices of strata: expressions and conditions that are settled before the model runs."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from itertools import product

from netc._errors import did_you_mean
from netc.compiler.checking.scope import Bound, Position, Scope
from netc.compiler.model.network import element
from netc.grammar import tree
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Fault

_SAMPLE = 200_000  # Terms.
_OPERATIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg")},
    "add": lambda *terms: sum(terms),
    "mul": lambda *factors: math.prod(factors),
    "inv": lambda divisor: 1 / divisor,
    "and": lambda *terms: all(terms),
    "or": lambda *terms: any(terms),
    "not": operator.not_,
    "mod": operator.mod,
    "abs": abs,
    "min": min,
    "max": max,
    "floor": math.floor,
    "ceil": math.ceil,
}


def settle(scope: Scope, syntax: tree.Syntax, bound: Bound, stratum: str = "") -> float | None:
    """The value of an expression of indices, labels and numbers, or None for any other.

    A label is looked up in `stratum`, or in that of the index variable beside it.
    """
    if isinstance(syntax, tree.Number):
        return syntax.value
    if isinstance(syntax, tree.Text):
        return _rank(scope, stratum, syntax.text)
    if isinstance(syntax, tree.Name) and not syntax.indices:
        if syntax.name in bound:
            return bound[syntax.name].number
        return _rank(scope, stratum, syntax.name)
    if not isinstance(syntax, tree.Operation | tree.Function):
        return None
    name = syntax.operator if isinstance(syntax, tree.Operation) else syntax.name
    if name not in _OPERATIONS or (isinstance(syntax, tree.Function) and syntax.loop):
        return None
    stratum = stratum or next(filter(None, (_stratum(a, bound) for a in syntax.arguments)), "")
    if name in ("and", "or", "not"):
        stratum = ""
    values = []
    for argument in syntax.arguments:
        value: float | None = _compared_label(scope, name, argument, stratum)
        if value is None and (value := settle(scope, argument, bound, stratum)) is None:
            return None
        values.append(value)
    try:
        return float(_OPERATIONS[name](*values))
    except (ArithmeticError, TypeError, ValueError):
        return None


def _stratum(syntax: tree.Syntax, bound: Bound) -> str:
    """The stratum of `a` or `a + 1`."""
    if isinstance(syntax, tree.Operation) and syntax.operator == "add":
        syntax = syntax.arguments[0]
    is_index = isinstance(syntax, tree.Name) and syntax.name in bound
    return bound[syntax.name].stratum if isinstance(syntax, tree.Name) and is_index else ""


def _rank(scope: Scope, stratum: str, label: str) -> int | None:
    labels = scope.strata.get(stratum, ())
    return labels.index(label) + 1 if label in labels else None


def _compared_label(scope: Scope, name: str, argument: tree.Syntax, stratum: str) -> int | None:
    """In `dose = 0, 5, 10`, the 5 of `d == 5` is a label and the 1 of `d + 1` is a step."""
    if name in ("lt", "le", "gt", "ge", "eq", "ne", "") and isinstance(argument, tree.Number):
        labels = scope.strata.get(stratum, ())
        if any(isinstance(label, str) and label.replace(".", "").isdigit() for label in labels):
            rank = _rank(scope, stratum, f"{argument.value:.15g}")
            if rank is None:
                message = f"'{stratum}' has no label {argument.value:.15g}"
                raise Fault(Code.BAD_INDEX, argument.at, message)
            return rank
    return None


def position(scope: Scope, syntax: tree.Syntax, bound: Bound, stratum: str) -> Position:
    """The place in `stratum` that an index points at."""
    source = _stratum(syntax, bound)
    if source and scope.strata[source] != scope.strata[stratum]:
        message = f"this index runs over '{source}', but this place takes '{stratum}'"
        raise Fault(Code.BAD_INDEX, syntax.at, message, "check the order of the indices")
    value = _compared_label(scope, "", syntax, stratum) or settle(scope, syntax, bound, stratum)
    if value is None:
        word = syntax.name if isinstance(syntax, tree.Name) else ""
        remedy = did_you_mean(word, [*map(str, scope.strata[stratum]), *bound])
        remedy = remedy or f"use a label, or bind an index as in '[a in {stratum}]'"
        raise Fault(Code.BAD_INDEX, syntax.at, f"this is no index of '{stratum}'", remedy)
    if not float(value).is_integer() or int(value) not in scope.numbers(stratum):
        where = ", ".join(f"{name} = {scope.label(place)}" for name, place in bound.items())
        message = f"this index is outside '{stratum}'{' when ' if where else ''}{where}"
        raise Fault(Code.BAD_INDEX, syntax.at, message, "leave that case out with 'if'")
    return Position(stratum, int(value))


def pick(scope: Scope, name: tree.Name, dimensions: Sequence[str], bound: Bound) -> str:
    """The element that `S[a + 1]` stands for."""
    require_count(name.name, name.at, len(name.indices), dimensions)
    pairs = zip(name.indices, dimensions, strict=True)
    return element(name.name, [scope.label(position(scope, i, bound, d)) for i, d in pairs])


def require_count(name: str, at: int, count: int, dimensions: Sequence[str]) -> None:
    if count != len(dimensions):
        wanted = element(name, dimensions)
        remedy = "" if count else f"pick one element, or add them all with sum({name})"
        message = f"'{name}' is declared as {wanted}, but has {count} indices here"
        raise Fault(Code.BAD_INDEX, at, message.replace("1 indices", "1 index"), remedy)


def combinations(
    scope: Scope, at: int, axes: Sequence[tuple[str, Sequence[Position]]], bound: Bound
) -> Iterator[tuple[tuple[Position, ...], Bound]]:
    """Every choice of one position per axis, with the axes' variables bound to it."""
    count = math.prod(len(places) for _, places in axes)
    scope.spend(count, at)
    variables, before = [variable for variable, _ in axes], scope.terms
    for done, places in enumerate(product(*(places for _, places in axes))):
        # The elements so far show early where this leads. The rest may be lighter, hence the half.
        if done > 2 and (spent := scope.terms - before) > _SAMPLE:
            scope.foresee(spent / done * (count - done) / 2, at)
        yield places, {**bound, **{v: p for v, p in zip(variables, places, strict=True) if v}}


def whole(scope: Scope, stratum: str) -> list[Position]:
    return [Position(stratum, number) for number in scope.numbers(stratum)]


def bind(scope: Scope, binding: tree.Binding, taken: Sequence[str]) -> tuple[str, list[Position]]:
    scope.lookup(binding.stratum.name, binding.stratum.at, "stratum")
    if binding.variable in taken or binding.variable == "t":
        message = f"'{binding.variable}' is already in use here"
        raise Fault(Code.DUPLICATE, binding.at, message, "give this index another name")
    return binding.variable, whole(scope, binding.stratum.name)


def holds(scope: Scope, condition: tree.Syntax | None, bound: Bound) -> bool:
    if condition is None:
        return True
    value = settle(scope, condition, bound)
    if value is None:
        message = "this condition may use only indices, their labels and numbers"
        remedy = "put any other condition in the value: 'x if condition else 0'"
        raise Fault(Code.BAD_INDEX, condition.at, message, remedy)
    return bool(value)


def loop(scope: Scope, syntax: tree.Loop | None, bound: Bound) -> Iterator[Bound]:
    """Each binding of `for b in age if b != a`."""
    if syntax is None:
        yield bound
        return
    axes: list[tuple[str, list[Position]]] = []
    for binding in syntax.bindings:
        axes.append(bind(scope, binding, [*bound, *(variable for variable, _ in axes)]))
    for _, inner in combinations(scope, syntax.bindings[0].at, axes, bound):
        if holds(scope, syntax.condition, inner):
            yield inner
