import numpy as np
import pytest
from scipy import stats

import netc
from support import (
    assert_distribution,
    assert_frequencies,
    assert_mean,
    assert_variance,
    last,
    model,
    run,
)


@pytest.mark.parametrize("mean", [0.01, 3, 9.99, 10, 37.5, 1e4, 1e14])
def test_poisson_draws(mean):
    subject = model("X = 0", f"-> X | {mean}")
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
    result = run(model("X = 1e6", "X -> | X"), [0, 1], "tau_leap", dt=0.25, runs=2000)
    assert_mean(last(result, "X"), 1e6 * 0.75**4)
    assert result.attrs["dt"] == 0.25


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
