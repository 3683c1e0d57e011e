"""When what the checkout gives counts as what a release gave."""

import json

import numpy as np
import sympy as sp
import xarray as xr
from scipy import stats

# The other attrs of a result say how it was worked out, and are there only where they apply.
ATTRS = {"model", "model_hash", "version", "method", "start", "scenario", "seed"}
JSON_ATTRS = {"parameters", "initial", "overrides"}


def same(new, old, where="", rtol=1e-9, atol=1e-12):
    """An object may have gained members, but has lost and changed none."""
    if isinstance(old, dict):
        assert isinstance(new, dict), f"{where} is {new!r}, not {old!r}"
        assert not old.keys() - new.keys(), f"{where} lost {old.keys() - new.keys()}"
        assert not where.endswith("items") or len(new) == len(old), f"{where} has {list(new)}"
        for key in old:
            same(new[key], old[key], f"{where}.{key}", rtol, atol)
    elif isinstance(old, list | tuple):
        assert len(new) == len(old), f"{where} has {len(new)} entries, not {len(old)}"
        for index, pair in enumerate(zip(new, old, strict=True)):
            same(*pair, f"{where}[{index}]", rtol, atol)
    elif isinstance(old, sp.MatrixBase):
        same(new.tolist(), old.tolist(), where)
    elif isinstance(old, sp.Basic):  # A formula may be grouped in another way.
        assert new == old or sp.cancel(new - old) == 0, f"{where} is {new}, not {old}"
    elif np.asarray(old).dtype.kind in "fc":
        assert np.shape(new) == np.shape(old), where
        np.testing.assert_allclose(new, old, rtol, atol, err_msg=where)
    else:
        assert np.array_equal(new, old), f"{where} is {new!r}, not {old!r}"


def agree(new, old):
    """An ODE to its tolerance, and an ensemble in law, since a seed holds within one release."""
    lost = (old.attrs.keys() & (ATTRS | JSON_ATTRS)) - new.attrs.keys()
    assert not lost, f"the attrs lost {lost}"
    assert new.attrs["method"] == old.attrs["method"]
    same(*(json.loads(part.attrs["parameters"]) for part in (new, old)), "parameters")
    for name, before in old.variables.items():
        assert name in new.variables, f"the result lost {name}"
        now = new.variables[name]
        assert (now.dims, now.shape) == (before.dims, before.shape), name
        if "run" not in before.dims or name == "run":
            xr.testing.assert_allclose(now, before, rtol=1e-5, atol=1e-6)
            continue
        ours, theirs = (np.nan_to_num(part.transpose("run", ...).values) for part in (now, before))
        if len(ours) < 20:  # One ODE for each value.
            np.testing.assert_allclose(ours, theirs, 1e-5, 1e-6, err_msg=name)
            continue
        differ = ~np.isclose(ours, theirs, 1e-5, 1e-6).all(axis=0)
        chances = np.where(differ, stats.ks_2samp(ours, theirs, method="asymp").pvalue, 1)
        assert chances.min() > 1e-7, (
            f"{name} has another law by {old.method}: p = {chances.min():.2g}"
        )
