"""Past a limit the refusal is quick and says what to do. Within them, large models work."""

import json
import re

import numpy as np
import pytest

import netc
from support import assert_mean, last, model, python, run, text

# The caps end a process that a missing limit lets run away.
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
resource.setrlimit(resource.RLIMIT_CPU, (150, 150))
import netc
for source, options in json.load(open(sys.argv[1])):
    try:
        netc.loads(source).simulate(**options)
        print("netc: it ran")
    except netc.Error as error:
        print("netc:", ascii(str(error)))
"""


def rate(expression):
    return text("X = 1", f"-> X | {expression}")


def stratified(labels, states):
    return text(states, strata=f"a = 1..{labels}")


GROWTH, BLOW_UP = (text("X = 100", f"X -> 2 X | {r}") for r in ("X", "X^2"))
JUMPS = {"method": "gillespie", "engine": "interpreted"}
REFUSED = [
    (rate("1 + " * 3_000_000 + "1"), {}, "write repeated rows with strata"),
    (rate("exp(" * 5000 + "X" + ")" * 5000), {}, "name some of its parts"),
    (rate("-" * 5000 + "X"), {}, "name some of its parts"),
    (stratified(3, "X[a] = 1, Y[i in a] = X[" + "-" * 5000 + "i]"), {}, "name some of its parts"),
    (text("X = 9^9^9^9"), {}, "too large a power"),
    (rate("9^9^9^9"), {}, "is inf"),
    (text("X = 1", "-> X" + " " * 300_000 + "1"), {}, "no rate"),
    (stratified(999_999_999_999, "X[a] = 1"), {}, "fewer or smaller strata"),
    (stratified(1001, "X[a, a] = 1"), {}, "fewer or smaller strata"),
    (stratified(300, "X[a, a] = " + "1 + " * 3000 + "1"), {}, "fewer or smaller strata"),
    (stratified(50_000, "X[a] = sum(1 for j in a)"), {}, "fewer or smaller strata"),
    (text("X = 1", defaults="points = 1e12"), {}, "at most"),
    (rate(1), {**JUMPS, "runs": 5_000_000}, "use summarize"),
    (rate(1), {"method": "euler_maruyama", "dt": 1e-12}, "larger dt"),
    (GROWTH, JUMPS, "on course"),
    (BLOW_UP, {**JUMPS, "engine": "sparse"}, "on course"),
    (GROWTH, {**JUMPS, "method": "tau_leap"}, "without bound"),
    (BLOW_UP, {**JUMPS, "method": "tau_leap", "times": [10, 20]}, "exploding"),
    (BLOW_UP, {**JUMPS, "method": "euler_maruyama", "dt": 0.001}, "without bound"),
    (BLOW_UP, {}, "without bound"),
]


@pytest.mark.slow
def test_refusals_under_a_cap_on_memory_and_time(tmp_path):
    cases = [(source, {"times": 100, "seed": 1, **options}) for source, options, _ in REFUSED]
    (tmp_path / "cases").write_text(json.dumps(cases))
    done = python(CAPPED, tmp_path / "cases", OPENBLAS_NUM_THREADS="1")
    assert done.returncode == 0, done.stderr
    # The Fortran solver in older releases of SciPy prints too.
    for message, (*_, words) in zip(re.findall("netc: (.*)", done.stdout), REFUSED, strict=True):
        assert words in message


def test_a_file_that_is_too_large(tmp_path):
    with (tmp_path / "big.net").open("wb") as file:
        file.truncate(101 * 2**20)
    with pytest.raises(netc.ModelError, match="100 MiB"):
        netc.load(tmp_path / "big.net")


def test_a_long_run_that_ends_is_not_taken_for_an_explosion():
    result = run(model("X = 2e7", "X -> | X"), [0, 1e12], "sparse")
    assert last(result, "X") == 0


def test_a_tower_of_powers_is_derived(cli, here):
    (here / "m.net").write_text(rate("9^9^9^9 + X^9^9^9"))
    status, output, _ = cli("derive", "m.net")
    assert (status, "dX/dt" in output) == (0, True)


@pytest.mark.slow
def test_a_rate_that_sums_5000_terms():
    terms = " + ".join(f"k{i} * Y^{1 + i % 3}" for i in range(5000))
    values = ";".join(f"k{i} = {i}e-7" for i in range(5000))
    subject = model("X = 100, Y = 2", f"-> X | {terms};Y -> | 0 * Y", parameters=values)
    total = np.arange(5000) * 1e-7 @ 2.0 ** (1 + np.arange(5000) % 3)
    assert last(subject.simulate(1), "X") == pytest.approx(100 + total)
    assert len(subject.symbolic.drift[0].args) == 5000
    for method in ("gillespie", "euler_maruyama", "tau_leap"):
        result = subject.simulate([0, 1], method, runs=256, seed=1, dt=0.1)
        assert_mean(last(result, "X"), 100 + total)


def test_long_chains_of_choices_and_definitions():
    choices = "".join(f"{i} if t < {i} else " for i in range(1, 2000))
    chain = ";".join(f"d{i + 1} = d{i} / 2 + abs(d{i}) / 2" for i in range(2000))
    subject = model("X = 0", "-> X | d2000", define=f"d0 = {choices}0;{chain}")
    assert subject.drift(t=1234.5).tolist() == [1235]


def test_nor_is_one_that_only_noise_stops():
    result = run(model("X = 100", "-> X | 100; X -> | X"), [0, 1e9], "sparse", stop="X >= 153")
    assert 5e6 / 200 < result["stop_time"][0] < 1e9
