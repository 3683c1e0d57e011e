import math

import numpy as np
import pytest

import netc
from support import model

SEIR = """
model seir "Influenza with waning immunity"     # optional

states
  S = N0 - 10  "susceptible"
  E = 0, I = 10, R = 0

parameters
  N0 = 10000
  R0 = 2 in [0.5, 20]  "reproduction number"
  gamma = 1/4, sigma = 0.5, waning = 0.4%
  beta = R0 * gamma

define
  N = S + E + I + R
  lambda = beta * I / N

transitions
  # change          | rate       | description
  infection: S -> E | lambda * S | A susceptible is infected
  E -> I            | sigma * E
  (0 0 -1 1)        | gamma * I  | Recovery, written as a change vector
  R -> S            | waning * R
"""


def test_the_whole_example():
    seir = netc.loads(SEIR)
    assert (seir.name, seir.title) == ("seir", "Influenza with waning immunity")
    assert seir.states == ("S", "E", "I", "R")
    assert seir.parameters == {
        "N0": 1e4,
        "R0": 2,
        "gamma": 0.25,
        "sigma": 0.5,
        "waning": 0.004,
        "beta": 0.5,
    }
    assert seir.stoichiometry.tolist() == [
        [-1, 0, 0, 1],
        [1, -1, 0, 0],
        [0, 1, -1, 0],
        [0, 0, 1, -1],
    ]
    assert seir.drift() == pytest.approx([-4.995, 4.995, -2.5, 2.5])
    assert seir.transitions[0].name == "infection"
    assert seir.transitions[2].description == "Recovery, written as a change vector"
    assert seir.warnings == ()


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1/10", 0.1),
        ("8/4/2", 1),
        ("8 - 4 - 2", 2),
        ("13.1%", 0.131),
        ("1e5 * 1e5", 1e10),
        ("9^(1/2)", 3),
        ("3 × 2 · 2 − 1", 11),
        ("mod(-1, 7)", 6),
        ("min(3, 1, 2) + max(4, 9)", 10),
        ("floor(2.7) + ceil(2.1) + abs(-1)", 6),
        ("log10(1000) + log(1) + exp(0) + sqrt(4)", 6),
        ("cos(pi)", -1),
        ("arctan(1)", math.pi / 4),
        ("1 if 2 ≤ 1 else 2 if 3 ≥ 4 else 3", 3),
        ("(1 < 2 < 2) + 2 * (not 1 > 2 and 1 != 2 or 0)", 2),
        ("1 +\n 2", 3),
        ("(1\n + 2  # a comment\n\n)", 3),
    ],
)
def test_expressions(expression, value):
    assert netc.loads(f"states\nX = 0\nparameters\nk = {expression}").parameters["k"] == value


@pytest.mark.parametrize(
    ("change", "column"),
    [
        ("A -> B", [-1, 1, 0]),
        ("A → ∅", [-1, 0, 0]),
        ("0 -> B", [0, 1, 0]),
        ("-> 3B", [0, 3, 0]),
        ("A + A -> E1", [-2, 0, 1]),
        ("2 A + B -> B + 2E1", [-2, 0, 2]),
        ("(−1, +1, 0)", [-1, 1, 0]),
        ("[1 0 -2]", [1, 0, -2]),
    ],
)
def test_changes(change, column):
    assert model("A = 1, B = 1, E1 = 1", f"{change} | 1").stoichiometry[:, 0].tolist() == column


@pytest.mark.parametrize(
    "table",
    [
        "a: S -> I | 2 * S | one (of them\nI -> | I | two, and",
        "| change | rate | what |\n|---|:-:|---|\n"
        "| a: S -> I | `2 * S` | one (of them |\n| I -> | I | two, and |",
        "Change\tRate\tDescription\na: S -> I\t2 * S\tone (of them\nI ->\tI\ttwo, and\t\t",
        "\ta:\tS\t-> I\t\t| 2 * S\t| one (of them\n\tI ->\t\t| I\t| two, and",
        'a: S -> I | 2 *\n   S | "one (of them"\nI -> | (\nI) | two, and  # not this',
    ],
)
def test_pasted_tables(table):
    pasted = netc.loads(f"TRANSITIONS:\n{table}\nStates\nS = 5, I = 3")
    assert pasted.drift().tolist() == [-10, 7]
    assert [row.description for row in pasted.transitions] == ["one (of them", "two, and"]


def test_declared_names_hide_built_in_ones_and_the_two_phis_differ():
    named = model(
        "X = 1",
        "-> X | pi + φ + 10 * ϕ + exp * exp(0)",
        parameters="pi = 3, φ = 1, ϕ = 2, exp = 100",
    )
    assert named.drift().tolist() == [124]


def test_names_collide_with_nothing():
    template = "states\n{} = 30, {} = 3, {} = 0\nparameters\n{} = 0.1, {} = 2, {} = 1\n"
    rows = "transitions\n{0} -> {1} | {3} * {0} * {1}\n{1} -> {2} | {4} * {1} + {5} * {1}"
    results = []
    for names in (
        "a b c d f g",
        "S I E N beta gamma",
        "lambda int e k k1 k10",
        "s G vd double NAN self",
    ):
        names = names.split()
        renamed = netc.loads(template.format(*names) + rows.format(*names))
        result = renamed.simulate(1, "gillespie", runs=5, seed=1)
        values = dict(
            zip(renamed.symbolic.states + renamed.symbolic.parameters, range(1, 7), strict=True)
        )
        results.append([result.to_array().values, np.array(renamed.symbolic.drift.subs(values))])
    for paths, drift in results[1:]:
        assert np.array_equal(paths, results[0][0])
        assert np.array_equal(drift, results[0][1])


def test_mass_action_has_no_half():
    pairs = model("A = 9, B = 0", "2 A -> B | mass_action(k)", parameters="k = 3")
    assert pairs.drift().tolist() == [-486, 243]
    assert str(pairs.symbolic.rates[0]) == "A**2*k"
