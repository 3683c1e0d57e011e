"""Sizes past the limits, and arguments that a call would ignore."""

import inspect
import json

import pytest

import netc
from netc.compiler.model.options import checked
from support import python

# The caps end a process that a missing limit lets run away.
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
import numpy as np
import netc
sir, axis = netc.load("sir"), np.linspace(1, 2, 10**5)
for call in json.loads(sys.argv[1]):
    try:
        eval(call)
        print("it ran")
    except netc.Error as error:
        print(error)
"""
HUGE = {
    "netc.prcc(sir, 'R0', 10**9)": "samples can be at most 10,000,000, not 1000000000. Ask",
    "netc.sweep(sir, 1, {'beta': axis, 'S': axis})": "4.0 GiB. Use a coarser grid",
    "netc.sweep(sir, 1, {'beta': [1]}, runs=10**12)": "4.0 GiB. Use a coarser grid",
    "netc.sweep(sir, 1, {'beta': axis[:9999]}, scenarios=[None] * 999)": "9,989,001 points",
    "netc.sweep(sir, 1, {'beta': range(10**10)})": "4.0 GiB. Give fewer values",
    "netc.r0_map(sir, {'beta': axis, 'S': axis, 'I': axis[:100]})": "at most 10,000,000 points",
    "sir.simulate(range(10**10))": "Give fewer values",
    "sir.simulate(1, params={'beta': np.broadcast_to(2.0, 10**11)})": "Give fewer values",
    "sir.simulate(1, 'euler_maruyama', runs=10**12)": "Ask for fewer runs",
    "sir.jumps(1, runs=10**12)": "Ask for fewer runs",
    "sir.summarize(axis, quantiles=axis - 1)": "fewer times, outputs or quantiles",
    "netc.lna(sir, np.arange(3e7))": "Ask for fewer times",
}


@pytest.mark.slow
def test_huge_sizes_are_refused_with_the_limit_and_the_remedy():
    lines = python(CAPPED, json.dumps(list(HUGE))).stdout.splitlines()
    for (call, expected), line in zip(HUGE.items(), lines, strict=True):
        assert expected in line, call


@pytest.mark.parametrize(
    "name", ["starts", "replicates", "chains", "iterations", "draws", "warmup", "samples"]
)
def test_counts_have_limits(name):
    assert checked(name, 1e4) == 10_000
    with pytest.raises(
        netc.UsageError, match=rf"{name} can be at most 1[0,]+ not .*\. Ask for fewer"
    ):
        checked(name, 10**9)


SIR = netc.load("sir")
RANGES = {"beta": (1, 3)}
OPEN_ENDED = {
    "prcc": lambda **options: netc.prcc(SIR, "R0", 5, ranges=RANGES, **options),
    "sweep": lambda **options: netc.sweep(SIR, 1, RANGES, **options),
    "summarize": lambda **options: SIR.summarize(1, **options),
}


def test_every_call_with_open_options_is_listed():
    public = {name: getattr(netc, name) for name in netc.__all__} | dict(
        inspect.getmembers(SIR.__class__)
    )
    found = {
        name
        for name, call in public.items()
        if inspect.isfunction(call) and name[0] != "_" and ".inference" not in call.__module__
        if inspect.getfullargspec(call).varkw
    }
    assert found == set(OPEN_ENDED)


@pytest.mark.parametrize("call", OPEN_ENDED)
def test_unknown_arguments_are_refused(call):
    with pytest.raises(netc.UsageError, match=r"(?s)scenaro.*scenario"):
        OPEN_ENDED[call](scenaro="none")
    with pytest.raises(netc.UsageError, match="finds_peaks"):
        OPEN_ENDED[call](finds_peaks=True)


@pytest.mark.parametrize("name", ["times", "t0", "method", "runs", "stop", "executor", "rtol"])
def test_prcc_of_r0_refuses_what_only_a_simulation_takes(name):
    with pytest.raises(netc.UsageError, match=f"takes no {name} "):
        OPEN_ENDED["prcc"](**{name: 1})


def test_prcc_of_r0_shows_progress():
    seen = []
    OPEN_ENDED["prcc"](progress=seen.append)
    assert seen[-1] == 1


def test_prcc_of_an_output_refuses_record():
    with pytest.raises(netc.UsageError, match="record only with a function"):
        netc.prcc(SIR, "I", 5, ranges=RANGES, times=1, record=["I", "S"])
