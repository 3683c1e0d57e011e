"""Results as a summary table, CSV and netCDF."""

import csv
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import TextIO

import numpy as np
import xarray as xr

from netc._files import replacing
from netc.compiler.network import element
from netc.runtime.program import Floats


def series(result: xr.Dataset) -> Iterator[tuple[str, Floats]]:
    """Each element of each variable, by run and time."""
    for name in result.data_vars:
        # Each `result[name]` would look at every other variable.
        variable = result.variables[name]
        array = (
            variable
            if "run" in variable.dims
            else xr.Variable(("run", *variable.dims), variable.values[None])
        )
        array = array.transpose(..., "run", "time")
        labels = product(*(result.variables[dim].values.tolist() for dim in array.dims[:-2]))
        for label, place in zip(labels, np.ndindex(array.shape[:-2]), strict=True):
            yield element(str(name), label), array.values[place]


def write_csv(result: xr.Dataset, stream: TextIO) -> None:
    """`run,time,S,I,...`, with numbers that read back exactly."""
    columns = dict(series(result))
    runs = result["run"].values if "run" in result.dims else [0]
    for name, coordinate in result.coords.items():
        if name != "run" and coordinate.dims in ((), ("run",)):
            columns[str(name)] = np.broadcast_to(
                coordinate.values.reshape(-1, 1), (len(runs), result.sizes["time"])
            )
    csv.writer(stream, lineterminator="\n").writerow(["run", "time", *columns])
    for index, run in enumerate(runs):
        table = np.array([result["time"].values, *(values[index] for values in columns.values())])
        lines = (f"{run},{','.join(map(repr, row))}\n" for row in table.T.tolist())
        stream.write("".join(lines).replace(".0,", ",").replace(".0\n", "\n"))


def save(result: xr.Dataset, path: Path) -> None:
    with replacing(path) as draft:
        if path.suffix.lower() == ".nc":
            # HDF5 reads "/" in a name as a path.
            names = {
                name: str(name).replace("/", "_") for name in result.variables if "/" in str(name)
            }
            result.rename(names).to_netcdf(draft, engine="h5netcdf")
        else:
            with draft.open("w", encoding="utf-8", newline="") as stream:
                write_csv(result, stream)


def summary(result: xr.Dataset) -> list[list[str]]:
    """The rows of a table of where each output starts, ends and peaks."""
    times, is_ensemble = result["time"].values, result.sizes.get("run", 1) > 1
    spread = ["sd", "5%", "95%", "peak of mean"] if is_ensemble else ["peak"]
    rows = [["", "start", "end mean" if is_ensemble else "end", *spread, "at time"]]
    for name, values in series(result):
        with np.errstate(all="ignore"):
            mean, last = values.mean(axis=0), values[:, -1]
            figures = [last.std(ddof=1), *np.quantile(last, [0.05, 0.95])] if is_ensemble else []
        figures = [mean[0], mean[-1], *figures, mean.max(), times[mean.argmax()]]
        rows.append([name, *(f"{figure:.6g}" for figure in figures)])
    return rows
