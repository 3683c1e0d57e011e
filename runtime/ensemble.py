"""Runs a stochastic ensemble on several threads, with progress and Ctrl-C on the calling one."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netc.runtime._core import LANES, Job, Worker
from netc.runtime.failures import failure
from netc.runtime.program import Outcome, Program, Request

Progress = Callable[[float], object]

_CACHE_LINE = 64
_POLL_SECONDS = 0.1


def core_count() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _aligned(slots: int, width: int, dtype: type) -> NDArray[Any]:
    """A frame whose vectors do not straddle cache lines."""
    raw: NDArray[Any] = np.zeros(slots * width + _CACHE_LINE // 8, dtype)
    start = -raw.ctypes.data % _CACHE_LINE // 8
    return raw[start : start + slots * width].reshape(slots, width)


def simulate(
    program: Program,
    kernel: int,
    request: Request,
    threads: int,
    progress: Progress,
    *,
    logs_jumps: bool = False,
    vet: Callable[[int], None] | None = None,
) -> Outcome:
    """`vet` is shown the first run that grows long, while the others go on. It may raise."""
    outcome = Outcome.blank(request, np.nan)
    job = Job(program, request, outcome.values, outcome.stop_times)
    width = 1 if program.tables else LANES
    threads = min(threads, -(-request.runs // min(width, 2)))
    lanes = min(width, -(-request.runs // threads))
    workers = []
    for _ in range(threads):
        frame = _aligned(len(program.template), width, np.float64)
        frame[:] = program.template[:, None]
        streams = _aligned(4, width, np.uint64)
        workers.append(Worker(job, kernel, frame, streams, lanes, logs_jumps))

    # The pool lives only as long as the call, so a later fork inherits no threads.
    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(worker.work) for worker in workers]
            while wait(futures, _POLL_SECONDS).not_done:
                progress(sum(worker.progress for worker in workers) / request.runs)
                if vet and (long_run := max(worker.long_run for worker in workers)) >= 0:
                    vet(long_run)
                    vet = None
        finally:
            job.cancel()
    for future in futures:
        future.result()

    runs = [run for worker in workers for run in worker.runs]
    if failed := [run for run in runs if run.failure]:
        raise failure(program, request, min(failed, key=lambda run: run.index))
    jumps = None
    if logs_jumps:
        jumps = np.concatenate([worker.jumps for worker in workers])
        jumps = jumps[np.argsort(jumps[:, 0], kind="stable")]
    steps = sum(worker.steps for worker in workers)
    corrections = sum(run.corrections for run in runs)
    return replace(outcome, steps=steps, corrections=corrections, jumps=jumps)
