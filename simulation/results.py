"""Labels the numbers of a simulation as an `xarray.Dataset`."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from netc.compiler.model.network import Network
from netc.runtime.program import Floats, Outcome
from netc.simulation.plan import Plan

STOP_TIME, FAILURE = "stop_time", "failure"

_LARGEST_KEPT = 2**20  # Bytes.


def labelled(
    network: Network, names: Sequence[str], values: Floats, axes: Mapping[str, Any]
) -> xr.Dataset:
    """`values` has the names' elements first and then `axes`. The result holds views of it."""
    labels, variables, start = dict(axes), {}, 0
    ids = {name: id_ for id_, name in network.aliases.items() if id_ not in ("time", "run")}
    for name in names:
        elements, dims = network.elements(name), tuple(axes)
        array = values[start]
        if strata := network.dimensions.get(name):
            block = np.moveaxis(values[start : start + len(elements)], 0, -1)
            array = block.reshape(*values.shape[1:], *network.shape(name))
            dims += tuple(network.dimension_names(name))
            for dim, stratum in zip(dims[len(axes) :], strata, strict=True):
                labels[dim] = list(network.strata[stratum])
        start += len(elements)
        description = network.description(elements[0])
        about = {"long_name": description} if description else None
        variables[ids.get(name, name)] = xr.Variable(dims, array, about, fastpath=True)
    return _assembled(variables, labels)


def _assembled(variables: dict[str, xr.Variable], labels: Mapping[str, Any]) -> xr.Dataset:
    """The constructor's merging takes ten times as long as a small ODE, and none is needed."""
    if not hasattr(xr.Dataset, "_construct_direct") or not variables.keys().isdisjoint(labels):
        return xr.Dataset(variables, labels)
    every: dict[Any, xr.Variable] = dict(variables)
    indexes: dict[Any, Any] = {}
    for dim, values in labels.items():
        array = np.asarray(values)
        index, coordinate = _index(dim, array.dtype, array.tobytes())
        indexes[dim], every[dim] = index, coordinate.copy(deep=False)
    sizes = {dim: len(labels[str(dim)]) for variable in every.values() for dim in variable.dims}
    return xr.Dataset._construct_direct(every, set(labels), sizes, indexes=indexes)


def _index(dim: str, dtype: np.dtype[Any], content: bytes) -> tuple[xr.Index, xr.Variable]:
    make = _kept_index if len(content) <= _LARGEST_KEPT else _kept_index.__wrapped__
    return make(dim, dtype, content)


@lru_cache(maxsize=16)
def _kept_index(dim: str, dtype: np.dtype[Any], content: bytes) -> tuple[xr.Index, xr.Variable]:
    coordinates = xr.Dataset(coords={dim: np.frombuffer(content, dtype)})
    return coordinates.xindexes[dim], coordinates.variables[dim]


def can_stop(network: Network) -> bool:
    return any(not event.assignments for event in network.events)


def reasons(outcome: Outcome) -> NDArray[np.object_]:
    """Why each run failed, or an empty text."""
    found = np.full(len(outcome.stop_times), "", object)
    found[list(outcome.failures)] = list(outcome.failures.values())
    return found


def failures_of(result: xr.Dataset) -> xr.DataArray | None:
    """The coordinate `failure`, which gives way to a name of the model."""
    named = (c for name, c in result.coords.items() if str(name).rstrip("_") == FAILURE)
    return next((c for c in named if c.dtype.kind in "OU"), None)


def dataset(network: Network, plan: Plan, outcome: Outcome) -> xr.Dataset:
    axes: dict[str, Any] = {"time": plan.times}
    values = outcome.values[:, 0]
    if plan.is_ensemble:
        runs = np.arange(plan.first_run, plan.first_run + plan.runs)
        axes, values = {"run": runs, **axes}, outcome.values
    result = labelled(network, plan.record, values, axes)
    extras: dict[str, Any] = {}
    if plan.overrides.per_run:
        names = [*network.parameter_index, *(f"initial_{name}" for name in network.state_index)]
        extras = {names[index]: values for index, values in plan.overrides.per_run.items()}
    if can_stop(network):
        extras[STOP_TIME] = outcome.stop_times
    failures = [(FAILURE, reasons(outcome))] if plan.allows_failures else []
    coordinates = {}
    for name, own in (*extras.items(), *failures):
        while name in result.variables or name in coordinates:
            name += "_"
        coordinates[name] = ("run", own) if plan.is_ensemble else own[0]
    return result.assign_coords(coordinates) if coordinates else result
