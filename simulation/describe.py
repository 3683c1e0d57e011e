"""`netc.describe`."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.integrate import trapezoid

from netc._errors import UsageError
from netc.compiler.model.network import element
from netc.simulation import paths
from netc.simulation.model import AnyModel, model_of
from netc.simulation.provenance import Provenance, spread


def describe(result: xr.Dataset, *, model: AnyModel | None = None) -> pd.DataFrame:
    """Statistics of each path, with one row for each variable and run.

    For an ODE, `min`, `max` and `range` are the path's own wherever the column `extremes_of` says
    "path". All else is taken from the outputs. `time_average` weighs them by time.
    `extinction_time` is the first output time from which a path that was positive stays at zero,
    and is NaN if there is none.

    Args:
        model: That of a result which was read from a file, so that its ODE can be solved again.
    """
    if not isinstance(result, xr.Dataset) or "time" not in result.dims or not len(result):
        raise UsageError("describe takes a result of simulate")
    made, known = Provenance(result), None if model is None else model_of(model)
    if known is not None and not made.is_of(known):
        raise UsageError("this result is from another model")
    times = result["time"].values
    runs = pd.Index(result["run"].values.copy() if "run" in result.dims else [0], name="run")
    tables = {}
    for name, variable, extremes in paths.extremes(result, known):
        # The labels of a sweep and of strata go into the variable's name.
        others = [dim for dim in variable.dims if dim not in ("run", "time")]
        sizes = {**{dim: variable.sizes[dim] for dim in others}, "run": len(runs)}
        every = spread(variable, {**sizes, "time": len(times)})
        lows, peaks = (spread(part, sizes) for part in extremes)
        axes = [result[dim].values.tolist() for dim in others]
        for place in np.ndindex(every.shape[:-2]):
            values = every[place]
            low = np.fmin(values.min(axis=1), lows[place])
            peak = np.fmax(values.max(axis=1), peaks[place])
            after_last = len(times) - (values[:, ::-1] != 0).argmax(axis=1)
            span = times[-1] - times[0]
            columns = {
                "min": low,
                "max": peak,
                "mean": values.mean(axis=1),
                "range": peak - low,
                "time_average": trapezoid(values, times) / span if span else values[:, 0],
                "extinction_time": np.append(times, np.nan)[after_last],
            }
            if made.get("method") == "ode":
                columns["extremes_of"] = np.where(np.isnan(peaks[place]), "outputs", "path")
            label = [axis[index] for axis, index in zip(axes, place, strict=True)]
            tables[element(name, label)] = pd.DataFrame(columns, runs)
    return pd.concat(tables, names=["variable"])
