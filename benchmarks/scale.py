"""How cost grows with reactions, runs, steps, threads and variables, and what tau-leaping saves."""

import os
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import netc
from netc.formats.export import save

SEIR = """
states
  S = 1e7 - 100, E = 0, I = 100, R = 0
transitions
  S -> E | 0.5 * S * I / 1e7
  E -> I | E / 3
  I -> R | I / 5
"""

RING = """
strata
  patch = 1..{patches}
states
  S[patch] = 500, I[patch] = 250, R[patch] = 250
define
  N[p in patch] = S[p] + I[p] + R[p]
transitions
  infection[p in patch]: S[p] -> I[p] | 2 * S[p] * I[p] / N[p]
  recovery[p in patch]: I[p] -> R[p] | I[p]
  waning[p in patch]: R[p] -> S[p] | R[p]
  travel[p in patch]: I[p] -> I[mod(p, {patches}) + 1] | I[p]
"""


def best(function, trials=3):
    function()
    spans = []
    for _ in range(trials):
        start = time.perf_counter()
        function()
        spans.append(time.perf_counter() - start)
    return min(spans)


def per_jump(model, engine, runs, jumps):
    """A ring starts at its equilibrium, where each patch makes 1,000 jumps in a unit of time."""
    until = jumps / runs / (250 * len(model.transitions))
    options = {"runs": runs, "seed": 1, "threads": 1, "engine": engine, "record": "I"}
    return best(lambda: model.simulate([0, until], "gillespie", **options)) / jumps * 1e9


def engines():
    print("| Rows | Direct, 32 runs | Direct, one run | Sparse |\n|--:|--:|--:|--:|")
    for rows in (16, 48, 96, 192, 384, 4000, 40_000):
        model = netc.loads(RING.format(patches=rows // 4))
        trials = [("compiled", 32, 4e6), ("compiled", 1, 1e6)] if rows < 1000 else []
        direct = [f"{per_jump(model, *trial):.0f}" for trial in trials] or ["", ""]
        print(
            f"| {rows:,} | {' | '.join(direct)} | {per_jump(model, 'sparse', 1, 4e6):.0f} |",
            flush=True,
        )


def growth():
    model = netc.load("vilar")

    def work(until, runs=128, threads=1):
        return lambda: model.simulate(
            np.linspace(0, until, 201),
            "gillespie",
            runs=runs,
            seed=1,
            threads=threads,
            engine="compiled",
        )

    print("\n| vilar | Seconds | Result (MB) | Other memory (MB) |\n|---|--:|--:|--:|")
    for name, call in {
        "128 runs to t = 25": work(25),
        "Ten times as long": work(250),
        "Ten times the runs": work(25, 1280),
        "The same on two threads": work(25, 1280, 2),
    }.items():
        seconds = best(call, 7)
        tracemalloc.start()
        size, peak = call().nbytes, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"| {name} | {seconds:.3f} | {size / 1e6:.1f} | {(peak - size) / 1e6:.1f} |", flush=True
        )


def leaping():
    model, times = netc.loads(SEIR), np.arange(301)
    print("\n| Method | Per run (ms) | Mean peak | Mean final size |\n|---|--:|--:|--:|")
    for method, runs in (("gillespie", 64), ("tau_leap", 4096)):
        model.simulate(times[-1] if method == "tau_leap" else 1, method, engine="compiled")
        start = time.perf_counter()
        result = model.simulate(times, method, runs=runs, seed=1, threads=1, engine="compiled")
        cost = (time.perf_counter() - start) / runs
        peak, final = result["I"].max("time").mean(), result["R"][:, -1].mean()
        print(f"| {method} | {cost * 1e3:.3g} | {peak:,.0f} | {final:,.0f} |")


def writing():
    print("\n| Variables | Writing netCDF (s) | For each (ms) |\n|--:|--:|--:|")
    for count in (450, 4500):
        states = "".join(f"  X{index} = 10\n" for index in range(count))
        rows = "".join(f"  X{index} -> | X{index}\n" for index in range(count))
        model = netc.loads(f"states\n{states}transitions\n{rows}")
        result = model.simulate(np.arange(11), "gillespie", runs=2, seed=1, engine="sparse")
        with tempfile.TemporaryDirectory() as folder:
            seconds = best(partial(save, result, Path(folder, "result.nc")), 1)
        print(f"| {count:,} | {seconds:.2f} | {seconds / count * 1e3:.2f} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["NETC_CACHE"]:
        engines()
        growth()
        leaping()
        writing()
