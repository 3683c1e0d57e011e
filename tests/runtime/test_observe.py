import numpy as np
import pytest
from scipy import stats

from support import assert_distribution, faults, model, quiet_boundary, run, text

SIR = ("S = 195, I = 5, R = 0", "infection: S -> I | 0.01 * S * I; recovery: I -> R | I")
OBSERVE = "total = count(infection); cases = incidence(infection);"
OBSERVE += "both = count(infection, recovery); share = total / 200 + t"


@quiet_boundary
@pytest.mark.parametrize(
    ("method", "root"),
    [("ode", None), ("gillespie", None), ("sparse", None), ("tau_leap", None)]
    + [("euler_maruyama", root) for root in ("cholesky", "transitions", "symmetric")],
)
def test_counts_move_with_their_states(method, root):
    result = run(model(*SIR, observe=OBSERVE), np.arange(11), method, runs=40, root=root)
    assert result["total"].max() > 100
    np.testing.assert_allclose(result["total"], 195 - result["S"], atol=1e-7)
    np.testing.assert_allclose(result["cases"].cumsum("time"), result["total"], atol=1e-9)
    np.testing.assert_allclose(result["both"], result["total"] + result["R"], atol=1e-7)
    np.testing.assert_allclose(result["share"], result["total"] / 200 + result["time"])


@pytest.mark.parametrize("method", ["gillespie", "sparse", "tau_leap"])
def test_incidence_covers_the_time_since_the_previous_output(method):
    subject = model("X = 0", "birth: -> X | 4; X -> | X", observe="new = incidence(birth)")
    new = run(subject, [0, 100, 101], method, runs=5000)["new"].values
    assert not new[:, 0].any()
    assert_distribution(new[:, 2], stats.poisson(4))


@pytest.mark.parametrize(
    ("sections", "code"),
    [
        ({"observe": "c = count(infect)"}, "E201"),
        ({"observe": "c = count(infection, infection)"}, "E202"),
        ({"define": "c = count(infection)"}, "E206"),
        ({"observe": "c = I", "define": "d = c"}, "E207"),
    ],
)
def test_faults(sections, code):
    assert [found for found, *_ in faults(text(*SIR, **sections))] == [code]
