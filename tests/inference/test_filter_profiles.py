"""The intervals of stochastic fits and profiles, against exact likelihoods."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import netc
from hidden_markov import queue, queue_data, queue_filter
from netc.inference.estimators import filter_profile
from support import model

DROP = stats.chi2.ppf(0.95, 1) / 2
FEW = {"method": "gillespie", "particles": 200, "iterations": 15, "starts": 2, "seed": 1}
FEW |= {"engine": "interpreted", "threads": 1}


def frame(values):
    return pd.DataFrame({"time": np.arange(1, len(values) + 1), "y": values})


def fall(height, top, end):
    return height(top) - height(end)


@cache
def without_imports():
    subject = model(
        "X = 0", "on: -> X | imports", parameters="imports = 1", measurements="y ~ poisson(X + 1)"
    )
    return netc.fit(subject, frame([0, 0, 0]), "imports", **FEW)


@pytest.mark.slow
def test_an_estimate_on_its_bound_has_its_other_end():
    def height(rate):  # An arrival in each unit of time is missed by the observations after it.
        return rate * np.expm1(-np.arange(1, 4)).sum()

    found = without_imports()
    for low, high in (found.intervals["imports"], netc.profile(found, "imports").interval):
        assert low == 0
        assert fall(height, 0, high) == pytest.approx(DROP, abs=0.35)


def test_values_that_do_not_reach_an_end_leave_it_unknown():
    with pytest.warns(netc.AccuracyWarning, match="do not reach the upper end"):
        low, high = netc.profile(without_imports(), "imports", [0, 0.1, 0.2]).interval
    assert low == 0
    assert np.isnan(high)
    with pytest.warns(netc.AccuracyWarning, match="do not reach"):
        assert np.isnan(netc.profile(without_imports(), "imports", [1.5, 2, 3]).interval).all()


def test_a_search_that_gives_up_has_no_ends(monkeypatch):
    found = without_imports()
    monkeypatch.setattr(filter_profile, "_MOST_ROUNDS", 1)
    with pytest.warns(netc.AccuracyWarning, match="did not settle"):
        assert np.isnan(netc.profile(found, "imports").interval).all()


@pytest.mark.slow
def test_a_profile_crosses_a_long_plateau_to_its_end():
    subject = model(
        "A = 5, B = 0",
        "A -> B | k * A",
        parameters="k = 9.9e7 in [1e-5, 1e8]",
        measurements="y ~ binomial(B, 1)",
    )
    found = netc.fit(subject, frame([5, 5]), "k", **FEW | {"starts": 1})
    for low, high in (found.intervals["k"], netc.profile(found, "k").interval):
        assert -5 * np.log(-np.expm1(-low)) == pytest.approx(DROP, abs=0.35)
        assert high == 1e8


@pytest.mark.slow
def test_a_rate_too_dear_to_follow_has_an_unknown_end():
    subject = model(
        "A = 1, B = 0",
        "A -> B | k * A; B -> A | k * B",
        parameters="k = 3",
        measurements="y ~ binomial(B, 1)",
    )
    with pytest.warns(netc.AccuracyWarning, match="give k a range"):
        found = netc.fit(subject, frame([1, 0]), "k", **FEW | {"particles": 50, "starts": 1})
    assert np.isnan(found.intervals["k"][1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::netc.AccuracyWarning")
def test_the_cut_off_grows_with_the_filters_noise():
    data = queue_data(20)
    found = netc.fit(queue(), data, "level", params={"mu": 0.4}, **FEW)
    rough, fine = (netc.profile(found, "level", particles=n) for n in (15, 1500))
    assert DROP < fine.drop < DROP + 0.01 < rough.drop
    exact = queue_filter(data)
    top = -optimize.minimize_scalar(lambda x: -exact(x, 0.4)[0], bounds=(1, 20)).fun
    for end in fine.interval:
        assert top - exact(end, 0.4)[0] == pytest.approx(DROP, abs=0.25)


@pytest.mark.slow
def test_a_second_optimum_is_reported_and_held():
    subject = model(
        "X = 1", "X -> | X", parameters="a = 1 in [-4, 4]", measurements="y ~ normal(a^2, 0.5)"
    )
    with pytest.warns(netc.AccuracyWarning, match="Another optimum is nearly as good"):
        found = netc.fit(subject, frame([4.0]), "a", **FEW | {"starts": 8})
    (rival,) = found.rivals
    assert rival["a"] == pytest.approx(-found.params["a"], abs=0.15)
    assert found.intervals["a"] == pytest.approx(np.sqrt(4.98) * np.array([-1, 1]), rel=0.01)


def test_a_coefficient_goes_negative_from_zero():
    subject = model(
        "X = 0",
        "on: -> X | 40 * exp(c)",
        parameters="c = 0",
        measurements="y ~ poisson(incidence(on))",
    )
    counts, hidden = np.array([22, 27, 20, 25]), np.arange(200)[:, None]

    def height(c):
        chances = stats.poisson.pmf(hidden, 40 * np.exp(c)) * stats.poisson.pmf(counts, hidden)
        return np.log(chances.sum(axis=0)).sum()

    found = netc.fit(subject, frame(counts), "c", **FEW)
    top = optimize.minimize_scalar(lambda c: -height(c), bounds=(-2, 1)).x
    assert fall(height, top, found.params["c"]) < 0.2
    for end in found.intervals["c"]:
        assert fall(height, top, end) == pytest.approx(DROP, abs=0.7)


@pytest.mark.slow
def test_a_parameter_that_sets_an_initial_count_is_fitted():
    subject = model(
        "X = N0",
        "d: X -> | 0.2 * X",
        parameters="N0 = 70",
        measurements="y ~ binomial(incidence(d), 0.5)",
    )
    counts = [5, 3, 4, 2, 1, 2]
    chances = -0.5 * np.diff(np.exp(-0.2 * np.arange(7)))

    def height(size):
        size = round(size)
        return stats.multinomial.logpmf(
            [*counts, size - sum(counts)], size, [*chances, 1 - chances.sum()]
        )

    found, top = netc.fit(subject, frame(counts), "N0", **FEW), max(range(17, 99), key=height)
    assert fall(height, top, found.params["N0"]) < 0.3
    for end in found.intervals["N0"]:
        assert fall(height, top, end) == pytest.approx(DROP, abs=0.8)
