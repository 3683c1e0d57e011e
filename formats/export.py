"""Results as a summary table, CSV and netCDF."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import xarray as xr

from netc.compiler.model.network import element
from netc.formats.files import replacing
from netc.runtime.program import Floats

# Where a spreadsheet that splits at semicolons or tabs would find a formula in a label.
_FORMULA = re.compile(r"(?<![^;\t])(?=[\s\"]*[-=+@])")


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
    csv.writer(stream, lineterminator="\n").writerow(
        ["run", "time", *(_FORMULA.sub("'", name) for name in columns)]
    )
    for index, run in enumerate(runs):
        table = np.array([result["time"].values, *(values[index] for values in columns.values())])
        lines = (f"{run},{','.join(map(repr, row))}\n" for row in table.T.tolist())
        stream.write("".join(lines).replace(".0,", ",").replace(".0\n", "\n"))


class _Patient(io.FileIO):
    """Keeps a failed write to itself until the end, because HDF5 crashes after one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return 0


def _write_netcdf(result: xr.Dataset, path: Path) -> None:
    import h5netcdf

    # HDF5 reads "/" in a name as a path.
    names = {name: str(name).replace("/", "_") for name in result.variables if "/" in str(name)}
    with _Patient(path, "w+") as file:
        try:
            with h5netcdf.File(file, "w") as root:
                result.rename(names).dump_to_store(xr.backends.H5NetCDFStore(root))
        finally:
            if file.error:
                raise file.error


def save(result: xr.Dataset, path: Path) -> None:
    with replacing(path) as draft:
        if path.suffix.lower() == ".nc":
            _write_netcdf(result, draft)
        else:
            with draft.open("w", encoding="utf-8", newline="") as stream:
                write_csv(result, stream)


def summary(result: xr.Dataset, peaks: Mapping[str, Sequence[float]]) -> list[list[str]]:
    """The rows of a table of where each output starts, ends and peaks.

    `peaks` has the value and time of those that are known between the outputs too.
    """
    times, is_ensemble = result["time"].values, result.sizes.get("run", 1) > 1
    spread = ["sd", "5%", "95%", "peak of mean"] if is_ensemble else ["peak"]
    rows = [["", "start", "end mean" if is_ensemble else "end", *spread, "at time"]]
    for name, values in series(result):
        with np.errstate(all="ignore"):
            mean, last = values.mean(axis=0), values[:, -1]
            figures = [last.std(ddof=1), *np.quantile(last, [0.05, 0.95])] if is_ensemble else []
        peak = peaks[name][:2] if name in peaks else (mean.max(), times[mean.argmax()])
        figures = [mean[0], mean[-1], *figures, *peak]
        rows.append([name, *(f"{figure:.6g}" for figure in figures)])
    return rows
