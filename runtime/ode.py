"""Solves the ODE with SciPy, piece by piece: no step crosses an event or a switch."""

import math
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.integrate import BDF, LSODA, ODEintWarning, odeint

from netc.runtime._core import Deterministic, Job
from netc.runtime.ensemble import Progress
from netc.runtime.failures import failure, stuck
from netc.runtime.program import Floats, Outcome, Program, Request
from netc.runtime.pulses import stretches

_MOST_STEPS = 1_000_000  # Between two outputs.
_LARGEST_DENSE = 600  # States. Above this, a sparse factorisation wins.
_LOOKS_PER_STEP = 4

# Older releases of SciPy keep LSODA's work in global memory.
_LSODA_LOCK = threading.RLock()


class _Stuck(Exception):
    """The solver makes no more progress."""


class Jacobian(Protocol):
    def __call__(self, frame: Floats, time: float, state: Floats, *, sparse: bool) -> Any:
        """The Jacobian under the parameters that `frame` holds now."""


@dataclass(frozen=True)
class Solver:
    program: Program
    jacobian: Jacobian | None  # Without one, the solver takes differences.
    rtol: float
    atol: float
    max_steps: int

    def complete(self, request: Request, outcome: Outcome, progress: Progress) -> None:
        """Solves the runs that are still to do."""
        frame = self.program.template[:, None].copy()
        job = Job(self.program, request, outcome.values, outcome.stop_times)
        run = Deterministic(job, frame, 0)
        for index in outcome.undone:
            outcome.stop_times[index] = np.nan
            run.begin(index)
            try:
                while not run.finished:
                    with _LSODA_LOCK:
                        self._piece(run, frame, request.times)
            except FloatingPointError:
                pass
            except _Stuck:
                raise stuck(self.program, request, run) from None
            if run.failure:
                raise failure(self.program, request, run)
            progress((index + 1) / request.runs)

    def _piece(self, run: Deterministic, frame: Floats, times: Floats) -> None:
        """Goes to the next barrier, or to the first crossing before it."""
        sparse = len(run.state) > _LARGEST_DENSE and self.jacobian is not None
        must_step = sparse or bool(self.program.blocks["crossing"])

        jacobian = self.jacobian and partial(self.jacobian, frame, sparse=sparse)

        def drift(time: float, state: Floats) -> Floats:
            return run.drift(time, state).copy()

        last = min(run.barrier, times[-1])
        is_forced = bool(self.program.blocks["forcing"])
        for end, longest in stretches(run, run.time, last) if is_forced else [(last, np.inf)]:
            start, state = run.time, run.state
            if end - start <= 1e-13 * abs(end) + 1e-150 or not len(state):
                while not run.finished and run.time < end:
                    run.arrive_at(min(end, times[run.outputs_done]), run.state)
            elif must_step or not self._leap(run, jacobian, end, longest, times):
                options: dict[str, Any] = {"rtol": self.rtol, "atol": self.atol, "jac": jacobian}
                solver = (BDF if sparse else LSODA)(
                    drift, start, state, end, max_step=longest, **options
                )
                if self._step(run, solver, times):
                    return

    def _leap(
        self, run: Deterministic, jacobian: Any, end: float, longest: float, times: Floats
    ) -> bool:
        """A whole stretch in one call, which keeps the solver's loop out of Python."""
        grid = np.array([run.time, *times[run.outputs_done : np.searchsorted(times, end)], end])
        if grid[1] - grid[0] <= 1e-13 * abs(grid[1]):
            grid[1] = grid[0]
        with warnings.catch_warnings(action="ignore", category=ODEintWarning):
            states, report = odeint(
                run.drift,
                run.state,
                grid,
                Dfun=jacobian,
                rtol=self.rtol,
                atol=self.atol,
                tcrit=np.array([end]),
                hmax=longest if longest < np.inf else 0,
                mxstep=min(_MOST_STEPS, self.max_steps),
                tfirst=True,
                full_output=True,
            )
        if report["message"] != "Integration successful." or not np.isfinite(states).all():
            if report["message"].startswith("Excess work"):
                raise _Stuck
            return False
        run.pass_outputs(states[1:-1])
        run.arrive_at(end, states[-1])
        return True

    def _step(self, run: Deterministic, solver: LSODA | BDF, times: Floats) -> bool:
        """A stretch step by step. Says whether a crossing cut it short."""
        watched = run.crossings(solver.t, solver.y)
        idle = 0
        while True:
            before, done = solver.t, run.outputs_done
            with warnings.catch_warnings(action="ignore"):
                solver.step()
            is_endless = idle > _MOST_STEPS // 5 or run.evaluations > 3 * self.max_steps
            if solver.status == "failed" or is_endless:
                raise _Stuck
            path: Callable[[Any], Floats] = solver.dense_output()
            crossing = _first_crossing(run, path, before, solver.t, watched) if watched else None
            reached = solver.t if crossing is None else crossing
            passed = times[done : np.searchsorted(times, reached)]
            idle = 0 if len(passed) else idle + 1
            if len(passed):
                run.pass_outputs(np.ascontiguousarray(path(passed).T))
            if crossing is not None or solver.status == "finished":
                run.arrive_at(reached, solver.y if crossing is None else path(crossing))
                return crossing is not None


def _first_crossing(
    run: Deterministic, path: Callable[[Any], Floats], low: float, end: float, watched: list[float]
) -> float | None:
    """The first time in a step at which a watched test has changed, to the last bit."""

    def changed(time: float, state: Floats) -> bool:
        pairs = zip(run.crossings(time, state), watched, strict=True)
        return any(new != old and not math.isnan(new) for new, old in pairs)

    looks = np.linspace(low, end, _LOOKS_PER_STEP + 1)[1:]
    for high, state in zip(looks, np.ascontiguousarray(path(looks).T), strict=True):
        if changed(high, state):
            while low < (middle := low + (high - low) / 2) < high:
                low, high = (low, middle) if changed(middle, path(middle)) else (middle, high)
            return float(high)
        low = high
    return None
