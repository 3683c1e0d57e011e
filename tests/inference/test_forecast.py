"""A forecast's spread, starts, outputs, notes and refusals."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import netc
from support import model

COUNTS = pd.DataFrame({"time": range(1, 7), "y": [18, 25, 17, 22, 20, 24]})
QUIET = pytest.mark.filterwarnings("ignore::netc.AccuracyWarning")
FILTER = {"method": "gillespie", "particles": 100, "engine": "interpreted", "seed": 1}


def arrivals(rate="a", parameters="a = 10 in [1, 100]", **sections):
    sections = {"measurements": "y ~ poisson(incidence(arrival))"} | sections
    return model("X = 0", f"arrival: -> X | {rate}", parameters=parameters, **sections)


def assert_band(values, law, share=0.95):
    """The ends of a band from 400 effective draws, in the law's own probabilities."""
    tails = np.array([0.5 - share / 2, 0.5 + share / 2])
    error = np.sqrt(tails.prod() / 400)
    assert law.cdf(np.quantile(values, tails)) == pytest.approx(tails, abs=3 * error)


def test_a_poisson_rate_is_drawn_from_its_gamma_law():
    fit = netc.fit(arrivals(), COUNTS, "a", starts=1)
    ahead = netc.forecast(fit, 8, seed=1)
    assert_band(ahead["a"], stats.gamma(126, scale=1 / 6))
    np.testing.assert_allclose(ahead["X"].sel(time=8), 8 * ahead["a"], rtol=1e-6)
    path = netc.forecast(fit, 8, runs=1, at_estimate=True)
    np.testing.assert_allclose(path["X"][0], [126, 147, 168], rtol=1e-5)


def test_an_observed_expression_has_students_band():
    fit = netc.fit(arrivals(), COUNTS.rename(columns={"y": "seen"}), "a", {"seen": "a / 2"})
    with ThreadPoolExecutor(1) as pool:
        ahead = netc.forecast(fit, [9], seed=1, executor=pool)
    assert_band(ahead["seen"], stats.t(5, 21, stats.sem(COUNTS["y"])))


def test_an_observed_incidence_keeps_its_strata_and_window():
    subject = model("X[g] = 0", "r[i in g]: -> X[i] | a", strata="g = u, v", parameters="a = 9")
    data = pd.DataFrame({"time": [2, 4, 6] * 2, "g": [*"uuuvvv"], "seen": [9, 10, 11] * 2})
    fit = netc.fit(subject, data, "a", {"seen": "incidence(r[g]) / 2"}, loss="poisson", starts=1)
    ahead = netc.forecast(fit, [12], runs=1, at_estimate=True)
    np.testing.assert_allclose(ahead["seen"].sel(g=["u", "v"]), 10, rtol=1e-4)


@QUIET
def test_draws_follow_a_curved_ridge():
    subject = arrivals("a * a + b * b", "a = 3 in [0, 10], b = 2 in [0, 10]")
    ahead = netc.forecast(netc.fit(subject, COUNTS, ["a", "b"], starts=1), 7, seed=1)
    assert_band(ahead["a"] ** 2 + ahead["b"] ** 2, stats.gamma(127, scale=1 / 6))
    assert_band(np.arctan2(ahead["a"], ahead["b"]), stats.uniform(0, np.pi / 2))


def test_a_rival_gets_its_share_and_its_caution_is_kept(tmp_path):
    with pytest.warns(netc.AccuracyWarning, match="Another optimum"):
        fit = netc.fit(arrivals("a * a", "a = 3 in [-10, 10]"), COUNTS, "a", starts=6)
    with pytest.warns(netc.AccuracyWarning, match="Another optimum") as caught:
        ahead = netc.forecast(fit, 7, seed=1)
    assert [warning.filename for warning in caught] == [__file__]
    assert float((ahead["a"] > 0).mean()) == pytest.approx(0.5, abs=0.075)
    ahead.to_netcdf(tmp_path / "a.nc")
    stored = xr.load_dataset(tmp_path / "a.nc").attrs
    assert stored["notes"].splitlines() == list(fit.notes)
    assert stored["cautions"].splitlines() == list(fit.cautions)


@QUIET
def test_an_unbounded_value_is_refused_only_where_it_matters():
    subject = arrivals("a + b * max(t - 10, 0)", "a = 10, b = 1")
    fit = netc.fit(subject, COUNTS, ["a", "b"], starts=1)
    assert_band(netc.forecast(fit, 9, seed=1)["a"], stats.gamma(126, scale=1 / 6))
    with pytest.raises(netc.UsageError, match="bound on 'b'"):
        netc.forecast(fit, 12)


@QUIET
def test_a_negative_binomial_may_turn_out_to_be_poisson():
    law = "y ~ negative_binomial(incidence(arrival), k)"
    fit = netc.fit(arrivals("a", "a = 10, k = 5", measurements=law), COUNTS, ["a", "k"], starts=1)
    assert fit.intervals["k"][1] == np.inf
    assert float(netc.forecast(fit, [7], seed=1)["y"].mean()) == pytest.approx(21, abs=1)


@QUIET
@pytest.mark.slow
def test_a_filters_fit_has_the_spread_of_its_interval():
    fit = netc.fit(arrivals(), COUNTS, "a", starts=1, iterations=20, **FILTER)
    for _ in ("with its covariance", "as it was once stored"):
        drawn = netc.forecast(fit, 7, runs=250, seed=1)["a"]
        low, high = fit.intervals["a"]
        assert float(((low < drawn) & (drawn < high)).mean()) == pytest.approx(0.95, abs=0.045)
        vars(fit).pop("_covariance", None)


@QUIET
def test_each_filtered_state_goes_with_its_own_draw():
    subject = model(
        "X = 100.5 * a, Y = 0",
        "X -> Y | 0.1 * X",
        parameters="a = 2 in [1, 9]",
        measurements="y ~ normal(X, 1000)",
    )
    found = netc.sample(subject, COUNTS, "a", chains=1, draws=20, warmup=20, **FILTER)
    ahead = netc.forecast(found, 7, runs=53, seed=1)
    assert len(np.unique(ahead["a"])) > 3
    assert ((ahead["X"] + ahead["Y"]) == np.rint(100.5 * ahead["a"])).all()


@pytest.mark.parametrize("method", ["ode", "gillespie"])
def test_a_change_that_cannot_act_is_refused(method):
    subject = arrivals(
        parameters="a = 40, cut = 0.5, late = 1, spare = 1",
        events="at 1: a = a * cut; at 20: a = late",
        scenarios="harder: cut = 0.1",
    )
    found = netc.likelihood(subject, COUNTS, **FILTER if method != "ode" else {})
    for change in ({"scenario": "harder"}, *({"params": {n: 0}} for n in ("cut", "late", "spare"))):
        with pytest.raises(netc.UsageError, match="can have no effect"):
            netc.forecast(found, 9, runs=2, **change)
    assert not netc.forecast(found, [21], runs=2, params={"late": 0})["y"].any()


def test_a_change_behind_a_test_of_time_is_refused():
    found = netc.likelihood(arrivals("20 + a * max(3 - t, 0)", "a = 20"), COUNTS)
    with pytest.raises(netc.UsageError, match="can have no effect"):
        netc.forecast(found, 9, runs=2, params={"a": 1})


def test_overlapping_windows_lie_on_one_path():
    found = netc.likelihood(arrivals(observe="new = incidence(arrival)"), COUNTS, **FILTER)
    ahead = netc.forecast(found, [6, 6.5, 7, 7.5, 8], runs=20, seed=1)
    sizes = ahead["X"].values
    np.testing.assert_array_equal(ahead["new"][:, 2:], sizes[:, 2:] - sizes[:, :-2])


def test_the_odes_guesses_are_refused(cli, here):
    with pytest.raises(netc.UsageError, match="learn nothing from the data"):
        netc.forecast(netc.likelihood(arrivals(), COUNTS), 9)
    (here / "m.net").write_text(
        "states\n X = 9\ntransitions\n -> X | 1\nmeasurements\n y ~ poisson(X)\n"
    )
    COUNTS.to_csv(here / "d.csv", index=False)
    status, _, errors = cli("forecast", "m.net", "d.csv", "--until", 9)
    assert (status, "--free" in errors) == (2, True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"runs": 10**9}, "GiB"),
        ({"threads": 0}, "threads"),
        ({"at_estimate": True}, "result of fit"),
        ({"rnus": 5}, "unknown argument"),
    ],
)
def test_a_wrong_argument_is_refused(options, words):
    with pytest.raises(netc.Error, match=words):
        netc.forecast(netc.likelihood(arrivals(), COUNTS, **FILTER), 9, **options)


@QUIET
@pytest.mark.slow
def test_a_value_that_no_filter_sees_is_drawn_from_its_range_or_refused():
    subject = arrivals("20 + b * max(t - 10, 0)", "b = 1")
    options = {"starts": 1, "iterations": 2, **FILTER}
    fit = netc.fit(subject, COUNTS.assign(y=20), "b", bounds={"b": (0, 4)}, **options)
    drawn = netc.forecast(fit, 12, runs=100, seed=1)["b"]
    assert float(drawn.mean()) == pytest.approx(2, abs=0.5)
    with pytest.raises(netc.UsageError, match="bound on 'b'"):
        netc.forecast(netc.fit(subject, COUNTS.assign(y=20), "b", **options), 12)
