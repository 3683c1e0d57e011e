"""A workload's table in the forms that the other simulators read."""

import math

import sympy as sp


def _mass_action(work):
    """(constant, reactants) of each row of a BioNetGen network, which SymPy would be slow on."""
    numeric = work.model._simulator.numeric
    point = numeric.resolve(numeric.declared)
    point[-1 - numeric.size : -1] = 1
    return zip(
        numeric.rates(point).tolist(), (r.reactants for r in work.model.transitions), strict=True
    )


def numeric_rates(work, names=None, kept=()):
    """The propensities with numbers for the parameters not `kept`, and the states renamed."""
    model = work.model
    states = {name: sp.Symbol((names or work.ids)[name]) for name in model.states}
    if work.is_bionetgen:
        return [
            constant * math.prod(states[s] - i for s, n in reactants for i in range(int(n)))
            for constant, reactants in _mass_action(work)
        ]
    numeric = model._simulator.numeric
    values = zip(model._network.parameter_index, numeric.resolve(numeric.declared), strict=False)
    given = {name: float(value) for name, value in values if name not in kept} | states
    given["t"] = sp.Symbol("time")
    return [
        rate.xreplace({s: sp.sympify(given.get(s.name, s)) for s in rate.free_symbols})
        for rate in model.symbolic.rates
    ]


def _written_out(work, side):
    return [work.ids[name] for name, n in side for _ in range(int(n))]


def reactions(work):
    """(rate, reactants, products), where the rate is a number wherever it is mass action."""
    model, ids = work.model, work.ids
    if work.is_bionetgen:
        for (constant, _), row in zip(_mass_action(work), model.transitions, strict=True):
            yield constant, _written_out(work, row.reactants), _written_out(work, row.products)
        return
    for rate, row in zip(numeric_rates(work), model.transitions, strict=True):
        constant, rest = rate.as_independent(*rate.free_symbols, as_Add=False)
        factors = [str(factor) for factor in sp.Mul.make_args(rest) if factor != 1]
        after = {name: factors.count(id_) + row.change.get(name, 0) for name, id_ in ids.items()}
        if set(factors) <= set(ids.values()) and min(after.values()) >= 0:
            yield float(constant), factors, _written_out(work, after.items())
        else:
            yield str(rate), _written_out(work, row.reactants), _written_out(work, row.products)


def sbml(work, kept=()):
    import libsbml

    model, document = work.model, libsbml.SBMLDocument(3, 2)
    system = document.createModel()
    cell = system.createCompartment()
    cell.setId("cell"), cell.setSize(1), cell.setConstant(True)
    for name in kept:
        parameter = system.createParameter()
        (
            parameter.setId(name),
            parameter.setValue(model.parameters[name]),
            parameter.setConstant(True),
        )
    for name, value in work.initial.items():
        species = system.createSpecies()
        (
            species.setId(work.ids[name]),
            species.setCompartment("cell"),
            species.setInitialAmount(value),
        )
        species.setHasOnlySubstanceUnits(True), species.setBoundaryCondition(False)
        species.setConstant(False)
    for index, (rate, row) in enumerate(
        zip(numeric_rates(work, kept=kept), model.transitions, strict=True)
    ):
        reaction = system.createReaction()
        reaction.setId(f"row{index}"), reaction.setReversible(False)
        for create, side in (
            (reaction.createReactant, row.reactants),
            (reaction.createProduct, row.products),
        ):
            for name, amount in side:
                part = create()
                (
                    part.setSpecies(work.ids[name]),
                    part.setStoichiometry(amount),
                    part.setConstant(True),
                )
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(str(rate)))
    return libsbml.writeSBMLToString(document)
