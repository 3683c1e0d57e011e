import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import netc
from support import last, model


def test_the_final_size_of_an_epidemic():
    result = netc.load("sir").simulate(2000)
    assert result["S"].dims == ("time",)
    assert last(result, "S") == pytest.approx(
        brentq(lambda s: s - 9990 * np.exp(3e-4 * (s - 1e4)), 1, 5000), rel=1e-6
    )


def test_robertsons_stiff_problem():
    """Hairer and Wanner's reference values at t = 40."""
    rows = "A -> B | 0.04 * A; 2 B -> B + C | 3e7 * B^2; B + C -> A + C | 1e4 * B * C"
    result = model("A = 1, B = 0, C = 0", rows).simulate([0, 40], atol=1e-14)
    np.testing.assert_allclose(
        result.to_array()[:, -1], [0.7158271, 9.185535e-6, 0.2841637], rtol=1e-6
    )


def test_signed_rates_and_states():
    result = model("x = 1, v = 0", "-> x | v; -> v | -x").simulate(10)
    np.testing.assert_allclose(result["x"], np.cos(result["time"]), atol=1e-6)


def test_a_root_of_a_state_that_decays_to_zero():
    result = model("X = 1, Y = 0", "X -> | 50 * X; -> Y | sqrt(X)").simulate(20)
    assert last(result, "Y") == pytest.approx(1 / 25, abs=1e-4)


@pytest.mark.parametrize("rate", ["X^2", "log(2 - X) + 10"])
def test_a_solution_that_ends_is_an_error(rate):
    with pytest.raises(netc.SimulationError, match="t = "):
        model("X = 1", f"-> X | {rate} + 1000 * (X > 1.9)").simulate(5)


def test_a_sweep_follows_the_logistic_curve():
    subject = model("X = 1", "-> X | r * X * (1 - X / 100)", parameters="r = 1")
    rates = np.linspace(0.1, 5, 77)
    result = subject.simulate(10, params={"r": rates})
    exact = 100 / (1 + 99 * np.exp(-np.outer(rates, result["time"])))
    np.testing.assert_allclose(result["X"], exact, rtol=1e-7)


def test_a_sweep_with_stiff_runs_among_others():
    subject = model(
        "A = 1, B = 0", "A -> B | k * A; B -> A | k * B; B -> | 0.1 * B", parameters="k = 1"
    )
    rates = np.logspace(-1, 8, 40)
    result = subject.simulate([0, 3, 10], params={"k": rates})
    for k, path in zip(rates, result.to_array().transpose("run", "time", ...).values, strict=True):
        exact = [expm(np.array([[-k, k], [k, -k - 0.1]]) * t)[:, 0] for t in (0, 3, 10)]
        np.testing.assert_allclose(path, exact, rtol=2e-6)


def test_a_sweep_names_the_run_that_blows_up():
    subject = model("X = 1", "-> X | k * X^2", parameters="k = 1")
    with pytest.raises(netc.SimulationError, match="in run 39"):
        subject.simulate(1, params={"k": [0.1] * 39 + [2]})
