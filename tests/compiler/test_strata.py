import pickle

import numpy as np
import pandas as pd
import pytest

import netc
from support import faults, model, quiet_boundary, run, text

AGES = """
strata
  age = child, adult
states
  S[age] = [200, 500], I[age] = 3
parameters
  beta = 0.05
  contact[age, age] = [[9, 4], [2, 7]]
define
  N[a in age] = S[a] + I[a]
  lambda[a in age] = beta * sum(contact[a, b] * I[b] / N[b] for b in age)
transitions
  infection[a in age]: S[a] -> I[a]              | lambda[a] * S[a]
  recovery[a in age]: I[a] ->                    | 0.2 * I[a]
  ageing[a in age if a < adult]: S[a] -> S[a + 1] | S[a] / 70
events
  when I[a] > 40 for a in age: contact[a, age] = 1
  at 5: S[a in age] = floor(S[a] / 2)
observe
  cases[a in age] = incidence(infection[a])
  all_cases = incidence(infection)
  prevalence = sum(I)
scenarios
  apart: contact[a in age, b in age if a != b] = 0, I[adult] = 0
"""

BY_HAND = """
states
  S1 = 200, S2 = 500, I1 = 3, I2 = 3
parameters
  beta = 0.05, c11 = 9, c12 = 4, c21 = 2, c22 = 7
transitions
  i1: S1 -> I1 | beta * (c11 * I1 / (S1 + I1) + c12 * I2 / (S2 + I2)) * S1
  i2: S2 -> I2 | beta * (c21 * I1 / (S1 + I1) + c22 * I2 / (S2 + I2)) * S2
  I1 -> | 0.2 * I1
  I2 -> | 0.2 * I2
  S1 -> S2 | S1 / 70
events
  when I1 > 40: c11 = 1, c12 = 1
  when I2 > 40: c21 = 1, c22 = 1
  at 5: S1 = floor(S1 / 2), S2 = floor(S2 / 2)
observe
  a = incidence(i1), b = incidence(i2), c = incidence(i1, i2)
"""


@quiet_boundary
@pytest.mark.parametrize("method", ["ode", "gillespie", "euler_maruyama", "tau_leap"])
def test_it_is_the_model_written_out_by_hand(method):
    ours, theirs = (
        run(netc.loads(source), 12, method, runs=10, dt=0.01) for source in (AGES, BY_HAND)
    )
    assert ours["I"].dims == ("run", "time", "age")
    for name, label, other in (("S", "child", "S1"), ("I", "adult", "I2"), ("cases", "adult", "b")):
        np.testing.assert_allclose(ours[name].sel(age=label), theirs[other], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(ours["all_cases"], ours["cases"].sum("age"), atol=1e-7)
    np.testing.assert_allclose(ours["prevalence"], ours["I"].sum("age"))


def test_overrides_take_arrays_elements_and_labels():
    ages = netc.loads(AGES)
    assert ages.states == ("S[child]", "S[adult]", "I[child]", "I[adult]")
    assert ages.parameters["contact"].tolist() == [[9, 4], [2, 7]]

    def used(name, **arguments):
        return ages.simulate([0], record=[name], **arguments)[name].isel(time=0).values.tolist()

    assert used("I", initial={"I": [1, 2]}) == used("I", initial={"I[adult]": 2, "I": 1}) == [1, 2]
    assert used("I", initial={"I": pd.Series({"adult": 2, "child": 1})}) == [1, 2]
    assert used("I", initial={"I": [[1, 2], [3, 4], [5, 6]]}) == [[1, 2], [3, 4], [5, 6]]
    assert used("contact", params={"contact[child,adult]": 0}) == [[9, 0], [2, 7]]
    assert used("contact", scenario="apart") == [[9, 0], [0, 7]]
    with pytest.raises(netc.UsageError, match="shape"):
        used("I", initial={"I": [1, 2, 3]})


def test_two_strata_with_numbers_and_neighbours():
    subject = model(
        "X[p in patch, d in dose] = 10 * p + d",
        "move[p in patch, d in dose if d != 5]: X[p, d] -> X[mod(p, 3) + 1, d] | X[p, d]",
        strata="patch = 1..3; dose = 0, 5",
        observe="left[p in patch] = X[p - 1, 5] if p > 1 else -1",
    )
    result = subject.simulate([0, 50])
    assert result["X"].dims == ("time", "patch", "dose")
    np.testing.assert_allclose(result["X"].sel(time=50), [[20, 15], [20, 25], [20, 35]], rtol=1e-6)
    assert result["left"].sel(time=0, patch=[1, 3]).values.tolist() == [-1, 25]


def test_noise_is_shared_or_separate():
    def covariance(noise):
        rows = "r[a in age]: -> X[a] | k[a]"
        subject = model(
            "X[age] = 1", rows, strata="age = a, b", parameters="k[age] = 1", noise=noise
        )
        return subject.covariance(noise="environmental").tolist()

    assert covariance("k | 2") == [[4, 4], [4, 4]]
    assert covariance("k[age] | 2") == [[4, 0], [0, 4]]


@pytest.mark.parametrize(
    "table",
    [
        "9,4\n2,7.5",
        "child,adult\n9,4\n2,7.5\n",
        ",adult,child\r\nadult,7.5,2\r\n\r\nchild,4,9",
        "\ufeffContacts per day;;\nfrom;Child;Adult\nchild;9;4\nadult;2;7,5",
        '"child"\t"adult"\n"child"\t9\t4\n"adult"\t2\t7.5',
    ],
)
def test_csv(here, table):
    (here / "data").mkdir()
    (here / "data/c.csv").write_bytes(table.encode())
    (here / "m.net").write_text(AGES.replace("[[9, 4], [2, 7]]", 'csv("data/c.csv")'))
    loaded = netc.load("m.net")
    (here / "data/c.csv").unlink()
    assert pickle.loads(pickle.dumps(loaded)).parameters["contact"].tolist() == [[9, 4], [2, 7.5]]


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("../c.csv", "1,2\n3,4"),
        ("c.csv", "1,2,3\n4,5,6"),
        ("c.csv", "1,2\n3,x"),
        ("c.csv", "old,young\n1,2\n3,4"),
        ("c.csv", "1;2\n3;1,234"),
    ],
)
def test_csv_faults(here, name, table):
    (here / "in").mkdir()
    (here / "in" / name).write_text(table)
    (here / "in/m.net").write_text(AGES.replace("[[9, 4], [2, 7]]", f'csv("{name}")'))
    with pytest.raises(netc.ModelError) as caught:
        netc.load("in/m.net")
    assert [d.code for d in caught.value.diagnostics] == ["E213"]


@pytest.mark.parametrize(
    ("rows", "states", "code"),
    [
        ("r[a in age]: X[a] -> X[a + 1] | X[a]", "X[age] = 1", "E211"),
        ("X -> | 1", "X[age] = 1", "E211"),
        ("X[teen] -> | 1", "X[age] = 1", "E211"),
        ("r[p in patch]: X[p] -> | 1", "X[age] = 1", "E211"),
        ("r[a in age if X[a] > 1]: X[a] -> | 1", "X[age] = 1", "E211"),
        ("r[a in age]: X[a] -> | a", "X[age] = 1", "E211"),
        ("", "X[age] = [1, 2, 3]", "E212"),
        ("", "X = [1, 2]", "E212"),
        ("X[young] -> | 1", "X[ages] = 1", "E201"),
    ],
)
def test_faults(rows, states, code):
    assert [c for c, *_ in faults(text(states, rows, strata="age = young, old; patch = 1..2"))] == [
        code
    ]


@pytest.mark.parametrize(
    ("labels", "value", "wanted"),
    [
        ("0, 20, 40, 60", "a / 10 >= 4", [0, 0, 1, 1]),
        ("0, 20, 40, 60", "a >= 30", [0, 0, 1, 1]),
        ("60, 0, 20", "a < 20", [0, 1, 0]),
        ("0, 20, 40", "sum(b for b in age if abs(a - b) <= 20)", [20, 60, 60]),
        ("0, 20, 40", "sum(b for b in age if b == a + 20)", [20, 40, 0]),
        ("0, 20, 40", "sum(b for b in age if b == a + 1)", [20, 40, 0]),
        *(
            (labels, f"sum(b for b in age if {condition})", [*map(int, labels.split(",")[1:]), 0])
            for labels in ("0, 1, 5, 15", "0, 5, 10, 15")
            for condition in ("b == a + 1", "b == 1 + a", "b - a == 1", "b - 1 == a")
        ),
        ("0, 1, 5, 15", "sum(b for b in age if abs(a - b) == 1)", [1, 5, 16, 5]),
        ("0, 20, 40", "sum(b for b in age if b == a + 2)", [40, 0, 0]),
        ("0, 1, 5", "sum(1 for b in age if a + b <= 1)", [2, 1, 0]),
        ("0, 20, 40", "q[a + 1] if a < 40 else q[0]", [21, 41, 1]),
        ("3..3", "a / 10 == 0.3", [1]),
        ("49..49", "a / 49 >= 1", [1]),
        ("1..4", "sum(1 for b in age if sqrt(b) <= a^0.5)", [1, 2, 3, 4]),
    ],
)
def test_a_variable_over_numbers_is_its_number(labels, value, wanted):
    parameters = f"q[a in age] = a + 1; p[a in age] = {value}"
    subject = model("X = 1", "X -> | X", strata=f"age = {labels}", parameters=parameters)
    assert subject.parameters["p"].tolist() == wanted


@pytest.mark.parametrize(
    "labels", ["1..n", "1...5", "1-5", "1:5", "0.5..3", "1 .. n", "1 to 5", "1, 2, ..., 5"]
)
def test_what_only_looks_like_a_range_is_refused(labels):
    assert [c for c, *_ in faults(text("X[age] = 1", "", strata=f"age = {labels}"))] == ["E215"]


@pytest.mark.parametrize(("labels", "count"), [('"1-5"', 1), ("0-4, 5-9", 2), ("north-east", 1)])
def test_labels_may_have_dashes(labels, count):
    assert len(model("X[age] = 1", "", strata=f"age = {labels}").states) == count
