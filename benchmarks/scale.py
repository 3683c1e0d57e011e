"""Tau-leaping against Gillespie, and the wait for a first result from stratified models."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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

PATCHES = """
strata
  patch = 1..100
states
  S[patch] = 1000, E[patch] = 0, I[p in patch] = 10 if p == 1 else 0, R[patch] = 0
parameters
  mixing[p in patch, q in patch] = exp(-abs(p - q))
define
  N[p in patch] = S[p] + E[p] + I[p] + R[p]
  lambda[p in patch] = 0.3 * sum(mixing[p, q] * I[q] / N[q] for q in patch)
transitions
  infection[p in patch]: S[p] -> E[p] | lambda[p] * S[p]
  onset[p in patch]: E[p] -> I[p] | E[p] / 3
  recovery[p in patch]: I[p] -> R[p] | I[p] / 5
  travel[p in patch]: I[p] -> I[mod(p, 100) + 1] | 0.01 * I[p]
"""


def leaping():
    model, times = netc.loads(SEIR), np.arange(301)
    print("| Method | Per run (ms) | Mean peak | Mean final size |\n|---|--:|--:|--:|")
    for method, runs in (("gillespie", 64), ("tau_leap", 4096)):
        model.simulate(1, method)
        start = time.perf_counter()
        result = model.simulate(times, method, runs=runs, seed=1, threads=1)
        cost = (time.perf_counter() - start) / runs
        peak, final = result["I"].max("time").mean(), result["R"][:, -1].mean()
        print(f"| {method} | {cost * 1e3:.3g} | {peak:,.0f} | {final:,.0f} |")


def first_results(folder):
    (folder / "patches.net").write_text(PATCHES)
    methods = ("ode", "gillespie", "euler_maruyama", "tau_leap")
    print(f"\n| Seconds to a first result | {' | '.join(methods)} |\n|---{'|--:' * 4}|")
    for name in ("james2024", "seir_age", "patches.net"):
        seconds = []
        for method in methods:
            cold = os.environ | {"NETC_CACHE": tempfile.mkdtemp(dir=folder)}
            command = [sys.executable, "-m", "netc", "run", name, "--method", method]
            start = time.perf_counter()
            subprocess.run(command, cwd=folder, env=cold, check=True, capture_output=True)
            seconds.append(f"{time.perf_counter() - start:.1f}")
        print(f"| {name} | {' | '.join(seconds)} |", flush=True)


if __name__ == "__main__":
    leaping()
    with tempfile.TemporaryDirectory() as scratch:
        first_results(Path(scratch))
