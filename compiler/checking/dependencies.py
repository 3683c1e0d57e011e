"""Checks what depends on what: no cycles, and nothing fixed that rests on something moving."""

from collections.abc import Mapping

from netc.compiler.model.expression import TIME, Expr, in_dependency_order, names
from netc.compiler.model.network import Network
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Report


def check(network: Network, report: Report, at: int | None = None) -> None:
    """Faults go to `at` if given, and otherwise to the declarations."""
    quantities = network.quantities
    needs = {name: names(quantity.value) for name, quantity in quantities.items()}
    derived = (name for name in quantities if needs[name])
    order, cycles = in_dependency_order(derived, lambda name: needs.get(name, ()))
    moving = _first_cause(order, needs, [TIME, *network.state_index])
    misplaced = set()
    for parameter in network.parameters:
        direct = [name for name in needs[parameter.name] if name not in network.parameter_index]
        ranges = [name for bound in parameter.bounds or () for name in names(bound)]
        if cause := next((moving[name] for name in direct + ranges if name in moving), None):
            misplaced.add(parameter.name)
            message = f"the parameter '{parameter.name}' depends on '{cause}', which changes"
            remedy = "move it to 'define', or use a parameter in its place"
            report.add(Code.WRONG_KIND, at or parameter.at, message, remedy)
    for cycle in cycles:
        if misplaced.isdisjoint(cycle):
            chain = " -> ".join([*cycle[:12], *(["..."] if len(cycle) > 12 else []), cycle[0]])
            message = f"'{cycle[0]}' depends on itself: {chain}"
            remedy = "give one of these a value that does not use the others"
            report.add(Code.CYCLE, at or quantities[cycle[0]].at, message, remedy)


def _first_cause(
    order: list[str], needs: Mapping[str, list[str]], causes: list[str]
) -> dict[str, str]:
    """For each name that rests on one of `causes`, that cause."""
    found = {cause: cause for cause in causes}
    for name in order:
        cause = next((found[needed] for needed in needs.get(name, ()) if needed in found), None)
        if cause and name not in found:
            found[name] = cause
    return found


def first_moving(network: Network, expression: Expr) -> str | None:
    """A name under the expression that changes during a run, if there is one."""
    assigned = {name for event in network.events for name, _ in event.assignments}
    moving = {TIME, *network.state_index, *assigned}
    return next((name for name in network.needed_by([expression]) if name in moving), None)
