"""Sizes that fill no vector and no frame evenly. `.ci/sanitize` runs these under the sanitizers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import netc
from support import model, quiet_boundary, run

RUNS = (1, 2, 3, 7, 9, 31, 33, 67)


def ring(size):
    return model(
        "X[p in place] = 40 * mod(p, 3)",
        f"move[p in place]: X[p] -> X[mod(p, {size}) + 1] | k * X[p] * (1 + sin(t) / 2)",
        strata=f"place = 1..{size}",
        parameters="k = 1",
        events="when X[1] < 30 after 0.1: k = 2;every 0.3: k = k / 1.5",
        observe="moved = count(move[1])",
    )


@quiet_boundary
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("gillespie", {}),
        ("tau_leap", {}),
        ("euler_multinomial", {"dt": 0.05}),
        *(("euler_maruyama", {"dt": 0.05, "root": r}) for r in ("cholesky", "symmetric")),
    ],
)
@pytest.mark.parametrize(
    ("size", "engine"), [(1, "interpreted"), (3, "compiled"), (17, "interpreted")]
)
def test_a_run_does_not_depend_on_how_many_there_are(size, engine, method, options):
    subject, times = ring(size), [0, 0.25, 1]
    if method == "euler_multinomial":
        engine = "auto"  # It builds no kernel.
    every = run(subject, times, method, runs=max(RUNS), **options)
    np.testing.assert_allclose(every["X"].sum("place"), subject.initial["X"].sum())
    for runs in RUNS:
        some = run(subject, times, method, runs=runs, engine=engine, threads=3, **options)
        assert some.equals(every.isel(run=slice(runs)))


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 63, 65, 513])
def test_the_sparse_engine_with_trees_of_every_shape(size):
    subject = model(
        "X[place] = 3, Y = 0", "r[p in place]: X[p] -> Y | p * X[p]", strata=f"place = 1..{size}"
    )
    assert (run(subject, [0, 1e3], "sparse", runs=3)["Y"][:, -1] == 3 * size).all()


@pytest.mark.parametrize("runs", [1, 3, 33, 67])
def test_odes_in_lanes(runs):
    rates = np.linspace(0.5, 2, runs)
    result = model("X = 1", "X -> | k * X", parameters="k = 1").simulate(1, params={"k": rates})
    np.testing.assert_allclose(result["X"][:, -1], np.exp(-rates), rtol=1e-6)


METHODS = {
    "gillespie": {},
    "tau_leap": {},
    "euler_multinomial": {"dt": 0.1},
    "euler_maruyama": {"dt": 0.1},
    "ode": {},
}


@quiet_boundary
@pytest.mark.parametrize("method", [*METHODS, "sparse"])
@pytest.mark.parametrize("runs", [1, 3, 33, 67])
def test_resumed_runs_keep_the_events_that_wait(method, runs):
    subject = model(
        "X[place] = 500, Y = 0, doses = 0",
        "r[p in place]: X[p] -> Y | k * X[p]",
        strata="place = 1..3",
        parameters="k = 0.1",
        events="when sin(20 * t) > 0.5 after 1: doses = doses + 1",
    )
    options = {"params": {"k": np.linspace(0.1, 0.2, runs)}, **METHODS.get(method, {})}
    if method == "ode":
        result = subject.simulate([0, 0.9], **options)
    else:
        result = run(subject, [0, 0.9], method, runs=runs, threads=3, **options)
    for end, doses in ((1.2, 1), (1.9, 3)):  # They fall due at 1.03, 1.34, 1.65 and 1.97.
        result = subject.simulate(end, resume=result, threads=3)
        assert (result["doses"].isel(time=-1) == doses).all()
        np.testing.assert_allclose(result["X"].sum("place") + result["Y"], 1500)


@quiet_boundary
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("length", [2, 3, 9, 65])
def test_series_of_every_length_with_even_and_uneven_times(method, length):
    even, heights = np.linspace(0, 5, length), 1.0 + np.arange(length) % 3
    subject = model(
        "X = 1000",
        "-> X | a + b",
        series="a = linear([0, 1], [1, 1]);b = steps([0, 1], [1, 1])",
        observe="line = a;stair = b",
    )
    times = np.linspace(0, 5, 14)
    options = METHODS[method] | ({} if method == "ode" else {"runs": 33, "seed": 1})
    if method == "euler_multinomial":  # It refuses a pulse that is shorter than its step.
        options["dt"] = 1e-3 if length > 9 else options["dt"]
    for knots in (even, even**2 / 5):
        table = (knots, heights)
        result = subject.simulate(times, method, series={"a": table, "b": table}, **options)
        stairs = heights[np.searchsorted(knots, times, "right") - 1]
        assert np.allclose(result["line"], np.interp(times, *table))
        assert np.allclose(result["stair"], stairs)


@quiet_boundary
@pytest.mark.parametrize("method", [name for name in METHODS if name != "ode"])
@pytest.mark.parametrize("events", ["every 0.4: k = k / 2", "when Y > 3 after 1.5: k = k / 2"])
def test_filters_of_every_size(method, events):
    """The data see only the series, so every particle has the same, known weight."""
    subject = model(
        "X[place] = 300, Y = 0",
        "r[p in place]: X[p] -> Y | k * X[p]",
        strata="place = 1..3",
        parameters="k = 0.01",
        series="level = linear([0, 1, 4], [2, 3, 6])",
        events=events,
        measurements="seen ~ poisson(level + 0 * Y)",
    )
    data = pd.DataFrame({"time": [1, 2, 3], "seen": ["4", "<3", "5"]})
    expected = stats.poisson.logpmf([4, 5], [3, 5]).sum() + stats.poisson.logcdf(2, 4)
    options = {"method": method, "replicates": 1, "seed": 1, "threads": 3, **METHODS[method]}
    for particles in (2, 7, 33, 67, 391):
        found = netc.likelihood(subject, data, t0=0, particles=particles, paths=True, **options)
        assert found.value == pytest.approx(expected)
        ahead = netc.forecast(found, 4, runs=9, seed=1)
        np.testing.assert_allclose(ahead["X"].sum("place") + ahead["Y"], 900)
