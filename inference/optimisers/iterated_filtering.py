"""Climbs a likelihood: the ODE's by an optimiser, and a stochastic model's by iterated filtering.

Ionides et al. (2015), doi:10.1073/pnas.1410597112.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from netc._errors import SimulationError, UsageError
from netc.inference.likelihood import log_mean
from netc.inference.likelihoods.particles import particles_of
from netc.inference.parameters.transforms import Scales
from netc.inference.runner import State, Turn
from netc.runtime.filtering import Walk
from netc.runtime.program import Floats
from netc.simulation import inputs

# How far a particle's place wanders in one pass through the data, in the first and in the last.
FIRST_REACH, LAST_REACH = 0.8, 0.04

_CHECKS = 4  # Filters that judge where a climb has ended.
_STEP = 1e-4  # Of central differences, well above the ODE's own error.


@dataclass
class Surface:
    """The log likelihood as a function of places. It is minus infinity where the model fails."""

    scales: Scales
    particles: int

    def overrides(self, places: Floats) -> inputs.Overrides:
        return self.scales.study.overrides(self.scales.names, self.scales.values(places).T)

    def __call__(self, place: Floats, turn: Turn) -> float:
        study = self.scales.study
        try:
            if study.is_exact:
                return float(study.exact(self.overrides(place), is_trial=True).sum())
            cloud = particles_of(study).run(
                self.overrides(place),
                self.particles,
                turn.seed(),
                threads=turn.threads,
                progress=turn.poll,
            )
        except (SimulationError, UsageError):
            return -np.inf
        return float(cloud.conditional.sum())

    def many(self, places: Floats, turn: Turn) -> Floats:
        """The ODE solves them as one ensemble."""
        if self.scales.study.is_exact:
            try:
                logs = self.scales.study.exact(self.overrides(places), is_trial=True)
                return np.asarray(logs.sum(axis=(1, 2)))
            except (SimulationError, UsageError):
                pass
        return np.array([self(place, turn) for place in places])

    def require_runs(self) -> None:
        """Raises the model's own error, if it cannot even start at its own values."""
        study, overrides = self.scales.study, self.overrides(self.scales.places(self.scales.guess))
        if not study.is_exact:
            particles_of(study).run(overrides, 1, 0)


@dataclass
class Climb:
    """A step of work. A state has its "place" and gains a "value", its "error" and a "trace"."""

    surface: Surface
    iterations: int
    first_reach: float = FIRST_REACH
    fixed: int | None = None  # A value that stays where it starts.
    bonus: Callable[[Floats], float] | None = None  # What the ODE's optimiser adds to the value.

    def __call__(self, state: State, turn: Turn) -> None:
        state.setdefault("trace", [])
        is_free = np.arange(len(state["place"])) != self.fixed
        if self.surface.scales.study.is_exact:
            ends = [self._optimised(state["place"], is_free, turn)]
            if ((again := self._loosened(ends[0], is_free)) != ends[0]).any():
                ends.append(self._optimised(again, is_free, turn))
            state["place"] = ends[self._heights(np.array(ends), turn).argmax()]
        elif len(state["trace"]) < self.iterations and is_free.any():
            self._iterate(state, is_free, turn)
            state["done"] = len(state["trace"]) / (self.iterations + _CHECKS)
            return
        checks = 1 if self.surface.scales.study.is_exact else _CHECKS
        values = np.array([self.surface(state["place"], turn) for _ in range(checks)])
        is_spread = checks > 1 and np.isfinite(values).all()
        error = values.std(ddof=1) / np.sqrt(checks) if is_spread else np.inf
        state.pop("swarm", None)
        state |= {"value": float(log_mean(values)), "error": float(error), "done": 1}

    def _loosened(self, place: Floats, is_free: NDArray[np.bool_]) -> Floats:
        return np.where(is_free, self.surface.scales.loosened(place), place)

    def _heights(self, places: Floats, turn: Turn) -> Floats:
        bonuses = list(map(self.bonus, places)) if self.bonus else 0
        return np.asarray(self.surface.many(places, turn) + bonuses)

    def _optimised(self, start: Floats, is_free: NDArray[np.bool_], turn: Turn) -> Floats:
        scales, count = self.surface.scales, int(is_free.sum())
        axes = np.diag(scales.units)[is_free]

        def heights(shifts: Floats) -> Floats:
            return self._heights(scales.held(start + shifts @ axes), turn)

        first = heights(np.zeros((1, count)))[0]
        if not count or first == -np.inf:
            return start

        def cost(shift: Floats) -> tuple[float, Floats]:
            turn.poll(0)
            found = heights(
                shift + _STEP * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
            )
            if not np.isfinite(found).all():
                return abs(first) - first + 1, np.zeros(count)  # The optimiser then backs off.
            return -found[0], (found[1 + count :] - found[1 : 1 + count]) / (2 * _STEP)

        shift, best = np.zeros(count), -first
        for _ in range(6):  # Starting again clears a curvature that has gone stale.
            found = minimize(
                cost, shift, jac=True, method="L-BFGS-B", options={"ftol": 1e-13, "maxiter": 200}
            )
            gain, best, shift = best - found.fun, found.fun, found.x
            if gain < 1e-7:
                break
        return scales.held(start + shift @ axes)

    def _iterate(self, state: State, is_free: NDArray[np.bool_], turn: Turn) -> None:
        surface, scales = self.surface, self.surface.scales
        study, done = scales.study, len(state["trace"]) / max(self.iterations - 1, 1)
        reach = self.first_reach * (LAST_REACH / self.first_reach) ** done * scales.units * is_free
        # What sets only the start cannot move later, so it moves all at once.
        is_live = np.array(self._is_live) & is_free
        step = np.where(is_live, reach / np.sqrt(len(study.grid)), reach)
        if (swarm := state.get("swarm")) is None:
            swarm = np.tile(self._loosened(state["place"], is_free), (surface.particles, 1))
        swarm = self._startable(
            scales.held(swarm + step * turn.random.normal(size=swarm.shape)), turn
        )
        value = -np.inf
        if swarm is not None:
            overrides = surface.overrides(swarm)
            # The request has the parameters that differ first, in their own order.
            columns = (
                np.cumsum([name in study.network.parameter_index for name in scales.names]) - 1
            )
            rules = np.column_stack([step, np.where(is_live, columns, -1), scales.low, scales.high])
            cloud = particles_of(study).run(
                overrides,
                surface.particles,
                turn.seed(),
                threads=turn.threads,
                progress=turn.poll,
                walk=Walk(swarm, rules),
            )
            state["swarm"], value = cloud.places, float(cloud.conditional.sum())
            state["place"] = np.where(is_free, cloud.places.mean(axis=0), state["place"])
        state["trace"].append(
            [value if value > -1e100 else -np.inf, *scales.values(state["place"])]
        )

    @cached_property
    def _is_live(self) -> list[bool]:
        """For each value: it is a parameter that acts during a run, and no event takes it over."""
        network = self.surface.scales.study.network
        program = self.surface.scales.study.simulator.assembly(
            self.surface.scales.study.plan.variant
        ).program
        formulas = [row.rate for row in network.transitions]
        formulas += [part for law in network.measurements for part in law.arguments]
        formulas += [part for process in network.noise for part in process.expressions()]
        formulas += [part for event in network.events for part in event.expressions()]
        # A time that moved in mid-run could make its event or its switch come twice, or never.
        timing = (p for e in network.events for p in (e.start, e.period, e.end) if p is not None)
        used = {*network.needed_by(formulas)} - {*network.needed_by(timing)}
        held = {*network.assigned_parameters, *program.switch_parameters}
        live = {
            name
            for name, index in network.parameter_index.items()
            if name in used and index not in held
        }
        return [name in live for name in self.surface.scales.names]

    def _startable(self, swarm: Floats, turn: Turn) -> Floats | None:
        """With another particle in place of each whose initial states are impossible."""
        study = self.surface.scales.study
        values = study.simulator.numeric.resolve(self.surface.overrides(swarm).points())
        states = values[len(study.network.parameters) : -1][study.network.moved]
        is_fine = np.isfinite(values).all(axis=0) & (states >= 0).all(axis=0)
        if not is_fine.any():
            return None
        swarm[~is_fine] = turn.random.choice(swarm[is_fine], (~is_fine).sum())
        return swarm
