"""Checks a whole document, section by section."""

from collections.abc import Sequence
from pathlib import PurePath

from netc.compiler.checking import chance, dependencies, indices, noise, rows, targets, values
from netc.compiler.checking.defaults import defaults
from netc.compiler.checking.equations.table import infer
from netc.compiler.checking.expressions import Resolver
from netc.compiler.checking.scope import RESERVED, Bound, Declared, Scope
from netc.compiler.model.expression import Expr, depth
from netc.compiler.model.network import Disease, Event, Network, Noise, Quantity, Scenario
from netc.compiler.model.source import Files
from netc.grammar import tree
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Fault, Report
from netc.grammar.parser import DEEPEST


def check(document: tree.Document, report: Report, files: Files) -> Network:
    """The network of a document. Raises `ModelError` with every fault in `report`."""
    scope = Scope(report, files, document.damaged)
    for stratum in document.strata:
        with scope:
            scope.add_stratum(stratum)
    declared_states = _declare(scope, document.states, "state")
    declared_parameters = _declare(scope, document.parameters, "parameter")
    declared_definitions = _declare(scope, document.define, "definition")
    declared_observables = _declare(scope, document.observe, "observable")
    declared_series = _declare(scope, document.series, "definition")
    declared_measurements = _declare(scope, document.measurements, "measurement")
    series, lookups = chance.series(scope, declared_series)
    states = _quantities(scope, declared_states)
    is_whole = len({state.at for state in states}) == len(document.states)
    is_whole &= document.damaged.isdisjoint(("[states]", "[]"))
    names = [state.name for state in states]
    network = Network(
        name=document.name or PurePath(report.file).stem.strip("<>"),
        title=document.title,
        states=states,
        parameters=_quantities(scope, declared_parameters),
        definitions=(*lookups, *_quantities(scope, declared_definitions)),
        transitions=rows.transitions(scope, document.transitions, names, states_are_whole=is_whole),
        noise=_noise(scope, document.noise),
        events=_events(scope, document.events),
        observables=_quantities(scope, declared_observables),
        diseases=_diseases(scope, document.diseases),
        equations=_equations(scope, document.equations),
        strata=scope.strata,
        dimensions={name: d.dimensions for name, d in scope.names.items() if d.dimensions},
        row_dimensions=scope.row_dimensions,
        scenarios=_scenarios(scope, document.scenarios),
        defaults=defaults(scope, document.defaults),
        series=series,
        measurements=chance.randoms(scope, declared_measurements, "measurement"),
        priors=chance.randoms(scope, document.priors, "parameter", "state"),
        captions={entry.target.name: entry.description for entry in declared_measurements},
    )
    if not network.quantities and not report.errors:
        remedy = "add a 'states' section, with lines such as 'S = 990'"
        report.add(Code.EMPTY, 0, "the model has no states", remedy)
    dependencies.check(network, report)
    report.raise_errors()
    if network.equations and not document.transitions:
        network = infer(network)
    _check_schedules(network, document.events, scope)
    values.check(network, report)
    noise.check(network, report)
    chance.check_priors(network, report)
    report.raise_errors()
    for scenario in document.scenarios:
        errors, variant = report.errors, network.under(scenario.name)
        dependencies.check(variant, report, scenario.at)
        if report.errors == errors:
            values.check(variant, report, scenario.at)
            noise.check(variant, report, scenario.at)
    report.raise_errors()
    return network


def _declare(
    scope: Scope, entries: Sequence[tree.Declaration], kind: str
) -> list[tree.Declaration]:
    """Enters the names into the scope, and returns the entries that have a place there."""
    accepted = []
    for entry in entries:
        target = entry.target
        with scope:
            dimensions = targets.declared_dimensions(scope, target)
            if target.condition:
                remedy = "put the condition in the value: 'x if condition else 0'"
                message = "a declaration covers all of its strata"
                raise Fault(Code.BAD_INDEX, target.condition.at, message, remedy)
            scope.declare(target.name, Declared(kind, target.at, dimensions))
            accepted.append(entry)
        if target.name not in scope.names:
            scope.damaged |= {target.name}
    return accepted


def _quantities(scope: Scope, entries: Sequence[tree.Declaration]) -> tuple[Quantity, ...]:
    found = []
    for entry in entries:
        kind, at, dimensions = scope.names[entry.target.name]
        with scope:
            if entry.bounds and kind not in ("state", "parameter"):
                message = "only a state or a parameter has a range"
                raise Fault(Code.WRONG_KIND, entry.bounds[0].at, message)
            observing = kind == "observable"
            for item, value in targets.values(scope, entry, dimensions, {}, observing=observing):
                resolve = Resolver(scope, item.bound)
                bounds = entry.bounds and (resolve(entry.bounds[0]), resolve(entry.bounds[1]))
                found.append(Quantity(item.name, value, entry.description, bounds, at))
    return tuple(found)


def _noise(scope: Scope, table: Sequence[tree.NoiseRow]) -> tuple[Noise, ...]:
    """`beta[a in age]` is one process for each element, and a bare `beta` is one for them all."""
    processes: list[Noise] = []
    for target, size in table:
        with scope:
            if chance.is_gamma_noise(size):
                new = chance.gamma_noise(scope, target, size)
                if {r for p in processes for r in p.rows} & {r for p in new for r in p.rows}:
                    raise Fault(Code.DUPLICATE, target.at, "this row already has gamma noise")
                processes += new
                continue
            if target.name in scope.row_dimensions and target.name not in scope.names:
                remedy = f"write '{target.name} | gamma_noise(sigma)', or name a parameter"
                raise Fault(Code.WRONG_KIND, target.at, f"'{target.name}' is a row", remedy)
            dimensions = scope.lookup(target.name, target.at, "state", "parameter").dimensions
            items = targets.elements(scope, target, dimensions, {})
            sizes = tuple((item.name, Resolver(scope, item.bound)(size)) for item in items)
            if target.subscripts:
                processes += [Noise(pair[0], (pair,), target.at) for pair in sizes]
            else:
                processes.append(Noise(target.name, sizes, target.at))
    return tuple(processes)


def _events(scope: Scope, entries: Sequence[tree.Event]) -> tuple[Event, ...]:
    events = []
    for at, trigger, loop, assigned, priority, named in entries:
        with scope:
            for bound in indices.loop(scope, loop, {}):
                assignments = targets.assignments(
                    scope, assigned, bound, _named(scope, named, bound)
                )
                event = Event(assignments, scope.report.line(at))
                event = _triggered(event, trigger, priority, Resolver(scope, bound))
                if assignments or not assigned:
                    events.append(event)
    return tuple(events)


def _named(scope: Scope, entries: Sequence[tree.Declaration], bound: Bound) -> dict[str, Expr]:
    """The values after `where`. Each may use those before it."""
    found: dict[str, Expr] = {}
    for target, value, bounds, _ in entries:
        if target.subscripts or bounds:
            remedy = "to name one for each label, write 'for a in age' before the colon"
            raise Fault(Code.SYNTAX, target.at, "'where' names plain values", remedy)
        if target.name in (*found, *scope.names, *bound, *RESERVED):
            message = f"'{target.name}' is already in use here"
            raise Fault(Code.DUPLICATE, target.at, message, "choose another name")
        found[target.name] = Resolver(scope, bound, named=found)(value)
        if depth(found[target.name]) > DEEPEST // 2:
            message = f"the values after 'where' nest more than {DEEPEST // 2} deep"
            raise Fault(Code.LIMIT, target.at, message, "name some of their parts in 'define'")
    return found


def _triggered(
    event: Event,
    trigger: tree.Schedule | tree.Condition,
    priority: tree.Syntax | None,
    resolve: Resolver,
) -> Event:
    def optional(syntax: tree.Syntax | None) -> Expr | None:
        return None if syntax is None else resolve(syntax)

    if isinstance(trigger, tree.Schedule):
        start, period, end = map(optional, trigger)
        event = event._replace(start=start, period=period, end=end)
    else:
        test, delay = resolve(trigger.test), optional(trigger.delay)
        event = event._replace(condition=test, delay=delay, options=trigger.options)
    return event._replace(priority=optional(priority))


def _check_schedules(network: Network, entries: Sequence[tree.Event], scope: Scope) -> None:
    for entry in entries:
        if isinstance(entry.trigger, tree.Schedule):
            for bound in indices.loop(scope, entry.loop, {}):
                for part in filter(None, entry.trigger):
                    if cause := dependencies.first_moving(network, Resolver(scope, bound)(part)):
                        message = f"this time depends on '{cause}', which changes during a run"
                        scope.report.add(Code.WRONG_KIND, part.at, message, "write 'when t >= ...'")


def _diseases(scope: Scope, entries: Sequence[tree.Disease]) -> dict[str, Disease]:
    diseases: dict[str, Disease] = {}
    resolve = Resolver(scope, {})

    def states_of(members: Sequence[tree.Syntax]) -> tuple[str, ...]:
        states: list[str] = []
        for member in members:
            with scope:
                if not isinstance(member, tree.Name):
                    raise Fault(Code.WRONG_KIND, member.at, "only the name of a state fits here")
                scope.lookup(member.name, member.at, "state")
                states += map(str, resolve.spread(member) or [resolve(member)])
        return tuple(dict.fromkeys(states))

    for name, members, named_rows, entered in entries:
        with scope:
            if name in diseases:
                raise Fault(Code.DUPLICATE, members[0].at, f"there is already a disease '{name}'")
            states, into = states_of(members), states_of(entered) if entered else None
            for stranger in (state for state in into or () if state not in states):
                message = f"'{stranger}' is not among the states of '{name}'"
                raise Fault(Code.WRONG_KIND, members[0].at, message, "list it before the '|' too")
            rows = {row for part in named_rows or () for row in resolve.rows(part)}
            new = None if named_rows is None else tuple(sorted(rows))
            diseases[name] = Disease(states, new, into)
    return diseases


def _equations(scope: Scope, entries: Sequence[tree.Declaration]) -> tuple[Quantity, ...]:
    found: dict[str, Quantity] = {}
    for entry in entries:
        at = entry.target.at
        with scope:
            dimensions = scope.lookup(entry.target.name, at, "state").dimensions
            for item, value in targets.values(scope, entry, dimensions, {}):
                if item.name in found:
                    raise Fault(Code.DUPLICATE, at, f"'{item.name}' already has an equation")
                found[item.name] = Quantity(item.name, value, at=at)
    return tuple(found.values())


def _scenarios(scope: Scope, entries: Sequence[tree.Scenario]) -> dict[str, Scenario]:
    scenarios: dict[str, Scenario] = {}
    for at, name, description, assigned in entries:
        with scope:
            if name in scenarios:
                message = f"there is already a scenario '{name}'"
                raise Fault(Code.DUPLICATE, at, message, "join the two with a comma")
            scenarios[name] = Scenario(description, targets.assignments(scope, assigned, {}))
    return scenarios
