"""What the stochastic methods make of SBML: directions, conversion factors, units and tables."""

import html

import numpy as np
import pytest
from sbml_text import event, listed, math, parameters, rule, sbml

import netc
from netc.formats.net_writer import write_net
from support import assert_mean, last, run


def reaction(arrow, law, extra="", model="", A=11, B=0, **values):
    """A reversible reaction among the amounts A, B, Y and the boundary species Z."""
    species = (
        f'<species id="{name}" compartment="V" initialAmount="{start}" constant="false" '
        f'hasOnlySubstanceUnits="true" boundaryCondition="{str(name == "Z").lower()}"/>'
        for name, start in (("A", A), ("B", B), ("Y", 3), ("Z", 20))
    )
    part = '<speciesReference species="{}" stoichiometry="1" constant="true"/>'
    left, right = (map(part.format, side.split()) for side in arrow.split("->"))
    text = sbml(
        listed("Compartments", '<compartment id="V" size="1" constant="true"/>')
        + listed("Species", *species)
        + parameters(**{"k": 2, "c": 0.5, "N": 50} | values)
        + extra
        + f'<listOfReactions><reaction id="J" reversible="true">{listed("Reactants", *left)}'
        f"{listed('Products', *right)}<kineticLaw>{math(law)}</kineticLaw></reaction>"
        "</listOfReactions>"
    )
    return text.replace("<model ", f"<model {model} ")


@pytest.mark.parametrize(
    ("arrow", "law", "rates"),
    [
        ("A A -> B", "k * A * (A - 1) / 2", [30]),
        ("A A -> B", "k * A^2 - k * A", [60]),
        ("A A -> A", "k * A * (A - 1)", [60]),
        ("A A A -> A A", "A * (A - 1) * (A - 2) / 6", [20]),
        ("A A B B ->", "A * (A - 1) * B * (B - 1)", [360]),
        ("-> B", "B * (N - B) / N", [3.68]),
        ("B -> B B", "k * B * (1 - B / N)", [7.36]),
        ("-> B", "Y * (N - B - A)", [120]),
        ("A -> B", "k * (N - B)", [92]),
        ("A -> B", "k * A * (1 - B / N)", [11.04]),
        ("A -> B", "A * (Z - Y)", [102]),
        ("A -> B", "(k - c) * A * B", [36]),
        ("-> B", "k * (1 - B^2 / (k^2 + B^2))", [0.4]),
        ("-> B", "1 - exp(-c * B)", [1 - np.exp(-2)]),
        ("A A -> B", "k * A * (A - 1) / 2 - c * B", [30, 2]),
        ("B -> A A", "k * B - c * A * (A - 1)", [8, 15]),
        ("-> B", "B * (N - B) / N - c * B", [3.68, 2]),
        ("-> B", "k * (N - B) - c * B", [92, 2]),
        ("A -> B", "A * (1 - B / N) - B * (1 - A / N)", [5.52, 3.52]),
        ("A -> B", "Y * (A - B)", [18, 12]),
        ("A -> B", "k * (A - B) - c * B", [12, 10]),
        ("A -> B", "k * A * (1 - B / (A * N)) / (1 + A)", [12 / 7, 0.16 / 7]),
        ("A -> B Y", "k * A - c * B", [12, 2]),
        ("A A -> A", "k * A^2 - c * A", [72, 3]),
        ("Z -> B", "Y * (Z - B)", [60, 12]),
        ("A -> Z", "k * (A - Z)", [12, 40]),
        ("-> B", "k * (N - B)", [100, 8]),
        ("-> B", "(k - c) * B", [8, 2]),
        ("A -> B", "B * (k * A - c)", [48, 2]),
    ],
)
def test_only_a_way_back_becomes_a_row(arrow, law, rates):
    subject = netc.loads(reaction(arrow, law, A=6, B=4))
    assert subject._network.signed_row is None
    numeric = subject._simulator.numeric
    assert numeric.rates(numeric.declared) == pytest.approx(rates)


@pytest.mark.parametrize("law", ["k * A * (1 - exp(B - A))", "k * A^2 - c * A - B"])
def test_a_law_that_may_be_read_either_way_is_left_to_the_ode(law):
    with pytest.raises(netc.SimulationError, match="signed"):
        run(netc.loads(reaction("A -> B", law)), 1, "gillespie")


def test_pairing_ends_with_the_odd_one():
    subject = netc.loads(reaction("A A -> B", "A * (A - 1) / 2"))
    assert (last(run(subject, 100, "gillespie", runs=200), "A") == 1).all()


def test_a_brake_that_turns_negative_stops_the_run():
    with pytest.raises(netc.SimulationError, match="rate"):
        run(netc.loads(reaction("-> B", "B * (1 - B / N)", B=1, N=5.5)), 200, "gillespie")


@pytest.mark.parametrize("method", ["ode", "gillespie", "tau_leap", "euler_maruyama"])
def test_a_conversion_factor_scales_each_change(method):
    start = f'<initialAssignment symbol="f">{math("k + 1")}</initialAssignment>'
    extra = listed("InitialAssignments", start)
    text = reaction("A -> B", "c * A - c * B", extra, 'conversionFactor="f"', A=300, f=0)
    subject = netc.loads(text)
    assert [row.arrow for row in subject.transitions] == ["3 A -> 3 B", "3 B -> 3 A"]
    expected = 150 * (1 - np.exp(-0.9))
    if method == "ode":
        assert last(subject.simulate(0.3), "B") == pytest.approx(expected, rel=1e-5)
        for name in ("f", "k"):
            with pytest.raises(netc.UsageError, match=name):
                subject.simulate(1, params={name: 1})
    else:
        assert_mean(last(run(subject, 0.3, method, runs=300), "B"), expected)


def test_a_factor_of_one_species_and_one_that_changes():
    text = reaction("A -> B", "A", f=4).replace('id="B"', 'id="B" conversionFactor="f"')
    assert last(run(netc.loads(text), 99, "gillespie"), "B") == 44
    moving = text.replace(
        "<listOfReactions", listed("Events", event("time > 1", f="0")) + "<listOfReactions"
    )
    assert last(netc.loads(moving).simulate(9), "B") == pytest.approx(44 * (1 - np.exp(-1)), 1e-5)


def unit(kind, scale=0, multiplier=1, name="u"):
    part = f'<unit kind="{kind}" scale="{scale}" multiplier="{multiplier}" exponent="1"/>'
    definition = f'<unitDefinition id="{name}">{listed("Units", part)}</unitDefinition>'
    return listed("UnitDefinitions", definition)


@pytest.mark.parametrize(
    ("model", "extra", "words"),
    [
        ('substanceUnits="mole"', "", r"in moles.*6.02214076e\+23"),
        ('extentUnits="mole"', "", "in moles"),
        ('substanceUnits="u"', unit("mole", -21), "602.214076"),
        ("", unit("mole", -3, name="substance"), r"6.02214076e\+20"),
        ('substanceUnits="u"', unit("item", 3), "1000 items"),
        ('substanceUnits="gram"', "", "mass"),
    ],
)
def test_amounts_that_are_no_counts_need_a_size(model, extra, words):
    subject = netc.loads(reaction("A -> B", "A", extra, model))
    assert last(subject.simulate(1), "A") == pytest.approx(11 / np.e, rel=1e-5)
    for method in ("gillespie", "tau_leap", "euler_maruyama"):
        with pytest.raises(netc.SimulationError, match=words):
            run(subject, 1, method)
    with pytest.raises(netc.SimulationError, match=words):
        netc.lna(subject, 1)


def test_a_size_for_moles_is_used_and_survives_conversion():
    subject = netc.loads(reaction("A -> B", "A", unit("mole", -22), 'substanceUnits="u"'))
    size, stays = 60.2214076, np.exp(-1)
    count = round(11 * size)
    for version, options in (
        (subject, {"size": size}),
        (netc.loads(write_net(subject._network)), {}),
    ):
        left = last(run(version, 1, "gillespie", runs=500, **options), "A") * size
        assert_mean((left - count * stays) ** 2, count * stays * (1 - stays))


@pytest.mark.parametrize(
    "text",
    [
        reaction("A -> B", "A", model='substanceUnits="item"'),
        reaction("A -> B", "A", unit("mole", 0, 1.66053907e-24), 'substanceUnits="u"'),
        reaction("A -> B", "A").replace('id="Z"', 'id="Z" substanceUnits="mole"'),
    ],
    ids=["items", "a part of a mole", "moles that no row changes"],
)
def test_counts_need_no_size(text):
    assert last(run(netc.loads(text), 99, "gillespie"), "B") == 11


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("slope", [0, 0.25])
def test_a_long_piecewise_rule_is_a_table(slope, is_nested):
    def piecewise(low, high):
        def piece(n):
            return f"{1 + n % 7} + {slope} * (time - {n})"

        if high - low == 1:
            return piece(low)
        if is_nested:
            half = (low + high) // 2
            return f"piecewise({piecewise(low, half)}, time < {half}, {piecewise(half, high)})"
        cases = "".join(f"{piece(n)}, time < {n + 1}, " for n in range(low, high - 1))
        return f"piecewise({cases}{piece(high - 1)})"

    rules = listed("Rules", rule("assignment", "c", piecewise(0, 120)))
    subject = netc.loads(reaction("-> B", "c", rules).replace('"true"><list', '"false"><list'))
    assert subject._network.series
    times = np.arange(-2, 125, 0.5)
    n = np.clip(np.floor(times), 0, 119)
    found = subject.simulate(times, record=["c"])["c"]
    np.testing.assert_allclose(found, 1 + n % 7 + slope * (times - n), rtol=1e-12)
    area = sum(1 + n % 7 + slope / 2 for n in range(120))
    assert last(subject.simulate([0, 120]), "B") == pytest.approx(area, rel=1e-6)
    assert_mean(last(run(subject, 120, "gillespie", runs=200), "B"), area)


@pytest.mark.slow
def test_the_report_spells_out_events_and_its_command(cli, here):
    (here / "m.xml").write_text(reaction("A ->", "A", listed("Events", event("A < 5", A="10"))))
    options = ("--method", "gillespie", "--until", "12.345678", "--size", "10", "--runs", "5")
    assert cli("report", "m.xml", "-o", "m.html", *options)[0] == 0
    page = html.unescape((here / "m.html").read_text())
    for words in ("Event: when A < 5: A = 10", "--until 12.345678", "--size 10"):
        assert words in page
