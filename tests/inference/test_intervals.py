"""Fits of the ODE: their intervals, signs, rivals, and the arguments that they refuse."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import netc
from netc.simulation.simulator import Simulator
from support import model

DROP = stats.chi2.ppf(0.95, 1) / 2
DAYS = np.arange(0.0, 101, 2)


def epidemic(**sections):
    return model(
        "S = 99990, I = 10, R = 0",
        "infection: S -> I | b * S * I / 1e5; I -> R | g * I",
        parameters="b = 0.3, g = 0.1",
        observe="cases = incidence(infection), total = count(infection)",
        **sections,
    )


def slope(t, y):
    return [-0.3e-5 * y[0] * y[1], 0.3e-5 * y[0] * y[1] - 0.1 * y[1]]


EPIDEMIC = epidemic()
CASES = -np.diff(solve_ivp(slope, (0, 100), [99990, 10], t_eval=DAYS, rtol=1e-10, atol=1e-9).y[0])
NOISES = {
    "poisson": lambda random: {"cases": random.poisson(CASES)},
    "overdispersed": lambda random: {"cases": random.negative_binomial(10, 10 / (10 + CASES))},
    "cumulative": lambda random: {"total": NOISES["overdispersed"](random)["cases"].cumsum()},
    "normal": lambda random: {"cases": random.normal(CASES, 200)},
}


def coverage(noise, trials=300, **options):
    random, hits = np.random.default_rng(1), []
    for _ in range(trials):
        fit = netc.fit(EPIDEMIC, {"day": DAYS[1:], **NOISES[noise](random)}, ["b", "g"], **options)
        pairs = zip((0.3, 0.1), fit.intervals.values(), strict=True)
        hits.append([low <= truth <= high for truth, (low, high) in pairs])
    return np.mean(hits, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_default_intervals_cover(noise):
    assert all(0.90 <= share <= 0.98 for share in coverage(noise))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data scatters")
@pytest.mark.filterwarnings("ignore:Another optimum")  # A slow recovery can fit as well.
@pytest.mark.parametrize("loss", ["poisson", "negative_binomial"])
def test_intervals_of_count_losses_cover_on_overdispersed_data(loss):
    assert all(0.90 <= share <= 0.98 for share in coverage("overdispersed", loss=loss, starts=1))


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_a_default_fits_forecast_bands_cover(noise):
    random, hits = np.random.default_rng(1), []
    for seed in range(300):
        ((name, values),) = NOISES[noise](random).items()
        fit = netc.fit(EPIDEMIC, {"day": DAYS[1:31], name: values[:30]}, ["b", "g"], starts=1)
        ahead = netc.forecast(fit, [62, 80], record=["cases"], seed=seed, threads=1)
        low, high = ahead["cases"].quantile([0.025, 0.975], "run").values
        truth = CASES[[30, 39]] if name == "cases" else [CASES[30], CASES[31:40].sum()]
        hits.append((low <= truth) & (truth <= high))
    assert all(0.90 <= share <= 0.98 for share in np.mean(hits, axis=0))


def test_least_squares_allows_for_noise_that_grows_with_the_count():
    """For a mean of k t and a variance of 4 k t, the estimate's variance is known."""
    t = np.arange(1.0, 2001)
    data = {"t": t, "X": np.random.default_rng(1).normal(3 * t, np.sqrt(12 * t))}
    found = netc.fit(model("X = 0", "-> X | k", parameters="k = 1"), data, "k", starts=1)
    error = np.sqrt(12 * (t**3).sum()) / (t**2).sum()
    assert np.ptp(found.intervals["k"]) / 2 == pytest.approx(1.96 * error, rel=0.06)


@pytest.mark.parametrize("loss", ["least_squares", "poisson"])
def test_a_running_total_is_fitted_by_its_differences(loss):
    new = np.random.default_rng(2).poisson(CASES)
    fits = [
        netc.fit(EPIDEMIC, {"day": DAYS[1:], name: y}, ["b", "g"], loss=loss, starts=1)
        for name, y in (("cases", new), ("total", new.cumsum()))
    ]
    assert fits[1].intervals["b"] == pytest.approx(fits[0].intervals["b"], rel=1e-5)
    assert fits[1].prediction["total"][-1] == pytest.approx(new.sum(), rel=0.01)
    assert "its differences are fitted" in str(fits[1])


def test_a_state_that_only_gains_is_a_total_if_its_data_is_one():
    arrivals, t = model("D = 0", "-> D | k", parameters="k = 1"), np.arange(1, 9)
    total = np.cumsum([9, 14, 7, 11, 12, 6, 13, 8])
    assert netc.fit(arrivals, {"t": t, "D": total}, "k").params["k"] == pytest.approx(10)
    anew = netc.fit(arrivals, {"t": t, "D": total + 0.5}, "k")
    assert anew.params["k"] == pytest.approx((total + 0.5) @ t / (t @ t))


def test_a_total_that_falls_is_no_count():
    data = {"day": [2, 4, 6, 8, 10], "total": [7, 50, 49, 90, 150]}
    with pytest.raises(netc.DataError, match=r"running total.*falls at .*6"):
        netc.fit(EPIDEMIC, data, "b", loss="poisson")


def test_a_poisson_loss_is_a_poisson_measurement(monkeypatch):
    data, solves = {"day": DAYS[1:], "y": np.random.default_rng(3).poisson(CASES)}, []
    run = Simulator.run
    monkeypatch.setattr(Simulator, "run", lambda *a: solves.append(a[1].runs) or run(*a))
    measured = netc.fit(epidemic(measurements="y ~ poisson(cases)"), data, ["b", "g"])
    assert sum(solves) <= 100  # For eight starts and four ends.
    implied = netc.fit(EPIDEMIC, data, ["b", "g"], {"y": "cases"}, loss="poisson")
    assert implied.params == pytest.approx(measured.params, rel=1e-7)
    assert implied.intervals["g"] == pytest.approx(measured.intervals["g"], rel=1e-6)
    assert implied.aic == pytest.approx(measured.aic, abs=1e-5)


def test_each_series_has_its_own_variance():
    pair = model("A = 1000, B = 1", "A -> | a * A; B -> | b * B", parameters="a = 0.1, b = 0.2")
    t, noise = np.arange(1.0, 31), np.random.default_rng(1).standard_normal((2, 30))
    data = {"A": 1000 * np.exp(-0.1 * t) + 20 * noise[0], "B": np.exp(-0.2 * t) + 0.01 * noise[1]}
    both = netc.fit(pair, {"t": t, **data}, ["a", "b"], starts=2)
    apart = [netc.fit(pair, {"t": t, n: data[n]}, n.lower(), starts=2) for n in data]
    assert both.log_likelihood == pytest.approx(sum(one.log_likelihood for one in apart))
    assert both.intervals["b"] == pytest.approx(apart[1].intervals["b"], rel=1e-4)


LAWS = {
    "normal(X, s)": lambda x, s: stats.norm(x, s),
    "lognormal(X, s)": lambda x, s: stats.lognorm(s, scale=x),
    "gamma(s, X / s)": lambda x, s: stats.gamma(s, scale=x / s),
    "beta(X, 20 * s)": lambda x, s: stats.beta(x, 20 * s),
    "negative_binomial(X, s)": lambda x, s: stats.nbinom(s, s / (s + x)),
}


@pytest.mark.parametrize("law", LAWS)
def test_the_interval_under_each_law_is_scipys_profile(law):
    t = np.arange(1.0, 21)
    y = LAWS[law](50 * np.exp(-0.1 * t), 0.7).rvs(random_state=1)

    def height(k, log_s):
        frozen = LAWS[law](50 * np.exp(-k * t), np.exp(log_s))
        return (frozen.logpmf if "binomial" in law else frozen.logpdf)(y).sum()

    def best(k):
        return -optimize.minimize_scalar(lambda s: -height(k, s), bounds=(-4, 4)).fun

    subject = model(
        "X = 50", "X -> | k * X", parameters="k = 0.3, s = 2", measurements=f"y ~ {law}"
    )
    found = netc.fit(subject, {"t": t, "y": y}, ["k", "s"], starts=2)
    assert found.log_likelihood == pytest.approx(best(found.params["k"]), abs=1e-5)
    falls = [found.log_likelihood - best(end) for end in found.intervals["k"]]
    assert falls == pytest.approx([DROP, DROP], abs=0.01)


def test_an_interval_starts_from_a_bound():
    t, y = np.arange(1, 11), np.array([85, 70, 52, 47, 35, 31, 22, 19, 14, 11])
    subject = model(
        "X = 100",
        "X -> | g * X; -> X | imports",
        parameters="g = 0.2, imports = 1",
        measurements="y ~ poisson(X)",
    )
    g, i = (a[..., None] for a in np.meshgrid(np.linspace(0.15, 0.3, 201), np.linspace(0, 4, 401)))
    heights = stats.poisson.logpmf(y, i / g + (100 - i / g) * np.exp(-g * t)).sum(-1)
    wanted = 0, i[heights > heights.max() - DROP].max()
    found = netc.fit(subject, {"t": t, "y": y}, ["g", "imports"], starts=2)
    curve = netc.profile(found, "imports")
    assert found.intervals["imports"] == pytest.approx(wanted, abs=0.02) == curve.interval
    assert wanted[1] < curve.values.max() < 2 * wanted[1]


def test_an_interval_has_its_end_however_far_the_estimate_lies():
    subject = model(
        "A = 1, B = 0",
        "A -> B | k * A",
        parameters="k = 99000 in [1e-5, 1e5]",
        measurements="y ~ normal(B, 0.05)",
    )
    t, y = np.arange(1, 5), np.array([1.02, 0.97, 1.03, 0.99])

    def fall(k):
        return (np.sum((y - 1 + np.exp(-k * t)) ** 2) - np.sum((y - 1) ** 2)) / 0.005 - DROP

    found = netc.fit(subject, {"t": t, "y": y}, "k", starts=1)
    assert found.intervals["k"] == pytest.approx((optimize.brentq(fall, 0.1, 50), 1e5), rel=1e-3)


@pytest.mark.parametrize(
    ("rate", "sections", "wanted"),
    [
        ("400 * exp(c)", {}, -0.5),
        ("400 * exp(c)", {"priors": "c ~ normal(0, 1)"}, -0.5),
        ("400 * exp(c)", {"priors": "c ~ exponential(1)"}, 0),
        ("400 * (1 + c)", {}, np.expm1(-0.5)),
        ("400 * exp(sqrt(c))", {}, 0),
        ("400 + c * X", {}, 0),
    ],
)
def test_a_value_changes_its_sign_unless_something_forbids_it(rate, sections, wanted):
    subject = model("X = 0", f"on: -> X | {rate}", parameters="c = 0", **sections)
    data = {"t": range(1, 5), "y": 400 * np.exp(-0.5) + np.array([1, -1, -1, 1])}
    found = netc.fit(subject, data, "c", {"y": "incidence(on)"})
    assert found.params["c"] == pytest.approx(wanted, abs=1e-6)


def test_the_time_of_an_event_stops_at_the_start_and_says_so():
    subject = model(
        "X = 0", "-> X | k", parameters="k = 0, day = 2 in [-9, 9]", events="at day: k = 1"
    )
    data = {"t": [1, 2, 3, 4], "X": [4.1, 4.9, 5.9, 7.1]}
    with pytest.warns(netc.AccuracyWarning, match="day sits at the run's start.*earlier t0"):
        netc.fit(subject, data, "day")
    assert netc.fit(subject, data, "day", t0=-9).params["day"] == pytest.approx(-3, abs=1e-5)


@pytest.mark.parametrize(
    "sections", [{"events": "every 1: b = b * lognormal(1, 0.2)"}, {"noise": "b | 0.1"}]
)
def test_randomness_is_replaced_by_its_mean_only_when_asked(sections):
    subject = epidemic(measurements="y ~ poisson(cases)", **sections)
    data = {"day": [1, 2, 3], "y": [3, 4, 6]}
    for call in (netc.likelihood, lambda *given: netc.fit(*given, "b")):
        with pytest.raises(netc.UsageError, match=r"replace by its mean.*method='ode'"):
            call(subject, data)
    assert np.isfinite(netc.likelihood(subject, data, method="ode").value)


FEW = pd.DataFrame({"day": [2, 4, 6], "y": [7, 11, 16]})
MEASURED = epidemic(measurements="y ~ poisson(cases)", priors="b ~ lognormal(0.3, 1)")


@pytest.mark.parametrize(
    ("call", "name", "value"),
    [
        (netc.fit, "iterations", 5),
        (netc.fit, "particles", 50),
        (netc.fit, "executor", 42),
        (netc.fit, "scenaro", "none"),
        (netc.likelihood, "replicates", 2),
        (netc.likelihood, "paths", True),
        (netc.likelihood, "runs", 3),
        (netc.sample, "particles", 50),
    ],
)
def test_an_argument_that_would_be_ignored_is_refused(call, name, value):
    with pytest.raises(netc.UsageError, match=name):
        call(MEASURED, FEW, *["b"] * (call is netc.fit), **{name: value})
    assert "**" not in str(inspect.signature(call))


def test_a_fit_by_a_loss_reports_progress_and_keeps_a_checkpoint(tmp_path):
    shares, file = [], tmp_path / "work.json"
    question = EPIDEMIC, FEW, "b", {"y": "cases"}
    first = netc.fit(*question, progress=shares.append, checkpoint=file)
    assert len(shares) > 7
    assert netc.fit(*question, checkpoint=file).intervals == first.intervals
    with pytest.raises(netc.UsageError, match="other work"):
        netc.fit(*question, loss="poisson", checkpoint=file)


def test_a_call_warns_once_at_the_callers_line():
    subject = model("X = 0", "-> X | a * b", parameters="a = 1, b = 2, c = 3")
    with pytest.warns(netc.AccuracyWarning) as caught:
        found = netc.fit(subject, {"t": [1, 2, 3, 4], "X": [3.1, 5.9, 9.2, 11.9]}, ["a", "b", "c"])
    assert isinstance(found, netc.Fit)
    assert len(found.cautions) == 2
    assert [(w.filename, str(w.message)) for w in caught] == [(__file__, " ".join(found.cautions))]


def test_the_filters_of_warnings_are_left_alone(monkeypatch):
    """`catch_warnings` is not safe among threads, and would lose every later warning."""
    monkeypatch.setattr(warnings, "catch_warnings", None)
    options = {"method": "euler_maruyama", "particles": 50, "seed": 1, "initial": {"I": 1000}}
    found = netc.likelihood(MEASURED, FEW.assign(y=[730, 1060, 1550]), **options)
    monkeypatch.undo()
    assert np.isfinite(found.value)


def test_two_steps_in_either_order_are_rivals():
    chain = model(
        "A = 100, B = 0, C = 0", "A -> B | a * A; B -> C | b * B", parameters="a = 1, b = 0.1"
    )
    t = np.arange(1.0, 31)
    y = 100 * (1 - (np.exp(-0.1 * t) - 0.1 * np.exp(-t)) / 0.9) + (-1) ** t
    with pytest.warns(netc.AccuracyWarning, match="just as good"):
        found = netc.fit(chain, {"t": t, "C": y}, ["a", "b"], starts=1)
    assert found.rivals[0]["b"] == pytest.approx(found.params["a"], rel=1e-4)
    assert found.intervals["a"] == pytest.approx(found.intervals["b"], rel=1e-3)


def test_starts_are_added_until_two_agree():
    wave = model("X = 0", "-> X | 1", parameters="w = 1 in [0.1, 4], a = 1 in [0, 3]")
    t = np.arange(1, 121) / 4
    data = {"t": t, "y": np.random.default_rng(1).normal(np.sin(2 * t), 0.2)}
    found = netc.fit(wave, data, ["w", "a"], {"y": "a * sin(w * t)"})
    assert found.params["w"] == pytest.approx(2, abs=0.01)
    assert (found.starts["log_likelihood"] > found.log_likelihood - 0.5).sum() > 1


def test_a_constant_series_leaves_the_others_their_own_variances():
    pair = model("A = 100, B = 0, Z = 0", "A -> B | k * A", parameters="k = 0.2")
    t, noise = np.arange(1.0, 31), np.random.default_rng(1).standard_normal((2, 30))
    left = 100 * np.exp(-0.2 * t)
    data = {"t": t, "A": left + 0.2 * noise[0], "B": 100 - left + 10 * noise[1]}
    widths = [np.ptp(netc.fit(pair, d, "k").intervals["k"]) for d in (data, data | {"Z": 0 * t})]
    assert widths[1] == pytest.approx(widths[0], rel=0.05)


def test_an_exact_fit_has_a_tiny_interval():
    subject = model("A = 100", "A -> | k * A", parameters="k = 0.2")
    low, high = netc.fit(subject, {"t": range(1, 31), "A": [100] * 30}, "k").intervals["k"]
    assert 0 == low < high < 1e-6


def test_the_scale_of_the_weights_does_not_matter():
    data = {"day": DAYS[1:], **NOISES["overdispersed"](np.random.default_rng(1))}
    for loss in ("least_squares", "negative_binomial"):
        one, other = (
            netc.fit(EPIDEMIC, data, "b", loss=loss, weights={"cases": weight}, starts=1)
            for weight in (1, 100)
        )
        assert np.ptp(one.intervals["b"]) == pytest.approx(np.ptp(other.intervals["b"]), rel=0.01)


def test_a_count_where_the_model_has_none_is_refused():
    subject = model("A = 100, B = 0", "A -> B | k * A", parameters="k = 0.2")
    with pytest.raises(netc.DataError, match=r"count at .*0, where the model gives 0"):
        netc.fit(subject, {"t": [0, 1, 2], "B": [2, 1, 30]}, "k", loss="poisson")


@pytest.mark.parametrize("law", ["lognormal(B, 0.1)", "normal(B, 0.1 * B)"])
def test_nothing_is_surely_below_a_limit(law):
    subject = model("A = 9, B = 0", "A -> B | k * A", parameters="k = 1", measurements=f"y ~ {law}")
    data = pd.DataFrame({"t": [0, 1, 2], "y": ["<1", "5", "8"]})
    whole, later = (netc.fit(subject, part, "k") for part in (data, data[1:]))
    assert whole.log_likelihood == pytest.approx(later.log_likelihood)


@pytest.mark.parametrize(
    "wrong", [{"weights": [1, 2]}, {"bounds": [(0, 1)]}, {"bounds": {"g": (0, 1)}}, {"dt": 5}]
)
def test_a_misshapen_or_idle_argument_is_refused(wrong):
    with pytest.raises(netc.UsageError):
        netc.fit(EPIDEMIC, FEW, "b", {"y": "cases"}, **wrong)
