import numpy as np
import pytest
from scipy import stats

import netc
from support import (
    P,
    assert_distribution,
    assert_frequencies,
    assert_mean,
    assert_variance,
    last,
    model,
    quiet_boundary,
    run,
)


@pytest.mark.parametrize("mean", [0.01, 3, 9.99, 10, 37.5, 1e4, 1e14])
def test_poisson_draws(mean):
    subject = leaping("X = 0", f"-> X | {mean}")
    draws = last(run(subject, [0, 1], "tau_leap", dt=1, runs=1_000_000), "X")
    law = stats.poisson(mean) if mean < 1e10 else stats.norm(mean, mean**0.5)
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 99), 1 - 1e-3, 1 - 1e-4]))
    probabilities = np.diff([0, *law.cdf(edges), 1])
    assert_frequencies(
        np.bincount(np.searchsorted(edges, draws), minlength=len(probabilities)), probabilities
    )


def test_small_counts_are_exact():
    result = run(model("X = 9", "X -> | X"), [0, 0.7], "tau_leap", runs=50_000, dt=0.7)
    assert_distribution(last(result, "X"), stats.binom(9, np.exp(-0.7)))


def test_an_introduction_dies_out_as_often_as_it_should_beside_a_busy_population():
    subject = model("I = 1, S = 1e7", "I -> 2 I | 2 * I; I -> | I; -> S | 1e6; S -> | 0.1 * S")
    assert_mean(last(run(subject, [0, 30], "tau_leap", runs=10_000, stop="I > 60"), "I") == 0, 0.5)


def test_a_fixed_step_is_eulers():
    with pytest.warns(netc.AccuracyWarning, match="rate of 1, too fast for a step of 0.25"):
        result = run(model("X = 1e6", "X -> | X"), [0, 1], "tau_leap", dt=0.25, runs=2000)
    assert_mean(last(result, "X"), 1e6 * 0.75**4)
    assert result.attrs["dt"] == 0.25


@quiet_boundary
def test_a_step_far_too_long_never_goes_below_zero():
    result = run(
        model("A = 1001, B = 0", "2 A -> B | mass_action(1); B -> 2 A | B"),
        5,
        "tau_leap",
        dt=0.05,
        runs=100,
    )
    assert (result.to_array() >= 0).all()
    assert (result["A"] + 2 * result["B"] == 1001).all()


def test_the_variance_at_an_equilibrium_is_not_inflated():
    result = run(model("X = 1e6", "-> X | 1e6; X -> | X"), [0, 10], "tau_leap", runs=20_000)
    assert_variance(last(result, "X"), 1e6, bias=2e4)


def test_a_large_epidemic_follows_the_ode():
    rows = "S -> E | 0.5 * S * I / 1e7; E -> I | E / 3; I -> R | 0.2 * I"
    seir = model("S = 1e7 - 1e4, E = 0, I = 1e4, R = 0", rows)
    leaps, ode = run(seir, np.arange(301), "tau_leap", runs=64), seir.simulate(np.arange(301))
    assert float(leaps["I"].max("time").mean()) == pytest.approx(float(ode["I"].max()), rel=0.01)
    assert last(leaps, "R").mean() == pytest.approx(last(ode, "R"), rel=0.01)


def test_an_explosion_is_an_error():
    with pytest.raises(netc.SimulationError, match="X explodes"):
        run(model("X = 1", "X -> 2 X | X"), 100, "tau_leap")


def leaping(states, rows, **sections):
    """With one more row, which makes leaps pay whatever the others do."""
    return model(f"{states}, Busy = 0", f"{rows}; -> Busy | 1e9", **sections)


@pytest.mark.parametrize("make", [model, leaping])
def test_a_leap_does_not_pass_a_condition(make):
    subject = make("X = 0", "-> X | a", parameters="a = 1", events="when X > 5: a = 0")
    assert (last(run(subject, [0, 50], "tau_leap", runs=500), "X") == 6).all()


@pytest.mark.parametrize("dt", [None, 7])
@pytest.mark.parametrize("deaths", [5, 5000])
@pytest.mark.parametrize("times", [[0, 2000], 2000])
def test_a_run_stops_when_gillespies_would(times, deaths, dt):
    subject = leaping("I = 1e9, D = 0", "I -> D | 1e-8 * I")
    result = run(subject, times, "tau_leap", runs=3000, stop=f"D >= {deaths}", dt=dt)
    assert (last(result, "D") == deaths).all()
    assert stats.kstest(result["stop_time"], stats.gamma(deaths, scale=0.1).cdf).pvalue > P


def test_an_equality_is_met():
    rows = "S -> I | 0.5 * S * I / 1e7; I -> | 0.1 * I"
    subject = model("S = 1e7, I = 100, n = 0", rows, events="when I == 100000: n = 1")
    assert last(run(subject, [0, 25], "tau_leap", runs=200), "n").all()


@pytest.mark.parametrize(
    "test", ["(H < 20100)", "(floor(H / 20100) == 0)", "(H + I / 1e9 < 20100)"]
)
def test_a_leap_does_not_pass_a_test_in_a_rate(test):
    subject = leaping("I = 1e6, H = 20000", f"I -> H | 0.001 * I * {test}")
    assert (last(run(subject, [0, 30], "tau_leap", runs=500), "H") == 20100).all()


@pytest.mark.parametrize("capacity", [1e4, 1e7])
def test_a_rate_that_changes_much_faster_than_its_state(capacity):
    subject = model(
        f"I = {capacity / 100}", f"-> I | I * ({capacity} - I) / {capacity}; I -> | 0.01 * I"
    )
    final = last(run(subject, [0, 25], "tau_leap", runs=4000), "I")
    assert_mean(final, 0.99 * capacity, bias=0.1)
    assert_variance(final, capacity / 100, bias=0.02 * capacity / 100)


def test_a_rate_of_high_order_gets_short_leaps():
    """Leaps that took it to be of first order would inflate the variance by a quarter."""
    subject = model("X = 1e6", "-> X | 1e6; X -> | 1e6 * (X / 1e6)^12")
    assert_variance(last(run(subject, [0, 1], "tau_leap", runs=20_000), "X"), 1e6 / 12, bias=2e3)


def test_growth_over_ten_e_folds():
    final = last(run(model("A = 1000", "A -> 2 A | A"), [0, 10], "tau_leap", runs=4000), "A")
    assert_mean(final, 1000 * np.exp(10), bias=1000 * np.exp(10) * 0.002)
    assert_variance(final, 1000 * np.exp(20), bias=1000 * np.exp(20) * 0.03)


def test_where_leaps_do_not_pay_the_run_is_gillespies():
    exact, leaps = (run(netc.load("vilar"), 5, m, runs=3) for m in ("gillespie", "tau_leap"))
    assert leaps.equals(exact)


@pytest.mark.parametrize("idle_rows", [0, 120], ids=["direct", "sparse"])
def test_a_run_keeps_its_events_while_it_changes_between_jumps_and_leaps(idle_rows):
    subject = model(
        "X = 5, n = 0, Z = 0",
        "birth: X -> 2 X | r * X * (1 + (mod(t, 1) < 0.5)) / 1.5; X -> | X; -> X | 1"
        + "; Z -> | Z" * idle_rows,
        parameters="r = 2",
        events="when X > 1e5 after 0.3: r = 0; when X < 5: r = 2; every 1: n = n + 1",
        observe="births = count(birth); new = incidence(birth)",
    )
    one, two = (run(subject, np.arange(61), "tau_leap", runs=70, threads=n) for n in (1, 2))
    assert one.identical(two)
    assert one.isel(run=slice(3)).identical(run(subject, np.arange(61), "tau_leap", runs=3))
    assert (one["n"] == np.arange(61)).all()
    assert (one["new"].cumsum("time") == one["births"]).all()
    assert ((one["X"] > 2e4).astype(int).diff("time") == 1).sum("time").mean() > 2
    assert one["X"].max() < 1.9e5
