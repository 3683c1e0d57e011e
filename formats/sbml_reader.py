"""Reads SBML Levels 1 to 3. What netc cannot represent is refused by name.

A species' id is its amount, and `<id>_concentration` is its concentration. A rate rule, and any
rate that is no propensity, becomes a `signed` row, which only the ODE runs.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import libsbml
import numpy as np

from netc._errors import AccuracyWarning
from netc.compiler.checking import dependencies, values
from netc.compiler.expression import TIME, Call, Expr, product, total, walk
from netc.compiler.network import Event, Network, Quantity, Transition
from netc.compiler.numeric import Numeric
from netc.compiler.terms import expand, sum_of
from netc.formats.mathml import Reader, Unsupported, quotient
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Report

_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")


def read_sbml(report: Report) -> Network:
    text = report.text.lstrip()
    if text.startswith("<?xml"):  # The text is decoded already, whatever it declares.
        text = text[text.find("?>") + 2 :]
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            report.add(
                Code.INVALID_IMPORT,
                report.offset(error.getLine()),
                error.getShortMessage() or error.getMessage(),
            )
    if document.getModel() is None and not report.errors:
        report.add(Code.INVALID_IMPORT, 0, "this XML file holds no SBML model")
    report.raise_errors()
    return _Importer(document, report).network()


class _Importer:
    def __init__(self, document: Any, report: Report) -> None:
        self.document, self.model, self.report = document, document.getModel(), report
        model, self.math = self.model, Reader(document.getModel())
        reactions = list(model.getListOfReactions())
        parts = (
            part for r in reactions for part in (*r.getListOfReactants(), *r.getListOfProducts())
        )
        self.species = {species.getId(): species for species in model.getListOfSpecies()}
        self.others = {
            e.getId(): e
            for e in (*model.getListOfCompartments(), *model.getListOfParameters(), *parts)
            if e.isSetId()
        }
        ids = [*self.species, *self.others, *(reaction.getId() for reaction in reactions)]
        self.taken = {*ids, TIME, "time", "run"}
        self.names = {id_: self.fresh(id_) if id_ in (TIME, "time", "run") else id_ for id_ in ids}
        if len(set(ids)) < len(ids):
            report.add(
                Code.INVALID_IMPORT,
                0,
                f"the id '{next(i for i in ids if ids.count(i) > 1)}' is used twice",
            )
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self.assigned = {rule.getVariable(): rule for rule in rules if rule.isAssignment()}
        self.rated = {rule.getVariable(): rule for rule in rules if rule.isRate()}
        self.started = {
            a.getSymbol(): a for a in model.getListOfInitialAssignments() if a.isSetMath()
        }
        self.reset = {
            a.getVariable()
            for event in model.getListOfEvents()
            for a in event.getListOfEventAssignments()
        }
        self.concentrations = {
            id_: self.fresh(f"{id_}_concentration")
            for id_, s in self.species.items()
            if self.has_volume(s)
        }
        # What a species' id means in a formula, where that is not its amount under its own name.
        self.meanings = {
            id_: self.concentrations[id_] for id_ in self.species if self.means_concentration(id_)
        }
        self.meanings |= {
            id_: self.fresh(f"{id_}_amount")
            for id_ in self.assigned
            if id_ in self.species and id_ not in self.meanings
        }
        self.states: list[Quantity] = []
        self.parameters: list[Quantity] = []
        self.definitions: list[Quantity] = []
        self.observables: list[Quantity] = []
        self.rows: list[Transition] = []

    def fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def has_volume(self, species: Any) -> bool:
        compartment = self.model.getCompartment(species.getCompartment())
        return compartment is not None and compartment.getSpatialDimensionsAsDouble() != 0

    def means_concentration(self, id_: str) -> bool:
        return id_ in self.concentrations and not self.species[id_].getHasOnlySubstanceUnits()

    def varies(self, id_: str) -> bool:
        return id_ in self.assigned or id_ in self.rated or id_ in self.reset

    def holds_concentration(self, id_: str) -> bool:
        """Whether the state is the concentration: a rule gives its rate, in a changing volume."""
        return (
            id_ in self.rated
            and self.means_concentration(id_)
            and self.varies(self.species[id_].getCompartment())
        )

    def volume(self, id_: str) -> Expr:
        return self.meaning(self.species[id_].getCompartment())

    def meaning(self, id_: str) -> Expr:
        if id_ not in self.names:
            raise Unsupported(f"the undeclared id '{id_}'")
        return self.meanings.get(id_, self.names[id_])

    def formula(self, owner: Any) -> Expr:
        return self.math(owner.getMath(), self.meaning)

    @contextmanager
    def reading(self, element: Any) -> Iterator[int]:
        at = self.report.offset(element.getLine())
        try:
            yield at
        except Unsupported as what:
            self.report.add(
                Code.UNSUPPORTED, at, f"{what} is not supported", order=self.report.errors
            )

    def quantity(self, element: Any, name: str, value: Expr) -> Quantity:
        return Quantity(
            name, value, element.getName() or "", at=self.report.offset(element.getLine())
        )

    def network(self) -> Network:
        self.refuse_the_rest()
        for add, elements in (
            (self.add_species, self.species.values()),
            (self.add_other, self.others.values()),
            (self.add_reaction, self.model.getListOfReactions()),
            (self.add_rate_rule, self.rated.values()),
        ):
            for element in elements:
                with self.reading(element):
                    add(element)
        events = []
        for element in self.model.getListOfEvents():
            with self.reading(element):
                events += self.events(element)
        self.report.raise_errors()
        network = Network(
            self.model.getId() or PurePath(self.report.file).stem.strip("<>"),
            self.model.getName() or "",
            tuple(self.states),
            tuple(self.parameters),
            tuple(self.definitions),
            tuple(self.rows),
            events=tuple(events),
            observables=tuple(self.observables),
            aliases={id_: name for id_, name in self.names.items() if id_ != name},
        )
        network = self.settle_parameters(network)
        formulas = [q.value for q in network.quantities.values()]
        for name in network.needed_by([*formulas, *(row.rate for row in network.transitions)]):
            if name != TIME and name not in network.quantities:
                self.report.add(
                    Code.INVALID_IMPORT,
                    0,
                    f"'{name.strip('<>')}' is used but has no value",
                    order=self.report.errors,
                )
        dependencies.check(network, self.report)
        self.report.raise_errors()
        network = _without_infinite_parameters(network)
        values.check(network, self.report)
        self.report.raise_errors()
        return network

    def refuse_the_rest(self) -> None:
        document, model = self.document, self.model
        found = [
            (rule, "an algebraic rule")
            for rule in model.getListOfRules()
            if rule.isAlgebraic() and rule.isSetMath()
        ]
        found += [(c, "a constraint") for c in model.getListOfConstraints() if c.isSetMath()]
        found += [
            (r, "a fast reaction")
            for r in model.getListOfReactions()
            if r.isSetFast() and r.getFast()
        ]
        packages = [document.getPlugin(i).getPackageName() for i in range(document.getNumPlugins())]
        packages += [
            document.getUnknownPackagePrefix(i) for i in range(document.getNumUnknownPackages())
        ]
        found += [
            (document, f"the package '{name}'")
            for name in packages
            if name not in _HARMLESS_PACKAGES
        ]
        owners = (*self.assigned.items(), *self.rated.items(), *self.started.items())
        found += [
            (owner, f"an assignment to the undeclared id '{id_}'")
            for id_, owner in owners
            if id_ not in self.species and id_ not in self.others
        ]
        for element, what in found:
            with self.reading(element):
                raise Unsupported(what)

    def add_species(self, species: Any) -> None:
        id_ = species.getId()
        name, concentration, is_dilute = (
            self.names[id_],
            self.concentrations.get(id_),
            self.means_concentration(id_),
        )

        def amount(value: Expr, dilute: bool = is_dilute) -> Expr:
            return product([value, self.volume(id_)]) if dilute else value

        own = str(self.meaning(id_))
        if id_ in self.assigned:
            self.definitions.append(self.quantity(species, own, self.formula(self.assigned[id_])))
        else:
            if id_ in self.started:
                start = amount(self.formula(self.started[id_]))
            elif species.isSetInitialAmount() or species.isSetInitialConcentration():
                is_amount = species.isSetInitialAmount()
                start = amount(
                    species.getInitialAmount() if is_amount else species.getInitialConcentration(),
                    not is_amount,
                )
            else:
                raise Unsupported(f"the species '{id_}', which has no initial value,")
            if self.holds_concentration(id_):
                self.states.append(self.quantity(species, own, quotient(start, self.volume(id_))))
            else:
                self.states.append(self.quantity(species, name, start))
                own = name
        if own != name:
            self.observables.append(self.quantity(species, name, amount(own)))
        if concentration and concentration != own:
            self.definitions.append(Quantity(concentration, quotient(own, self.volume(id_))))

    def add_other(self, element: Any) -> None:
        """A compartment, a parameter or a named stoichiometry."""
        id_, kind = element.getId(), element.getElementName()
        if id_ in self.assigned or (
            kind == "speciesReference" and element.isSetStoichiometryMath()
        ):
            owner = self.assigned.get(id_) or element.getStoichiometryMath()
            self.definitions.append(self.quantity(element, self.names[id_], self.formula(owner)))
            return
        if id_ in self.started:
            value = self.formula(self.started[id_])
        elif kind == "compartment":
            value = element.getSize() if element.isSetSize() else 1.0
            if not element.isSetSize() and any(
                self.means_concentration(s) and self.species[s].getCompartment() == id_
                for s in self.species
            ):
                warnings.warn(
                    f"the compartment '{id_}' has no size, so it is taken to be 1",
                    AccuracyWarning,
                    stacklevel=2,
                )
        elif kind == "parameter" and not element.isSetValue():
            if self.varies(id_):
                raise Unsupported(f"the parameter '{id_}', which has no initial value,")
            return
        else:
            value = element.getValue() if kind == "parameter" else element.getStoichiometry()
        if isinstance(value, float) and not math.isfinite(value):
            value = quotient(0.0 if math.isnan(value) else math.copysign(1, value), 0.0)
        (self.states if id_ in self.rated else self.parameters).append(
            self.quantity(element, self.names[id_], value)
        )

    def settle_parameters(self, network: Network) -> Network:
        """An initial assignment holds only at the start, so one that uses a variable is a state."""
        moving = {
            TIME,
            *network.state_index,
            *(self.names[id_] for id_ in self.reset if id_ in self.names),
        }
        frozen = {
            p.name
            for p in network.parameters
            if not moving.isdisjoint(network.needed_by([p.value]))
        }
        return replace(
            network,
            states=(*network.states, *(p for p in network.parameters if p.name in frozen)),
            parameters=tuple(p for p in network.parameters if p.name not in frozen),
        )

    def add_rate_rule(self, rule: Any) -> None:
        id_, rate = rule.getVariable(), self.formula(rule)
        if id_ in self.names:
            name = (
                self.concentrations[id_]
                if id_ in self.species and self.holds_concentration(id_)
                else self.names[id_]
            )
            rate = (
                product([rate, self.volume(id_)])
                if self.means_concentration(id_) and name == self.names[id_]
                else rate
            )
            self.rows.append(
                Transition(
                    "",
                    (),
                    ((name, 1.0),),
                    Call("signed", (rate,)),
                    "Rate rule",
                    self.report.offset(rule.getLine()),
                )
            )

    def add_reaction(self, reaction: Any) -> None:
        law, name = reaction.getKineticLaw(), self.names[reaction.getId()]
        at = self.report.offset(reaction.getLine())
        if law is None or not law.isSetMath():
            raise Unsupported(f"the reaction '{reaction.getId()}', which has no kinetic law,")
        local: dict[str, Expr] = {}
        for parameter in (
            law.getListOfLocalParameters() if reaction.getLevel() > 2 else law.getListOfParameters()
        ):
            local[parameter.getId()] = own = self.fresh(f"{name}_{parameter.getId()}")
            if parameter.isSetValue():
                self.parameters.append(self.quantity(parameter, own, parameter.getValue()))
        rate = self.math(law.getMath(), lambda id_: local.get(id_) or self.meaning(id_))
        self.definitions.append(self.quantity(reaction, name, rate))
        sides = [
            list(self.terms(parts))
            for parts in (reaction.getListOfReactants(), reaction.getListOfProducts())
        ]
        about = reaction.getName() or ""
        if all(isinstance(amount, float) and amount >= 0 for side in sides for _, amount in side):
            reactants, products = (_merged(side) for side in sides)
            forward, backward = self.directions(rate) if reaction.getReversible() else (rate, None)
            self.rows.append(Transition(name, reactants, products, forward, about, at))
            if backward is not None:
                self.rows.append(
                    Transition(
                        self.fresh(f"{name}_reverse"), products, reactants, backward, about, at
                    )
                )
            return
        for index, side in enumerate(sides):  # An amount that is a formula goes into the rate.
            for state, amount in side:
                one, flow = ((state, 1.0),), Call("signed", (product([amount, name]),))
                left, right = ((), one) if index else (one, ())
                self.rows.append(Transition("", left, right, flow, about or name, at))

    def terms(self, parts: Any) -> Iterator[tuple[str, Expr]]:
        for part in parts:
            species = self.species.get(part.getSpecies())
            if species is None:
                raise Unsupported(f"the undeclared species '{part.getSpecies()}'")
            if species.getBoundaryCondition() or species.getConstant():
                continue
            if species.getId() in self.assigned or species.getId() in self.rated:
                raise Unsupported(
                    f"the species '{species.getId()}', which both a rule and a reaction change,"
                )
            amount: Expr = part.getStoichiometry() / part.getDenominator()
            if part.isSetStoichiometryMath():
                amount = self.formula(part.getStoichiometryMath())
            elif part.isSetId() and (self.varies(part.getId()) or part.getId() in self.started):
                amount = self.names[part.getId()]
            elif part.isSetId():  # The row holds its number, so it is not to be overridden.
                self.definitions += [
                    p for p in self.parameters if p.name == self.names[part.getId()]
                ]
                self.parameters = [p for p in self.parameters if p.name != self.names[part.getId()]]
            if amount != amount:
                raise Unsupported(f"a stoichiometry of '{species.getId()}' that has no value")
            factor = species.getConversionFactor() or self.model.getConversionFactor()
            yield (
                self.names[species.getId()],
                product([amount, self.meaning(factor)]) if factor else amount,
            )

    def directions(self, rate: Expr) -> tuple[Expr, Expr | None]:
        """A reversible law as two propensities where its form shows them, and else as it is."""
        formulas = {d.name: d.value for d in self.definitions}

        def has_minus(expression: Expr, depth: int = 0) -> bool:
            return depth > 20 or any(
                (
                    part.operator in ("neg", "log", "log10", "sin", "cos", "tan")
                    if isinstance(part, Call)
                    else part in formulas and has_minus(formulas[part], depth + 1)
                    if isinstance(part, str)
                    else part < 0
                )
                for part in walk(expression)
            )

        if not has_minus(rate):
            return rate, None
        terms = expand(rate, lambda part: not has_minus(part))
        forward, backward = (
            [t(abs(t.coefficient)) for t in terms if sign * t.coefficient > 0] for sign in (1, -1)
        )
        if forward and backward and not has_minus(total([sum_of(forward), sum_of(backward)])):
            return sum_of(forward), sum_of(backward)
        return Call("signed", (rate,)), None

    def events(self, event: Any) -> list[Event]:
        trigger = event.getTrigger()
        given = {
            a.getVariable(): self.formula(a)
            for a in event.getListOfEventAssignments()
            if a.isSetMath()
        }
        if trigger is None or not trigger.isSetMath() or not given:
            return []
        priorities = [
            e.getPriority().getMath() if e.isSetPriority() else None
            for e in self.model.getListOfEvents()
        ]
        if len(priorities) > 1 and any(priorities) and not _is_in_file_order(priorities):
            raise Unsupported("an event's priority, other than one that follows the file's order,")
        delay = (
            self.formula(event.getDelay())
            if event.isSetDelay() and event.getDelay().isSetMath()
            else None
        )
        assignments = {}
        for id_, value in given.items():
            if id_ in self.assigned or id_ not in (*self.species, *self.others):
                raise Unsupported(f"an event that sets '{id_}'")
            is_diluted = self.means_concentration(id_) and not self.holds_concentration(id_)
            if (
                is_diluted
                and self.varies(self.species[id_].getCompartment())
                and (delay is not None or len(priorities) > 1)
                and event.getUseValuesFromTriggerTime()
                and (delay is not None or self.species[id_].getCompartment() in self.reset)
            ):
                raise Unsupported(
                    "an event that sets a concentration from earlier values while its "
                    "compartment changes"
                )
            name = (
                self.concentrations[id_]
                if id_ in self.species and self.holds_concentration(id_)
                else self.names[id_]
            )
            assignments[name] = product([value, self.volume(id_)]) if is_diluted else value
        for id_ in filter(
            self.holds_concentration, self.species
        ):  # The amount stays when the volume jumps.
            compartment, name = self.species[id_].getCompartment(), self.concentrations[id_]
            if compartment in given:
                assignments[name] = quotient(
                    product([assignments.get(name, name), self.volume(id_)]), given[compartment]
                )
        options = {
            "at_start": not trigger.getInitialValue(),
            "cancel": not trigger.getPersistent(),
            "snapshot": event.getUseValuesFromTriggerTime(),
        }
        chosen = frozenset(name for name, is_on in options.items() if is_on)
        return [
            Event(
                tuple(assignments.items()),
                event.getLine(),
                condition=self.formula(trigger),
                delay=delay,
                options=chosen,
            )
        ]


def _merged(side: list[tuple[str, Any]]) -> tuple[tuple[str, float], ...]:
    amounts: dict[str, float] = {}
    for state, amount in side:
        amounts[state] = amounts.get(state, 0.0) + amount
    return tuple((state, amount) for state, amount in amounts.items() if amount)


def _is_in_file_order(priorities: list[Any]) -> bool:
    numbers = [
        node.getValue() if node is not None and node.isNumber() else np.nan for node in priorities
    ]
    return bool((np.diff(numbers) < 0).all())


def _without_infinite_parameters(network: Network) -> Network:
    """SBML allows infinite and undefined constants. They become definitions."""
    numeric = Numeric(network)
    pairs = zip(network.parameters, numeric.resolve(numeric.declared), strict=False)
    assigned = {name for event in network.events for name, _ in event.assignments}
    odd = {p.name for p, value in pairs if not np.isfinite(value)} - assigned
    return replace(
        network,
        parameters=tuple(p for p in network.parameters if p.name not in odd),
        definitions=(*network.definitions, *(p for p in network.parameters if p.name in odd)),
    )
