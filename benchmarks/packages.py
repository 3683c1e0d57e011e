"""What a call of `drift` and a `netc compile` cost, against the least that they could.

python benchmarks/packages.py
"""

import os
import subprocess
import sys
import tempfile
import time
import timeit

import numpy as np

import netc
from netc.compiler.backend import builds, codegen
from netc.runtime.kernels import best_target


def by_hand(t, x, beta=3e-5, gamma=0.1):
    infection, recovery = beta * x[0] * x[1], gamma * x[1]
    return np.array([-infection, infection - recovery, recovery])


def drift(sir):
    one, given = np.array([9000.0, 900, 100]), {"beta": 3e-5, "gamma": 0.1}
    many = one[:, None].repeat(1000, axis=1)
    for name, state, call in (
        ("`drift`", one, lambda t, x: sir.drift(x, t=t)),
        ("`drift` with `params`", one, lambda t, x: sir.drift(x, given, t)),
        ("`drift` of 1,000 columns", many, lambda t, x: sir.drift(x, t=t)),
    ):
        np.testing.assert_allclose(call(0.0, state), by_hand(0.0, state))
        ours, theirs = (
            min(timeit.repeat(lambda f=f, x=state: f(0.0, x), number=2000, repeat=25)) / 2000
            for f in (call, by_hand)
        )
        print(
            f"| {name} | {ours * 1e6:.1f} µs | NumPy, {theirs * 1e6:.1f} µs | {ours / theirs:.1f} |"
        )


def compiling(sir, scratch):
    """Each with an empty cache, and the best of three."""
    variant = sir._simulator.plan(1, method="gillespie").variant
    source = codegen.module([sir._simulator.assembly(variant).kernel()])
    command = [sys.executable, "-m", "netc", "compile", "sir", "-o", scratch]

    def seconds(work):
        os.environ["NETC_CACHE"], start = tempfile.mkdtemp(dir=scratch), time.perf_counter()
        work()
        return time.perf_counter() - start

    works = (
        lambda: subprocess.run(command, check=True, capture_output=True),
        lambda: builds.kernel(source, best_target()),
    )
    ours, one = np.min([list(map(seconds, works)) for _ in range(3)], axis=0)
    print(f"| `netc compile` | {ours:.1f} s | One kernel, {one:.1f} s | {ours / one:.1f} |")


if __name__ == "__main__":
    os.environ["PYTHONDONTWRITEBYTECODE"] = ""
    print("| sir | netc | Against | Ratio |\n|---|--:|---|--:|")
    drift(netc.load("sir"))
    with tempfile.TemporaryDirectory() as folder:
        compiling(netc.load("sir"), folder)
