"""Run by the checkout, in the folder that write.py filled. The arguments name the checks."""

import importlib
import io
import json
import pickle
import sys
import traceback
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
import xarray as xr
from common import PACKAGES, facts, simulate
from scipy import stats

import netc

PLOTTED = ("model", "packaged", "result", "strata", "fit", "prcc", "sensitivity")


def load(path):
    return pickle.loads(Path(path).read_bytes())


def same(new, old, where=""):
    """An object may have gained members, but has lost and changed none."""
    if isinstance(old, dict):
        lost = old.keys() - new.keys()
        assert not lost, f"{where} lost {lost}"
        assert not where.endswith("items") or len(new) == len(old), f"{where} has {list(new)}"
        for key in old:
            if key == "text" and "formulas" in old and "F" in old:
                # R0 now prints its formulas as papers do. Its table of numbers is as it was.
                assert new[key].split("\n\n")[0] == old[key].split("\n\n")[0], where
            else:
                same(new[key], old[key], f"{where}.{key}")
    elif isinstance(old, list | tuple):
        assert len(new) == len(old), f"{where} has {len(new)} entries, not {len(old)}"
        for index, pair in enumerate(zip(new, old, strict=True)):
            same(*pair, f"{where}[{index}]")
    elif isinstance(old, sp.Basic | sp.MatrixBase):
        is_regrouped = ".formulas." in where and sp.cancel(new - old) == 0
        assert new == old or is_regrouped, f"{where} is {new}, not {old}"
    elif np.asarray(old).dtype.kind in "fc":
        assert np.shape(new) == np.shape(old), where
        np.testing.assert_allclose(new, old, rtol=1e-9, atol=1e-12, err_msg=where)
    else:
        assert np.array_equal(new, old), f"{where} is {new!r}, not {old!r}"


def agree(new, old):
    """An ODE to its tolerance, and an ensemble in law, since a seed holds within one release."""
    xr.testing.assert_equal(new.coords.to_dataset(), old.coords.to_dataset())
    assert list(new) == list(old)
    assert not old.attrs.keys() - new.attrs.keys(), old.attrs.keys() - new.attrs.keys()
    if "run" not in old.dims:
        xr.testing.assert_allclose(new, old, rtol=1e-5, atol=1e-6)
        return
    for name in old:
        assert new[name].dims == old[name].dims
        chance = stats.ks_2samp(new[name].values, old[name].values, method="asymp").pvalue.min()
        assert chance > 1e-6, f"{name} has another law under {old.method}: p = {chance:.2g}"


def draw(thing, **options):
    figure = netc.plot(thing, **options)
    figure.savefig(io.BytesIO(), dpi=30)
    plt.close(figure)


def resume(model, result):
    later = model.simulate([30, 60], resume=result)
    for state in ("S", "I", "R"):
        np.testing.assert_allclose(later[state].sel(time=30), result[state].sel(time=30))
    has_moved = (later["R"].sel(time=60) != result["R"].sel(time=30)).any()
    assert has_moved == ("stop" not in result.attrs)  # Every run with a stop has reached it.
    assert later.method == result.method
    assert json.loads(later.parameters) == json.loads(result.parameters)
    return later


def check_package(name):
    package, (members, results) = importlib.import_module(name), load(f"expected/{name}")
    assert Path(package.__file__).parent == Path(name).absolute()
    same(facts(package.model), members)
    assert package.states == package.model.states
    for (method, scenario), result in results.items():
        agree(simulate(package, method, scenario), result)


def check_pickle(path):
    thing, name = load(path), path.stem
    assert repr(thing)
    if hasattr(thing, "_repr_html_"):
        assert thing._repr_html_()
    same(facts(thing), load(f"expected/{name}"))
    same(facts(pickle.loads(pickle.dumps(thing))), load(f"expected/{name}"))
    if name.startswith(PLOTTED) and path.suffix == ".fresh":
        draw(thing)
    if name.startswith("result"):
        resume(thing.encoding["model"], thing)


def check_netcdf(path):
    result, (members, description) = xr.load_dataset(path), load(f"expected/{path}")
    model = importlib.import_module(result.model).model
    same(facts(result), members)
    same(facts(netc.describe(result)), description)
    draw(result)
    draw(result, model=model)
    try:
        later = resume(model, result)
    except netc.UsageError as error:  # No file holds the parameters that events assigned.
        if result.model != "ages" or "events assigned" not in str(error):
            raise
        return
    assert result.model != "ages", "resumed without the parameters that events assigned"
    if result.method == "ode":
        uncut = load("expected/resumed")
        xr.testing.assert_allclose(later.sel(time=60), uncut.sel(time=60), rtol=1e-5)


CHECKS = {
    "packages": (check_package, PACKAGES),
    "pickles": (check_pickle, sorted(Path().glob("pickles/*"))),
    "netcdf": (check_netcdf, sorted(Path().glob("*.nc"))),
}

warnings.simplefilter("ignore", netc.AccuracyWarning)
sys.path.insert(0, str(Path.cwd()))
failed = []
for kind in sys.argv[1:]:
    check, cases = CHECKS[kind]
    assert cases, f"no {kind} were written"
    before = len(failed)
    for case in cases:
        try:
            check(case)
        except Exception:
            failed.append(str(case))
            print(f"FAILED {case}\n{traceback.format_exc(limit=-2)}")
    print(f"{kind}: {len(cases)} checked, {len(failed) - before} failed")
sys.exit(bool(failed))
