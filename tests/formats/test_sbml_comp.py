import pickle
import shutil

import numpy as np
import pytest
from sbml_text import conversion, listed, package, parameters, rule, sbml

import netc
from support import last, python

COMP = package("comp")


def submodel(id_, reference, attributes=""):
    part = f'<comp:submodel comp:id="{id_}" comp:modelRef="{reference}" {attributes}/>'
    return f"<comp:listOfSubmodels>{part}</comp:listOfSubmodels>"


def definition(content):
    inner = f'<comp:modelDefinition id="part">{content}</comp:modelDefinition>'
    return f"<comp:listOfModelDefinitions>{inner}</comp:listOfModelDefinitions>"


def external(source):
    inner = f'<comp:externalModelDefinition comp:id="part" comp:source="{source}"/>'
    return f"<comp:listOfExternalModelDefinitions>{inner}</comp:listOfExternalModelDefinitions>"


def replacing(target):
    element = f'<comp:replacedElement comp:submodelRef="a" comp:idRef="{target}"/>'
    return listed(
        "Parameters",
        '<parameter id="k" value="5" constant="true">'
        f"<comp:listOfReplacedElements>{element}</comp:listOfReplacedElements></parameter>",
    )


def test_a_submodel_with_a_replaced_parameter():
    subject = netc.loads(
        sbml(replacing("k") + submodel("a", "part"), COMP, definition(conversion()))
    )
    assert subject.states == ("a__A", "a__B")
    assert subject.drift().tolist() == [-500, 500]


def test_a_submodel_with_a_time_of_its_own():
    outer = parameters(slow=10) + submodel("a", "part", 'comp:timeConversionFactor="slow"')
    result = netc.loads(sbml(outer, COMP, definition(conversion()))).simulate(10)
    assert last(result, "a__A") == pytest.approx(100 * np.exp(-3), rel=1e-5)
    inner = conversion(y=0) + listed("Rules", rule("assignment", "y", "rateOf(A)"))
    with pytest.raises(netc.ModelError, match="'rateOf' in a submodel"):
        netc.loads(sbml(outer, COMP, definition(inner)))


@pytest.fixture
def folder(tmp_path):
    """top.xml holds parts/middle.xml, which holds the leaf beside it."""
    (tmp_path / "model/parts").mkdir(parents=True)
    for name, text in {
        "model/top.xml": sbml(submodel("a", "part"), COMP, external("parts/middle.xml")),
        "model/parts/middle.xml": sbml(submodel("b", "part"), COMP, external("file:a%20leaf.xml")),
        "model/parts/a leaf.xml": sbml(conversion()),
        "outside.xml": sbml(conversion()),
    }.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "model"


def test_external_models_travel_with_a_pickle(folder):
    subject = netc.load(folder / "top.xml")
    assert (subject.states, subject.drift().tolist()) == (("a__b__A", "a__b__B"), [-300, 300])
    stored = folder.parent / "stored"
    stored.write_bytes(pickle.dumps(subject))
    shutil.rmtree(folder)
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).drift()[0])"
    assert python(code, stored).stdout == "-300.0\n"


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("../outside.xml", "outside the model's folder"),
        ("{parent}/outside.xml", "outside the model's folder"),
        ("file://{parent}/outside.xml", "outside the model's folder"),
        ("urn:example:model", "fetches nothing"),
        ("gone.xml", "gone.xml.*No such file"),
        ("top.xml", "contains itself"),
        ("broken.xml", "in broken.xml, line 6: .*'valeu'"),
    ],
)
def test_external_models_that_are_refused(folder, source, words):
    (folder / "broken.xml").write_text(sbml(conversion()).replace("value=", "valeu="))
    definitions = external(source.format(parent=folder.parent))
    (folder / "top.xml").write_text(sbml(submodel("a", "part"), COMP, definitions))
    with pytest.raises(netc.ModelError, match=words):
        netc.load(folder / "top.xml")


def test_an_external_model_that_nothing_uses_is_not_read():
    assert netc.loads(sbml(conversion(), COMP, external("gone.xml"))).drift()[0] == -300


@pytest.mark.parametrize(
    ("outer", "inner", "words"),
    [
        (submodel("a", "other"), conversion(), "no model 'other'"),
        (submodel("a", "part"), submodel("b", "part"), "contains itself"),
        (replacing("q") + submodel("a", "part"), conversion(), "'q'"),
    ],
    ids=["model", "cycle", "element"],
)
def test_broken_references(outer, inner, words):
    with pytest.raises(netc.ModelError, match=words):
        netc.loads(sbml(outer, COMP, definition(inner)))


@pytest.mark.slow
def test_external_models_travel_with_a_package(folder, cli):
    assert cli("compile", str(folder / "top.xml"), "-o", str(folder.parent / "built"))[0] == 0
    shutil.rmtree(folder)
    for stored in folder.parent.glob("built/main/*.pickle"):
        stored.unlink()  # So that it is read from its source, as a later release would.
    assert (
        python("import main; print(main.drift()[0])", cwd=folder.parent / "built").stdout
        == "-300.0\n"
    )
