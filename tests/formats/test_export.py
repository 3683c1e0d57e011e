import io
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from netc.formats import export


def varied(count):
    plain = {f"x{count - i}": (("run", "time"), np.full((2, 3), i + 0.5)) for i in range(count)}
    return xr.Dataset(
        {
            "time": ("time", [0.0, 1.0, 2.0], {"long_name": "weeks"}),
            **plain,
            "βeta": (("run", "age", "time"), np.arange(12).reshape(2, 2, 3), {"long_name": "é"}),
            "γ": (("run", "age", "time"), np.ones((2, 2, 3), int), {"long_name": "ü", "units": ""}),
            "bounded": (("run", "time"), np.full((2, 3), np.nan), {"range": [0, 1]}),
            "gaps": (("run", "time"), np.full((2, 3), np.nan), {"long_name": "plain"}),
            "is_on": ("run", [False, True]),
            "contacts": (("age", "bare"), np.eye(2)),
            "is_over": ("run", [True, False]),
            "bare": (("run", "bare"), np.eye(2)),
        },
        {
            "run": [0, 1],
            "date": ("time", pd.date_range("2020-02-28", periods=3)),
            "age": ["young", "öld"],
            "k": 0.5,
            "m": 1.5,
        },
        {"model": "a\nb", "seed": 3},
    )


def layout(path):
    with h5py.File(path) as file:
        return [
            (
                name,
                data.dtype,
                repr(data.fillvalue),
                {
                    key: (data.attrs.get_id(key).dtype, data.attrs.get_id(key).shape)
                    for key in data.attrs
                },
                sorted((file[to].name, axis) for to, axis in data.attrs.get("REFERENCE_LIST", [])),
                [[file[to].name for to in axis] for axis in data.attrs.get("DIMENSION_LIST", [])],
            )
            for name, data in file.items()
        ]


def test_netcdf_is_what_xarray_writes(tmp_path):
    result, ours, theirs = varied(3), tmp_path / "ours.nc", tmp_path / "theirs.nc"
    export.save(result, ours)
    result.to_netcdf(theirs, engine="h5netcdf")
    found, expected = xr.load_dataset(ours), xr.load_dataset(theirs)
    xr.testing.assert_identical(found, result)
    assert list(found.variables) == list(expected.variables)
    assert layout(ours) == layout(theirs)


@pytest.mark.parametrize("runs", [[0, 1], ["low", "hïgh"]])
@pytest.mark.parametrize("dtype", [str, object])
def test_netcdf_keeps_texts_and_numbers_along_run(runs, dtype, tmp_path):
    texts = {name: ("run", np.array([name, "é"], dtype)) for name in ("scenario", "town")}
    numbers = {name: ("run", [i, 0.5]) for i, name in enumerate("zay")}
    unused = {name: ("other", [i, 0.5]) for i, name in enumerate("uv")}
    result = varied(3).assign_coords(run=runs, **texts, **numbers, **unused)
    export.save(result, ours := tmp_path / "ours.nc")
    result.to_netcdf(theirs := tmp_path / "theirs.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(ours), result)
    xr.testing.assert_identical(*(xr.load_dataset(p, decode_coords=False) for p in (ours, theirs)))
    assert layout(ours) == layout(theirs)


@pytest.mark.slow
def test_netcdf_holds_more_variables_than_a_small_attribute_can_list(tmp_path):
    result = xr.Dataset({f"x{i}": ("time", [i, 0.5]) for i in range(4200)}, {"time": [0, 1]})
    export.save(result, tmp_path / "a.nc")
    with h5py.File(tmp_path / "a.nc") as file:
        assert list(file["/"]) == list(result.variables)  # h5py 3.11 sorts the names of a File.
        assert len(file["time"].attrs["REFERENCE_LIST"]) == 4200
        assert file["x4199"].dims[0][0] == file["time"]


FULL_DISK = """
import errno, pathlib, resource, xarray
from netc.formats.export import save

result = xarray.Dataset({f"x{i}": ("time", [i, 0.5]) for i in range(200)}, {"time": [0, 1]})
save(result, path := pathlib.Path("a.nc"))
before = path.read_bytes()
for size in (0, 3000, len(before) // 2, len(before) - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    try:
        save(result, path)
    except Exception as error:
        print(error)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before
"""


@pytest.mark.slow
def test_a_disk_that_fills_at_any_point_leaves_the_former_file(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", FULL_DISK], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr, done.stdout.count("File too large")) == (0, "", 4)


def text(result):
    export.write_csv(result, stream := io.StringIO())
    return stream.getvalue()


def test_csv_of_chains():
    posterior = xr.Dataset({"k": (("chain", "draw"), [[0.5], [2]])}, {"chain": [0, 1], "draw": [0]})
    assert text(posterior) == "chain,draw,k\n0,0,0.5\n1,0,2\n"


def test_csv_with_dates():
    dates = ("time", pd.date_range("2020-02-29", periods=2))
    forecast = xr.Dataset(
        {"I": (("run", "time"), [[1, 2], [3, 4.5]])}, {"run": [0, 1], "time": [0, 1], "date": dates}
    )
    assert text(forecast) == (
        "run,time,I,date\n"
        "0,0,1,2020-02-29\n0,1,2,2020-03-01\n1,0,3,2020-02-29\n1,1,4.5,2020-03-01\n"
    )
