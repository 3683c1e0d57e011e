"""Sizes that fill no vector and no frame evenly. `.ci/sanitize` runs these under the sanitizers."""

import numpy as np
import pytest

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
        *(("euler_maruyama", {"dt": 0.05, "root": r}) for r in ("cholesky", "symmetric")),
    ],
)
@pytest.mark.parametrize(
    ("size", "engine"), [(1, "interpreted"), (3, "compiled"), (17, "interpreted")]
)
def test_a_run_does_not_depend_on_how_many_there_are(size, engine, method, options):
    subject, times = ring(size), [0, 0.25, 1]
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
