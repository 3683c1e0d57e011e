"""The signs of reversible laws, and `rateOf`."""

import numpy as np
import pytest
from sbml_text import conversion, event, listed, math, rule, sbml

import netc
from support import assert_mean, last, run

HALVING = f'<functionDefinition id="halving">{math("lambda(x, ln(2) / x)")}</functionDefinition>'


def law(formula, extra=""):
    content = conversion(formula, two=2, half=0.5, minus=-1, off=0, y=0)
    return netc.loads(sbml(listed("FunctionDefinitions", HALVING) + content + extra))


@pytest.mark.parametrize(
    ("formula", "rates"),
    [
        ("A * ln(2) / k", [4 * np.log(2) / 3]),
        ("A * halving(k)", [4 * np.log(2) / 3]),
        ("A * ln(two) * cos(half)", [4 * np.log(2) * np.cos(0.5)]),
        ("-ln(half) * A", [4 * np.log(2)]),
        ("(1 - half) * A", [2]),
        ("exp(-time) * A * k^-1", [4 / 3]),
        ("(A - B)^2 + max(0, A - B) + abs(B - A)", [15]),
        ("log10(100) * A - ln(two) * B", [8, np.log(2)]),
        ("A + ln(half) * B", [4, np.log(2)]),
        ("A + minus * B", [4, 1]),
        ("(k - two) * A", [4]),
        ("(two - k) * A * B", [8, 12]),
        ("A - off * B", [4, 0]),
        ("(A - B) / (k - 1 + A)", [4 / 6, 1 / 6]),
    ],
)
def test_constants_have_the_sign_of_their_values(formula, rates):
    subject = law(formula)
    assert subject._network.signed_row is None
    numeric = subject._simulator.numeric
    point = numeric.declared.copy()
    point[-3:-1] = 8, 2  # Concentrations of 4 and 1.
    assert numeric.rates(point) == pytest.approx(rates)


@pytest.mark.parametrize(
    ("formula", "extra"),
    [
        ("A * ln(half)", ""),
        ("A * ln(A)", ""),
        ("A * sin(time)", ""),
        ("A / (A - B)", ""),
        ("A * ln(two)", listed("Events", event("time > 1", two="0.5"))),
        ("A * y", listed("Rules", rule("assignment", "y", "cos(time)"))),
    ],
)
def test_a_sign_that_may_be_negative_is_left_to_the_ode(formula, extra):
    with pytest.raises(netc.SimulationError, match="signed"):
        run(law(formula, extra), 1, "gillespie")


def test_a_half_life_by_gillespie():
    subject = law("V * A * ln(two) / k")
    assert_mean(last(run(subject, 3, "gillespie", runs=2000), "A"), 50)
    with pytest.raises(netc.SimulationError, match="rate"):
        run(subject, 3, "gillespie", params={"two": 0.5})


@pytest.mark.parametrize(
    ("formula", "rules", "expected"),
    [
        ("rateOf(A)", "", -150 * np.exp(-3)),
        ("rateOf(B) + rateOf(k)", "", 150 * np.exp(-3)),
        ("rateOf(off)", rule("rate", "off", "5 * time"), 5),
        # The concentration is 100 exp(-3 t) / (2 + t).
        ("rateOf(A)", rule("rate", "V", "1"), -100 * np.exp(-3) * (1 + 1 / 9)),
    ],
)
def test_rate_of(formula, rules, expected):
    subject = law("k * A * V", listed("Rules", rule("assignment", "y", formula), rules))
    assert last(subject.simulate(1, record=["y"]), "y") == pytest.approx(expected, rel=1e-5)


def test_a_rate_that_needs_itself_is_refused():
    with pytest.raises(netc.ModelError, match="depends on itself"):
        law("rateOf(A)")


def test_rate_of_as_level_2_tools_write_it():
    stub = f'<functionDefinition id="rateOf">{math("lambda(x, NaN)")}</functionDefinition>'
    rules = listed("Rules", rule("assignment", "y", "stub(A)").replace("stub", "rateOf"))
    subject = netc.loads(sbml(listed("FunctionDefinitions", stub) + conversion(y=0) + rules))
    assert subject.simulate(1, record=["y"])["y"][0] == -150
