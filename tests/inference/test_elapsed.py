"""Times with no date, weeks named by their last day, and values beyond an assay's limit."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import netc

HOURS = np.array([0.25, 1.5, 12, 24, 120])
CLOCK = ["0:15", "1:30", "12:00", "24:00", "120:00"]
LEFT = 100 * np.exp(-0.02 * HOURS)
COUNTED = {"cases": "incidence(loss)"}


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    path = tmp_path_factory.mktemp("elapsed") / "decay.net"
    path.write_text("states\n A = 100\nparameters\n k = 0.05\ntransitions\n loss: A -> | k*A\n")
    return netc.load(path)


def rate(model, data, *observed, time_unit="hours", **options):
    return netc.fit(model, data, "k", *observed, time_unit=time_unit, **options).params["k"]


@pytest.mark.parametrize(
    ("header", "times", "options"),
    [
        ("Time", CLOCK, {}),
        ("Sampled", CLOCK, {}),
        ("Hours", [f"{time}:00" for time in CLOCK], {"train": (0, "24:00")}),
        ("Time", CLOCK, {"time_format": "%H:%M"}),
        ("Time", ["15:00", "90:00", "720:00", "1440:00", "7200:00"], {"time_format": "%M:%S"}),
        ("Time", pd.to_timedelta(HOURS, "h"), {"t0": datetime.timedelta(0)}),
    ],
)
def test_elapsed_times_count_from_zero(decay, header, times, options):
    data = {header: times, "A": LEFT}
    assert rate(decay, data, **options) == pytest.approx(0.02, rel=1e-4)
    assert rate(decay, data, time_unit="days", **options) == pytest.approx(0.48, rel=1e-4)
    with pytest.raises(netc.UsageError, match=r"elapsed.*time_unit"):
        rate(decay, data, time_unit=None, **options)


@pytest.mark.parametrize("shown", ["h:mm", "[h]:mm:ss"])
def test_the_times_and_durations_of_a_workbook(decay, tmp_path, shown):
    book = openpyxl.Workbook()
    book.active.append(["Time", "A"])
    for row, (hours, left) in enumerate(zip(HOURS, LEFT, strict=True), 2):
        book.active.append([hours / 24, left])
        book.active.cell(row, 1).number_format = shown
    book.save(tmp_path / "book.xlsx")
    assert rate(decay, tmp_path / "book.xlsx") == pytest.approx(0.02, rel=1e-4)


@pytest.mark.parametrize(
    ("header", "times", "reason"),
    [
        ("Time", ["22:00", "23:00", "0:30"], "midnight"),
        ("Time (mm:ss)", ["0:30", "1:00", "2:00"], "%M:%S"),
        ("Time", ["0:30", "1:00", "1.5"], "'1.5' is not a time"),
    ],
)
def test_doubtful_elapsed_times_are_refused(decay, header, times, reason):
    with pytest.raises(netc.DataError, match=reason):
        rate(decay, {header: times, "A": [9, 8, 7]})


@pytest.mark.parametrize(
    ("t0", "fits", "shifts"),
    [("2020-11-15", "mmwr_week", "iso_week"), ("2020-11-16", "iso_week", "mmwr_week")],
)
def test_only_the_calendar_that_fits_the_weekday_is_offered(decay, t0, fits, shifts):
    ends = pd.date_range(t0, periods=4, freq="7D") + pd.Timedelta(days=6)
    data = {"Week ending": ends, "cases": -np.diff(100 * np.exp(-0.14 * np.arange(5)))}
    options = {"t0": t0, "time_unit": "days"}
    for asked in (None, shifts):
        with pytest.raises((netc.UsageError, netc.DataError), match=fits) as refusal:
            rate(decay, data, COUNTED, time_format=asked, **options)
        assert shifts not in str(refusal.value)
    for asked in (fits, "week"):
        found = rate(decay, data, COUNTED, time_format=asked, **options)
        assert found == pytest.approx(0.02, rel=1e-4)


@pytest.mark.parametrize(
    ("cell", "advice"),
    [("BLQ", "<0.5"), ("<LOQ", "<0.5"), ("not detected", "<0.5"), (">ULOQ", ">100")],
)
def test_a_value_beyond_a_limit_needs_the_limit(decay, cell, advice):
    with pytest.raises(netc.DataError, match=f"write the limit, as in '{advice}'$"):
        rate(decay, {"time": [1, 2, 3], "A": [9, 8, cell]})
