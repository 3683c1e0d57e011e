"""Labels the numbers of a simulation as an `xarray.Dataset`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from netc.compiler.network import Network
from netc.compiler.plan import Plan
from netc.runtime.program import Floats, Outcome

STOP_TIME = "stop_time"


def labelled(
    network: Network, names: Sequence[str], values: Floats, axes: Mapping[str, Any]
) -> xr.Dataset:
    """`values` has the names' elements first and then `axes`. The result holds views of it."""
    coordinates, variables, start = dict(axes), {}, 0
    ids = {name: id_ for id_, name in network.aliases.items() if id_ not in ("time", "run")}
    for name in names:
        shape, dims = network.shape(name), network.dimension_names(name)
        block = values[start : start + math.prod(shape)]
        start += len(block)
        array = np.moveaxis(block, 0, -1).reshape(*values.shape[1:], *shape)
        description = network.quantities[network.elements(name)[0]].description
        shown = ids.get(name, name)
        variables[shown] = (
            [*axes, *dims],
            array,
            {"long_name": description} if description else {},
        )
        strata = network.dimensions.get(name, ())
        coordinates |= {dim: list(network.strata[s]) for dim, s in zip(dims, strata, strict=True)}
    return xr.Dataset(variables, coordinates)


def can_stop(network: Network) -> bool:
    return any(not event.assignments for event in network.events)


def dataset(network: Network, plan: Plan, outcome: Outcome) -> xr.Dataset:
    runs = np.arange(plan.first_run, plan.first_run + plan.runs)
    result = labelled(network, plan.record, outcome.values, {"run": runs, "time": plan.times})
    names = [*network.parameter_index, *(f"initial_{name}" for name in network.state_index)]
    extras = {names[index]: values for index, values in plan.overrides.per_run.items()}
    if can_stop(network):
        extras[STOP_TIME] = outcome.stop_times
    for name, values in extras.items():
        while name in result.variables:
            name += "_"
        result.coords[name] = "run", values
    return result if plan.is_ensemble else result.isel(run=0).drop_vars("run")
