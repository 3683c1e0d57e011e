"""Formulas are derived once, and must then give the numbers at other values of the parameters."""

import json
import pickle

import numpy as np
import pytest
import sympy as sp
from published import MODELS

import netc
from support import model

pytestmark = pytest.mark.filterwarnings("ignore::netc.AccuracyWarning")

QUICK = ["hajri2023", "host_vector", "sir", "reservoir", "backward"]
BUNDLED = ["james2024", "bowong2010", "lobo2026", "shah2021", "seir", "seir_age"]
CHEMICAL = ["lotka_volterra", "michaelis_menten", "toggle", "vilar"]
OTHERS = [name for name in (*BUNDLED, *MODELS) if name not in QUICK]
WITHOUT_ENDEMIC_FORM = ("james2024", "ages")


def loaded(name):
    return MODELS[name]() if name in MODELS else netc.load(name)


def cases(slow):
    return [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in slow)]


def moved(subject, spread):
    """Random values of the parameters that are plain numbers, and all the values that follow."""
    network, numeric = subject._network, subject._simulator.numeric
    point, count = numeric.declared.copy(), len(network.parameters)
    point[:count] *= np.random.default_rng(1).uniform(1 - spread, 1, count)
    params = {n: x for n, x in zip(network.parameter_index, point, strict=False) if x == x}
    names = [*network.parameter_index, *(f"{name}(0)" for name in network.state_index)]
    return params, dict(zip(names, numeric.resolve(point), strict=False))


def at(formula, values):
    return float(formula.xreplace({s: sp.Float(values[s.name], 30) for s in formula.free_symbols}))


@pytest.mark.parametrize("name", cases(OTHERS))
def test_reproduction_numbers_at_random_parameters(name):
    subject = loaded(name)
    params, values = moved(subject, 0.4)
    derived, found = netc.r0(subject), netc.r0(subject, params=params)
    for symbol, (formula, _, meaning) in derived.abbreviations.items():
        if formula is not None:
            values[symbol] = at(formula, values)
        state = meaning.removesuffix(" at the disease-free state")
        if state in found.state:
            assert values[symbol] == pytest.approx(found.state[state])
        first = meaning.removeprefix("the exit rate of ").split(", ")[0]
        if first in found.infected and name not in ("bowong2010", "shah2021"):  # Infected births.
            assert values[symbol] == pytest.approx(found.V.diagonal()[found.infected.index(first)])
    if name == "shah2021":
        matrix = [[values[f"K_HIV[{i}, {j}]"] for j in (1, 2, 3)] for i in (1, 2, 3)]
        assert abs(np.linalg.eigvals(matrix)).max() == pytest.approx(found.by_disease["HIV"])
    elif name != "seir_age":
        for route, (_, formula, _, _) in derived.routes.items():
            assert at(formula, values) == pytest.approx(found.routes[route].value)
        for disease, number in found.by_disease.items():
            assert at(derived.formulas[disease], values | found.state) == pytest.approx(number)


@pytest.mark.parametrize("name", cases([*OTHERS, *CHEMICAL]))
def test_equilibria_at_random_parameters(name):
    subject = loaded(name)
    params, values = moved(subject, 0.05)
    found = {e.name: e.state for e in netc.equilibria(subject, params=params)}
    for derived in netc.equilibria(subject):
        formulas = derived.formulas
        assert (
            formulas
            or name in (*WITHOUT_ENDEMIC_FORM, "toggle", "vilar")
            or not any(derived.state.values())
        )
        for state, formula in formulas.items():
            assert at(formula, values) == pytest.approx(found[derived.name][state], abs=1e-7)


def test_the_routes_of_james2024():
    found = netc.r0(netc.load("james2024"))
    assert list(found.routes) == ["HIV alone", "HBV alone", "co-infection"]
    k1, k2 = 0.0246 + 0.3 * 2.3, 0.0246 + 0.7114
    alone = 0.03 * 0.75 / 0.89 / k1 * np.array([1, 0.7 * 0.3 * 2.3 / k2])
    assert found.routes["HIV alone"].value == pytest.approx(alone.sum())
    assert found.routes["HIV alone"].through == pytest.approx({"I_H": alone[0], "A": alone[1]})
    assert found.routes["co-infection"].diseases == ("HIV", "HBV")
    assert "k1 = mu + (1 - epsilon1)*D_H = 0.7146" in str(found)
    assert "R_HIV = max(R_HIV_alone, R_co) = 0.44228" in str(found)


def test_new_symbols_avoid_the_models_names_and_initial_values_stay_symbols():
    rows = "S -> I | b * S * I; I -> S | k1 * I; I -> S | N0 * I"
    found = netc.r0(
        model("S = 97, I = 3", rows, parameters="b = 1, k1 = 2, N0 = 3", diseases="d: I")
    )
    assert "R_d = b*T0/K1 = 20" in str(found)
    assert "T0 = S(0) + I(0) = 100" in str(found)
    assert found.abbreviations["S(0)"] == (None, 97, "the initial value of S")


def test_equilibria_have_names_and_use_r0(cli):
    names = [e.name for e in netc.equilibria(MODELS["backward"]())]
    assert names == ["disease-free", "endemic (lower)", "endemic (upper)"]
    found = netc.equilibria(netc.load("hajri2023"))
    assert "I_1 = mu*(R_HIV1 - 1)/beta_1" in str(found)
    assert "R_HIV1 = Lambda*beta_1/(mu*k1)" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    printed = json.loads(cli("analyze", "sir", "--json")[1])
    assert printed["r0"]["routes"]["flu"]["formula"] == "N0*beta/gamma"
    assert printed["equilibria"][0]["formulas"]["S"] == "I(0) + S(0)"
