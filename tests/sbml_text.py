"""Pieces of SBML, as text, so that tests can also get them wrong."""

import pytest

libsbml = pytest.importorskip("libsbml")

CORE = "http://www.sbml.org/sbml/level3/version2/core"


def package(name, required="true"):
    space = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return f'xmlns:{name}="{space}" {name}:required="{required}"'


def sbml(content, attributes="", after=""):
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="{CORE}" level="3" version="2" {attributes}>\n'
        f'<model id="main">\n{content}\n</model>{after}</sbml>'
    )


def math(formula):
    return " ".join(libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("\n")[1:])


def listed(kind, *items):
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>\n"


def parameters(**values):
    items = (f'<parameter id="{n}" value="{x}" constant="false"/>' for n, x in values.items())
    return listed("Parameters", *items)


def rule(kind, variable, formula):
    return f'<{kind}Rule variable="{variable}">{math(formula)}</{kind}Rule>'


def event(trigger, priority=None, persistent="true", **assignments):
    items = (
        f'<eventAssignment variable="{name}">{math(formula)}</eventAssignment>'
        for name, formula in assignments.items()
    )
    return (
        '<event useValuesFromTriggerTime="false">'
        f'<trigger initialValue="true" persistent="{persistent}">{math(trigger)}</trigger>'
        + (f"<priority>{math(priority)}</priority>" if priority else "")
        + f"{listed('EventAssignments', *items)}</event>"
    )


def conversion(law="k * A * V", **values):
    """A <-> B, from concentrations of 50 and 0 in a volume V of 2."""
    species = (
        f'<species id="{name}" compartment="V" initialConcentration="{start}" constant="false" '
        'hasOnlySubstanceUnits="false" boundaryCondition="false"/>'
        for name, start in (("A", 50), ("B", 0))
    )
    part = '<speciesReference species="{}" stoichiometry="1" constant="true"/>'
    reaction = (
        f'<reaction id="J" reversible="true">{listed("Reactants", part.format("A"))}'
        f"{listed('Products', part.format('B'))}<kineticLaw>{math(law)}</kineticLaw></reaction>"
    )
    volume = '<compartment id="V" size="2" spatialDimensions="3" constant="false"/>'
    return (
        listed("Compartments", volume)
        + listed("Species", *species)
        + parameters(**{"k": 3} | values)
        + listed("Reactions", reaction)
    )
