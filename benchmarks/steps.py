"""The cost of one jump or step, beside that of its random numbers. It takes race.py's folders."""

import argparse
import subprocess
import tempfile
from pathlib import Path

from scale import best
from workloads import workloads

from netc.compiler.backend.toolchain import NATIVE, Toolchain
from netc.runtime.kernels import best_target


def draws_alone(shape):
    tools = Toolchain.find(best_target())
    counts = [
        f"-D{name.upper()}={getattr(shape, name)}"
        for name in ("exponentials", "uniforms", "normals")
    ]
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder) / "draws", Path(__file__).with_name("draws.c")
        subprocess.run(
            [*tools.compiler, *tools.flags, *counts, f"-I{NATIVE}", source, "-o", program, "-lm"],
            check=True,
        )
        return min(float(subprocess.check_output([program])) for _ in range(5))


def measure(work):
    simulator, method = work.model._simulator, "euler_maruyama" if work.dt else "gillespie"
    runs = 4 if work.is_bionetgen else 2048 if work.dt or work.name in ("sir", "seasonal") else 64
    engine = "auto" if work.is_bionetgen else "compiled"
    plan = simulator.plan(
        work.times, method=method, runs=runs, seed=1, dt=work.dt, threads=1, engine=engine
    )
    steps = simulator.run(plan).log.steps
    cost = best(lambda: simulator.run(plan), 5) / steps * 1e9
    program = simulator.assembly(plan.variant).program
    draws = "" if program.tables else f"{draws_alone(program.shape):.1f}"
    rows = len(work.model.transitions)
    print(f"| {work} | {rows:,} | {steps / runs:,.0f} | {cost:.1f} | {draws} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", type=Path)
    parser.add_argument("--networks", type=Path)
    arguments = parser.parse_args()
    print("| Workload | Rows | Steps in a run | ns per step | ns for its draws |")
    print("|---|--:|--:|--:|--:|")
    for workload in workloads(arguments.workloads, arguments.networks):
        if workload.kind in ("Gillespie", "Euler-Maruyama"):
            measure(workload)
