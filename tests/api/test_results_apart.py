"""Results are made from one template, and must not change each other."""

import pytest

from support import model


@pytest.mark.parametrize("points", [3, 200_000], ids=["from a template", "too large for one"])
def test_changing_a_result_changes_no_other(points):
    subject = model('X[age] = 1 "alive"', "r[a in age]: X[a] -> | X[a]", strata="age = young, old")
    times = [i / points for i in range(points)]
    first, second = subject.simulate(times), subject.simulate(times)
    expected = second.copy(deep=True)
    first["X"].values[:] = -1
    for name, variable in first.variables.items():
        variable.attrs["long_name"] = variable.encoding["units"] = "changed"
        if name in first.indexes:
            first.indexes[name].name = "changed"
    for other in (second, subject.simulate(times)):
        assert other.identical(expected)
        assert [index.name for index in other.indexes.values()] == ["time", "age"]
        assert not any(variable.encoding for variable in other.variables.values())
