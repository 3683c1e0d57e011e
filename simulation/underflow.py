"""Fails a run of the ODE whose result rests on a state that sank below what doubles can hold.

The solver holds such a state at a floor. The run is then solved again with another floor. That
changes nothing if the state stays down or is fed again, but does if it grows back or is divided by.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netc._errors import SimulationError
from netc.compiler.model.network import Network
from netc.runtime.program import Failures, Outcome
from netc.simulation.inputs import Overrides
from netc.simulation.plan import Plan

FLOOR = 1e-290

_OTHER_FLOOR = 1e-287
_VISIBLE = 1e-250


def refuse(
    network: Network,
    plan: Plan,
    outcome: Outcome,
    run: Callable[[Plan], Outcome],
    failures: Failures,
) -> None:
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
        sizes = np.where(is_signed, np.fmax.reduce(sizes, axis=2, keepdims=True), sizes)
        slack = max(1e-3, 100 * plan.rtol) * sizes + 10 * plan.atol + _VISIBLE
        differs = np.logical_or.reduce(np.abs(first - second) > slack)
    for number, times in zip(runs.tolist(), differs, strict=True):
        for time in np.flatnonzero(times)[:1]:
            name = [*network.state_index, "a count"][min(outcome.sunk[number], len(network.states))]
            text = (
                f"{name} sinks below {FLOOR:g}{failures.where(number)}, which doubles cannot "
                f"follow, and the result depends on it by t = {plan.times[time]:.6g}: it grows "
                "back, or enters a ratio or a logarithm. Add a small rate of import, end the run "
                "sooner, or use a stochastic method."
            )
            failures.add(number, SimulationError(text))
            outcome.values[:, number, time:] = np.nan
