"""Labels the numbers of a simulation as an `xarray.Dataset`."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from netc.compiler.model.network import Network
from netc.runtime.program import Floats, Outcome
from netc.simulation.plan import Plan

STOP_TIME, FAILURE = "stop_time", "failure"

_LARGEST_KEPT = 2**20  # Bytes.

_Heading = tuple[str, tuple[str, ...], str]  # A variable's name, dimensions and description.
_Axis = tuple[str, np.dtype[Any], bytes]


def labelled(
    network: Network, names: Sequence[str], values: Floats, axes: Mapping[str, Any]
) -> xr.Dataset:
    """`values` has the names' elements first and then `axes`. The result holds views of it."""
    labels, arrays, start = dict(axes), {}, 0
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
        arrays[ids.get(name, name), dims, network.description(elements[0])] = array
    return _assembled(arrays, {dim: np.array(labels[dim]) for dim in labels})


def _assembled(arrays: Mapping[_Heading, Floats], labels: Mapping[str, Any]) -> xr.Dataset:
    """The constructor takes about as long as a small ODE, and a template's copy a third of that."""
    data = {name: array for (name, _, _), array in arrays.items()}
    is_large = sum(axis.nbytes for axis in labels.values()) > _LARGEST_KEPT
    if is_large or not data.keys().isdisjoint(labels):
        return _constructed(arrays, labels)
    axes = tuple((dim, axis.dtype, axis.tobytes()) for dim, axis in labels.items())
    # A shallow copy would share the indexes, which can be changed. `data` is not copied.
    return _template(tuple(arrays), axes).copy(deep=True, data=data)


def _constructed(arrays: Mapping[_Heading, Floats], labels: Mapping[str, Any]) -> xr.Dataset:
    variables = {
        name: (dims, array, {"long_name": description} if description else None)
        for (name, dims, description), array in arrays.items()
    }
    return xr.Dataset(variables, labels)


@lru_cache(maxsize=16)
def _template(headings: tuple[_Heading, ...], axes: tuple[_Axis, ...]) -> xr.Dataset:
    """Its variables take no memory."""
    labels = {dim: np.frombuffer(content, dtype) for dim, dtype, content in axes}
    blanks = {
        dims: np.broadcast_to(0.0, [len(labels[dim]) for dim in dims])
        for dims in {dims for _, dims, _ in headings}
    }
    return _constructed({heading: blanks[heading[1]] for heading in headings}, labels)


def can_stop(network: Network) -> bool:
    return any(not event.assignments for event in network.events)


def with_failures(result: xr.Dataset, dims: list[str], outcomes: Sequence[Outcome]) -> xr.Dataset:
    """With why each run failed, or an empty text."""
    reasons = [o.failures.get(run, "") for o in outcomes for run in range(len(o.stop_times))]
    name, sizes = FAILURE, [result.sizes[dim] for dim in dims]
    while name in result.variables:
        name += "_"
    return result.assign_coords({name: (dims, np.array(reasons, object).reshape(sizes))})


def failures_of(result: xr.Dataset) -> xr.DataArray | None:
    """The coordinate `failure`, which gives way to a name of the model."""
    named = (c for name, c in result.coords.items() if str(name).rstrip("_") == FAILURE)
    return next((c for c in named if c.dtype.kind in "OU"), None)


def own_values(network: Network, plan: Plan) -> dict[str, Floats]:
    """What each run was given. They are copies, because several elements may have one array."""
    if not plan.overrides.per_run:
        return {}
    names = [*network.parameter_index, *(f"initial_{name}" for name in network.state_index)]
    return {names[index]: values.copy() for index, values in plan.overrides.per_run.items()}


def dataset(network: Network, plan: Plan, outcome: Outcome) -> xr.Dataset:
    axes: dict[str, Any] = {"time": plan.shown_times}
    values = outcome.values[..., plan.hides_start :]
    if plan.is_ensemble:
        axes = {"run": np.arange(plan.first_run, plan.first_run + plan.runs), **axes}
    result = labelled(network, plan.record, values if plan.is_ensemble else values[:, 0], axes)
    extras = own_values(network, plan)
    if can_stop(network):
        extras[STOP_TIME] = outcome.stop_times
    coordinates = {}
    for name, own in extras.items():
        while name in result.variables or name in coordinates:
            name += "_"
        coordinates[name] = ("run", own) if plan.is_ensemble else own[0]
    result = result.assign_coords(coordinates) if coordinates else result
    return with_failures(result, list(axes)[:-1], [outcome]) if plan.allows_failures else result
