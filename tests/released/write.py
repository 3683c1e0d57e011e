"""Run by the release: fills the current folder with its files, and with what they should give."""

import importlib
import pickle
import sys
import warnings
from pathlib import Path

import pandas as pd
import xarray as xr
from common import METHODS, PACKAGES, command, facts, simulate

import netc

CONTACTS = ",child,adult,senior\nchild,9,4,1\nadult,2,7,1\nsenior,1,3,3\n"
AGES = """
strata
  age = child, adult, senior
states
  S[age] = [2000, 5000, 1500], I[age] = 100, R[age] = 0
parameters
  beta = 0.02 in [0, 1], gamma = 0.1 in [0.05, 1]
  contact[age, age] = csv("contacts.csv")
define
  lambda[a in age] = beta * sum(contact[a, b] * I[b] / (S[b] + I[b] + R[b]) for b in age)
transitions
  infection[a in age]: S[a] -> I[a] | lambda[a] * S[a] | A susceptible is infected
  recovery[a in age]: I[a] -> R[a]  | gamma * I[a]
events
  at 20: beta = 0.8 * beta
  when I[a] > 400 for a in age: contact[a, a] = 5
observe
  cases[a in age] = incidence(infection[a])
diseases
  flu: I
scenarios
  shielding: contact[senior, age] = 0.5, I[senior] = 50
"""
SLIP = "states\n  A = 10\nparameters\n  k = 1, unused = 2\ntransitions\n  A -> | k * A\n"


def raised(call):
    try:
        call()
    except netc.Error as error:
        return error
    raise AssertionError("no error")


def objects():
    """One of each thing that the public interface returns or raises."""
    sir, seir, lobo, hajri = map(netc.load, ("sir", "seir", "lobo2026", "hajri2023"))
    ages, slip = netc.load("ages.net"), netc.loads(SLIP)
    data = pd.DataFrame({"time": [10, 20, 30, 40, 50], "I": [25, 45, 190, 330, 810]})
    few = {"runs": 30, "seed": 1}
    yield from {"model": seir, "model_with_tables": ages, "model_from_text": slip}.items()
    for name in PACKAGES:
        yield f"packaged_{name}", importlib.import_module(name).model
    for method in METHODS:
        options = {} if method == "ode" else few
        yield f"result_{method}", seir.simulate(30, method, params={"R0": 3}, **options)
    packaged = importlib.import_module("ages")
    yield "strata", packaged.simulate(30, "gillespie", scenario="shielding", **few)
    yield "result_stopped", seir.simulate(30, "gillespie", stop="I > 15", **few)
    yield "result_by_run", seir.simulate(30, params={"gamma": [0.2, 0.3]})
    yield "summary", seir.summarize(30, "gillespie", **few)
    yield "sweep", netc.sweep(seir, 30, grid={"gamma": [0.2, 0.3]}, scenarios=[None, "lockdown"])
    yield "jumps", sir.jumps(2, **few)
    yield "description", netc.describe(seir.simulate(30))
    yield "lna", netc.lna(sir, 30)
    yield "fit", netc.fit(seir, data, free=["R0"], starts=1)
    yield "fit_counts", netc.fit(seir, data, free=["R0"], starts=1, loss="negative_binomial")
    yield "prcc", netc.prcc(seir, "R0", samples=30, seed=1)
    for model in (seir, lobo, ages, hajri):
        disease = next(iter(netc.r0(model).by_disease))
        yield f"r0_{model.name}", netc.r0(model)
        yield f"sensitivity_{model.name}", netc.sensitivity(model, disease)
        yield f"extinction_{model.name}", netc.extinction(model, disease)
        yield f"transitions_{model.name}", model.transitions
    yield "invasion", netc.invasion(lobo, "HIV")
    yield "equilibria", netc.equilibria(lobo)
    yield "noise_threshold", netc.noise_threshold(hajri, scenario="fig3")
    yield "warnings", slip.warnings
    yield "symbolic", seir.symbolic
    yield "symbolic_with_noise", hajri.symbolic
    yield "cholesky", seir.symbolic.cholesky
    yield "ModelError", raised(lambda: netc.loads(SLIP.replace("k * A", "kk * A")))
    for kind in ("Usage", "Data", "Simulation", "Analysis", "Build", ""):
        yield f"{kind}Error", getattr(netc, f"{kind}Error")("a message")
    yield "AccuracyWarning", netc.AccuracyWarning("a message")


def store(path, value):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(pickle.dumps(value))


warnings.simplefilter("ignore", netc.AccuracyWarning)
sys.path.insert(0, str(Path.cwd()))
Path("contacts.csv").write_text(CONTACTS)
Path("ages.net").write_text(AGES)
command("compile", "seir", "ages.net", "-o", ".", check=True)

for name, scenario in PACKAGES.items():
    package = importlib.import_module(name)
    runs = {
        (m, s): simulate(package, m, s).drop_encoding() for m in METHODS for s in (None, scenario)
    }
    store(f"expected/{name}", (facts(package.model), runs))

for name, thing in objects():
    # Some members are worked out on first use, so a pickle differs before and after.
    store(f"pickles/{name}.fresh", thing)
    store(f"expected/{name}", facts(thing))
    store(f"pickles/{name}.used", thing)
    for path in Path("pickles").glob(f"{name}.*"):
        facts(pickle.loads(path.read_bytes()))  # The release itself can read it.

for model in ("seir", "ages.net"):
    for method in METHODS:
        file = f"{Path(model).stem}.{method}.nc"
        ensemble = [] if method == "ode" else ["--runs", "30", "--seed", "1"]
        options = ["--method", method, "--until", "30", "--set", "gamma=0.15", *ensemble]
        command("run", model, *options, "-o", file, check=True, capture_output=True)
        result = xr.load_dataset(file)
        store(f"expected/{file}", (facts(result), facts(netc.describe(result))))
store(
    "expected/resumed",
    netc.load("seir").simulate([0, 30, 60], params={"gamma": 0.15}).drop_encoding(),
)
