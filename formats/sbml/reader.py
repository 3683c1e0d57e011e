"""Reads SBML Levels 1 to 3. What netc cannot represent is refused by name.

A species' id is its amount, and `<id>_concentration` is its concentration. A rate rule, and any
rate that is no propensity, becomes a `signed` row, which only the ODE runs.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from netc._errors import AccuracyWarning
from netc.compiler.checking import dependencies, values
from netc.compiler.graph.numeric import Numeric
from netc.compiler.model.expression import TIME, Call, Expr, product
from netc.compiler.model.network import Network, Quantity, Transition
from netc.formats.sbml import directions
from netc.formats.sbml.composition import flatten
from netc.formats.sbml.document import parse
from netc.formats.sbml.events import read_event, without_needless_priorities
from netc.formats.sbml.ids import Ids
from netc.formats.sbml.mathml import Unsupported, quotient
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Report


def read_sbml(report: Report, read_file: Callable[[str], str]) -> Network:
    """`read_file` gives the text of an external model, by its path from this one's folder."""
    document = parse(report)
    flatten(document, report, read_file)
    return _Importer(document.getModel(), report).network()


class _Importer:
    def __init__(self, model: Any, report: Report) -> None:
        self.model, self.report = model, report
        self.ids = Ids(self.model, report)
        self.states: list[Quantity] = []
        self.parameters: list[Quantity] = []
        self.definitions: list[Quantity] = []
        self.observables: list[Quantity] = []
        self.rows: list[Transition] = []
        self.reversible: set[str] = set()
        self.unset: list[Any] = []  # What changes or is reported, but has no value to start from.

    @contextmanager
    def reading(self, element: Any) -> Iterator[None]:
        try:
            yield
        except Unsupported as what:
            at = self.report.offset(element.getLine())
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
            (self.add_species, self.ids.species.values()),
            (self.add_other, self.ids.others.values()),
            (self.add_reaction, self.model.getListOfReactions()),
            (self.add_rate_rule, self.ids.rated.values()),
        ):
            for element in elements:
                with self.reading(element):
                    add(element)
        events = []
        for element in self.model.getListOfEvents():
            with self.reading(element):
                events.append(read_event(self.ids, element))
        self.judge_unset()
        self.report.raise_errors()
        network = Network(
            self.model.getId() or PurePath(self.report.file).stem.strip("<>"),
            self.model.getName() or "",
            tuple(self.states),
            tuple(self.parameters),
            tuple(self.definitions),
            tuple(self.rows),
            events=without_needless_priorities(list(filter(None, events))),
            observables=tuple(self.observables),
            aliases={id_: name for id_, name in self.ids.names.items() if id_ != name},
        )
        with self.reading(self.model):
            rates = tuple(self.ids.rates.definitions(network))
            network = replace(network, definitions=(*network.definitions, *rates))
        self.report.raise_errors()
        network = self.settle_parameters(network)
        formulas = [q.value for q in network.quantities.values()]
        formulas += [part for event in network.events for part in event.expressions()]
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
        return directions.split(network, self.reversible, self.ids) if self.reversible else network

    def judge_unset(self) -> None:
        """A species starts empty, as in other simulators. A parameter does if nothing reads it."""
        changed = {state for row in self.rows for state in row.change}
        for element in self.unset:
            id_, kind = element.getId(), element.getElementName()
            if kind == "parameter" and id_ in self.ids.read:
                with self.reading(element):
                    raise Unsupported(f"the parameter '{id_}', which has no initial value,")
            elif id_ in self.ids.read or self.ids.varies(id_) or self.ids.names[id_] in changed:
                message = f"the {kind} '{id_}' has no initial value, so it is taken to be 0"
                warnings.warn(message, AccuracyWarning, stacklevel=2)

    def refuse_the_rest(self) -> None:
        model = self.model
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
        owners = (*self.ids.assigned.items(), *self.ids.rated.items(), *self.ids.started.items())
        found += [
            (owner, f"an assignment to the undeclared id '{id_}'")
            for id_, owner in owners
            if not self.ids.is_variable(id_)
        ]
        for element, what in found:
            with self.reading(element):
                raise Unsupported(what)

    def add_species(self, species: Any) -> None:
        id_ = species.getId()
        name, concentration, is_dilute = (
            self.ids.names[id_],
            self.ids.concentrations.get(id_),
            self.ids.means_concentration(id_),
        )

        def amount(value: Expr, dilute: bool = is_dilute) -> Expr:
            return product([value, self.ids.volume(id_)]) if dilute else value

        own = str(self.ids.meaning(id_))
        if id_ in self.ids.assigned:
            self.definitions.append(
                self.quantity(species, own, self.ids.formula(self.ids.assigned[id_]))
            )
        else:
            if id_ in self.ids.started:
                start = amount(self.ids.formula(self.ids.started[id_]))
            elif species.isSetInitialAmount() or species.isSetInitialConcentration():
                is_amount = species.isSetInitialAmount()
                start = amount(
                    species.getInitialAmount() if is_amount else species.getInitialConcentration(),
                    not is_amount,
                )
            else:
                start = 0.0
                self.unset.append(species)
            if self.ids.holds_concentration(id_):
                self.states.append(
                    self.quantity(species, own, quotient(start, self.ids.volume(id_)))
                )
            else:
                self.states.append(self.quantity(species, name, start))
                own = name
        if own != name:
            self.observables.append(self.quantity(species, name, amount(own)))
        if concentration and concentration != own:
            self.definitions.append(Quantity(concentration, quotient(own, self.ids.volume(id_))))

    def add_other(self, element: Any) -> None:
        """A compartment, a parameter or a named stoichiometry."""
        id_, kind = element.getId(), element.getElementName()
        if id_ in self.ids.assigned or (
            kind == "speciesReference" and element.isSetStoichiometryMath()
        ):
            owner = self.ids.assigned.get(id_) or element.getStoichiometryMath()
            self.definitions.append(
                self.quantity(element, self.ids.names[id_], self.ids.formula(owner))
            )
            return
        if id_ in self.ids.started:
            value = self.ids.formula(self.ids.started[id_])
        elif kind == "compartment":
            value = element.getSize() if element.isSetSize() else 1.0
            if not element.isSetSize() and any(
                self.ids.means_concentration(s) and self.ids.species[s].getCompartment() == id_
                for s in self.ids.species
            ):
                warnings.warn(
                    f"the compartment '{id_}' has no size, so it is taken to be 1",
                    AccuracyWarning,
                    stacklevel=2,
                )
        elif kind == "parameter" and not element.isSetValue():
            if not self.ids.varies(id_):
                return
            value = 0.0
            self.unset.append(element)
        else:
            value = element.getValue() if kind == "parameter" else element.getStoichiometry()
        if isinstance(value, float) and not math.isfinite(value):
            value = quotient(0.0 if math.isnan(value) else math.copysign(1, value), 0.0)
        (self.states if id_ in self.ids.rated else self.parameters).append(
            self.quantity(element, self.ids.names[id_], value)
        )

    def settle_parameters(self, network: Network) -> Network:
        """An initial assignment holds only at the start, so one that uses a variable is a state."""
        moving = {
            TIME,
            *network.state_index,
            *(self.ids.names[id_] for id_ in self.ids.reset if id_ in self.ids.names),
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
        id_, rate = rule.getVariable(), self.ids.formula(rule)
        if id_ in self.ids.names:
            name = self.ids.state(id_)
            rate = (
                product([rate, self.ids.volume(id_)])
                if self.ids.means_concentration(id_) and name == self.ids.names[id_]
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
        law, name = reaction.getKineticLaw(), self.ids.names[reaction.getId()]
        at = self.report.offset(reaction.getLine())
        if law is None or not law.isSetMath():
            raise Unsupported(f"the reaction '{reaction.getId()}', which has no kinetic law,")
        local: dict[str, str] = {}
        for parameter in (
            law.getListOfLocalParameters() if reaction.getLevel() > 2 else law.getListOfParameters()
        ):
            local[parameter.getId()] = own = self.ids.fresh(f"{name}_{parameter.getId()}")
            if parameter.isSetValue():
                self.parameters.append(self.quantity(parameter, own, parameter.getValue()))
        rate = self.ids.formula(law, local)
        self.definitions.append(self.quantity(reaction, name, rate))
        sides = [
            list(self.terms(parts))
            for parts in (reaction.getListOfReactants(), reaction.getListOfProducts())
        ]
        about = reaction.getName() or ""
        if all(isinstance(amount, float) and amount >= 0 for side in sides for _, amount in side):
            reactants, products = (_merged(side) for side in sides)
            self.rows.append(Transition(name, reactants, products, rate, about, at))
            if reaction.getReversible() or not reaction.isSetReversible():
                self.reversible.add(name)
            return
        for index, side in enumerate(sides):  # An amount that is a formula goes into the rate.
            for state, amount in side:
                one, flow = ((state, 1.0),), Call("signed", (product([amount, name]),))
                left, right = ((), one) if index else (one, ())
                self.rows.append(Transition("", left, right, flow, about or name, at))

    def terms(self, parts: Any) -> Iterator[tuple[str, Expr]]:
        for part in parts:
            species = self.ids.species.get(part.getSpecies())
            if species is None:
                raise Unsupported(f"the undeclared species '{part.getSpecies()}'")
            if species.getBoundaryCondition() or species.getConstant():
                continue
            if species.getId() in self.ids.assigned or species.getId() in self.ids.rated:
                raise Unsupported(
                    f"the species '{species.getId()}', which both a rule and a reaction change,"
                )
            amount: Expr = part.getStoichiometry() / part.getDenominator()
            if part.isSetStoichiometryMath():
                amount = self.ids.formula(part.getStoichiometryMath())
            elif part.isSetId() and (
                self.ids.varies(part.getId()) or part.getId() in self.ids.started
            ):
                amount = self.ids.names[part.getId()]
            elif part.isSetId():  # The row holds its number, so it is not to be overridden.
                self.definitions += [
                    p for p in self.parameters if p.name == self.ids.names[part.getId()]
                ]
                self.parameters = [
                    p for p in self.parameters if p.name != self.ids.names[part.getId()]
                ]
            if amount != amount:
                raise Unsupported(f"a stoichiometry of '{species.getId()}' that has no value")
            factor = species.getConversionFactor() or self.model.getConversionFactor()
            yield (
                self.ids.names[species.getId()],
                product([amount, self.ids.meaning(factor)]) if factor else amount,
            )


def _merged(side: list[tuple[str, Any]]) -> tuple[tuple[str, float], ...]:
    amounts: dict[str, float] = {}
    for state, amount in side:
        amounts[state] = amounts.get(state, 0.0) + amount
    return tuple((state, amount) for state, amount in amounts.items() if amount)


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
