"""Checks the sections for data and chance: `series`, `measurements`, `priors` and gamma noise."""

from collections.abc import Sequence

from netc.compiler.checking import indices, tables, targets
from netc.compiler.checking.expressions import Resolver
from netc.compiler.checking.scope import Bound, Scope
from netc.compiler.model.expression import TIME, Call
from netc.compiler.model.laws import LAWS
from netc.compiler.model.network import Network, Noise, Quantity, Random
from netc.compiler.model.series import KINDS, Series
from netc.grammar import tree
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Fault, Report

_FORMS = 'write linear("file.csv", "time", "value") or steps([0, 30], [1, 2])'


def series(
    scope: Scope, entries: Sequence[tree.Declaration]
) -> tuple[tuple[Series, ...], tuple[Quantity, ...]]:
    """The tables, and the definitions that read them."""
    found: list[Series] = []
    definitions = []
    for target, call, bounds, description in entries:
        with scope:
            if bounds or not isinstance(call, tree.Function) or call.name not in KINDS:
                raise Fault(Code.BAD_CALL, call.at, "a series is 'linear' or 'steps'", _FORMS)
            for item in targets.elements(scope, target, scope.names[target.name].dimensions, {}):
                try:
                    found.append(Series.of(item.name, call.name, *_table(scope, call, item.bound)))
                except ValueError as error:
                    raise Fault(
                        Code.BAD_TABLE, call.at, f"cannot use this series: {error}"
                    ) from None
                value = Call(call.name, (TIME, len(found) - 1.0))
                definitions.append(Quantity(item.name, value, description, None, target.at))
    return tuple(found), tuple(definitions)


def _table(scope: Scope, call: tree.Function, bound: Bound) -> list[list[float]]:
    """An index in place of a header stands for its label."""
    first, *rest = call.arguments or [None]
    headers = [
        part.text if isinstance(part, tree.Text) else str(scope.label(bound[part.name]))
        for part in rest
        if isinstance(part, tree.Text) or (isinstance(part, tree.Name) and part.name in bound)
    ]
    if isinstance(first, tree.Text) and len(headers) == len(rest) == 2:
        return tables.columns(scope, first, headers)
    lists = [part.items for part in call.arguments if isinstance(part, tree.Listing)]
    if not len(lists) == len(call.arguments) == 2:
        raise Fault(Code.BAD_CALL, call.at, f"'{call.name}' takes a file or two lists", _FORMS)

    def number(syntax: tree.Syntax) -> float:
        if (value := indices.settle(scope, syntax, bound)) is None:
            remedy = "multiply by a parameter where the series is used"
            raise Fault(Code.BAD_VALUE, syntax.at, "a series holds only numbers", remedy)
        return value

    return [list(map(number, items)) for items in lists]


def randoms(scope: Scope, entries: Sequence[tree.Declaration], *kinds: str) -> tuple[Random, ...]:
    """Measurements, or the priors of names of other `kinds`."""
    found: dict[str, Random] = {}
    is_prior = "measurement" not in kinds
    for target, syntax, *_ in entries:
        with scope:
            dimensions = scope.lookup(target.name, target.at, *kinds).dimensions
            for item in targets.elements(scope, target, dimensions, {}):
                law = Resolver(scope, item.bound, observing=not is_prior).law(syntax)
                if item.name in found:
                    raise Fault(Code.DUPLICATE, target.at, f"'{item.name}' already has a prior")
                if is_prior and LAWS[law.operator].counts:
                    message = f"'{law.operator}' is for counts, and a prior is continuous"
                    raise Fault(Code.BAD_CALL, syntax.at, message, "use gamma or lognormal")
                found[item.name] = Random(item.name, *law, target.at)
    return tuple(found.values())


def check_priors(network: Network, report: Report) -> None:
    for prior in network.priors:
        used = network.needed_by(prior.arguments)
        for cause in (name for name in used if name in (TIME, prior.name, *network.state_index)):
            message = f"this prior depends on '{cause}'"
            report.add(Code.WRONG_KIND, prior.at, message, "use numbers and other parameters")


def is_gamma_noise(size: tree.Syntax) -> bool:
    return isinstance(size, tree.Function) and size.name == "gamma_noise"


def gamma_noise(scope: Scope, target: tree.Target, call: tree.Syntax) -> list[Noise]:
    """As for white noise, a bare name is one process for all of its rows."""
    if not isinstance(call, tree.Function) or len(call.arguments) != 1 or call.loop:
        raise Fault(Code.BAD_CALL, call.at, "'gamma_noise' takes one argument")
    every = Resolver(scope, {}).rows(tree.Name(target.at, target.name))
    parts: list[tuple[str, Bound, list[int]]] = [(target.name, {}, every)]
    if target.subscripts:
        items = targets.elements(scope, target, scope.row_dimensions[target.name], {})
        parts = [(item.name, item.bound, scope.rows.get(item.name, [])) for item in items]
    return [
        Noise(name, (), target.at, tuple(rows), Resolver(scope, bound)(call.arguments[0]))
        for name, bound, rows in parts
        if rows
    ]
