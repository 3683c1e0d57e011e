"""The other simulators, each set up for a workload in its fastest ordinary way.

Each function returns a runner: from a number of runs to their final states, by run and state.
The runner computes and keeps the whole output grid, as netc does.
"""

import numpy as np
import sympy as sp


def numeric_rates(model):
    values = {symbol: model.parameters[symbol.name] for symbol in model.symbolic.parameters}
    return [rate.subs(values) for rate in model.symbolic.rates]


def mass_action(model, rate, row):
    """(constant, reactants, products) if the rate is a constant times distinct states."""
    constant, rest = rate.as_independent(*model.symbolic.states, as_Add=False)
    factors = [factor for factor in sp.Mul.make_args(rest) if factor != 1]
    if not all(factor.is_Symbol for factor in factors):
        return None
    reactants = [factor.name for factor in factors]
    after = {name: reactants.count(name) + row.change.get(name, 0) for name in model.states}
    if min(after.values()) < 0:
        return None
    return float(constant), reactants, [name for name, n in after.items() for _ in range(int(n))]


def sides(row):
    return (
        [name for name, n in side for _ in range(int(n))] for side in (row.reactants, row.products)
    )


def rebop(work):
    import rebop

    model, system = work.model, rebop.Gillespie()
    for rate, row in zip(numeric_rates(model), model.transitions, strict=True):
        system.add_reaction(*(mass_action(model, rate, row) or (str(rate), *sides(row))))
    # Its Python wrapper builds a Dataset for each run, which costs more than a short run does.
    core = system.gillespie
    core.set_init({name: int(value) for name, value in model.initial.items()})

    def run(runs):
        steps = work.points - 1
        options = {"params": {}, "sparse": None, "var_names": None}
        paths = [core.run(work.until, steps, seed=seed, **options)[1] for seed in range(runs)]
        return np.array([[path[name][-1] for name in model.states] for path in paths], float)

    return run


def sbml(model):
    import libsbml

    document = libsbml.SBMLDocument(3, 2)
    system = document.createModel()
    cell = system.createCompartment()
    cell.setId("cell"), cell.setSize(1), cell.setConstant(True)
    for name, value in model.initial.items():
        species = system.createSpecies()
        species.setId(name), species.setCompartment("cell"), species.setInitialAmount(value)
        species.setHasOnlySubstanceUnits(True), species.setBoundaryCondition(False)
        species.setConstant(False)
    for index, (rate, row) in enumerate(zip(numeric_rates(model), model.transitions, strict=True)):
        reaction = system.createReaction()
        reaction.setId(f"row{index}"), reaction.setReversible(False)
        for create, side in (
            (reaction.createReactant, row.reactants),
            (reaction.createProduct, row.products),
        ):
            for name, amount in side:
                part = create()
                part.setSpecies(name), part.setStoichiometry(amount), part.setConstant(True)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(str(rate)))
    return libsbml.writeSBMLToString(document)


def roadrunner(work):
    import roadrunner

    system = roadrunner.RoadRunner(sbml(work.model))
    system.setIntegrator("gillespie")
    system.integrator.variable_step_size = False
    system.integrator.seed = 1
    system.timeCourseSelections = list(work.model.states)

    def one():
        system.reset()
        return np.array(system.simulate(0, work.until, work.points))

    return lambda runs: np.array([one() for _ in range(runs)])[:, -1]
