"""The wait after an edit, and the cost of rates that are not plain. One thread each."""

import os
import tempfile
import time
from functools import partial
from itertools import count

import peers
from workloads import MODELS, Workload

import netc

RATES = {
    "plain": "beta * S * I",
    "seasonal": "beta * (1 + 0.3 * cos(2 * pi * t / 365)) * S * I",
    "waning": "beta * exp(-t / 500) * S * I",
    "power": "beta * S * I^0.98",
    "exponential": "beta * S * I * exp(-I / 10000)",
}
SIR = Workload("Gillespie", MODELS / "sir.net", 250, 251)
_edits = count(1)


def least(runners, trials):
    """They take turns."""
    times = [[] for _ in runners]
    for _ in range(trials):
        for run, own in zip(runners, times, strict=True):
            start = time.perf_counter()
            run()
            own.append(time.perf_counter() - start)
    return [min(own) for own in times]


def edit_and_run(text, times, runs, engine="auto"):
    """The edit is new each time, so no cache holds its kernel."""
    head, heading, rows = text.partition("\ntransitions\n")
    edited = head + heading + rows.replace("| ", f"| (1 + {next(_edits)}e-12) * ", 1)
    netc.loads(edited).simulate(times, "gillespie", runs=runs, seed=1, threads=1, engine=engine)


def waits():
    print("| From an edit to the result | netc (s) | Beside | (s) | Ratio |\n|---|--:|---|--:|--:|")
    text = SIR.source.read_text()
    for runs in 100, 1000, 10_000, 30_000:
        field = partial(edit_and_run, text, SIR.times, runs), lambda n=runs: peers.rebop(SIR)(n)
        own, peer = least(field, 5 if runs <= 1000 else 1)
        print(f"| sir, {runs:,} runs | {own:.3g} | rebop | {peer:.3g} | {peer / own:.1f} |")
    text = netc.load("james2024")._source.text
    engines = "auto", "interpreted"
    own, peer = least([partial(edit_and_run, text, 10, 100, engine) for engine in engines], 9)
    print(f"| james2024, 100 runs | {own:.3g} | its interpreter | {peer:.3g} | {peer / own:.2f} |")


def rates():
    print("\n| Infection | Rate | ns for a jump | Over plain |\n|---|---|--:|--:|")
    runners, jumps = [], []
    for rate in RATES.values():
        model = netc.loads(SIR.source.read_text().replace(RATES["plain"], rate))
        options = {"runs": 512, "seed": 1, "threads": 1, "engine": "compiled"}
        runners.append(partial(model.simulate, SIR.times, "gillespie", **options))
        last = runners[-1]().isel(time=-1)
        jumps.append(float((9990 - last["S"] + last["R"]).sum()))
    costs = [1e9 * seconds / n for seconds, n in zip(least(runners, 9), jumps, strict=True)]
    for (name, rate), cost in zip(RATES.items(), costs, strict=True):
        print(f"| {name} | `{rate}` | {cost:.1f} | {cost / costs[0]:.1f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["NETC_CACHE"] = scratch
        waits()
        rates()
