"""Races netc against other simulators: one thread each, the same output grid, means compared.

    python benchmarks/race.py [--workloads FOLDER] [--only WORD] [--seconds S]

FOLDER holds sir.net, vilar.net and coinfection.net. Without it, the bundled sir, vilar and
james2024 run.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import loops
import numpy as np
import peers

import netc

TRIALS = 9
LARGEST_Z = 4.5  # Over some hundred comparisons, agreeing simulators pass this once in 1,000.


@dataclass
class Workload:
    model: netc.Model
    method: str
    until: float
    points: int
    dt: float | None = None

    @property
    def times(self):
        return np.linspace(0, self.until, self.points)

    def __str__(self):
        return f"{self.model.name}, {self.method}"


def workloads(folder):
    names = ("sir", "vilar", "coinfection" if folder else "james2024")
    sir, vilar, coinfection = (
        netc.load(folder / f"{name}.net" if folder else name) for name in names
    )
    return [
        Workload(sir, "gillespie", 250, 251),
        Workload(vilar, "gillespie", 200, 201),
        Workload(coinfection, "gillespie", 10, 101),
        Workload(coinfection, "euler_maruyama", 10, 101, dt=0.01),
    ]


def ours(work):
    def run(runs):
        result = work.model.simulate(
            work.times, work.method, runs=runs, seed=1, dt=work.dt, threads=1
        )
        return np.array([result[name].values[:, -1] for name in work.model.states]).T

    return run


def contenders(work):
    if work.method == "euler_maruyama":
        usual = partial(loops.euler_maruyama, generator=False)
        return {"netc": ours, "Numba": loops.euler_maruyama, "Numba with np.random": usual}
    return {
        "netc": ours,
        "rebop": peers.rebop,
        "libRoadRunner": peers.roadrunner,
        "Numba": loops.gillespie,
    }


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


@dataclass
class Entry:
    run: Callable
    setup: float
    runs: int
    cost: float = np.inf
    finals: np.ndarray | None = None


def enter(prepare, work, seconds):
    """Sets a simulator up, and finds how many runs fill a trial."""
    run, preparing = timed(prepare, work)
    first = timed(run, 1)[1]
    runs, elapsed = 1, timed(run, 1)[1]
    setup = preparing + max(0, first - elapsed)
    while elapsed < seconds / 4:
        runs *= 4
        elapsed = timed(run, runs)[1]
    runs = max(4, round(runs * seconds / elapsed))
    return Entry(run, setup, runs if runs < 32 else runs // 32 * 32)


def race(work, seconds):
    """The simulators take turns, so that a busy spell of the machine hits them all."""
    entries = {name: enter(prepare, work, seconds) for name, prepare in contenders(work).items()}
    for _ in range(TRIALS):
        for entry in entries.values():
            entry.finals, elapsed = timed(entry.run, entry.runs)
            entry.cost = min(entry.cost, elapsed / entry.runs)
    return entries


def disagreement(finals, reference):
    """The largest difference of means, in standard errors."""
    error = reference.std(axis=0) * np.sqrt(1 / len(finals) + 1 / len(reference))
    # One individual in the smaller sample, for a state that hardly ever differs between runs.
    error = np.hypot(error, 1 / min(len(finals), len(reference)))
    return (np.abs(finals.mean(axis=0) - reference.mean(axis=0)) / error).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", type=Path)
    parser.add_argument("--only", default="")
    parser.add_argument("--seconds", type=float, default=0.4, help="the length of one trial")
    arguments = parser.parse_args()
    print(
        "| Workload | Simulator | Set-up (s) | Per run (ms) | Times netc's | Means differ by (z) |"
    )
    print("|---|---|--:|--:|--:|--:|")
    agree = True
    for work in workloads(arguments.workloads):
        if arguments.only not in str(work):
            continue
        entries = race(work, arguments.seconds)
        for name, entry in entries.items():
            z = disagreement(entry.finals, entries["netc"].finals)
            agree &= z < LARGEST_Z
            figures = f"{entry.cost * 1e3:.3g} | {entry.cost / entries['netc'].cost:.1f} | {z:.1f}"
            print(f"| {work} | {name} | {entry.setup:.2f} | {figures} |", flush=True)
    return 0 if agree else "The means disagree."


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["NETC_CACHE"]:
        sys.exit(main())
