"""Run by a release: fills the current folder with its files, and with what they should give."""

import contextlib
import importlib
import itertools
import pickle
import shutil
import sys
import warnings
from pathlib import Path
from unittest import mock

import common
import examples
import numpy as np
import pandas as pd
import xarray as xr
from common import CHAINS, CLIMBS, DATED, ERRORS, FILTER, WORK, bare, facts, load, succeed

import netc

RELEASE = Path(sys.argv[1])
HAS_INFERENCE = "likelihood" in netc.__all__  # It came with series and euler_multinomial.
METHODS = ["ode", "gillespie", "euler_maruyama", "tau_leap"] + ["euler_multinomial"] * HAS_INFERENCE
PACKAGES = {"seir": "lockdown", "ages": "shielding", "mixing": "shielding"}  # With a scenario.
PACKAGES |= {"town": "masks"} if HAS_INFERENCE else {}
SLIP = "states\n  A = 10\nparameters\n  k = 1, unused = 2\ntransitions\n  A -> | k * A\n"
FEW = {"runs": 100, "seed": 1}


def source(name):
    return name if name == "seir" else f"models/{name}.net"


def store(path, value):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(pickle.dumps(value))


def raised(call):
    try:
        call()
    except netc.Error as error:
        return error
    raise AssertionError("no error")


def objects():
    """One of each thing that every release returns or raises. A name's first word is its kind."""
    sir, seir, lobo, hajri = map(netc.load, ("sir", "seir", "lobo2026", "hajri2023"))
    ages, slip = netc.load(source("ages")), netc.loads(SLIP)
    yield from {"model": seir, "model_with_tables": ages, "model_from_text": slip}.items()
    for name in PACKAGES:
        yield f"model_packaged_{name}", importlib.import_module(name).model
    for method in METHODS:
        far = {"params": {"R0": 3}, "initial": {"E": 500}}
        yield f"result_{method}", seir.simulate(30, method, **far, **common.ensemble(method, 100))
    packaged = importlib.import_module("ages")
    yield "result_strata", packaged.simulate(30, "gillespie", scenario="shielding", **FEW)
    yield "result_tables", ages.simulate(30)
    yield "result_stopped", seir.simulate(30, "gillespie", stop="I > 15", **FEW)
    yield "result_by_run", seir.simulate(30, params={"gamma": [0.2, 0.3]})
    yield "summary", seir.summarize(30, "gillespie", **FEW)
    yield "sweep", netc.sweep(seir, 30, grid={"gamma": [0.2, 0.3]}, scenarios=[None, "lockdown"])
    yield "jumps", sir.jumps(2, **FEW)
    yield "description", netc.describe(seir.simulate(30))
    yield "lna", netc.lna(sir, 30)
    data = pd.DataFrame({"time": [2, 4, 6, 8, 10], "I": [9, 14, 17, 26, 31]})
    yield "fit_squares", netc.fit(seir, data, free=["R0"], starts=1)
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
    for kind in {*ERRORS, "Error", "AccuracyWarning"} - {"ModelError"}:
        yield kind, getattr(netc, kind)("a message")


def later_objects():
    """Those that came with inference."""
    decay, plain, town, seasons = map(netc.load, map(source, ("decay", "plain", "town", "seasons")))
    left, cases = "models/decay.csv", "models/cases.csv"
    series = {"series": {"pop": pd.Series([900, 2000], index=[0, 100])}}
    yield "model_with_series", town
    yield "result_series", (run := town.simulate(30, **series))
    yield "result_series_gillespie", (runs := town.simulate(30, "gillespie", **series, **FEW))
    yield "result_resumed", town.simulate(40, resume=runs, seed=1)
    yield "effective_r", netc.effective_r(town, run)
    yield "effective_r_runs", netc.effective_r(town, runs)
    yield "r0_series", netc.r0(town, **series)
    yield "r0_periodic", netc.r0(seasons, params={"swing": 0.5}, period=10)
    yield "map", netc.r0_map(town, {"beta": [0.05, 0.1, 0.3], "gamma": [0.1, 0.15, 0.2]})
    yield "sensitivity_endemic", netc.sensitivity(seasons, params={"beta": 0.02}, of="I")
    yield "threshold", netc.threshold(seasons, "beta")
    yield "bifurcation", netc.bifurcation(seasons, "beta", (0, 0.02))
    yield "likelihood_ode", netc.likelihood(decay, left)
    yield "likelihood_filter", netc.likelihood(decay, left, **FILTER, paths=True, seed=1)
    yield "likelihood_series", netc.likelihood(town, cases, **FILTER, **DATED, **series, seed=1)
    fits = {
        "loss": netc.fit(plain, left, observe={"left": "share * X"}, loss="poisson", **CLIMBS),
        "ode": netc.fit(decay, left, **CLIMBS),
        "filter": netc.fit(decay, left, **CLIMBS, **FILTER, iterations=20),
        "series": netc.fit(town, cases, ["beta"], starts=1, **DATED, **series),
    }
    for name, fit in fits.items():
        yield f"fit_{name}", fit
        yield f"profile_{name}", netc.profile(fit, next(iter(fit.params)), iterations=5)
    yield "posterior_ode", netc.sample(decay, left, **CHAINS, seed=1)
    yield "posterior_filter", (found := netc.sample(decay, left, **CHAINS, **FILTER, seed=1))
    yield "forecast_posterior", netc.forecast(found, 8, **FEW)
    yield "forecast_dated", netc.forecast(fits["series"], 20, scenario="masks", **FEW)


def write_packages():
    succeed(f"compile {' '.join(map(source, PACKAGES))} -o .")
    for name, scenario in PACKAGES.items():
        package = importlib.import_module(name)
        cases = [*((method, None) for method in METHODS), ("ode", scenario)]
        runs = {case: common.simulate(package, *case) for case in cases}
        store(f"packages/{name}", (facts(package.model), runs))


def sequel(model, result):
    """The release's own next part, if it can make one."""
    if HAS_INFERENCE:
        with contextlib.suppress(netc.UsageError):
            return common.resume(model, result)
    return None


def write_pickles():
    for name, thing in itertools.chain(objects(), later_objects() if HAS_INFERENCE else ()):
        kind = name.partition("_")[0]
        # Some members are worked out on first use, so a pickle differs before and after.
        store(f"objects/{name}.fresh", thing)
        expected = {"facts": facts(thing)}
        if kind in ("result", "forecast"):
            model = thing.encoding["model"]
            expected |= {"resumed": sequel(model, thing), "states": model.states}
            store(f"objects/{name}.model", model)
        if HAS_INFERENCE and kind in ("likelihood", "fit", "profile", "posterior"):
            expected["forecast"] = common.forecast(thing)
        if HAS_INFERENCE and kind == "fit":
            expected["profile"] = common.profile(thing)
        store(f"objects/{name}.used", thing)
        store(f"pickles/{name}", expected)
        for age in ("fresh", "used"):
            facts(load(f"objects/{name}.{age}"))  # The release itself can read it.


def write_netcdf():
    lines = {}
    for name, method in itertools.product(PACKAGES, METHODS):
        runs = " ".join(f"--{key} {value}" for key, value in common.ensemble(method, 100).items())
        values = "--set gamma=0.15" + " --set E=500" * (name == "seir")
        lines[f"run_{name}_{method}"] = (
            f"run {source(name)} --method {method} --until 30 {values} {runs}"
        )
    if HAS_INFERENCE:
        decay = "models/decay.net models/decay.csv --chains 2 --draws 200 --warmup 100 --seed 1"
        town = "models/town.net models/cases.csv --time-unit days --t0 2021-03-01 --seed 1"
        people = "models/growth.csv:time:people"
        lines |= {
            "run_town_series": f"run models/town.net --until 30 --series pop={people}",
            "posterior": f"sample {decay}",
            "forecast_decay": f"forecast {decay} --until 8 --runs 100",
            "forecast_town": f"forecast {town} --method gillespie --until 20 --runs 100",
            "effective_ode": "effective-r models/town.net --until 30",
            "effective_runs": "effective-r seir --method gillespie --until 30 --runs 30 --seed 1",
        }
    for name, line in lines.items():
        succeed(f"{line} -o {name}.nc")
        result = xr.load_dataset(f"{name}.nc")
        expected = {"facts": facts(result)}
        if name.startswith(("run", "forecast")):
            expected["source"] = source(name.split("_")[1])
            expected["description"] = facts(netc.describe(result))
            expected["resumed"] = sequel(netc.load(expected["source"]), result)
        store(f"netcdf/{name}", expected)
    if not HAS_INFERENCE:  # Without a next part, the uncut run stands for one.
        for name in ("seir", "mixing"):
            expected, values = load(f"netcdf/run_{name}_ode"), {"params": {"gamma": 0.15}}
            values |= {"initial": {"E": 500}} if name == "seir" else {}
            uncut = netc.load(source(name)).simulate([0, 30, 45, 60], **values)
            store(f"netcdf/run_{name}_ode", expected | {"uncut": bare(uncut.sel(time=60))})


@contextlib.contextmanager
def rounds(limit=None):
    """Counts the rounds of long work, and presses Ctrl-C at `limit`, alike on any machine.

    The random numbers are moved on too, so that work begun anew cannot pass for work that was kept.
    This reaches inside the release, which no longer changes, and never inside the checkout.
    """
    inside, begun = importlib.import_module("netc.inference.work"), []
    one_round = inside._round

    def counted(step, state, seconds, *rest):
        begun.append(step)
        if len(begun) == limit:
            raise KeyboardInterrupt
        stream = np.random.PCG64()
        stream.state = state["random"]
        return one_round(step, state | {"random": stream.jumped().state}, 0, *rest)

    with mock.patch.object(inside, "_round", counted):
        yield begun


def write_checkpoints():
    for name, way in itertools.product(WORK, ("python", "command")):
        with rounds() as begun:
            numbers = common.work(name, way, f"{name}.{way}.finished.json")
        store(f"checkpoints/{name}.{way}", numbers)
        stopped = f"{name}.{way}.interrupted.json"
        # What an interrupted call returns or raises is of no account: its file is.
        ignored = contextlib.suppress(KeyboardInterrupt, AssertionError)
        with rounds(limit := len(begun) * 3 // 5 + 1) as begun, ignored:
            common.work(name, way, stopped)
        assert len(begun) >= limit > 1, f"{stopped} was not interrupted part-way"


def write_manual():
    top = RELEASE / "source"
    for page in [top / "README.md", *sorted(top.glob("docs/*.md"))]:
        text = page.read_text(encoding="utf-8")
        found = examples.outcomes(text)
        for outcome, is_error in found:
            assert bool(outcome.ending) == is_error, f"{page.name} fails in its release: {outcome}"
        if found:
            store(f"manual/{page.name}", (text, [outcome for outcome, _ in found]))


warnings.simplefilter("ignore", netc.AccuracyWarning)
if sys.argv[2] == "manual":
    write_manual()
else:
    sys.path.insert(0, str(Path.cwd()))
    shutil.copytree(Path(__file__).with_name("models"), "models")
    write_packages()
    write_pickles()
    write_netcdf()
    if HAS_INFERENCE:
        write_checkpoints()
for name, module in list(sys.modules.items()):
    if name.partition(".")[0] == "netc" and (file := vars(module).get("__file__")):
        assert Path(file).is_relative_to(RELEASE), f"{name} is not the release's, but {file}"
