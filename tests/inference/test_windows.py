"""What each value of data or of a forecast covers, where 100 arrive in each unit of time."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import netc
from support import model

STEADY = model(
    "X = 0",
    "arrival: -> X | a",
    parameters="a = 100",
    observe="new = incidence(arrival)",
    measurements="cases ~ poisson(new); deaths ~ poisson(0.1 * new)",
)
HALVED = model(
    "X = 0",
    "arrival: -> X | a",
    parameters="a = 100, T = 8",
    events="at 3: a = a / 5; at T: a = a / 2",
    observe="new = incidence(arrival)",
    measurements="cases ~ gamma(new, 1)",
    scenarios="half: a = a / 2; same: a = a; now: T = 5",
)
EARLY = pd.DataFrame({"t": range(1, 6), "cases": [100, 100, 100, 20, 20]})


def daily(**deaths):
    table = pd.DataFrame({"day": range(1, 43), "cases": 100, "deaths": np.nan})
    table.loc[np.array(deaths["days"]) - 1, "deaths"] = deaths["values"]
    return table


def ahead(found, times, **options):
    return netc.forecast(found, times, runs=1, seed=1, **options).isel(run=0)


@pytest.mark.parametrize("frequency", ["M", "Q"])
def test_a_forecast_follows_the_calendar(frequency):
    periods = pd.period_range("2023-01", periods=9, freq=frequency)
    days = np.diff(periods.start_time).astype("m8[D]").astype(int)
    table = pd.DataFrame({"period": periods[:3], "cases": 100 * days[:3]})
    result = ahead(netc.likelihood(STEADY, table, time_unit="days"), str(periods[7]))
    np.testing.assert_allclose(result["new"], [0, *100 * days[3:]])
    assert list(result["since"].values[1:]) == list(periods.start_time[3:8])


def test_a_forecast_keeps_the_datas_windows():
    weekly = netc.likelihood(STEADY, pd.DataFrame({"day": [7, 14], "cases": 700}))
    for times in (28, 24, [14, 35, 36]):
        np.testing.assert_allclose(ahead(weekly, times)["new"], [0, 700, 700])
    assert ahead(weekly, [21, 24, 42])["since"].values.tolist() == [14, 17, 35]
    with pytest.raises(netc.UsageError, match="Go on to t = 21"):
        ahead(weekly, 17)
    mixed = netc.likelihood(STEADY, daily(days=range(7, 43, 7), values=70))
    means = netc.forecast(mixed, 50, seed=1).mean("run")
    np.testing.assert_allclose(means["cases"][1:], 100, atol=1.3)
    np.testing.assert_allclose(means["deaths"], [0, *[np.nan] * 6, 70, 70], atol=1.1)


@pytest.mark.parametrize(("scenario", "rate"), [(None, 20), ("half", 10), ("same", 20)])
def test_a_scenario_starts_from_what_events_have_assigned(scenario, rate):
    result = ahead(netc.likelihood(HALVED, EARLY), 7, scenario=scenario)
    np.testing.assert_allclose(result["new"], [0, rate, rate])
    resumed = HALVED.simulate([5, 6], resume=HALVED.simulate([0, 5]), scenario=scenario)
    again = HALVED.simulate([6, 7], resume=resumed, scenario=scenario)
    np.testing.assert_allclose([resumed["new"][1], again["new"][1]], rate)


def test_an_event_that_is_moved_to_the_present_fires_and_none_moves_across_it():
    found = netc.likelihood(HALVED, EARLY)
    np.testing.assert_allclose(ahead(found, 7, scenario="now")["new"], [0, 10, 10])
    with pytest.raises(netc.UsageError, match="which is past"):
        ahead(found, 7, params={"T": 4})
    with pytest.raises(netc.UsageError, match="which is past"):
        HALVED.simulate(7, resume=HALVED.simulate(5), params={"T": 4})
    with pytest.raises(netc.UsageError, match="has fired at t = 8"):
        HALVED.simulate(12, resume=HALVED.simulate(9), params={"T": 10})


def test_a_measurement_without_data_is_noted_and_a_near_name_refused():
    table = daily(days=range(1, 43), values=10)
    notes = netc.likelihood(STEADY, table.rename(columns={"deaths": "rain"})).notes
    assert "The data has nothing for deaths." in notes
    with pytest.raises(netc.DataError, match="nothing for deaths, and 'death' went unread"):
        netc.likelihood(STEADY, table.rename(columns={"deaths": "death"}))


def test_a_weekly_report_may_be_late():
    values = np.array([70, 70, 80, 60, 70, 70])
    table = daily(days=[7, 14, 22, 28, 35, 42], values=values).drop(columns="cases")
    found = netc.likelihood(STEADY, table)
    assert found.value == pytest.approx(stats.poisson.logpmf(values, values).sum())
    assert not any("before t0" in note for note in found.notes)


@pytest.mark.parametrize("days", [[7], [*range(1, 15), 21, 28, 35, 42]])
def test_a_column_that_may_have_another_step_is_refused(days):
    with pytest.raises(netc.DataError, match=r"'deaths' is .*reported.*deaths=since_row"):
        netc.likelihood(STEADY, daily(days=days, values=10))
    assert_exact(daily(days=days, values=10), window="deaths=since_row")


def assert_exact(table, **options):
    """The likelihood is this high only if each window is as long as its count says."""
    table = pd.DataFrame(table)
    counts = table.filter(["cases", "deaths"]).to_numpy(float).ravel()
    counts = counts[~np.isnan(counts)]
    found = netc.likelihood(STEADY, table, **options)
    assert found.value == pytest.approx(stats.poisson.logpmf(counts, counts).sum())


DAYS = {"time_unit": "days"}
FIRSTS = ["2021-01-01", "2021-02-01", "2021-03-01"]
WEEKDAYS = pd.bdate_range("2022-01-07", "2022-01-28")
EVERY_THIRD = {"week": [f"2021-W{week:02}" for week in range(1, 11)]}
ASKED = {
    "a missing row": ({"day": [7, 21, 28], "cases": 700}, {}, {"window": 7}),
    "a missing month": (
        {"date": ["2021-01-31", "2021-02-28", "2021-04-30"], "cases": [3100, 2800, 3000]},
        DAYS,
        {"window": "month"},
    ),
    "missing weekends": ({"date": WEEKDAYS, "cases": 100}, DAYS, {"window": "1 day"}),
    "uneven steps": ({"t": [2, 3, 7], "cases": [200, 100, 400]}, {}, {"window": "since_row"}),
    "a step that changes": (
        daily(days=[1, 2, 3, 10, 17, 24], values=[10, 10, 10, 70, 70, 70]),
        {},
        {"window": {"deaths": "since_value"}},
    ),
    "months ahead": ({"date": FIRSTS, "cases": [3100, 2800, 3100]}, DAYS, {"window": "start"}),
    "months behind": ({"date": FIRSTS, "cases": [3100, 3100, 2800]}, DAYS, {"window": "end"}),
    "quarters ahead": (
        {"date": ["2021-01-01", "2021-04-01", "2021-07-01"], "cases": [9000, 9100, 9200]},
        DAYS,
        {"window": "start"},
    ),
    "every third week alone": (
        EVERY_THIRD | {"cases": [700, None, None] * 3 + [700]},
        DAYS,
        {"window": "period"},
    ),
    "three weeks at a time": (
        EVERY_THIRD | {"cases": [2100, None, None] * 3 + [2100]},
        DAYS,
        {"window": "since_value"},
    ),
    "years after t0": ({"year": [2008, 2009], "cases": 100}, {"t0": 2000}, {"window": "start"}),
    "repeated counts": ({"t": [1, 1, 2, 2], "cases": 100}, {}, {"repeated": "replicates"}),
}


@pytest.mark.parametrize("case", ASKED)
def test_what_is_open_is_refused_with_the_argument_that_settles_it(case):
    table, options, answer = ASKED[case]
    with pytest.raises(netc.DataError, match=f"{next(iter(answer))}="):
        netc.likelihood(STEADY, pd.DataFrame(table), **options)
    assert_exact(table, **options, **answer)


@pytest.mark.parametrize("first", range(5))
@pytest.mark.parametrize(("window", "long"), [(None, 0), ("start", 4)])
def test_reports_on_weekdays_hold_the_weekend(first, window, long):
    days = WEEKDAYS[first:]
    table = {"date": days, "cases": np.where(days.day_of_week == long, 300, 100)}
    assert_exact(table, window=window, **DAYS)


def test_the_rows_of_a_survey_cut_no_week():
    weeks = pd.DataFrame({"day": range(7, 71, 7), "cases": 700.0})
    weeks.loc[4, "cases"] = np.nan
    surveys = pd.DataFrame({"day": [3, 15, 31, 45, 73], "sero": 1})
    assert_exact(weeks.merge(surveys, how="outer"))


@pytest.mark.parametrize("digits", [2, 3, 6])
def test_rounding_does_not_put_a_window_before_t0(digits):
    table = {"time": np.round(2009 + np.arange(1, 37) / 12, digits), "new": 100}
    found = netc.fit(
        STEADY, pd.DataFrame(table), "a", t0=2009, loss="poisson", observe={"new": "new"}
    )
    assert found.params["a"] == pytest.approx(1200)


def test_exact_steps_are_not_stretched_to_t0():
    assert_exact({"t": [1.1, 2.1, 3.1], "cases": 100})


@pytest.mark.parametrize(("window", "cases"), [(None, [100, 20]), ("start", [20, 20])])
def test_years_that_start_one_after_t0(window, cases):
    subject = model(
        "X = 0",
        "arrival: -> X | 20 + 80 * (t < 2008)",
        measurements="cases ~ poisson(incidence(arrival))",
    )
    table = {"year": [2008, 2009], "cases": cases}
    found = netc.likelihood(subject, table, t0=2007, window=window)
    assert found.value == pytest.approx(stats.poisson.logpmf(cases, cases).sum())


@pytest.mark.parametrize("header", ["cases", "cum_cases", "TotalCases"])
def test_a_running_total_is_refused_or_fitted_by_its_differences(header):
    new = np.random.default_rng(1).poisson(10, 40)
    table, observe = {"t": range(1, 41), header: new.cumsum()}, {header: "cases"}
    with pytest.raises(netc.DataError, match=f"{header}=cumulative"):
        netc.likelihood(STEADY, table, observe=observe)
    for window, counts in ((f"{header}=cumulative", new[1:]), ("new", new.cumsum())):
        found = netc.likelihood(STEADY, table, observe=observe, window=window)
        assert found.value == pytest.approx(stats.poisson.logpmf(counts, 100).sum())


@pytest.mark.parametrize("growth", [0.02, 0.1, 0.3])
def test_the_counts_of_a_growing_epidemic_are_no_running_total(growth):
    means = 20 * np.exp(growth * np.arange(25))
    for cases in (means.round(), *np.random.default_rng(1).poisson(means, (10, 25))):
        found = netc.likelihood(STEADY, {"t": range(1, 26), "cases": cases})
        assert found.value == pytest.approx(stats.poisson.logpmf(cases, 100).sum())


@pytest.mark.parametrize("times", [[1, 2, 1, 2], [1, 3, 2, 4]])
def test_independent_runs_are_not_one_path(times):
    subject = model("X = 9", "X -> | 0.1 * X", measurements="y ~ poisson(X)")
    table = {"run": [0, 0, 1, 1], "t": times, "y": [8, 7, 9, 6]}
    for call in (netc.likelihood, partial(netc.fit, free="X")):
        with pytest.raises(netc.DataError, match=r"where=\{'run': '0'\}"):
            call(subject, table, method="gillespie")
    exact = stats.poisson.logpmf(table["y"], 9 * np.exp(-0.1 * np.array(times)))
    assert netc.likelihood(subject, table).value == pytest.approx(exact.sum())
    assert netc.likelihood(subject, table, where={"run": "0"}).value == pytest.approx(
        sum(exact[:2])
    )


@pytest.mark.parametrize(
    ("window", "words"),
    [
        ("middle", "middle"),
        (0, "window"),
        ("start, end", "contradicts"),
        ("death=7", "deaths"),
        (14, "overlap"),
        ("period", "names no periods"),
        ("cumulative, 7", "value to value"),
    ],
)
def test_a_window_that_cannot_be_is_refused(window, words):
    table = {"day": [7, 14], "cases": [700, 700], "deaths": [70, 70]}
    with pytest.raises(netc.Error, match=words):
        netc.likelihood(STEADY, table, window=window)


def test_a_free_value_that_leaves_its_formula_is_warned_of():
    subject = model(
        "X = 9", "X -> | k * X", parameters="k = 1, half = 0.69 / k", measurements="y ~ poisson(X)"
    )
    with pytest.warns(netc.AccuracyWarning) as caught:
        netc.fit(subject, pd.DataFrame({"t": [1, 2, 3], "y": [4, 2, 1]}), ["k", "half"], starts=1)
    assert "no longer follows 'k'" in str(caught[0].message)
