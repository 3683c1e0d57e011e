"""The SDE at zero, its step, and its warnings."""

import numpy as np
import pytest
from scipy import stats

import netc
from support import P, assert_mean, assert_variance, last, model, quiet_boundary, run

SDE = "euler_maruyama"
CRITICAL = model("X = 5", "X -> 2 X | X; X -> | X")


@quiet_boundary
@pytest.mark.parametrize("root", ["cholesky", "transitions", "symmetric"])
@pytest.mark.parametrize(("birth", "death"), [(1, 1), (1.5, 1), (1, 1.2)])
def test_fellers_diffusion_dies_out_as_it_should(birth, death, root):
    """Its law is a Poisson number of exponential families."""
    subject = model("X = 5", f"X -> 2 X | {birth} * X; X -> | {death} * X")
    final = last(run(subject, [0, 5], SDE, dt=0.01, runs=20_000, root=root), "X")
    growth = birth - death
    family = (birth + death) / 2 * (np.expm1(5 * growth) / growth if growth else 5)
    mean = 5 * np.exp(5 * growth)
    assert_mean(final == 0, np.exp(-mean / family), bias=0.004)
    assert_mean(np.exp(-final / family), np.exp(-mean / family / 2), bias=0.004)


@quiet_boundary
@pytest.mark.parametrize("inflow", [0.3, 1.5])
def test_the_process_of_cox_ingersoll_and_ross(inflow):
    """With the smaller inflow it reaches zero. Its law is a noncentral chi-square."""
    subject = model("X = 1", f"-> X | {inflow}; X -> | X", noise="X | sqrt(X)")
    final = last(run(subject, [0, 2], SDE, dt=2e-4, runs=5000, noise="environmental"), "X")
    scale = (1 - np.exp(-2)) / 4
    assert stats.kstest(final / scale, stats.ncx2(4 * inflow, np.exp(-2) / scale).cdf).pvalue > P


@quiet_boundary
def test_a_corrected_step_keeps_its_shock():
    """W is the Wiener process itself. X is W held above zero, so it is W less W's lowest value."""
    subject = model("X = 0, W = 1000", "-> X | a; -> W | a", parameters="a = 0", noise="a | 1")
    result = run(subject, np.arange(201) / 100, SDE, dt=0.01, runs=50, noise="environmental")
    wiener = result["W"].values - 1000
    assert result.attrs["corrected_steps"] > 200
    np.testing.assert_allclose(result["X"], wiener - np.minimum.accumulate(wiener, 1), atol=1e-9)


@quiet_boundary
def test_strong_convergence_through_the_boundary():
    """Against a path 64 times finer than the finest, over the same Wiener process."""
    subject = model(
        "X = 0.5, W = 1000",
        "-> X | 0.3 + a * sqrt(X); X -> | X; -> W | a",
        parameters="a = 0",
        noise="a | 1",
    )
    rng, errors, counts = np.random.default_rng(0), [], [8, 32, 128]
    for count in counts:
        times = np.arange(count + 1) / count
        result = run(subject, times, SDE, dt=1 / count, runs=1000, noise="environmental")
        fine, pieces = np.full(1000, 0.5), 8192 // count
        for shock in np.diff(result["W"].values).T:
            bridge = rng.normal(0, 8192**-0.5, (pieces, 1000))
            for piece in bridge - bridge.mean(axis=0) + shock / pieces:
                fine = np.maximum(fine + (0.3 - fine) / 8192 + np.sqrt(fine) * piece, 0)
        errors.append(np.abs(last(result, "X") - fine).mean())
    assert 0.35 < -np.polyfit(np.log(counts), np.log(errors), 1)[0] < 0.8


def seir(infected):
    rows = "S -> E | 0.5 * S * I / 1e5; E -> I | E / 3; I -> R | 0.2 * I; I -> H | 0.01 * I"
    return model(f"S = 1e5, E = 0, I = {infected}, R = 0, H = 0", f"{rows}; H -> R | 0.1 * H")


CHOLERA = model(
    "S = 9999, I = 1, B = 0",
    "S -> I | S * B / (1e6 + B); I -> | 0.2 * I; -> B | 10 * I; B -> | 0.33 * B",
)
TROUGH = model(
    "S = 3e4, I = 200",
    "S -> I | 3e-5 * S * I; I -> | 0.5 * I; -> S | 0.012 * (3e4 - S) * (S < 3e4)",
)
IMPORTED = model("I = 0", "-> I | 0.05; I -> 2 I | I * (I < 1e4); I -> | 0.5 * I")


@pytest.mark.parametrize(
    ("subject", "times", "name"),
    [
        (CRITICAL, [0, 5], "X"),
        (CRITICAL, [0, 5, 50, 500], "X"),
        (CHOLERA, 365, "I"),
        (seir(1), [0, 400], "I"),
        (TROUGH, [0, 600], "I"),
        (IMPORTED, [0, 300], "I"),
        (model("X = 1", "-> X | 1; X -> | X"), 20, "X"),
    ],
)
def test_counts_that_are_too_few_bring_a_warning(subject, times, name):
    with pytest.warns(netc.AccuracyWarning, match=f"counts of .*{name}.* too few"):
        run(subject, times, SDE, runs=100, dt=0.05)


@pytest.mark.parametrize("times", [[0, 60], [0, 1000], 1000])
@pytest.mark.parametrize("infected", [10, 100])
def test_states_that_start_empty_and_fade_at_the_end_need_none(infected, times):
    assert run(seir(infected), times, SDE, runs=100).attrs["corrected_steps"] > 0


def test_small_counts_that_stay_clear_of_zero_need_none():
    subject = netc.load("james2024")
    found, exact = (run(subject, [0, 1], method, runs=4000) for method in (SDE, "gillespie"))
    assert_mean(last(found, "A"), last(exact, "A").mean(), bias=0.2)


def test_a_stop_at_a_small_count_brings_one():
    with pytest.warns(netc.AccuracyWarning, match="counts of X were"):
        run(model("X = 1e4", "X -> | X"), 30, SDE, runs=50, stop="X < 1")


def test_a_small_count_that_nothing_reads_needs_none():
    subject = model("X = 1000, D = 0", "-> X | 1000; X -> | X; X -> D | 1e-4 * X")
    run(subject, 10, SDE, runs=50, record=["X"])
    with pytest.warns(netc.AccuracyWarning, match="counts of D were"):
        run(subject, 10, SDE, runs=50)


def test_noise_that_pushes_a_state_below_zero_brings_one():
    with pytest.warns(netc.AccuracyWarning, match="took X well below zero"):
        run(
            model("X = 1", "X -> | X", noise="X | 1"),
            5,
            SDE,
            dt=0.01,
            runs=50,
            noise="environmental",
        )


RAISED = model(
    "X = 1000",
    "-> X | 1000 * k; X -> | k * X",
    parameters="k = 0.01",
    events="when X > 1003: k = 80",
)


def test_a_chosen_step_holds_after_an_event_that_only_noise_sets_off():
    result = run(RAISED, [0, 20], SDE, runs=1000, record=["X", "k"])
    assert result.attrs["shortest_dt"] == pytest.approx(0.02 / 80)
    assert_variance(last(result, "X")[last(result, "k") == 80], 1000, bias=10)


def test_a_chosen_step_holds_for_every_run():
    subject = model("X = 1000", "-> X | 1000 * a * b; X -> | a * b * X", parameters="a = 1, b = 1")
    a, b = np.array([[100, 0.01, *[9] * 3000], [0.01, 100, *[9] * 3000]])
    result = run(subject, [0, 5], SDE, params={"a": a, "b": b}, threads=2)
    assert_variance(last(result, "X")[2:], 1000, bias=10)


def test_a_given_step_that_is_too_long_brings_a_warning():
    with pytest.warns(netc.AccuracyWarning, match="rate of 80, too fast for a step of 0.02"):
        run(RAISED, [0, 20], SDE, runs=20, dt=0.02)


def test_runs_that_shorten_their_step_do_not_depend_on_the_threads():
    one, two = (run(RAISED, [0, 2, 3], SDE, runs=70, threads=threads) for threads in (1, 2))
    assert one.identical(two)


@pytest.mark.parametrize(
    ("rows", "events"),
    [
        ("-> X | 2000 if X < 1200 else 300; X -> | X", "at 9: n = 1"),
        ("-> X | 500; X -> | X", "when X > 800: n = n + 1"),
    ],
)
def test_a_threshold_that_single_individuals_decide_brings_a_warning(rows, events):
    with pytest.warns(netc.AccuracyWarning, match="threshold"):
        run(model("X = 1000, n = 0", rows, events=events), 5, SDE, runs=50)


@pytest.mark.parametrize("delay", ["", "after 3"])
def test_a_policy_with_two_thresholds_needs_none(delay):
    subject = model(
        "S = 1e6, I = 200",
        "S -> I | b * S * I / 1e6; I -> | 0.2 * I * (1.1 if I > 3000 else 1)",
        parameters="b = 0.4",
        events=f"when I > 5000 {delay}: b = 0.1; when I < 1000 {delay}: b = 0.4",
    )
    assert run(subject, 100, SDE, runs=50)["I"].max() > 5000


def test_a_chosen_step_does_not_feed_an_oscillation():
    """At the centre of Lotka and Volterra's model, each variance grows by 2e6 in a unit of time."""
    subject = model("X = 1e6, Y = 1e6", "-> X | X; X -> Y | 1e-6 * X * Y; Y -> | Y")
    final = run(subject, [0, 8 * np.pi], SDE, runs=2000)
    assert_variance(last(final, "X"), 2e6 * 8 * np.pi, bias=2e6)


@pytest.mark.parametrize(
    ("rows", "sections", "options"),
    [
        ("-> X | 100", {"events": "when X > 1250 after 4: k = 2 * k"}, {}),
        ("-> X | 1000; X -> | X", {}, {"stop": "X >= 1080"}),
        ("-> 500 X | 2; X -> | X", {}, {}),
    ],
)
def test_a_repeated_event_a_rare_crossing_and_a_burst_bring_a_warning(rows, sections, options):
    with pytest.warns(netc.AccuracyWarning):
        run(
            model("X = 1000", rows, parameters="k = 1", **sections),
            50,
            SDE,
            runs=64,
            dt=0.005,
            **options,
        )


def test_without_demographic_noise_a_rate_may_dip_below_zero():
    """Wright and Fisher's diffusion with mutation, whose stationary law is Beta(2, 2)."""
    subject = model("X = 0.3", "-> X | 1 - X; X -> | X", noise="X | sqrt(max(X * (1 - X), 0))")
    assert_variance(
        last(run(subject, [0, 5], SDE, runs=4000, noise="environmental"), "X"), 0.05, 1e-3
    )
