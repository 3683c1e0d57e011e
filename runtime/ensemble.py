"""Runs an ensemble on several threads, with progress and Ctrl-C on the calling one."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from netc.runtime import kernels, radau
from netc.runtime._core import LANES, Deterministic, Job, Worker
from netc.runtime.failures import failure
from netc.runtime.program import Log, Outcome, Program, Request

Progress = Callable[[float], object]

_POLL_SECONDS = 0.1


def core_count() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def simulate(
    program: Program,
    kernel: int,
    request: Request,
    threads: int,
    progress: Progress,
    *,
    logs_jumps: bool = False,
    finds_peaks: bool = False,
    vet: Callable[[int], None] | None = None,
) -> Outcome:
    """`vet` is shown the first run that grows long, while the others go on. It may raise."""
    outputs = len(request.recorded)
    outcome = Outcome(
        np.empty((outputs, request.runs, len(request.times))),
        np.full(request.runs, np.nan),
        sunk=np.full(request.runs, -1, np.int32) if program.ode else None,
        peaks=np.empty((3, outputs)) if finds_peaks else None,
    )
    job = Job(program, request, outcome, kernels.stage_routines() if program.ode else 0)
    most = LANES if kernel else 1
    width = radau.STAGES if program.ode else most
    threads = min(threads, -(-request.runs // min(most, 2)))
    lanes = min(most, -(-request.runs // threads))
    workers = [Worker(job, kernel, width, lanes, logs_jumps) for _ in range(threads)]

    def report() -> None:
        nonlocal vet
        progress(sum(worker.progress for worker in workers) / request.runs)
        if vet and (long_run := max(worker.long_run for worker in workers)) >= 0:
            vet(long_run)
            vet = None

    if threads == 1:
        _work_here(workers[0], report)
    else:
        _work_in_threads(job, workers, report)

    runs = [run for worker in workers for run in worker.runs]
    if failed := [run for run in runs if run.failure]:
        raise failure(program, request, min(failed, key=lambda run: run.index))
    if logs_jumps:
        jumps = np.concatenate([worker.jumps for worker in workers])
        outcome.jumps = jumps[np.argsort(jumps[:, 0], kind="stable")]
    if isinstance(runs[0], Deterministic):
        outcome.jumped_at = runs[0].jumped_at
    steps = sum(worker.steps for worker in workers)
    corrections = sum(run.corrections for run in runs)
    outcome.log = Log(steps, corrections)
    return outcome


def _work_here(worker: Worker, report: Callable[[], None]) -> None:
    reported = time.monotonic()
    while worker.work():
        if time.monotonic() > reported + _POLL_SECONDS:
            report()
            reported = time.monotonic()


def _work_in_threads(job: Job, workers: list[Worker], report: Callable[[], None]) -> None:
    def finish(worker: Worker) -> None:
        while worker.work():
            pass

    # The pool lives only as long as the call, so a later fork inherits no threads.
    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            futures = [pool.submit(finish, worker) for worker in workers]
            while wait(futures, _POLL_SECONDS).not_done:
                report()
        finally:
            job.cancel()
    for future in futures:
        future.result()
