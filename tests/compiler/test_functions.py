"""Each row of the table of functions has every meaning, and each is the true one.

test_intervals.py checks the bounds, and test_derivation.py the slopes.
"""

import math
import re
from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import pytest

import netc
from netc.compiler.model.functions import FUNCTIONS
from netc.formats.net_writer import write_net
from netc.formats.sbml.writer import write_sbml
from netc.runtime._core import OPERATIONS
from support import ROOT, model

TRUE = {"abs": abs, "factorial": lambda x: math.gamma(x + 1)}
TRUE["round"] = lambda x: int(Decimal(x).to_integral_value(ROUND_HALF_UP))
POINTS = [-700.5, -3.2, -0.9, -0.4, 0, 0.3, 0.9, 1.7, 3.2, 800.5]


def true(name, x):
    try:
        return (TRUE.get(name) or getattr(math, name))(x)
    except (ValueError, OverflowError):
        return math.nan


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_row_holds_what_it_claims(name):
    row, subject = FUNCTIONS[name], model("X = 1, Y = 0", f"-> Y | {name}(X)")
    assert row.formula or name in OPERATIONS
    assert re.search(rf"\b{name}\b", (ROOT / "docs/language.md").read_text(encoding="utf-8"))
    texts = [write_net(subject._network)]
    if row.in_mathml is not None:
        texts.append(write_sbml(subject._network)[0])
    texts.append(subject._source.text.replace(name, row.alias or name))
    points = [x for x in POINTS if not math.isnan(true(name, x))]
    values = np.array([true(name, x) for x in points])
    for version in (subject, *map(netc.loads, texts)):
        assert [version.drift({"X": x})[1] for x in points] == pytest.approx(values, rel=1e-13)
    assert not row.is_finite or points == POINTS
    assert row.sign != "positive" or (values >= 0).all()
    assert row.sign != "kept" or (values * points >= 0).all()


def test_every_function_compiles_to_what_the_interpreter_computes():
    rate = " + ".join(f"abs({n}({1 if n == 'acosh' else 0} + X / 1e4))" for n in FUNCTIONS)
    subject = model("X = 5000", f"X -> | {rate}")
    ends = [
        subject.simulate(9, "euler_maruyama", dt=1, runs=4, seed=1, engine=engine)["X"]
        for engine in ("compiled", "interpreted")
    ]
    assert np.array_equal(*ends)
