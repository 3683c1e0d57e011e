"""A model with measurements, its data and a method: all that a likelihood rests on but values."""

import hashlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from netc._errors import DataError, SimulationError, UsageError, unknown
from netc.compiler.model.laws import LAWS, Law
from netc.compiler.model.network import Network
from netc.compiler.model.options import checked
from netc.inference.likelihoods import censoring
from netc.inference.observations.observing import DATA_ARGUMENTS, Observed, observed, require_counts
from netc.runtime.program import Floats, Log
from netc.simulation import inputs, measuring, running, starts, underflow, windows
from netc.simulation.model import AnyModel, Task, task_for, with_series
from netc.simulation.plan import Plan
from netc.simulation.simulator import Simulator

RUN_ARGUMENTS = (
    *("method", "dt", "params", "initial", "noise", "root", "size", "rtol", "atol"),
    *("threads", "engine", "max_steps"),
)

_MOST_STEPS = 10**7  # Of a particle from one observation to the next.
_PILOT_RUNS = 64
_IDENTITY_TAG = "0.1.0"  # Stored checkpoints hashed this, so it stays whatever the release.


class Study:
    """It pickles as its model, its data and its arguments, so it can go to a worker."""

    def __init__(self, task: Task, seen: Observed, given: Mapping[str, Any]) -> None:
        self.task, self.measurements, self.clock = task, seen.outputs, seen.clock
        self.options = {name: given[name] for name in RUN_ARGUMENTS if given.get(name) is not None}
        self.threads: int | None = self.options.get("threads")
        for name, law in zip(self.clock.data.series, self.laws, strict=True):
            if law.counts:
                require_counts(self.clock, name, law.name, whole=True)
        if np.isnan(self.ends).all():
            raise DataError("the training period has no observations")
        if self.plan.overrides.per_run:
            raise UsageError("give one value for each name here, not one per run")
        self.options["dt"] = self.plan.dt or "auto"  # It is chosen once, at the model's own values.
        self.refuse_changes_in_windows()

    def refuse_changes_in_windows(self, free: Sequence[str] = ()) -> None:
        for window in zip(self.measurements, self.clock.opens, self.clock.closes, strict=True):
            windows.refuse_changes(self.simulator, self.plan, *window, free=free)

    @classmethod
    def of(cls, model: AnyModel, data: Any, free: Any, given: Mapping[str, Any]) -> "Study":
        known = (*DATA_ARGUMENTS, *RUN_ARGUMENTS, "scenario", "series")
        for name in given.keys() - known:
            raise unknown("argument", name, known)
        model = with_series(model, given.get("series"))
        task = task_for(model, given.get("scenario"), None, given, free)
        seen = observed(task.simulator, data, given) if model._network.measurements else None
        if seen is None or not seen.are_measurements:
            raise UsageError(
                "a likelihood needs to know how the data arises: give the model a 'measurements' "
                "section, with a line such as 'cases ~ poisson(incidence(onset))', and observe that"
            )
        return cls(task, seen, given)

    def __getstate__(self) -> dict[str, Any]:
        kept = ("task", "measurements", "clock", "options", "threads")
        return {name: getattr(self, name) for name in kept}

    @property
    def simulator(self) -> Simulator:
        return self.task.simulator

    @property
    def network(self) -> Network:
        return self.simulator.network

    @cached_property
    def laws(self) -> list[Law]:
        return [LAWS[self.network.measured[name].law] for name in self.measurements]

    @cached_property
    def ends(self) -> Floats:
        """The low and the high end of each value, by series and row. NaN if it is not fitted."""
        ends = np.array([(one.low, one.high) for one in self.clock.data.series.values()])
        return np.where(self.clock.trains, ends.swapaxes(0, 1), np.nan)

    @cached_property
    def grid(self) -> Floats:
        """Every time that matters, up to the last one that is fitted."""
        grid = self.clock.edges(range(len(self.measurements)))
        return grid[grid <= np.nanmax(self.clock.closes[:, self.clock.trains])]

    @cached_property
    def plan(self) -> Plan:
        options = {"max_steps": _MOST_STEPS, **self.options, "seed": 0}
        plan = self.simulator.plan(self.grid, record=(), **options)
        starts.require_counts(self.simulator.numeric, plan)
        return replace(plan, runs=1, chose_dt=False)

    @property
    def is_exact(self) -> bool:
        return not self.plan.variant.method.is_stochastic

    @property
    def point(self) -> Floats:
        """As `Numeric` takes it."""
        return self.plan.overrides.shared

    def places(self, names: Sequence[str]) -> list[int]:
        kinds = ("state" if name in self.network.state_index else "parameter" for name in names)
        return [inputs.places(self.network, *pair)[0] for pair in zip(kinds, names, strict=True)]

    def rounded(self, names: Sequence[str], values: Floats) -> list[Floats]:
        """`values` has one entry for each name, or one row for each. Counts become whole."""
        rounds = self.plan.variant.method.counts and not self.plan.size
        moved = {self.network.states[index].name for index in self.network.moved}
        pairs = zip(names, values, strict=True)
        return [np.rint(value) if rounds and name in moved else value for name, value in pairs]

    def overrides(self, names: Sequence[str], values: Floats) -> inputs.Overrides:
        shared, per_run = self.point.copy(), {}
        for place, value in zip(self.places(names), self.rounded(names, values), strict=True):
            if np.ndim(value):
                per_run[place] = value
            else:
                shared[place] = value
        return inputs.Overrides(shared, per_run)

    def identity(self, *asked: Any) -> str:
        """The same for the same question, so that a checkpoint is not taken for another's."""
        task, model, plan = self.task, self.task.model, self.plan
        digest = model._source.whole or model._digest
        parts = (digest, dict(model._replaced), task.scenario, self.measurements, asked)
        settings = (plan.variant.method.name, plan.variant.noise, plan.dt, plan.size, plan.rtol)
        more = (plan.atol, plan.max_steps, self.options.get("root"), _IDENTITY_TAG)
        data = (self.point, self.ends, self.clock.opens, self.clock.closes)
        arrays = b"".join(array.tobytes() for array in data)
        return hashlib.sha256(repr((parts, settings, more)).encode() + arrays).hexdigest()[:24]

    def description(self) -> str:
        plan = self.plan
        return plan.variant.method.name + (f" with dt = {plan.dt:.6g}" if plan.dt else "")

    def cautions(self, overrides: inputs.Overrides) -> list[str]:
        """About the data, and those that `simulate` would give of the method at these values."""
        method, found = self.plan.variant.method, list(self.clock.data.account.cautions)
        plan = replace(self.plan, overrides=overrides, runs=_PILOT_RUNS, is_ensemble=True)
        is_approximate = method.takes_dt and not method.needs_dt and plan.dt is not None
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                if is_approximate:
                    plan = replace(plan, record=tuple(self.network.state_index))
                    running.caution(self.simulator, plan, self.simulator.run(plan).log)
                else:
                    running.caution(self.simulator, plan, Log())
            except SimulationError:
                pass  # The filter says which particles fail, and why.
        return found + [str(warning.message) for warning in caught or ()]

    def arguments(self, overrides: inputs.Overrides, *, is_trial: bool = False) -> list[Floats]:
        """Along the ODE: for each series, its law's arguments by run and row."""
        floor = underflow.FLOOR if is_trial else None
        clock, runs = self.clock, overrides.runs or 1
        found = [
            np.full((len(law.arguments), runs, len(clock.trains)), np.nan) for law in self.laws
        ]
        for members, plan in self._solutions:
            solved = replace(plan, overrides=overrides, runs=runs, floor=floor)
            values = self.simulator.run(solved).values
            slots = self.simulator.slots(plan)
            for series in members:
                own = [
                    slots.index(s) for s in measuring.parts(self.network, self.measurements[series])
                ]
                rows = np.flatnonzero(~np.isnan(clock.closes[series]))
                times = np.searchsorted(plan.times, clock.closes[series, rows])
                found[series][..., rows] = values[own][..., times]
        return found

    @cached_property
    def _solutions(self) -> list[tuple[list[int], Plan]]:
        found = []
        for members in self.clock.groups():
            record = [self.measurements[series] for series in members]
            plan = self.simulator.plan(self.clock.edges(members), record=record, **self.options)
            found.append((members, replace(plan, measures=False, threads=1)))
        return found

    def exact(self, overrides: inputs.Overrides, *, is_trial: bool = False) -> Floats:
        """The ODE's log density of each value, by run, series and row: 0 where there is none."""
        found = np.zeros((overrides.runs or 1, *self.ends[0].shape))
        for series, arguments in enumerate(self.arguments(overrides, is_trial=is_trial)):
            law, (low, high) = self.laws[series], self.ends[:, series]
            rows = np.flatnonzero(low == high)
            found[:, series, rows] = measuring.apply(
                law.name, "log_density", low[rows], arguments[..., rows]
            )
            for row in np.flatnonzero(low < high):
                found[:, series, row] = censoring.of_law(
                    law, low[row], high[row], arguments[..., row]
                )
        return np.where(found < np.inf, found, -np.inf)


def free_names(free: Any) -> list[str]:
    """As the caller wrote them."""
    names = list(free) if isinstance(free, Iterable) and not isinstance(free, str) else [free]
    if not all(isinstance(name, str) for name in names):
        raise UsageError(f"free is a list of parameters' and states' names, not {free!r:.60}")
    return names


def particle_count(particles: int | None, usual: int) -> int:
    count: int = usual if particles is None else checked("particles", particles)
    return count
