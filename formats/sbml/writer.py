"""Writes a network as SBML Level 3 Version 2, with every state as an amount in one compartment."""

from typing import Any

import libsbml

from netc.compiler.model.expression import TIME, Call, Expr, names, product, total, walk
from netc.compiler.model.laws import with_means
from netc.compiler.model.network import Event, Network, Quantity
from netc.compiler.model.printing import plain_names
from netc.compiler.model.series import Series
from netc.formats.sbml import mathml_writer


def _uses(network: Network, expression: Expr, operator: str) -> bool:
    formulas = [
        expression,
        *(
            network.quantities[n].value
            for n in network.needed_by([expression])
            if n != TIME and n not in network.state_index
        ),
    ]
    return any(
        isinstance(part, Call) and part.operator == operator
        for formula in formulas
        for part in walk(formula)
    )


def _piecewise(series: Series) -> Expr:
    times, values, slopes = (
        part.tolist() for part in (series.times, series.values, series.slopes.values)
    )
    cases: list[Expr] = []
    for start, end, value, slope in zip(times, times[1:], values, slopes, strict=False):
        line = total([value, product([slope, total([TIME, -start])])])
        cases += [Call("lt", (TIME, end)), line if series.kind == "linear" else value]
    return Call("if", (*cases, values[-1])) if cases else float(values[-1])


def _named(element: Any, id_: str, description: str = "") -> Any:
    element.setId(id_)
    if description:  # libsbml leaves what looks like an entity unescaped.
        element.setName(
            "".join(c if c.isprintable() else " " for c in description).replace("&", "&amp;")
        )
    return element


class _Exporter:
    def __init__(self, network: Network) -> None:
        self.network, self.lost = network, list[str]()
        self.document = libsbml.SBMLDocument(3, 2)
        self.model = _named(self.document.createModel(), "model", network.title)
        rows = [f"<row {index}>" for index in range(len(network.transitions))]
        self.counts = [f"<count {tally}>" for tally in network.tallies]
        wanted = {name: name for name in network.quantities}
        wanted |= {
            key: row.name or f"row{n}"
            for n, (key, row) in enumerate(zip(rows, network.transitions, strict=True), 1)
        }
        wanted |= {key: f"count{n}" for n, key in enumerate(self.counts, 1)} | {
            "<cell>": "cell",
            "<model>": network.name,
        }
        wanted |= {f"<next {n}>": f"next{n + 1}" for n in range(len(network.events))}
        self.ids: dict[str, str] = {}
        taken: set[str] = set()
        for key, name in wanted.items():
            plain = plain_names([name], (), ascii_only=True)[name]
            while plain in taken:
                plain += "_"
            taken.add(plain)
            self.ids[key] = plain
        self.model.setId(self.ids["<model>"])
        self.assigned = {name for event in network.events for name, _ in event.assignments}

    def math(self, owner: Any, expression: Expr, *, as_test: bool = False) -> Any:
        owner.setMath(mathml_writer.write(expression, self.ids, as_test=as_test))
        return owner

    def start(self, quantity: Quantity, set_value: Any) -> None:
        if isinstance(quantity.value, float):
            set_value(quantity.value)
        else:
            self.math(self.model.createInitialAssignment(), quantity.value).setSymbol(
                self.ids[quantity.name]
            )

    def add_species(self, state: Quantity) -> None:
        species = _named(self.model.createSpecies(), self.ids[state.name], state.description)
        species.setCompartment(self.ids["<cell>"])
        species.setHasOnlySubstanceUnits(True)
        species.setBoundaryCondition(False)
        species.setConstant(False)
        self.start(state, species.setInitialAmount)

    def add_value(self, quantity: Quantity, *, is_live: bool, is_assigned: bool = False) -> None:
        parameter = _named(
            self.model.createParameter(), self.ids[quantity.name], quantity.description
        )
        parameter.setConstant(not is_live and not is_assigned)
        if is_live:
            self.math(self.model.createAssignmentRule(), quantity.value).setVariable(
                self.ids[quantity.name]
            )
        else:
            self.start(quantity, parameter.setValue)

    def add_reactions(self) -> None:
        network = self.network
        for index, row in enumerate(network.transitions):
            reaction = _named(
                self.model.createReaction(), self.ids[f"<row {index}>"], row.description
            )
            reaction.setReversible(_uses(network, row.rate, "signed"))
            counted = [
                (key, 1.0)
                for key, tally in zip(self.counts, network.tallies, strict=True)
                if index in tally
            ]
            for create, side in (
                (reaction.createReactant, row.reactants),
                (reaction.createProduct, [*row.products, *counted]),
            ):
                for state, amount in side:
                    part = create()
                    part.setSpecies(self.ids[state])
                    part.setStoichiometry(amount)
                    part.setConstant(True)
            for name in names(row.rate):
                if name in network.state_index and name not in dict(row.reactants + row.products):
                    reaction.createModifier().setSpecies(self.ids[name])
            self.math(reaction.createKineticLaw(), row.rate)

    def priority(self, index: int) -> Expr:
        """SBML leaves open the order of events without one, so they get the lowest, in turn."""
        events = self.network.events
        if (own := events[index].priority) is not None:
            return own
        stated = tuple(event.priority for event in events if event.priority is not None)
        if not stated:
            return float(len(events) - index)
        # In multiples, since a very low priority would not change if 1 were taken from it.
        return product([index + 2.0, Call("min", (-1.0, *stated))])

    def add_event(self, index: int, event: Event) -> None:
        assignments, condition = list(event.assignments), event.condition
        if event.start is not None:
            due = event.start
            if event.period is not None:
                due = f"<next {index}>"
                self.add_value(Quantity(due, event.start), is_live=False, is_assigned=True)
                assignments.append((due, total([due, event.period])))
            limits = [] if event.end is None else [Call("le", (due, event.end))]
            condition = (
                Call("and", (Call("ge", (TIME, due)), *limits))
                if limits
                else Call("ge", (TIME, due))
            )
        assert condition is not None
        element = self.model.createEvent()
        element.setUseValuesFromTriggerTime("snapshot" in event.options)
        trigger = self.math(element.createTrigger(), condition, as_test=True)
        trigger.setInitialValue(event.start is None and "at_start" not in event.options)
        trigger.setPersistent("cancel" not in event.options)
        if event.priority is not None or len(self.network.events) > 1:
            self.math(element.createPriority(), self.priority(index))
        if event.delay is not None:
            self.math(element.createDelay(), event.delay)
        if event.draws:
            self.lost.append(f"the draws on line {event.line}, which are written as their means")
        for name, value in assignments:
            self.math(element.createEventAssignment(), with_means(value)).setVariable(
                self.ids[name]
            )

    def build(self) -> None:
        network = self.network
        cell = _named(self.model.createCompartment(), self.ids["<cell>"])
        cell.setSize(1)
        cell.setSpatialDimensions(3)
        cell.setConstant(True)
        for state in (*network.states, *(Quantity(key, 0.0, "firings") for key in self.counts)):
            self.add_species(state)
        for parameter in network.parameters:
            follows, is_assigned = (
                not self.assigned.isdisjoint(network.needed_by([parameter.value])),
                parameter.name in self.assigned,
            )
            self.add_value(parameter, is_live=follows and not is_assigned, is_assigned=is_assigned)
            if follows and is_assigned:
                self.lost.append(
                    f"that '{parameter.name}' follows its formula until an event sets it"
                )
        for series in network.series:
            self.add_value(
                network.quantities[series.name]._replace(value=_piecewise(series)), is_live=True
            )
        for quantity in (*network.formulas, *network.observables):
            if quantity in network.observables and _uses(network, quantity.value, "incidence"):
                self.lost.append(f"the incidence in '{quantity.name}'")
            else:
                self.add_value(quantity, is_live=True)
        self.add_reactions()
        for index, event in enumerate(network.events):
            if event.assignments:
                self.add_event(index, event)
            else:
                self.lost.append(f"the stop on line {event.line}")
        if any(_uses(network, row.rate, "falling") for row in network.transitions):
            self.lost.append(
                "mass_action's A (A - 1) in jump methods, which is written as the ODE's A^2"
            )
        sections = {
            "noise": network.noise,
            "measurements": network.measurements,
            "priors": network.priors,
            "diseases": network.diseases,
            "scenarios": network.scenarios,
            "defaults": network.defaults,
        }
        self.lost += [f"the {name} section" for name, content in sections.items() if content]


def write_sbml(network: Network) -> tuple[str, list[str]]:
    """The document, and what SBML could not hold."""
    exporter = _Exporter(network)
    exporter.build()
    return libsbml.writeSBMLToString(exporter.document), exporter.lost
