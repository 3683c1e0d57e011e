"""The SDE's own step follows the process, and it warns where a few individuals feed many."""

import math
import warnings

import pytest

import netc
from support import assert_mean, model


def simulate(states, rows, end, **options):
    return model(states, rows).simulate([0, end], "euler_maruyama", seed=2, **options)


@pytest.mark.parametrize("power", [0.5, 0.2])
def test_a_root_of_time_needs_no_tiny_step(power):
    result = simulate("X = 1000", f"X -> | 0.1 * t^{power} * X", 10, runs=200)
    assert result.attrs["dt"] >= 0.002
    assert_mean(
        result["X"].sel(time=10).values, 1000 * math.exp(-0.1 * 10 ** (power + 1) / (power + 1))
    )


@pytest.mark.parametrize(("base", "area"), [("0", 0), ("t^0.5", 2000 / 3), ("5 + sin(t)", 500.14)])
def test_a_narrow_pulse_is_resolved_on_any_background(base, area):
    result = simulate("X = 0", f"-> X | {base} + 1e4 * exp(-((t - 37.03) / 0.02)^2)", 100, runs=16)
    assert result.attrs["dt"] <= 0.002
    assert_mean(result["X"].sel(time=100).values, area + 200 * math.sqrt(math.pi))


@pytest.mark.filterwarnings("ignore::netc.AccuracyWarning")
@pytest.mark.parametrize(("end", "least"), [(3, 0.002), (20, 0.01), (1000, 0.01), (20000, 0.01)])
def test_the_step_of_a_queue_follows_its_arrivals(end, least):
    assert least <= simulate("Q = 0", "-> Q | 0.5\nQ -> | Q > 0", end).attrs["dt"] <= 0.04


@pytest.mark.parametrize(
    ("start", "decay", "options"), [(1, 0.1, {"stop": "P >= 100"}), (1, 0.1, {}), (2, 0.2, {})]
)
def test_a_few_that_die_out_and_feed_many_bring_a_warning(start, decay, options):
    rows = f"G -> | {decay} * G\n-> P | 20 * G"
    with pytest.warns(netc.AccuracyWarning, match="counts of .*G.* fed a large count"):
        simulate(f"G = {start}, P = 0", rows, 100, runs=64, **options)


@pytest.mark.parametrize(
    ("start", "rows"),
    [
        (200, "G -> | 0.1 * G\n-> P | 20 * G"),
        (1, "G -> | 0.1 * G\n-> P | 0.2 * G"),
        (1, "G -> | 0.1 * G\n-> P | 2 * G + 500"),
        (1, "-> P | 20 * G"),
    ],
)
def test_sound_sources_bring_no_warning(start, rows):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        simulate(f"G = {start}, P = 0", rows, 100, runs=64)
