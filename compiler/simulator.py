"""Runs plans on one network, keeping each program and kernel for the next call."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from netc._errors import AccuracyWarning, SimulationError
from netc.compiler import engines, inputs, limits, underflow
from netc.compiler.assembly import Assembly, assemble
from netc.compiler.expression import Expr
from netc.compiler.network import Event, Network
from netc.compiler.numeric import Numeric
from netc.compiler.plan import Plan, make_plan
from netc.compiler.step_size import choose_dt
from netc.compiler.steps.workspace import Variant
from netc.runtime import ensemble
from netc.runtime._core import Domain
from netc.runtime.program import Floats, Log, Outcome, Program, Request, Tolerances

Kept = TypeVar("Kept")

_MOST_KEPT = 64
_LARGEST_FORECAST = 1000  # Rows.
_STEPS_OF_FORECAST = 5000
_BIASING_SHARE = 0.01
_LEAST_RTOL = 1e-13  # Below this, round-off is the larger error.


class Simulator:
    def __init__(self, network: Network, package: Path | None = None) -> None:
        self.network = network
        self.package = package
        self._kept: dict[object, Any] = {}

    @cached_property
    def numeric(self) -> Numeric:
        return Numeric(self.network)

    def _keep(self, key: object, make: Callable[[], Kept]) -> Kept:
        # No lock: two threads may both make a value, and either is good.
        value: Kept | None = self._kept.get(key)
        if value is None:
            if len(self._kept) >= _MOST_KEPT:
                self._kept = {}
            value = self._kept[key] = make()
        return value

    def under(self, scenario: str | None, stop: Expr | None = None) -> "Simulator":
        """The simulator for a scenario, whose runs end when `stop` holds."""
        if scenario is None and stop is None:
            return self

        def make() -> Simulator:
            network = self.network.under(scenario)
            if stop is not None:
                network = replace(network, events=(*network.events, Event((), 0, condition=stop)))
            return Simulator(network, self.package)

        return self._keep((repr(scenario), stop), make)

    def assembly(self, variant: Variant) -> Assembly:
        return self._keep(variant, lambda: assemble(self.network, variant))

    def plan(self, times: Any = None, **arguments: Any) -> Plan:
        """The plan for `simulate`'s arguments, with the step and the root chosen if need be."""
        plan = make_plan(self.numeric, times, **arguments)
        extra = [name for name in self.outputs(plan) if name not in self._plain_outputs]
        if extra:
            plan = replace(plan, variant=plan.variant._replace(extra_outputs=tuple(extra)))
        if plan.variant.method == "euler_maruyama":
            if plan.dt is None:
                calm = self._keep("calm", lambda: Simulator(replace(self.network, noise=())))
                plan = replace(plan, dt=choose_dt(self.numeric, plan, calm.run))
            limits.refuse_endless(plan)
        return plan

    @cached_property
    def _plain_outputs(self) -> set[str]:
        return {quantity.name for quantity in (*self.network.states, *self.network.observables)}

    def outputs(self, plan: Plan) -> list[str]:
        return self._keep(plan.record, lambda: [*chain(*map(self.network.elements, plan.record))])

    def kernel(self, plan: Plan) -> int:
        assembly = self.assembly(plan.variant)
        key = plan.variant, plan.engine, os.environ.get("NETC_TARGET")
        return self._keep(key, lambda: engines.kernel(assembly, plan.engine, self.package))

    def run(self, plan: Plan, progress: ensemble.Progress = lambda done: None) -> Outcome:
        program = self.assembly(plan.variant).program
        outcome = ensemble.simulate(
            program,
            self.kernel(plan),
            self._request(plan, program),
            plan.threads or ensemble.core_count(),
            progress,
            logs_jumps=plan.variant.logs_jumps,
            finds_peaks=plan.finds_peaks,
            vet=partial(self._vet, plan) if program.method == "gillespie" else None,
        )
        if plan.floor is None and outcome.sunk is not None and outcome.sunk.max() >= 0:
            caution = underflow.caution(self.network, plan, outcome, self.run)
            outcome.log = replace(outcome.log, caution=caution)
        return outcome

    def _vet(self, plan: Plan, run: int) -> None:
        """Asks the ODE whether a run that has grown long can end at all."""

        def forecast() -> tuple[float, float]:
            one, network = (
                plan.part(run, run + 1),
                limits.counting_jumps(self.network, plan.max_steps),
            )
            start = np.insert(one.overrides.points()[:, 0], -1, 0.0)
            ode = replace(
                one,
                variant=Variant("ode"),
                times=plan.times[[0, -1]],
                dt=None,
                rtol=1e-3,
                atol=1e-3,
                max_steps=_STEPS_OF_FORECAST,
                overrides=inputs.Overrides(start, {}),
                record=(network.states[-1].name,),
            )
            outcome = Simulator(network).run(ode)
            return outcome.values[0, 0, -1], outcome.stop_times[0]

        if len(self.network.transitions) <= _LARGEST_FORECAST:
            limits.refuse_explosion(forecast, plan.first_run + run, plan.max_steps)

    def _request(self, plan: Plan, program: Program) -> Request:
        network, overrides = self.network, plan.overrides
        recorded = [program.output_slots[name] for name in self.outputs(plan)]
        recorded += program.blocks.get("extended", ())
        limits.refuse_oversized(len(recorded), plan)
        count, size = len(network.parameters), len(network.states)
        starts = self._starts(plan, program)
        is_varying = (starts != starts[:, :1]).any(axis=1) if overrides.per_run else slice(0)
        state_slots = np.arange(program.blocks["state"].start, program.blocks["state"].stop)
        beyond = np.zeros(len(state_slots) - size)
        if plan.carried is not None:
            beyond[len(network.tallies) :] = plan.carried
        varying = {i: values for i, values in overrides.per_run.items() if i < count}
        assigned = {name for event in network.events for name, _ in event.assignments}
        moving = {*varying, *(network.parameter_index.get(name) for name in assigned)}
        return Request(
            times=plan.times,
            runs=plan.runs,
            recorded=recorded,
            input_slots=np.concatenate([program.parameter_slots, state_slots]),
            input_values=np.concatenate([overrides.shared[:count], starts[:, 0], beyond]),
            varying_slots=np.concatenate(
                [program.parameter_slots[list(varying)], state_slots[:size][is_varying]]
            ),
            varying_values=np.array([*varying.values(), *starts[is_varying]]).T,
            switches_are_shared=program.switch_parameters.isdisjoint(moving),
            key=_key(0 if program.ode else plan.seed),
            first_run=plan.first_run,
            stream_period=plan.stream_period,
            dt=plan.dt or np.inf,
            max_steps=plan.max_steps,
            tolerances=Tolerances(
                max(plan.rtol, _LEAST_RTOL),
                plan.atol,
                plan.floor or underflow.FLOOR,
                bool(plan.floor),
            ),
        )

    def _starts(self, plan: Plan, program: Program) -> Floats:
        """The initial states: one column for each run, or a single one."""
        count, overrides = len(self.network.parameters), plan.overrides
        width = max(1, 2**22 // len(overrides.shared))
        parts = (
            overrides.points(slice(s, s + width)) for s in range(0, overrides.runs or 1, width)
        )
        starts = np.concatenate([inputs.resolved(self.numeric, p)[count:-1] for p in parts], axis=1)
        if program.method == "ode":
            return starts
        return _admitted(starts, program.domains, program.labels.states, program.method)


@lru_cache(maxsize=1)
def _key(seed: int) -> NDArray[np.uint64]:
    return np.random.SeedSequence(seed).generate_state(4, np.uint64).astype(np.uint64)


def _admitted(starts: Floats, domains: Sequence[int], names: Sequence[str], method: str) -> Floats:
    """Counts that are whole but for round-off, as 0.29 * 100 is, made whole."""
    domain = np.array(domains[: len(starts)])[:, None]
    whole = np.rint(starts) + 0.0
    is_near = np.abs(starts - whole) <= 1e-9 + 1e-15 * np.abs(starts)
    starts = np.where((domain == Domain.COUNT) & is_near, whole, starts)
    faults = (
        ((domain != Domain.REAL) & (starts < 0), "needs values of 0 or more", "use ode"),
        (
            (domain == Domain.COUNT) & ~is_near,
            "needs whole counts",
            "round it, or use euler_maruyama",
        ),
        ((domain == Domain.COUNT) & (starts > 2**53), "counts up to 2^53", "use euler_maruyama"),
    )
    for is_bad, need, remedy in faults:
        if is_bad.any():
            state, run = np.argwhere(is_bad)[0]
            message = f"{names[state]} starts at {starts[state, run]:.15g}, but {method} {need}"
            raise SimulationError(f"{message}: {remedy}.")
    return starts


def warn_of(log: Log) -> None:
    if log.caution:
        warnings.warn(log.caution, AccuracyWarning, stacklevel=4)


def warn_of_bias(steps: int, corrections: int) -> None:
    if corrections > _BIASING_SHARE * steps:
        warnings.warn(
            f"{corrections / steps:.1%} of the SDE's steps were corrected to keep a state from "
            "going below zero, which biases the result. Counts this small need gillespie or "
            "tau_leap; otherwise take a smaller dt.",
            AccuracyWarning,
            stacklevel=3,
        )
