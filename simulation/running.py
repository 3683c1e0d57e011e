"""Carries a plan out, here or in parts on an executor, whole or as a summary."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from netc._errors import AccuracyWarning
from netc.runtime._core import LANES
from netc.runtime.ensemble import Progress
from netc.runtime.program import Log, Outcome
from netc.runtime.summary import SAMPLE, Summary
from netc.simulation import doubts, executors, provenance, windows
from netc.simulation.limits import refuse_oversized
from netc.simulation.memory import require_room
from netc.simulation.model import Task
from netc.simulation.plan import Plan
from netc.simulation.simulator import Simulator

if TYPE_CHECKING:
    import xarray as xr

Part = TypeVar("Part")

_PARTS = 64
_VALUES_IN_A_PART = 2**22


def _whole(task: Task, plan: Plan, progress: Progress = lambda done: None) -> Outcome:
    windows.refuse_changes_in(task.simulator, plan)
    return task.simulator.run(plan, progress)


def _summary(
    task: Task, plan: Plan, progress: Progress = lambda done: None, *, thinned: bool
) -> tuple[Summary, Log]:
    outcome = _whole(task, plan, progress)
    return Summary.of(outcome.values, thinned=thinned), outcome.log


def part_of(progress: Progress, start: int, size: int, whole: int) -> Progress:
    return lambda done: progress((start + done * size) / whole)


def _in_parts(
    work: Callable[..., Part], plan: Plan, size: int, executor: Any, progress: Progress
) -> Iterator[Part]:
    """The parts' results in order, with only a few waiting at a time."""
    starts = range(0, plan.runs, size)
    if executor is None:
        for start in starts:
            part = plan.part(start, start + size)
            yield work(part, part_of(progress, start, part.runs, plan.runs))
        return
    ahead = 4 * sum(executor.nthreads().values()) + 4 if hasattr(executor, "nthreads") else _PARTS
    single = replace(plan, threads=plan.threads or 1)  # The executor is what runs in parallel.
    waiting: deque[Any] = deque()
    try:
        with executors.submitting(executor) as submit:
            for index, start in enumerate(starts):
                waiting += (
                    submit(work, single.part(s, s + size))
                    for s in starts[index + len(waiting) : index + ahead]
                )
                yield waiting.popleft().result()
                progress(min(1, (start + size) / plan.runs))
    finally:
        for future in waiting:
            future.cancel()


def run(task: Task, plan: Plan, executor: Any, progress: Progress) -> Outcome:
    if executor is None:
        return _whole(task, plan, progress)
    outputs = len(task.simulator.outputs(plan))
    refuse_oversized(outputs, plan)
    values, stop_times = np.empty((outputs, plan.runs, len(plan.times))), np.empty(plan.runs)
    size = min(-(-plan.runs // _PARTS), _VALUES_IN_A_PART // (outputs * len(plan.times) + 1))
    size = max(size, LANES if plan.variant.method.is_stochastic else 1)
    start, log, ends, failures = 0, Log(), [], dict[int, str]()
    depths: dict[int, dict[str, list[float]]] = {}
    for part in _in_parts(partial(_whole, task), plan, size, executor, progress):
        values[:, start : start + size], stop_times[start : start + size] = (
            part.values,
            part.stop_times,
        )
        failures |= {start + run: reason for run, reason in part.failures.items()}
        depths |= {start + run: own for run, own in part.depths.items()}
        start, log = start + size, log + part.log
        if plan.keeps_records:
            ends.append((part.records, part.queues))
    records, queues = map(np.concatenate, zip(*ends, strict=True)) if ends else (None, None)
    return Outcome(
        values,
        stop_times,
        log,
        failures,
        peaks=part.peaks,
        records=records,
        queues=queues,
        depths=depths,
    )


def summarize(
    task: Task,
    plan: Plan,
    shares: Sequence[float],
    stop: str | None,
    executor: Any,
    progress: Progress,
) -> xr.Dataset:
    from netc.simulation import results

    cells = len(task.simulator.outputs(plan)) * len(plan.times)
    held = 2 * min(plan.runs, SAMPLE) + 2 * len(shares)
    require_room("the summary", held * cells, "Ask for fewer times, outputs or quantiles.")
    size = next((n for n in (4 * SAMPLE, 2 * SAMPLE) if n * cells <= _VALUES_IN_A_PART), SAMPLE)
    work = partial(_summary, task, thinned=plan.runs > size)
    parts = _in_parts(work, plan, size, executor, progress)
    total, log = next(parts)
    for part, more in parts:
        total.absorb(part)
        log += more
    axes = {
        "statistic": ["mean", "sd", *(f"{100 * share:.10g}%" for share in shares)],
        "time": plan.shown_times,
    }
    values = total.statistics(shares)[..., plan.hides_start :]
    result = results.labelled(task.simulator.network, plan.record, values, axes)
    caution(task.simulator, plan, log)
    result.attrs = provenance.attributes(task, plan, log, stop)
    result.attrs |= {"runs": plan.runs, "quantile_error": total.quantile_error}
    return result


def caution(simulator: Simulator, plan: Plan, log: Log) -> None:
    """Gives the warnings that some runs call for."""
    for doubt in doubts.of_runs(simulator.network, plan, log):
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)
