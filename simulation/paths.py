"""What an ODE's path does between a result's outputs."""

import json
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from netc._errors import SimulationError, UsageError
from netc.compiler.model.printing import some_of
from netc.formats.export import series
from netc.simulation.calls import simulate
from netc.simulation.model import LoadedModel

_UNSEEN_HEIGHT = 0.1  # Of the path's range.
_UNSEEN_TRAVEL = 0.25  # Of all that it moves up and down.


class Peak(NamedTuple):
    value: float
    time: float
    travel: float  # The path's total variation.


def twin(
    result: xr.Dataset, model: LoadedModel | None, max_steps: int | None = None
) -> xr.Dataset | None:
    """The ODE's solution for an ensemble whose runs all have the same values."""
    model, about = model or result.encoding.get("model"), result.attrs
    varies = any(
        c.dims == ("run",) and name not in ("run", "stop_time") and c.dtype.kind not in "OU"
        for name, c in result.coords.items()
    )
    if (
        model is None
        or "run" not in result.dims
        or varies
        or "overrides" not in about
        or "part" in about
    ):
        return None
    given = json.loads(about["overrides"])
    states = {name: given.pop(name) for name in list(given) if name in model._network.state_index}
    times = sorted({about["start"], *result["time"].values.tolist()})
    with suppress(SimulationError, UsageError):
        curve = simulate(
            model,
            times,
            method="ode",
            params=given,
            initial=states,
            scenario=about.get("scenario"),
            progress=False,
            max_steps=max_steps,
        )
        chosen = {name: result[name] for name in curve.coords if name in result.coords}
        return curve.sel(chosen)
    return None


def peaks(result: xr.Dataset) -> dict[str, Peak]:
    """By element, for one solution of the ODE that still spans its whole time.

    An incidence exists only at the outputs, so it has none.
    """
    if "path" not in result.encoding or "time" not in result.dims:
        return {}
    span, names, found = result.encoding["path"]
    if span != tuple(result["time"].values[[0, -1]]):
        return {}
    network = result.encoding["model"]._network
    ids = {name: id_ for id_, name in network.aliases.items() if id_ not in ("time", "run")}
    return {
        ids.get(name, name): Peak(*column)
        for name, column in zip(names, found.T.tolist(), strict=True)
        if name in network.state_index or not network.is_incidence(name)
    }


def coarseness(result: xr.Dataset, shown: list[str] | None = None) -> str | None:
    """A sentence, if the outputs miss much of what the path does."""
    found, missed = peaks(result), []
    states = found.keys() & result.encoding["model"]._network.state_index if found else set()
    for name, (values, *_) in series(result if shown is None else result[shown]) if found else ():
        if name in found and np.isfinite(values).all():
            height, _, travel = found[name]
            least = 1e-6 * np.abs(values).max()
            if (
                name not in states
            ):  # An observable may be a difference of states, and only round-off.
                least += 1e-12 * max((abs(found[s].value) for s in states), default=0)
            if height - values.max() > _UNSEEN_HEIGHT * (height - values.min()) + least or (
                travel - np.abs(np.diff(values)).sum() > _UNSEEN_TRAVEL * travel + least
            ):
                missed.append(name)
    if not missed:
        return None
    return f"The {result.sizes['time']} outputs are too few to show the path of {some_of(missed)}."
