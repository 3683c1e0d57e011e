"""Finds out whether an ODE's result rests on a state that sank below what doubles can hold.

The solver holds such a state at a floor. The run is then solved again with another floor. That
changes nothing if the state stays down or is fed again, but does if it grows back or is divided by.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netc.compiler.model.network import Network
from netc.runtime.program import Outcome
from netc.simulation.inputs import Overrides
from netc.simulation.plan import Plan

FLOOR = 1e-290

_OTHER_FLOOR = 1e-287
_VISIBLE = 1e-250


def caution(network: Network, plan: Plan, outcome: Outcome, run: Callable[[Plan], Outcome]) -> str:
    assert outcome.sunk is not None
    runs = np.flatnonzero(outcome.sunk >= 0)
    per_run = {index: values[runs] for index, values in plan.overrides.per_run.items()}
    overrides = Overrides(plan.overrides.shared, per_run)
    again = replace(
        plan,
        runs=len(runs),
        overrides=overrides,
        labels=plan.first_run + runs if plan.labels is None else plan.labels[runs],
        resumed=plan.resumed and plan.resumed.of(runs),
        floor=_OTHER_FLOOR,
        finds_peaks=False,
        measures=False,
    )
    first, second = outcome.values[:, runs], run(again).values
    with np.errstate(all="ignore"):
        sizes = np.abs(first)
        # A value that changes sign has no relative accuracy near zero.
        is_signed = (first < 0).any(axis=2, keepdims=True)
        sizes = np.where(is_signed, sizes.max(axis=2, keepdims=True), sizes)
        slack = max(1e-3, 100 * plan.rtol) * sizes + 10 * plan.atol + _VISIBLE
        lost = runs[(np.abs(first - second) > slack).any(axis=(0, 2))]
    if not len(lost):
        return ""
    name = [*network.state_index, "a count"][min(outcome.sunk[lost[0]], len(network.states))]
    where = f" in run {plan.first_run + lost[0]}" if plan.is_ensemble else ""
    where += f" and {len(lost) - 1} more" if len(lost) > 1 else ""
    return (
        f"{name} sinks below {FLOOR:g}{where}, which doubles cannot follow. It was held at that "
        "value, and the result depends on it: it grows back too early, or enters a ratio or a "
        "logarithm. Add a small rate of import, end the run sooner, or use a stochastic method."
    )
