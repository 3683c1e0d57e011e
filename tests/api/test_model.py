import json
import pickle

import numpy as np
import pytest

import netc
from support import model, run

SIR = {
    "states": "S = N0 - I0, I = I0",
    "rows": "S -> I | beta * S * I / N0; I -> | gamma * I",
    "parameters": "N0 = 1000, I0 = 10, R0 = 2, gamma = 0.5, beta = R0 * gamma",
    "scenarios": "lockdown: R0 = R0 / 4;big: I = 500, S = N0 - 500",
}


def used(result):
    return json.loads(result.attrs["parameters"]) | json.loads(result.attrs["initial"])


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"params": {"N0": 500}}, {"S": 490}),
        ({"params": {"gamma": 2}}, {"beta": 4}),
        ({"params": {"gamma": 2, "beta": 3}}, {"beta": 3}),
        ({"initial": {"I": 1}}, {"I": 1, "S": 990}),
        ({"scenario": "lockdown"}, {"beta": 0.25}),
        ({"scenario": "lockdown", "params": {"R0": 6}}, {"beta": 3}),
        ({"scenario": "big", "params": {"N0": 600}}, {"S": 100, "I": 500}),
    ],
)
def test_derived_values_follow(arguments, expected):
    result = model(**SIR).simulate(1, **arguments)
    assert used(result).items() >= expected.items()
    assert result["S"][0] == used(result)["S"]


def test_the_attributes_repeat_a_run():
    subject = model(**SIR)
    first = run(subject, 5, "euler_maruyama", runs=3, seed=None, params={"R0": 3})
    about = first.attrs
    assert (about["version"], about["model"]) == (netc.__version__, "model")
    again = run(
        subject,
        first["time"],
        about["method"],
        runs=3,
        seed=about["seed"],
        dt=about["dt"],
        params=json.loads(about["parameters"]),
    )
    assert again.equals(first)
    assert about["model_hash"] != model("X = 1").simulate(1).attrs["model_hash"]


def test_shapes_and_defaults():
    subject = model(**SIR, defaults="until = 8, points = 5, method = gillespie, runs = 3, seed = 4")
    result = subject.simulate(engine="interpreted", record=["I", "beta"])
    assert list(result) == ["I", "beta"]
    assert result["I"].dims == ("run", "time")
    assert (result["time"].values.tolist(), result.sizes["run"], result.attrs["seed"]) == (
        [0, 2, 4, 6, 8],
        3,
        4,
    )
    assert subject.simulate(method="ode")["I"].dims == ("time",)
    assert subject.simulate(method="ode", params={"R0": [1, 2]})["I"].shape == (2, 5)
    assert model(**SIR).simulate(3).sizes["time"] == 101


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"times": None}, "times"),
        ({"times": -1}, "times"),
        ({"times": [0, 2, 1]}, "increasing"),
        ({"times": [0, np.nan]}, "finite"),
        ({"method": "gilespie"}, "did you mean 'gillespie'"),
        ({"runs": 0}, "runs"),
        ({"seed": -1}, "seed"),
        ({"dt": 0}, "dt"),
        ({"params": {"gama": 1}}, "did you mean 'gamma'"),
        ({"params": {"S": 1}}, "initial="),
        ({"params": {"R0": "2"}}, "number"),
        ({"params": {"R0": np.nan}}, "finite"),
        ({"params": {"R0": [1, 2]}, "runs": 3}, "one per run"),
        ({"params": {"R0": [1, 2], "I0": [1, 2, 3]}}, "lengths"),
        ({"params": {"R0": 1e200, "gamma": 1e200}}, "'beta' is inf"),
        ({"scenario": "lockdwn"}, "lockdown"),
        ({"record": ["Q"]}, "unknown output"),
    ],
)
def test_wrong_calls(arguments, words):
    with pytest.raises(netc.UsageError, match=words):
        model(**SIR).simulate(**{"times": 1, **arguments})


def test_a_model_is_immutable_and_picklable():
    sir = netc.load("sir")
    with pytest.raises(AttributeError):
        sir.name = "other"
    with pytest.raises(ValueError, match="read-only"):
        sir.stoichiometry[0, 0] = 5
    sir.parameters["gamma"] = 9
    copy = pickle.loads(pickle.dumps(sir))
    assert copy == sir
    assert copy.parameters["gamma"] == sir.parameters["gamma"] == 0.1


def test_errors_share_a_base_and_pickle():
    with pytest.raises(netc.Error) as caught:
        netc.loads("states\nX = y")
    assert pickle.loads(pickle.dumps(caught.value)).diagnostics == caught.value.diagnostics
    with pytest.raises(netc.Error, match="did you mean 'vilar'"):
        netc.load("villar")


def test_a_progress_bar_goes_to_standard_error(capsys):
    run(netc.load("sir"), 1, "gillespie", progress=True)
    output, errors = capsys.readouterr()
    assert (output, "100%" in errors) == ("", True)
