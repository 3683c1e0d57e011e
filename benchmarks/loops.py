"""The loops that a careful modeller would write for Numba, written out for a given model.

States are local variables, parameters are constants, shared terms are computed once, the search
for a row stops early, and the draws are ziggurats from a NumPy `Generator`. Rates that
depend on time are held from one jump to the next, which is not exact.
"""

import numpy as np
import sympy as sp
from translation import numeric_rates

_GILLESPIE = """
def ensemble(rng, times, out):
    for run in range(out.shape[0]):
        {start}
        time, k = 0.0, 0
        while True:
            {rates}
            {sums}
            time += rng.standard_exponential() / {total} if {total} > 0 else np.inf
            while k < len(times) and times[k] < time:
                {record}
                k += 1
            if k == len(times):
                break
            u = rng.random() * {total}
            {jump}
"""

_EULER_MARUYAMA = """
def ensemble(rng, times, out):
    steps = round(times[1] / {dt})
    for run in range(out.shape[0]):
        {start}
        for k in range(len(times)):
            for _ in range(steps if k else 0):
                {rates}
                {flows}
                {update}
            {record}
"""


def _common(work):
    model = work.model
    names = {name: f"x{i}" for i, name in enumerate(model.states)}
    shared, rates = sp.cse(numeric_rates(work, names), sp.numbered_symbols("w"))
    lines = [f"{name} = {value}" for name, value in shared]
    return {
        "start": "; ".join(f"x{i} = {value}" for i, value in enumerate(work.initial.values())),
        "rates": "; ".join(lines + [f"a{j} = {rate}" for j, rate in enumerate(rates)]),
        "record": "; ".join(f"out[run, k, {i}] = x{i}" for i in range(len(names))),
    }


def _runner(work, source, *, generator=True):
    import numba

    namespace = {"np": np, "cos": np.cos, "pi": np.pi}
    if not generator:
        source = source.replace("rng.standard_", "np.random.standard_")
    exec(source, namespace)
    ensemble = numba.njit(
        namespace["ensemble"], fastmath={"contract", "reassoc", "arcp", "nsz"}, error_model="numpy"
    )

    def run(runs):
        out = np.empty((runs, work.points, len(work.model.states)))
        ensemble(np.random.Generator(np.random.SFC64(1)), work.times, out)
        return out[:, -1]

    return run


def gillespie(work):
    changes = work.model.stoichiometry.T
    sums = ["c0 = a0"] + [f"c{j} = c{j - 1} + a{j}" for j in range(1, len(changes))]
    branches = [
        f"{'elif' if j else 'if'} u < c{j}: "
        + "; ".join(f"x{i} += {n}" for i, n in enumerate(change) if n)
        for j, change in enumerate(changes)
    ]
    parts = {
        "sums": "; ".join(sums),
        "total": f"c{len(changes) - 1}",
        "jump": f"\n{' ' * 12}".join(branches),
    }
    return _runner(work, _GILLESPIE.format(**_common(work), **parts))


def euler_maruyama(work, *, generator=True):
    """Without `generator`, the normals come from `np.random`, as in most Numba code."""
    matrix, dt = work.model.stoichiometry, work.dt
    flows = [
        f"f{j} = a{j} * {dt} + np.sqrt(a{j} * {dt}) * rng.standard_normal()"
        for j in range(matrix.shape[1])
    ]
    update = [
        f"x{i} = max(0.0, x{i} + " + " + ".join(f"{n} * f{j}" for j, n in enumerate(row) if n) + ")"
        for i, row in enumerate(matrix)
    ]
    parts = {"flows": "; ".join(flows), "update": "; ".join(update), "dt": dt}
    return _runner(work, _EULER_MARUYAMA.format(**_common(work), **parts), generator=generator)
