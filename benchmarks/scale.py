"""How cost grows with reactions, runs, steps and threads, and what tau-leaping saves."""

import os
import tempfile
import time
import tracemalloc

import numpy as np

import netc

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
            np.linspace(0, until, 201), "gillespie", runs=runs, seed=1, threads=threads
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
        model.simulate(times[-1] if method == "tau_leap" else 1, method)
        start = time.perf_counter()
        result = model.simulate(times, method, runs=runs, seed=1, threads=1)
        cost = (time.perf_counter() - start) / runs
        peak, final = result["I"].max("time").mean(), result["R"][:, -1].mean()
        print(f"| {method} | {cost * 1e3:.3g} | {peak:,.0f} | {final:,.0f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["NETC_CACHE"]:
        engines()
        growth()
        leaping()
