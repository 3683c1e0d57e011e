"""The random streams and the vector arithmetic, from the headers themselves."""

import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from netc.compiler.backend.toolchain import NATIVE
from netc.runtime._core import LANES, TARGETS
from netc.runtime.targets import COMMON_FLAGS, TARGET_FLAGS
from support import P, Z, assert_frequencies

LAWS = {"uniform": stats.uniform, "exponential": stats.expon, "normal": stats.norm}


@pytest.fixture(scope="module")
def probe(tmp_path_factory):
    @cache
    def build(target, compiler):
        program, runner = tmp_path_factory.mktemp("probe") / "probe", []
        flags = {**TARGET_FLAGS, "scalar": ["-DNETC_SCALAR"], "neon": ["-static"]}[target]
        if target == "neon":
            compiler, runner = "aarch64-linux-gnu-gcc", ["qemu-aarch64"]
        if not all(map(shutil.which, [compiler, *runner])):
            pytest.skip(f"needs {compiler} {' '.join(runner)}")
        source = Path(__file__).with_name("probe.c")
        strict = ["-Wall", "-Werror", *COMMON_FLAGS, *flags, f"-I{NATIVE}"]
        subprocess.run([compiler, *strict, source, "-o", program, "-lm"], check=True)
        return [*runner, program]

    def call(what, count, data=None, target=TARGETS[0], compiler="cc"):
        command = [*build(target, compiler), what, str(count)]
        sent = None if data is None else np.asarray(data, float).tobytes()
        done = subprocess.run(command, input=sent, capture_output=True, check=True)
        return np.frombuffer(done.stdout).reshape(-1, LANES)

    return call


def test_the_streams_are_xoshiro256_plus_plus(probe):
    def rotate(x, by):
        return (x << np.uint64(by)) | (x >> np.uint64(64 - by))

    a, b, c, d = probe("seeds", 0).view(np.uint64)
    for drawn in probe("uniform", 200):
        word = rotate(a + d, 23) + a
        assert np.array_equal(drawn, ((word >> np.uint64(12)) + 0.5) / 2**52)
        a, b, c, d = a ^ b ^ d, a ^ b ^ c, a ^ c ^ (b << np.uint64(17)), rotate(b ^ d, 45)


def test_the_logarithm_is_good_to_the_last_bits(probe):
    generator = np.random.default_rng(1)
    edges = [2.0**-53, 1 - 2.0**-53, 1, 0.5, 0.5**0.5, 2.3e-308, 1.7e308, 1 + 2.0**-52] * 4
    x = np.concatenate(
        [generator.random(160_000), np.exp(generator.uniform(-700, 700, 32_000)), edges]
    )
    exact = np.log(x.astype(np.longdouble))
    error = np.abs(probe("log", len(x) // LANES, x).ravel() - exact)
    assert (error <= 3 * np.spacing(np.abs(exact).astype(float))).all()


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_their_law_into_the_tails(probe, name):
    draws = probe(name, 500_000).ravel()
    tails = np.logspace(-6, -3.1, 12)
    edges = np.concatenate([[0], tails, np.linspace(0.001, 0.999, 2000), 1 - tails[::-1], [1]])
    observed = np.histogram(draws, LAWS[name].ppf(edges))[0]
    assert observed.sum() == len(draws)
    assert_frequencies(observed, np.diff(edges))
    for tail in (slice(12), slice(-12, None)):
        expected = np.diff(edges)[tail] * len(draws)
        assert stats.chi2.sf(((observed[tail] - expected) ** 2 / expected).sum(), 12) > P


@pytest.mark.parametrize("name", LAWS)
def test_lanes_and_successive_draws_are_independent(probe, name):
    scores = LAWS[name].cdf(probe(name, 50_000))
    for series in (scores, (scores - 0.5) ** 2):
        correlation = np.corrcoef(np.hstack([series[1:], series[:-1]]).T)
        pairs = correlation[np.triu_indices(2 * LANES, 1)]
        assert np.abs(pairs).max() * np.sqrt(len(series)) < Z + 1.5  # The worst of 2,016.


@pytest.mark.parametrize(
    ("target", "compiler"),
    [
        *((target, "clang") for target in TARGETS),
        *((t, "cc") for t in (*TARGETS[1:], "scalar", "neon")),
    ],
)
def test_every_width_gives_the_same_bits(probe, target, compiler):
    for name in LAWS:
        assert np.array_equal(probe(name, 3000, None, target, compiler), probe(name, 3000))
    operands = np.random.default_rng(1).choice([0, 1, -2.5, 3, np.nan, np.inf], 60 * LANES)
    here, there = (probe("operations", 20, operands, *how) for how in ((), (target, compiler)))
    np.testing.assert_allclose(there, here, rtol=4e-16)  # pow is the C library's.
