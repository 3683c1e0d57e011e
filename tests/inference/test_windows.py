"""What each value of data or of a forecast covers, where 100 arrive in each unit of time."""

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


def test_windows_unlike_the_datas_are_warned_of():
    weekly = netc.likelihood(STEADY, pd.DataFrame({"day": [7, 14], "cases": 700}))
    np.testing.assert_allclose(ahead(weekly, 28)["new"], [0, 700, 700])
    with pytest.warns(netc.AccuracyWarning, match="last window is 3 long and not 7"):
        ahead(weekly, 24)
    mixed = netc.likelihood(STEADY, daily(days=range(7, 43, 7), values=70))
    with pytest.warns(netc.AccuracyWarning, match="covers 1, but some of the data's cover 7"):
        ahead(mixed, 49)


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


def test_a_measurement_without_data_is_noted_and_a_near_name_warned_of():
    table = daily(days=range(1, 43), values=10)
    notes = netc.likelihood(STEADY, table.rename(columns={"deaths": "rain"})).notes
    assert "The data has nothing for deaths." in notes
    with pytest.warns(netc.AccuracyWarning, match="nothing for deaths, and 'death' went unread"):
        netc.likelihood(STEADY, table.rename(columns={"deaths": "death"}))


def test_a_weekly_report_may_be_late():
    values = np.array([70, 70, 80, 60, 70, 70])
    table = daily(days=[7, 14, 22, 28, 35, 42], values=values).drop(columns="cases")
    found = netc.likelihood(STEADY, table)
    assert found.value == pytest.approx(stats.poisson.logpmf(values, values).sum())
    assert not any("before t0" in note for note in found.notes)


@pytest.mark.parametrize("days", [[7], [*range(1, 15), 21, 28, 35, 42]])
def test_a_column_that_may_have_another_step_is_warned_of(days):
    with pytest.warns(netc.AccuracyWarning, match="'deaths' is .*reported"):
        netc.likelihood(STEADY, daily(days=days, values=10))


def test_a_free_value_that_leaves_its_formula_is_warned_of():
    subject = model(
        "X = 9", "X -> | k * X", parameters="k = 1, half = 0.69 / k", measurements="y ~ poisson(X)"
    )
    with pytest.warns(netc.AccuracyWarning) as caught:
        netc.fit(subject, pd.DataFrame({"t": [1, 2, 3], "y": [4, 2, 1]}), ["k", "half"], starts=1)
    assert "no longer follows 'k'" in str(caught[0].message)
