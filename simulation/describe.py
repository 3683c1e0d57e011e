"""`netc.describe`."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.integrate import trapezoid

from netc._errors import UsageError
from netc.formats.export import series


def describe(result: xr.Dataset) -> pd.DataFrame:
    """Statistics of each path, over its output times, with one row for each variable and run.

    `min`, `max`, `mean` and `range` are those of the outputs. `time_average` weighs them by time.
    `extinction_time` is the first output time from which a path that was positive stays at zero,
    and is NaN if there is none.
    """
    if not isinstance(result, xr.Dataset) or "time" not in result.dims or not len(result):
        raise UsageError("describe takes a result of simulate")
    times = result["time"].values
    runs = pd.Index(result["run"].values if "run" in result.dims else [0], name="run")
    tables = {}
    for name, values in series(result):
        after_last = len(times) - (values[:, ::-1] != 0).argmax(axis=1)
        span = times[-1] - times[0]
        columns = {
            "min": values.min(axis=1),
            "max": values.max(axis=1),
            "mean": values.mean(axis=1),
            "range": np.ptp(values, axis=1),
            "time_average": trapezoid(values, times) / span if span else values[:, 0],
            "extinction_time": np.append(times, np.nan)[after_last],
        }
        tables[name] = pd.DataFrame(columns, runs)
    return pd.concat(tables, names=["variable"])
