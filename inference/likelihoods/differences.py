"""Running totals. Each value holds the errors of all before it, so their differences are fitted.

King et al. (2015), doi:10.1098/rspb.2015.0347.
"""

from dataclasses import replace

import numpy as np

from netc._errors import DataError
from netc.compiler.model.expression import Call, Expr, walk
from netc.compiler.model.network import Network
from netc.inference.likelihoods.observed import Observations
from netc.inference.likelihoods.problem import Problem

_CORRECTIONS = 0.05  # The share of its rise by which a reported total may also fall.


def is_total(problem: Problem, series: int, one: Observations) -> bool:
    """Whether the model only ever adds to it, and the data does so too."""
    network, output = problem.network, problem.outputs[series]
    formulas = network.measured[output].arguments if output in network.measured else (output,)
    if len(np.unique(problem.clock.closes[series, one.rows])) < 3 or network.is_incidence(output):
        return False
    needed = network.needed_by(formulas)
    states = [name for name in needed if name in network.state_index]
    values = [*formulas, *(network.quantities[n].value for n in {*needed} - {*states, "t"})]
    steps = np.diff(one.low[~one.is_interval])
    rise, fall = steps[steps > 0].sum(), -steps[steps < 0].sum()
    if any(map(_counts_firings, values)) and not states:
        return bool(rise > 0 and fall <= _CORRECTIONS * rise)
    # Something like a product's concentration is measured anew each time.
    is_counted = (one.low == np.rint(one.low)).all() and rise > 0 and not fall
    return bool(is_counted and states and all(_only_gains(network, name) for name in states))


def _counts_firings(formula: Expr) -> bool:
    return any(isinstance(part, Call) and part.operator == "count" for part in walk(formula))


def _only_gains(network: Network, state: str) -> bool:
    changes = [row.change[state] for row in network.transitions if state in row.change]
    is_assigned = any(name == state for event in network.events for name, _ in event.assignments)
    is_read = state in network.needed_by(row.rate for row in network.transitions)
    return bool(changes) and min(changes) > 0 and not is_assigned and not is_read


def differenced(problem: Problem, series: int, one: Observations) -> Observations | None:
    """None if replicates or intervals leave it no differences."""
    if one.is_interval.any() or not np.diff(problem.clock.closes[series, one.rows]).all():
        return None
    steps, data = np.diff(one.low, prepend=0), problem.clock.data
    for row in one.rows[(steps < 0) & one.law.counts][:1]:
        raise DataError(
            f"'{list(data.series)[series]}' is a running total, fitted by its differences, "
            f"but it falls at {data.times.label(row)}. Correct the cell, leave the one before it "
            "empty, or use least squares."
        )
    return replace(one, low=steps, high=steps, are_differences=True)
