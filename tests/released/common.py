"""What both the release and the checkout are asked, through the public interface alone."""

import inspect
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp
import xarray as xr

import netc

PACKAGES = {"seir": "lockdown", "ages": "shielding"}  # Each with a scenario.
METHODS = ("ode", "gillespie", "euler_maruyama", "tau_leap")
PLAIN = (str, int, float, np.ndarray, np.generic, sp.Basic, sp.MatrixBase)

# An object is known by those of these members that it has.
MEMBERS = """
    name title states scenarios parameters initial transitions stoichiometry warnings
    arrow change reactants products description
    time rates drift jacobian covariance diffusion environmental cholesky conserved terms matrix
    diagnostics severity code file line column message remedy
    value by_disease formulas state infected new_infections F V notes disease
    present stable stability eigenvalues exponent error p_values samples outputs
    params intervals level metrics prediction data dispersion
"""


def command(*arguments, **options):
    return subprocess.run([Path(sys.executable).with_name("netc"), *arguments], **options)


def simulate(model, method, scenario=None):
    options = {} if method == "ode" else {"runs": 4000, "seed": 1}
    # Far from zero, where the release's SDE gave dying paths a second chance.
    options["initial"] = {"E": 500} if model.name == "seir" else None
    return model.simulate([0, 10, 20, 30], method, scenario=scenario, threads=1, **options)


def facts(thing):
    """All that a user can read from `thing`, in types that are not netc's."""
    if isinstance(thing, xr.Dataset):
        return {
            "variables": {n: (v.dims, v.values, v.attrs) for n, v in thing.variables.items()},
            "attrs": thing.attrs,
            "model": facts(thing.encoding.get("model")),
        }
    if isinstance(thing, pd.DataFrame):
        return {"index": list(thing.index), "columns": thing.to_dict("list"), "attrs": thing.attrs}
    if thing is None or isinstance(thing, PLAIN):
        return thing
    found = {}
    for name in sorted({*MEMBERS.split()} & {*dir(thing)}):
        value = getattr(thing, name)
        found[name] = facts(value() if inspect.ismethod(value) else value)
    if isinstance(thing, netc.Model):
        found["hash"] = thing.simulate(1, "ode").attrs["model_hash"]
    if isinstance(thing, Exception):
        found["kinds"] = [kind.__name__ for kind in type(thing).__mro__]
    if isinstance(thing, Exception | netc.Diagnostic) or hasattr(thing, "notes"):
        found["text"] = str(thing)
    if isinstance(thing, Mapping):
        found["items"] = {key: facts(value) for key, value in thing.items()}
    elif isinstance(thing, list | tuple):
        found["items"] = [facts(value) for value in thing]
    assert found, f"nothing is known of {type(thing)}"
    return found
