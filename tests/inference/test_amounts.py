"""A fit to a species of an SBML model says when its amount is not its concentration."""

import pandas as pd
import pytest

import netc

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
RATE = '<rateRule variable="{}">' + MATH + "</rateRule>"
TIME = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
RISES = RATE.format("A", "<ci>k</ci>")
IN_A_GROWING_CELL = RISES + RATE.format("cell", "<cn>0.1</cn>")
ASSIGNED = (
    '<assignmentRule variable="A">'
    + MATH.format(f"<apply><times/><ci>k</ci>{TIME}</apply>")
    + "</assignmentRule>"
    + RATE.format("other", "<cn>1</cn>")
)


def fitted(volume, rules=RISES, **options):
    """The concentration of A is k t, and the data has k = 2."""
    model = netc.loads(f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m">
<listOfCompartments><compartment id="cell" size="{volume}" constant="false"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" initialConcentration="0" constant="false"
 hasOnlySubstanceUnits="false" boundaryCondition="false"/></listOfSpecies>
<listOfParameters><parameter id="k" value="1" constant="true"/>
<parameter id="other" value="1" constant="false"/></listOfParameters>
<listOfRules>{rules}</listOfRules></model></sbml>""")
    data = pd.DataFrame({"time": [1, 2, 3, 4], "A": [2.01, 3.99, 6.01, 7.99]})
    fit = netc.fit(model, data, ["k"], starts=1, **options)
    return fit.params["k"], [note for note in fit.notes if "amount" in note]


@pytest.mark.parametrize(
    ("volume", "rules", "options"),
    [
        (2, RISES, {}),
        (2, RISES, {"observe": {"A": "2 * A"}}),
        (2, ASSIGNED, {}),
        (1, IN_A_GROWING_CELL, {}),
    ],
    ids=["plain", "formula", "assigned", "growing"],
)
def test_the_note_names_the_concentration(volume, rules, options):
    _, (note,) = fitted(volume, rules, **options)
    assert "amount of 'A'" in note
    assert "write 'A_concentration'" in note


@pytest.mark.parametrize(("volume", "text"), [(2, "A_concentration"), (2, "A / cell"), (1, "A")])
def test_a_concentration_has_no_note(volume, text):
    assert fitted(volume, observe={"A": text}) == (pytest.approx(2, abs=0.01), [])
