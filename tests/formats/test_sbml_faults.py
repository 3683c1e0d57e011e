"""Files as other tools write them: which faults block loading, and which do not."""

import pytest
from sbml_text import conversion, event, listed, math, package, parameters, sbml

import netc
from netc._model import _restore

PLAIN = sbml(conversion())
LAYOUT = '<layout:listOfLayouts><layout:layout layout:size="?"/></layout:listOfLayouts>'
OLD_LAYOUT = '<listOfLayouts xmlns="http://projects.eml.org/bcb/sbml/level2"><x/></listOfLayouts>'
LEVEL_2 = f"""\
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"
      {package("layout", "false")} {package("render", "false")}>
<model><annotation>{OLD_LAYOUT}</annotation>
<listOfCompartments><compartment id="V" size="2"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="V" initialAmount="100"/></listOfSpecies>
<listOfRules></listOfRules>
<listOfReactions><reaction id="J"><listOfReactants><speciesReference species="A"/></listOfReactants>
<kineticLaw>{math("6 * A")}</kineticLaw></reaction></listOfReactions></model></sbml>"""


def after(anchor, extra):
    assert anchor in PLAIN
    return PLAIN.replace(anchor, anchor + extra)


HARMLESS = {
    "layout in Level 2": LEVEL_2,
    "broken layout": sbml(conversion() + LAYOUT, package("layout", "true")),
    "broken notes": after("<listOfSpecies>", "<notes><p>a<br>&nbsp;</notes>"),
    "annotations": after("<kineticLaw>", "<annotation><a:b/><annotation/></annotation>" * 2),
    "labels": after("<species ", 'sboTerm="?" metaid="1 2" substanceUnits="µ" name="a & b" '),
    "units": sbml(listed("UnitDefinitions", '<unitDefinition id="1"/>') + conversion()),
    "a tool's attribute": after("<species ", 'xmlns:tool="urn:tool" tool:colour="red" '),
    "the model's id": PLAIN.replace('id="main"', 'id="my model"'),
    "fast in Version 2": after("<reaction ", 'fast="false" '),
    "no constant": PLAIN.replace(' constant="false"', ""),
    "an optional package": sbml(conversion() + "<new:a/>", package("new", "false")),
    "an empty list": sbml(conversion() + "<qual:listOfTransitions/>", package("qual")),
    **{
        f"unused {name}": sbml(conversion(), package(name))
        for name in ("comp", "fbc", "qual", "distrib", "multi", "spatial", "arrays", "new")
    },
}


@pytest.mark.parametrize("fault", HARMLESS)
def test_what_cannot_change_the_numbers_does_not_block(fault):
    assert netc.loads(HARMLESS[fault]).drift()[0] == -300


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('value="3"', 'valeu="3"', "'valeu'"),
        ('value="3"', 'value="three"', "must be a double"),
        ("<times/>", "<tims/>", "<tims>"),
        (' hasOnlySubstanceUnits="false"', "", "'hasOnlySubstanceUnits' is missing"),
        ('id="k"', 'id="k k"', "'id'"),
    ],
)
def test_a_refusal_has_the_detail_and_the_line(old, new, words):
    text = "\n" + after('<model id="main">', "<notes>\n\n</notes><!--\n-->")
    with pytest.raises(netc.ModelError) as caught:
        netc.loads(text.replace(old, new))
    first = caught.value.diagnostics[0]
    assert words in first.message
    assert first.line == text.count("\n", 0, text.index(old)) + 1


@pytest.mark.parametrize(("name", "required"), [("qual", "false"), ("new", "true")])
def test_a_package_in_use_is_refused(name, required):
    with pytest.raises(netc.ModelError, match=f"the package '{name}'"):
        netc.loads(sbml(f"{conversion()}<{name}:thing/>", package(name, required)))


UNSIZED = PLAIN.replace(' size="2"', "")
IN_AMOUNTS = sbml(conversion("k * A")).replace(' size="2"', "").replace("Concentration", "Amount")
COUNTED = IN_AMOUNTS.replace('hasOnlySubstanceUnits="false"', 'hasOnlySubstanceUnits="true"')
NO_X = parameters(x=0).replace('value="0"', "")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace('initialConcentration="0"', ""), "'B', which has no initial value"),
        (sbml(NO_X + listed("Events", event("time > 1", x="time"))), "'x', which has no initial"),
        (sbml(NO_X + listed("Events", event("time > 1", x="x + 1"))), "'x', which has no initial"),
        (UNSIZED, "'V', which has no size"),
        (IN_AMOUNTS, "'V', which has no size"),
        (COUNTED.replace("initialAmount", "initialConcentration"), "'V', which has no size"),
        (COUNTED.replace("> k <", "> V <"), "'V', which has no size"),
    ],
    ids=range(7),
)
def test_a_missing_value_that_matters_is_refused(text, words):
    assert _restore("m.xml", text, {}, None).drift() is not None  # As netc 0.1 pickled it.
    with pytest.raises(netc.ModelError, match=words):
        netc.loads(text)


def test_a_missing_value_that_does_not_matter_gives_no_number():
    idle = (
        '<species id="C" compartment="V" hasOnlySubstanceUnits="true" boundaryCondition="false"/>'
    )
    subject = netc.loads(COUNTED.replace("<listOfSpecies>", f"<listOfSpecies>{idle}"))
    assert subject.drift().tolist() == [-150, 150]
    for name in ("V", "C", "A_concentration"):
        with pytest.raises(netc.UsageError, match=name):
            subject.simulate(1, record=[name])
