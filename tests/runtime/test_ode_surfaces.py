"""Tests, floors and kinks of the states in the ODE: found, and slid along."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import netc
from support import last, model

GRIDS = pytest.mark.parametrize("points", [2, 101])


@GRIDS
@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("(50 < A < 52)", 100 * np.log(52 / 50)),
        ("1e6 * (50 < A < 50.0001)", 1e8 * np.log(50.0001 / 50)),
        ("(floor(A) == 50)", 100 * np.log(51 / 50)),
        ("(ceil(A / 2) == 26)", 100 * np.log(52 / 50)),
        ("(abs(A - 51) < 1)", 100 * np.log(52 / 50)),
        ("((A - 51)^2 < 1)", 100 * np.log(52 / 50)),
        ("A * max(0, 1 - abs(A - 51))", 100),
        ("A * sqrt(A - 91) if A > 91 else 0", 1800),
        ("A * sqrt(max(0, A - 91))", 1800),
        ("(A > 50 and t > 60)", 100 * np.log(2) - 60),
        ("(A > 50 * floor(t / 100))", 100),
    ],
)
def test_a_window_in_a_state_is_not_stepped_over(rate, expected, points):
    subject = model("A = 100, X = 0", f"A -> | 0.01 * A; -> X | {rate}")
    assert last(subject.simulate(np.linspace(0, 300, points)), "X") == pytest.approx(
        expected, rel=1e-6
    )


@GRIDS
def test_a_state_that_serves_as_a_clock(points):
    subject = model("u = 0, X = 0", "-> u | 1; -> X | (mod(u, 24) > 12)")
    assert last(subject.simulate(np.linspace(0, 960, points)), "X") == pytest.approx(480, rel=1e-10)


@GRIDS
@pytest.mark.parametrize("level", [1500, 1999.99])
def test_a_condition_that_time_makes_true_again_and_again(level, points):
    subject = model("A = 1000, n = 0", events=f"when A * (1 + sin(2*pi*t)) > {level}: n = n + 1")
    assert last(subject.simulate(np.linspace(0, 100, points)), "n") == 100


def test_a_threshold_that_is_only_approached_is_never_passed():
    subject = model("X = 1, n = 0", "-> X | X * (1 - X / 7)", events="when X > 7: n = n + 1")
    assert last(subject.simulate(1e4), "n") == 0


@pytest.mark.parametrize(
    ("test", "expected"), [("A > 0", 0), ("A >= 0", 5), ("A == 0", 5), ("A", 0)]
)
def test_a_state_that_rests_on_its_threshold(test, expected):
    subject = model("A = 0, X = 0", f"A -> | A; -> X | 1 if {test} else 0")
    assert last(subject.simulate(5), "X") == pytest.approx(expected)


@pytest.mark.parametrize(
    "infection",
    [
        "S -> I | (0.4 if I < 500 else 0.04) * S * I / 1e4",
        "S -> I | (0.04 + 0.36 * (I / (S + I + R) < 0.05)) * S * I / 1e4",
        "S -> I | sqrt(0.16 if I <= 500 else 0.0016) * S * I / 1e4",
        "S -> I | 0.4 * S * I / 1e4 * (I < 500); S -> I | 0.04 * S * I / 1e4 * (I >= 500)",
        "S -> I | 0.4 * S * I / 1e4 * (I < 500); S -> I | 0.04 * S * I / 1e4 * (I / 2 > 250)",
        "S -> I | 0.4 / 10^floor(I / 500) * S * I / 1e4",
    ],
)
def test_an_epidemic_rides_its_threshold(infection):
    """Off the threshold, I + S - 2500 log(S) is constant. On it, 50 are infected in a day."""
    subject = model("S = 9990, I = 10, R = 0", f"{infection}; I -> R | 0.1 * I")
    result = subject.simulate([0, 30, 100, 2000])
    np.testing.assert_allclose(result["I"][1:3], 500, rtol=1e-8)
    assert result["S"][1] - result["S"][2] == pytest.approx(70 * 50, rel=1e-8)
    final = brentq(lambda s: s - 2500 * np.log(s / 2500) - 3000, 1, 2500)
    assert last(result, "S") == pytest.approx(final, rel=1e-7)


def test_each_stratum_rides_its_own_threshold():
    subject = model(
        "X[group] = 0, Y = 0",
        "inflow[g in group]: -> X[g] | g + 0.001 * sum(X);"
        "outflow[g in group]: X[g] -> Y | 50 if X[g] > min(g, 8)^2 else 0",
        strata="group = 1..12",
    )
    result = subject.simulate([0, 20, 30])
    levels = np.minimum(np.arange(1, 13), 8) ** 2
    np.testing.assert_allclose(result["X"][-1], levels, rtol=1e-9)
    assert result["Y"].diff("time")[-1] == pytest.approx(10 * (78 + 0.012 * levels.sum()), rel=1e-8)


def test_sliding_along_a_threshold_that_moves():
    subject = model("X = 0", "-> X | 1 if X < 2 + sin(t) / 2 else -1")
    result = subject.simulate(20).sel(time=slice(3, None))
    np.testing.assert_allclose(result["X"], 2 + np.sin(result["time"]) / 2, rtol=1e-7)


@pytest.mark.parametrize(
    ("start", "inflow", "doses"), [(1000, 1, 1150), (1000, 0, 1000), (0, 1, 150)]
)
def test_a_campaign_runs_out_of_people(start, inflow, doses):
    subject = model(f"S = {start}, V = 0", f"S -> V | 10 if S > 0 else 0; -> S | {inflow}")
    result = subject.simulate(np.arange(151))
    assert not result["S"][112:].any()
    assert result["S"].min() == 0
    assert last(result, "V") == pytest.approx(doses, rel=1e-10)


def test_a_state_leaves_a_threshold_when_its_inflow_outgrows_the_drain():
    subject = model("S = 0", "S -> | 10 if S > 0 else 0; -> S | t", events="at 3: S = 1")
    result = subject.simulate([0, 3.1, 9, 14])
    np.testing.assert_allclose(result["S"], [0, 0.305, 0, 8], rtol=1e-7)


def test_a_threshold_that_acts_through_a_latent_stage():
    """I circles 500 ever faster. The reference smooths the threshold."""
    rows = "S -> E | (0.4 if I < 500 else 0.04) * S * I / 1e4; E -> I | 0.3 * E; I -> | 0.1 * I"
    result = model("S = 9990, E = 0, I = 10", rows).simulate([0, 35, 120, 300], max_steps=10**5)

    def drift(_, y):
        infection = (0.22 - 0.18 * np.tanh((y[2] - 500) / 1e-2)) * y[0] * y[2] / 1e4
        return [-infection, infection - 0.3 * y[1], 0.3 * y[1] - 0.1 * y[2]]

    smooth = solve_ivp(
        drift, (0, 300), [9990, 0, 10], "LSODA", result["time"], rtol=1e-9, atol=1e-9
    )
    np.testing.assert_allclose(result.to_array(), smooth.y, rtol=1e-3)
    assert result["I"][2] == pytest.approx(500, rel=1e-6)


def test_events_see_a_sliding_state_on_its_threshold():
    events = "when X > 1: above = above + 1; when X >= 1: on = on + 1; every 1: ticks = ticks + 1"
    subject = model(
        "X = 0, above = 0, on = 0, ticks = 0", "-> X | 0.3 if X < 1 else -1", events=events
    )
    assert subject.simulate(10).to_array()[:, -1].values.tolist() == [1, 0, 1, 10]


def test_the_linear_noise_approximation_refuses_to_slide():
    subject = model("X = 0", "-> X | 2; X -> | 5 * (X > 10)")
    with pytest.raises(netc.SimulationError, match=r"test in the rate of row 2 .* back and forth"):
        netc.lna(subject, 20)


def test_the_linear_noise_approximation_refuses_a_jump_but_not_a_kink():
    with pytest.raises(netc.AnalysisError, match="jumps at a threshold of the states at t = 10,"):
        netc.lna(model("X = 0", "-> X | 10 if X < 100 else 1"), 20)
    netc.lna(model("X = 0", "-> X | 10 if X < 100 else X / 10"), 20)


@pytest.mark.parametrize(
    "tests",
    [
        ("a >= b and a >= c", "b > a and b >= c", "c > a and c > b"),
        ("a >= max(a, b, c)", "b == max(a, b, c)", "not c < max(a, b, c)"),
    ],
)
def test_serving_the_longest_queue(tests):
    rows = ";".join(
        f"-> {x} | 1; {x} -> | 2 * ({test})" for x, test in zip("abc", tests, strict=True)
    )
    np.testing.assert_allclose(
        model("a = 3, b = 2, c = 1", rows).simulate(30).to_array()[:, -1], 12
    )


@pytest.mark.parametrize("start", [1e5, 1e10])
def test_a_cycle_around_a_threshold_outlasts_a_large_transient(start):
    rows = "-> E | 200 if I < 500 else 0; E -> F | 0.4 * E; F -> I | 0.4 * F; I -> | 0.1 * I"
    late, usual = (
        model(f"E = 0, F = 0, I = {first}", rows).simulate([0, *np.linspace(900, 999, 5000)])["I"][
            1:
        ]
        for first in (start, 0)
    )
    assert np.ptp(late.values) == pytest.approx(np.ptp(usual.values), rel=1e-3)
    assert np.ptp(late.values) > 100


@pytest.mark.parametrize("contact", ["h <= 0", "h < 0", "h == 0"])
@pytest.mark.parametrize("kept", [0.5, 0.001])
def test_a_ball_bounces_until_its_bounces_pile_up(contact, kept):
    ball = model("h = 0.5, v = 0", "-> h | v; -> v | -1", events=f"when {contact}: v = -{kept} * v")
    top = ball.simulate([0, 1 + 2 * kept + kept**2])
    assert last(top, "h") == pytest.approx(kept**4 / 2, rel=1e-6)
    with pytest.raises(
        netc.SimulationError, match=rf"without end.* t = {1 + 2 * kept / (1 - kept):.6g},"
    ):
        ball.simulate(5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_root_that_a_test_guards(sign):
    subject = model(
        f"x = {-sign}", f"-> x | {sign} * (1 + (sqrt({-sign} * x) if {sign} * x < 0 else 0))"
    )
    assert last(subject.simulate(3 - 2 * np.log(2)), "x") == pytest.approx(sign, rel=1e-7)


def test_two_tanks_come_to_rest_in_a_finite_time():
    rows = "a -> b | sqrt(a - b) if a > b else 0; b -> a | sqrt(b - a) if b > a else 0"
    result = model("a = 2, b = 0", rows).simulate(5, max_steps=10_000)
    exact = 1 + np.maximum(2**0.5 - result["time"], 0) ** 2 / 2
    np.testing.assert_allclose(result["a"], exact, rtol=1e-6)
