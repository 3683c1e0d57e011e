"""Checks the rows of the transition table."""

from collections.abc import Iterable, Sequence

from netc.compiler.checking import indices, targets
from netc.compiler.checking.expressions import Resolver
from netc.compiler.checking.scope import Bound, Damaged, Scope
from netc.compiler.model.network import Transition
from netc.grammar import tree
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Fault

Side = tuple[tuple[str, float], ...]


def transitions(
    scope: Scope, rows: Sequence[tree.Row], states: Sequence[str], *, states_are_whole: bool
) -> tuple[Transition, ...]:
    """The table, written out. A vector is measured only against faultless states."""
    table: list[Transition] = []
    for row in rows:
        with scope:
            for name, bound in _copies(scope, row):
                sides: tuple[Side, Side] = (), ()
                with scope:
                    if isinstance(row.change, tree.Arrow):
                        sides = _arrow(scope, row.change, bound)
                    elif states_are_whole:
                        sides = _vector(row.change, states)
                rate = Resolver(scope, bound, reactants=sides[0])(row.rate)
                if row.name:
                    for key in {name, row.name.name}:
                        scope.rows.setdefault(key, []).append(len(table))
                table.append(Transition(name, *sides, rate, row.description, row.rate.at))
    return tuple(table)


def _copies(scope: Scope, row: tree.Row) -> Iterable[tuple[str, Bound]]:
    if row.name is None:
        return [("", {})]
    name = row.name.name
    if name in scope.row_dimensions:
        message = f"another row is already named '{name}'"
        raise Fault(Code.DUPLICATE, row.name.at, message, "rename one of the two")
    for subscript in row.name.subscripts:
        if not isinstance(subscript, tree.Binding):
            remedy = f"write '{name}[a in age]'"
            raise Fault(Code.BAD_INDEX, subscript.at, "a row's index needs a name", remedy)
    dimensions = scope.row_dimensions[name] = targets.declared_dimensions(scope, row.name)
    return ((item.name, item.bound) for item in targets.elements(scope, row.name, dimensions, {}))


def _arrow(scope: Scope, arrow: tree.Arrow, bound: Bound) -> tuple[Side, Side]:
    sides: list[dict[str, float]] = [{}, {}]
    resolved = 0
    for side, terms in zip(sides, (arrow.reactants, arrow.products), strict=True):
        for amount, state, index in terms:
            with scope:
                amount = _coefficient(scope, index, bound) if index else amount
                dimensions = scope.lookup(state.name, state.at, "state").dimensions
                name = indices.pick(scope, state, dimensions, bound)
                if amount:
                    side[name] = side.get(name, 0.0) + amount
                resolved += 1
    if resolved < len(arrow.reactants) + len(arrow.products):
        raise Damaged
    return tuple(sides[0].items()), tuple(sides[1].items())


def _coefficient(scope: Scope, index: tree.Name, bound: Bound) -> float:
    if index.name not in bound:
        remedy = "join states with '+'; a coefficient is a number, or an index of the row"
        raise Fault(Code.SYNTAX, index.at, f"'{index.name}' cannot be a coefficient", remedy)
    amount = Resolver(scope, bound)(index)
    if not isinstance(amount, float) or amount < 0:
        raise Fault(Code.BAD_VALUE, index.at, "a coefficient cannot be negative")
    return amount


def _vector(vector: tree.Vector, states: Sequence[str]) -> tuple[Side, Side]:
    if len(vector.entries) != len(states):
        message = f"this vector has {len(vector.entries)} entries for {len(states)} states"
        order = ", ".join(states[:30]) + (", ..." if len(states) > 30 else "")
        raise Fault(Code.VECTOR_LENGTH, vector.at, message, f"give one entry each for {order}")
    pairs = list(zip(states, vector.entries, strict=True))
    return tuple((s, -n) for s, n in pairs if n < 0), tuple((s, n) for s, n in pairs if n > 0)
