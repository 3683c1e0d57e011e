"""What a model's `simulate`, `summarize` and `jumps` do. `options` are those of a plan."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from netc._errors import UsageError
from netc.compiler.model.methods import GILLESPIE
from netc.runtime.program import Records
from netc.simulation import doubts, inputs, running
from netc.simulation.model import LoadedModel, task_for, with_series
from netc.simulation.progress import ProgressOption, reporter
from netc.simulation.resume import Ends, Sequel, needs_records

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def simulate(
    model: LoadedModel,
    times: Any,
    scenario: str | None = None,
    stop: str | None = None,
    resume: xr.Dataset | None = None,
    executor: Any = None,
    progress: ProgressOption = None,
    **options: Any,
) -> xr.Dataset:
    from netc.simulation import results

    model = with_former_series(model, options.pop("series", None), resume)
    options["finds_peaks"] = True
    sequel = None if resume is None else Sequel(model, resume)
    if sequel is None:
        task = task_for(model, scenario, stop, options)
        settled = task.simulator.plan(times, **options)
    else:
        task, settled = sequel.plan(times, scenario, stop=stop, **options)
        stop = stop or sequel.result.attrs.get("stop")
    if needs_records(task.simulator.network, settled, task.simulator.outputs(settled)):
        settled = replace(settled, keeps_records=True)
    with reporter(progress, settled.variant.method.name) as report:
        outcome = running.run(task, settled, executor, report)
    result = results.dataset(task.simulator.network, settled, outcome)
    result.attrs = running.describe(task, settled, outcome.log)
    result.attrs |= {"stop": stop} if stop else {}
    result = result if sequel is None else sequel.label(result, settled)
    if outcome.records is not None and outcome.queues is not None:
        labels = result["run"].values if settled.is_ensemble else np.zeros(1, int)
        records = Records(outcome.records, outcome.queues)
        result.encoding["ends"] = Ends(settled.times[-1], labels, records)
    result.encoding["model"] = model  # For the ODE's curve in a plot. Files leave it out.
    if outcome.peaks is not None:
        span = settled.times[0], settled.times[-1]
        result.encoding["path"] = span, task.simulator.outputs(settled), outcome.peaks
    return result


def with_former_series(model: LoadedModel, given: Any, resume: xr.Dataset | None) -> LoadedModel:
    """A result goes on with the series that it was given, unless they are given anew."""
    model = with_series(model, given)
    former = json.loads(getattr(resume, "attrs", {}).get("series", "[]"))
    lacking = [name for name in former if name not in model._replaced]
    if not lacking or resume is None:
        return model
    tables = getattr(resume.encoding.get("model"), "_replaced", {})
    if not tables.keys() >= set(lacking):
        raise UsageError(
            f"this result had other tables for {', '.join(lacking)}: give series= again"
        )
    return with_series(model, {name: tables[name] for name in lacking})


def summarize(
    model: LoadedModel,
    times: Any,
    quantiles: Sequence[float],
    scenario: str | None,
    stop: str | None,
    executor: Any,
    progress: ProgressOption,
    **options: Any,
) -> xr.Dataset:
    model = with_series(model, options.pop("series", None))
    if options.get("failed") not in (None, "raise"):
        raise UsageError(
            "summarize takes no failed=, for statistics without the runs that fail are biased"
        )
    shares = np.atleast_1d(inputs.numbers("quantiles", quantiles))
    if shares.ndim != 1 or ((shares < 0) | (shares > 1)).any():
        raise UsageError("quantiles are shares between 0 and 1")
    task = task_for(model, scenario, stop, options)
    settled = task.simulator.plan(times, **options)
    with reporter(progress, settled.variant.method.name) as report:
        result = running.summarize(task, settled, shares.tolist(), executor, report)
    result.attrs |= {"stop": stop} if stop else {}
    return result


def jumps(
    model: LoadedModel, times: Any, scenario: str | None, stop: str | None, **options: Any
) -> pd.DataFrame:
    import pandas as pd

    simulator = task_for(model, scenario, stop, options).simulator
    doubts.warn_of_table(simulator.network)
    settled = simulator.plan(times, method=GILLESPIE.name, record=(), **options)
    simulator.warn_of_units(settled, GILLESPIE.name)
    logged = simulator.run(replace(settled, variant=settled.variant._replace(logs_jumps=True)))
    assert logged.jumps is not None
    run, time, row = logged.jumps.T
    names = pd.Categorical(
        [transition.name or transition.arrow for transition in model._network.transitions]
    )
    columns = {"run": run.astype(int), "time": time, "row": row.astype(int)}
    table = pd.DataFrame({**columns, "name": names[row.astype(int)]})
    table.attrs["seed"] = settled.seed
    return table
