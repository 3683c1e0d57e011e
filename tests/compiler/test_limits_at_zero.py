"""A formula with a limit at an empty state has that limit's value and slopes."""

import math

import numpy as np
import pytest
import sympy as sp

import netc
from netc.compiler.derivation.limits import limits
from support import model

K = 5.0
CASES = [  # The formula, n, and the value and slope at C = 0.
    ("1 / (1 + (K / C)^n)", 1.5, 0, 0),
    ("1 / (1 + (K / C)^n)", 1, 0, 1 / K),
    ("1 / (1 + (C / K)^-n)", 1, 0, 1 / K),
    ("1 / (1 + (C / K)^n)", -1, 0, 1 / K),
    ("(K / C)^-n", 2, 0, 0),
    ("1 / (1 + K / C)", 1, 0, 1 / K),
    ("ratio / (1 + ratio)", 1, 1, -1 / K),
    ("1 / (1 + K / (C + D))", 1, 0, 1 / K),
    ("1 / (1 + K / C + (2 / C)^n)", 0.5, 0, 1 / K),
    ("1 / (1 + exp(n * log(K / C)))", 1, 0, 1 / K),
    ("C * log(C)", 1, 0, -math.inf),
    ("C^2 * log(K / C)", 1, 0, 0),
    ("C / log(K / C)", 1, 0, 0),
    ("(C * log(C))^2", 1, 0, 0),
    ("C^C", 1, 1, -math.inf),
    ("exp(-K / C)", 1, 0, 0),
    ("exp(-K / C) / C", 1, 0, 0),
    ("1 / (1 + exp(K / C))", 1, 0, 0),
    ("tanh(K / C)", 1, 1, 0),
    ("atan(K / C)", 1, math.pi / 2, -1 / K),
    ("(1 - exp(-K * C)) / C", 1, K, -(K**2) / 2),
    ("C / (exp(C / K) - 1)", 1, K, -1 / 2),
    ("log(1 + K * C) / C", 1, K, -(K**2) / 2),
    ("(1 - cos(C)) / C^2", 1, 1 / 2, 0),
    ("1 / C - 1 / (exp(C) - 1)", 1, 1 / 2, -1 / 12),
    ("(1 + C)^(1 / C)", 1, math.e, -math.e / 2),
    ("(1 - (1 + C / K)^-n) / C", 2, 2 / K, -3 / K**2),
]


def fed(formula, n=1.5, rows=""):
    return model(
        "C = 0, D = 0, R = 0",
        f"-> R | {formula}{rows}",
        parameters=f"K = {K}, n = {n}",
        define="ratio = K / C",
    )


@pytest.mark.parametrize(("formula", "n", "value", "slope"), CASES)
def test_value_and_slope(formula, n, value, slope):
    subject = fed(formula, n)
    assert subject.rates()[0] == pytest.approx(value)
    assert subject.jacobian()[2, 0] == pytest.approx(slope)
    assert float(subject.simulate([0, 2])["R"][-1]) == pytest.approx(2 * value)
    forms = subject.symbolic
    for form, wanted in ((forms.rates[0], value), (forms.jacobian[2, 0], slope)):
        if math.isfinite(wanted):
            at = [("K", K), ("n", sp.nsimplify(n)), ("D", 0), ("C", 0)]
            assert float(form.subs([(sp.Symbol(a), b) for a, b in at])) == pytest.approx(wanted)


@pytest.mark.parametrize("c", [1e-250, 1e-17, 1e-9, 1.9e-4, 2.1e-4, 0.3])
def test_digits_are_kept_near_the_empty_state(c):
    state = [c, 0, 0]
    rate = fed("(1 - exp(-K * C)) / C").rates(state)[0]
    assert rate == pytest.approx(-math.expm1(-K * c) / c, rel=1e-12)
    slopes = [fed(f).jacobian(state)[2, 0] for f in ("1/(1 + (K/C)^n)", "C^n/(K^n + C^n)")]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-12, abs=1e-100)


def test_a_fit_and_the_lna_do_not_depend_on_the_spelling():
    rows = "; -> C | 1; R -> | 0.1 * R"
    usual, ratio = (fed(f, rows=rows) for f in ("C^n / (K^n + C^n)", "1 / (1 + (K / C)^n)"))
    np.testing.assert_allclose(*(netc.lna(m, 9)["covariance"][-1] for m in (usual, ratio)), 1e-5)
    times = np.arange(0, 30, 3.0)
    seen = usual.simulate(times, params={"n": 2.2, "K": 8})["R"].values + 1e-4 * np.cos(times)
    found = netc.fit(ratio, {"time": times, "R": seen}, ["n", "K"], threads=1).params
    assert [found["n"], found["K"]] == pytest.approx([2.2, 8], rel=1e-3)


@pytest.mark.parametrize(
    "formula",
    ["C^n / (K^n + C^n)", "C / (K + C)", "C * D / (C + D)", "exp(-C / (C + D))", "K / C", "log(C)"],
)
def test_other_formulas_are_left_alone(formula):
    assert not limits(fed(formula)._network)


def test_a_limit_takes_nothing_from_an_empty_state():
    subject = model("C = 0", "C -> | (1 - exp(-C)) / C")
    assert float(subject.simulate(1)["C"][-1]) == 0


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        ("10 * C^n / (K^n + C^n)", {2: 0, -2: 10, -0.5: 10}),
        ("10 * C^n / (K * C + C^n)", {0.5: 10, 1: 10 / (K + 1), 2: 0}),
        ("10 * C^n / (K * C^2 + C^n)", {0.5: 10, 1.9: 10, 2: 10 / (K + 1), 3: 0}),
    ],
)
def test_a_limit_does_not_depend_on_how_an_exponent_gets_its_value(formula, values):
    def rate(subject, **params):
        return float(subject.simulate([0, 1], params=params)["R"][-1])

    for n, wanted in values.items():
        derived = model("C = 0, R = 0", f"-> R | {formula}", parameters=f"K = 5, h = {-n}, n = -h")
        found = [rate(fed(formula, n)), rate(derived), fed(formula).rates(params={"n": n})[0]]
        found += [rate(fed(formula, declared), n=n) for declared in (1.5, -1.5)]
        assert found == pytest.approx([wanted] * 5)
    derived = model("C = 0, R = 0", f"-> R | {formula}", parameters="K = 5, h = 1, n = 3 - h")
    assert [rate(derived, h=3 - n) for n in values] == pytest.approx([*values.values()])
