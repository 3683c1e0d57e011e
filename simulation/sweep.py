"""`netc.sweep` and `netc.prcc`."""

import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from netc._analysis import simulator_of
from netc._errors import AccuracyWarning, AnalysisError, UsageError
from netc._model import Model
from netc.analysis import ranges as varied
from netc.analysis import thresholds
from netc.analysis.correlation import Correlations
from netc.analysis.system import System
from netc.compiler.checking.values import ranges as declared_ranges
from netc.compiler.model.network import Network
from netc.compiler.model.options import checked
from netc.runtime.program import Log
from netc.simulation import inputs, results, running
from netc.simulation.progress import ProgressOption, reporter


def _split(
    network: Network, values: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """`params` and `initial`: those among the options, and the values on top of them."""
    found = {key: dict(options.get(key) or {}) for key in ("params", "initial")}
    for name, value in values.items():
        is_state = varied.elements(network, [name])[0] in network.state_index
        found["initial" if is_state else "params"][name] = value
    return found


def sweep(
    model: Model,
    times: ArrayLike | None = None,
    grid: Mapping[str, Any] | None = None,
    *,
    scenarios: Sequence[str | None] | None = None,
    scenario: str | None = None,
    stop: str | None = None,
    executor: Any = None,
    progress: ProgressOption = None,
    **options: Any,
) -> xr.Dataset:
    """Simulates every combination of the grid's values, with one dimension for each name.

    The names are parameters or states. `scenarios` adds the dimension `scenario`, in which None is
    the model as declared, labelled "default". The other arguments are those of `simulate`. Run i
    has the same random numbers in every combination.
    """
    grid = dict(grid or {})
    scenarios = (
        grid.pop("scenario")
        if "scenario" in grid and "scenario" not in simulator_of(model, None).network.quantities
        else scenarios
    )
    network = simulator_of(model, None).network
    axes = {name: inputs.numbers(f"the grid of '{name}'", values) for name, values in grid.items()}
    if (
        any(values.ndim != 1 or not values.size for values in axes.values())
        or isinstance(scenarios, str)
        or (scenarios is not None and not len(scenarios))
    ):
        raise UsageError(
            "each entry of the grid is a list of numbers, and scenarios is a list of names"
        )
    tasks = [
        model._task(name, stop, grid, options.get("params"))
        for name in ([scenario] if scenarios is None else scenarios)
    ]
    # This settles the seed and the runs. The step must wait for the grid.
    single = tasks[0].simulator.plan(times, **{**options, "dt": 1e300})
    shape, runs = [len(values) for values in axes.values()], single.runs
    columns = (values.ravel().repeat(runs) for values in np.meshgrid(*axes.values(), indexing="ij"))
    swept = {
        name: column.reshape(-1, *[1] * len(network.shape(inputs.spelled(name))))
        for name, column in zip(axes, columns, strict=True)
    }
    tiled = {
        [*network.parameter_index, *network.state_index][i]: np.tile(v, math.prod(shape))
        for i, v in single.overrides.per_run.items()
    }
    shared = {
        key: {
            n: v
            for n, v in (options.get(key) or {}).items()
            if not set(varied.elements(network, [n])) & set(tiled)
        }
        for key in ("params", "initial")
    }
    settings = {
        **options,
        **_split(network, tiled | swept, shared),
        "seed": single.seed,
        "runs": runs * math.prod(shape),
    }
    plans = [task.simulator.plan(times, **settings) for task in tasks]
    step = min((plan.dt for plan in plans if plan.dt), default=None)
    plans = [replace(plan, dt=step, stream_period=runs) for plan in plans]

    outcomes = []
    with reporter(progress, single.variant.method.name) as report:
        for index, (task, plan) in enumerate(zip(tasks, plans, strict=True)):
            share = running.part_of(report, index, 1, len(tasks))
            outcomes.append(running.run(task, plan, executor, share))
    dims: dict[str, Any] = (
        {} if scenarios is None else {"scenario": [name or "default" for name in scenarios]}
    )
    for name, values in axes.items():
        is_state = varied.elements(network, [name])[0] in network.state_index
        dims[f"initial_{name}" if is_state else name] = values
    if clash := set(dims) & set(single.record):
        raise UsageError(f"'{clash.pop()}' cannot be both swept and recorded")
    dims |= {"run": np.arange(runs)} if single.is_ensemble else {}
    sizes = [len(labels) for labels in dims.values()]
    values = (
        np.stack([outcome.values for outcome in outcomes], axis=1)
        if len(outcomes) > 1
        else outcomes[0].values
    )
    result = results.labelled(
        network,
        single.record,
        values.reshape(len(values), *sizes, len(single.times)),
        dims | {"time": single.times},
    )
    if results.can_stop(tasks[0].simulator.network):
        result.coords[results.STOP_TIME] = (
            list(dims),
            np.reshape([outcome.stop_times for outcome in outcomes], sizes),
        )
    log = sum((outcome.log for outcome in outcomes), Log())
    result.attrs = running.describe(tasks[0], plans[0], log) | {
        "grid": json.dumps(list(dims)[: len(dims) - single.is_ensemble])
    }
    if scenarios is not None:
        result.attrs = {
            key: value
            for key, value in result.attrs.items()
            if key not in ("scenario", "parameters", "initial")
        }
    return result


def prcc(
    model: Model,
    output: str | Callable[[xr.Dataset], Any],
    samples: int = 1000,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    times: ArrayLike | None = None,
    seed: int = 0,
    **options: Any,
) -> Correlations:
    """Partial rank correlations between an output and the inputs of a Latin hypercube sample.

    Args:
        output: "R0"; a disease's name, for its R0; an output's name, for its total over strata at
            the last time; or a function from the Dataset to one number for each run.
        ranges: The names to vary, and their limits. By default, all that have a range.
        times: And the other arguments, as for `simulate`.
    """
    simulator = simulator_of(model, options.get("scenario"), options.get("params"), ranges)
    network, numeric = simulator.network, simulator.numeric
    base = inputs.overrides(numeric, options.get("params"), options.get("initial"))
    fixed = varied.elements(
        network, [*(options.get("params") or ()), *(options.get("initial") or ())]
    )
    names = varied.elements(
        network,
        ranges or (name for name in declared_ranges(numeric, base.shared) if name not in fixed),
    )
    if not names or checked("runs", samples) < len(names) + 3:
        raise UsageError(
            "prcc needs names with ranges, in the model or in ranges=, and 3 more samples than "
            "names"
        )
    low, high = varied.limits(numeric, base.shared, names, ranges)
    if not np.isfinite([low, high]).all():
        raise UsageError("a range to sample needs both of its ends")
    drawn = pd.DataFrame(
        low + (high - low) * varied.hypercube(samples, len(names), checked("seed", seed)),
        columns=names,
    )
    if (
        isinstance(output, str)
        and network.diseases
        and (output == "R0" or output in network.diseases)
    ):
        with warnings.catch_warnings(
            record=True, action="always", category=AccuracyWarning
        ) as caught:
            numbers = [
                thresholds.r0(System(numeric, **_split(network, row, options)))
                for row in (dict(zip(names, row, strict=True)) for row in drawn.to_numpy())
            ]
        for message in dict.fromkeys(str(warning.message) for warning in caught or ()):
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        values = np.array([found.by_disease.get(output, found.value) for found in numbers])
    else:
        settings = {
            "record": None if callable(output) else [output],
            **options,
            **_split(network, {name: drawn[name] for name in names}, options),
        }
        result = model.simulate(times, seed=seed, **settings)
        final = (
            output(result)
            if callable(output)
            else result[inputs.spelled(output)].values[:, -1].reshape(samples, -1).sum(axis=1)
        )
        values = np.asarray(final, float)
    if values.shape != (samples,) or np.isnan(values).any() or (values == values[0]).all():
        raise AnalysisError(
            "the output must be one number for each sample, and not the same for all"
        )
    return Correlations(drawn, values, output if isinstance(output, str) else "the output")
