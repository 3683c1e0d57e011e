import numpy as np
import pytest
from scipy.integrate import solve_ivp

import netc
from support import model

T, DAYS = np.arange(1, 41), np.arange(0.0, 101, 2)
ARRIVALS = model("D = 0", "a: -> D | k", parameters="k = 1", observe="y = incidence(a)")
S, I = solve_ivp(  # noqa: E741
    lambda t, y: [-3e-6 * y[0] * y[1], 3e-6 * y[0] * y[1] - 0.1 * y[1]],
    (0, 100),
    [99990, 10],
    t_eval=DAYS,
    rtol=1e-10,
).y
CASES, CURED = -np.diff(S), -np.diff(S + I)


def epidemic(**sections):
    rows = "infection: S -> I | b * S * I / 1e5; I -> R | 0.1 * I"
    observe = "cases = incidence(infection), total = count(infection)"
    return model(
        "S = 99990, I = 10, R = 0", rows, parameters="b = 0.3", observe=observe, **sections
    )


def summed(means):
    return np.random.default_rng(1).negative_binomial(10, 10 / (10 + means)).cumsum()


def fit(y, observe, **options):
    return netc.fit(epidemic(), {"t": DAYS[1:], "y": y}, "b", {"y": observe}, starts=1, **options)


@pytest.mark.parametrize("loss", ["least_squares", "poisson"])
def test_history_before_the_fitted_rows_is_no_difference(loss):
    new = np.random.default_rng(0).poisson(np.where(T <= 20, 50, 10))
    late = netc.fit(ARRIVALS, {"t": T, "D": new.cumsum()}, "k", train=(21, 40), loss=loss)
    assert late.params["k"] == pytest.approx(new[20:].mean(), rel=1e-4)
    cut = netc.fit(ARRIVALS, {"t": T[20:], "D": new.cumsum()[20:]}, "k", window="cumulative")
    assert cut.params["k"] == pytest.approx(new[21:].mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("y", "observe"),
    [
        (np.append(summed(CURED)[:-1], summed(CURED)[-2] - 1), "R"),
        (summed(CURED) / 1000, "R / 1000"),
        (summed(CASES), "99990 - S"),
        (2e5 - summed(CASES), "S + 100010"),
    ],
)
def test_a_total_is_known_by_its_noise(y, observe):
    assert "is a running total" in " ".join(fit(y, observe).notes)


def test_a_mistyped_cell_of_a_total_is_named():
    y = summed(CASES)
    y[30] //= 10
    with pytest.raises(netc.DataError, match=r"but for its value at .*62"):
        fit(y, "total")


def test_a_total_under_a_normal_law_is_doubted():
    subject = epidemic(measurements="y ~ normal(total, 500)")
    data = {"t": DAYS[1:], "y": summed(CASES)}
    with pytest.warns(Warning, match="looks like a running total"):
        netc.fit(subject, data, "b", starts=1)
    with pytest.raises(netc.UsageError, match="Measure an incidence"):
        netc.fit(subject, data, "b", window="y=cumulative")


def test_a_product_in_whole_numbers_is_measured_anew_unless_told():
    y = np.rint(np.random.default_rng(2).normal(50 * T, 8))
    for window, k in ((None, y @ T / (T @ T)), ("D=cumulative", y[-1] / 40)):
        found = netc.fit(ARRIVALS, {"t": T, "D": y}, "k", window=window)
        assert found.params["k"] == pytest.approx(k, rel=1e-6)
    y = np.random.default_rng(2).poisson(10, 40).cumsum()
    found = netc.fit(ARRIVALS, {"t": T, "D": y}, "k", window="D=new")
    assert found.params["k"] == pytest.approx(y @ T / (T @ T), rel=1e-6)
    with pytest.raises(netc.UsageError, match="is for an incidence"):
        netc.fit(ARRIVALS, {"t": T, "D": y}, "k", window="D=7")


@pytest.mark.parametrize("means", [np.full(20, 200), 20 * np.exp(0.2 * T[:20]), CASES])
def test_a_corrected_total_is_no_incidence(means):
    y = np.random.default_rng(0).poisson(means).cumsum()
    if means is CASES:
        y[-1] = y[-2] - 1
    with pytest.raises(netc.DataError, match="y=cumulative"):
        netc.fit(ARRIVALS, {"t": np.arange(len(y)) + 1, "y": y}, "k")
