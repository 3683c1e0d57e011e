"""What each id of an SBML model stands for, and the name that it gets."""

from collections.abc import Mapping
from typing import Any

from netc.compiler.model.expression import TIME, Expr
from netc.formats.sbml.mathml import Reader, Unsupported
from netc.formats.sbml.rates import Rates
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Report


class Ids:
    def __init__(self, model: Any, report: Report) -> None:
        self.model, self.math = model, Reader(model)
        self.rates = Rates(self.fresh)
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

    def is_variable(self, id_: str) -> bool:
        """Whether an id is of a kind that rules and events can set."""
        return id_ in self.species or id_ in self.others

    def varies(self, id_: str) -> bool:
        return id_ in self.assigned or id_ in self.rated or id_ in self.reset

    def holds_concentration(self, id_: str) -> bool:
        """Whether the state is the concentration: a rule gives its rate, in a changing volume."""
        return (
            id_ in self.rated
            and self.means_concentration(id_)
            and self.varies(self.species[id_].getCompartment())
        )

    def state(self, id_: str) -> str:
        """The name that a rate rule or an event for this id changes."""
        return self.concentrations[id_] if self.holds_concentration(id_) else self.names[id_]

    def volume(self, id_: str) -> Expr:
        return self.meaning(self.species[id_].getCompartment())

    def meaning(self, id_: str) -> Expr:
        if id_ not in self.names:
            raise Unsupported(f"the undeclared id '{id_}'")
        return self.meanings.get(id_, self.names[id_])

    def formula(self, owner: Any, local: Mapping[str, str] | None = None) -> Expr:
        """`local` has the names of a law's own parameters."""

        def meaning(id_: str) -> Expr:
            if local and id_ in local:
                return local[id_]
            return self.meaning(id_)

        return self.rates.named(self.math(owner.getMath(), meaning))
