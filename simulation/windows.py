"""Refuses an output that has no one value for its window, since a factor changes inside it."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from netc._errors import SimulationError
from netc.compiler.graph.intervals import Interval, bounds
from netc.compiler.graph.lowering import given
from netc.compiler.graph.nodes import CLOCK, PIECE, STATE, STEP, Graph, Node, below
from netc.compiler.graph.tapes import Function
from netc.compiler.model.network import Network
from netc.compiler.steps import switches, weights
from netc.compiler.steps.windows import Windowed, margin
from netc.runtime.program import Floats
from netc.simulation import measuring
from netc.simulation.plan import Plan
from netc.simulation.simulator import Simulator

_COLUMNS_AT_ONCE = 2**14


class _Switches(NamedTuple):
    """What an output reads of time through tests, floors and `steps` series."""

    changes: Function  # Whether that does, from `read`, a window's two edges and the whole span.
    read: list[int]  # Parameters.
    timing: list[str]  # Those that say when it changes.


def refuse_changes_in(simulator: Simulator, plan: Plan) -> None:
    """For the windows between a plan's times."""
    for name in simulator.outputs(plan) if simulator.network.tallies else ():
        refuse_changes(simulator, plan, name, plan.times[:-1], plan.times[1:])


def refuse_changes(
    simulator: Simulator,
    plan: Plan,
    output: str,
    opens: Floats,
    closes: Floats,
    free: Collection[str] = (),
) -> None:
    network = simulator.network
    known: dict[str, _Switches | None] = simulator.keep("windows", dict)
    if output not in known:
        known[output] = _switches(network, output)
    found, is_open = known[output], opens < closes
    if not found or not is_open.any():
        return
    (changes, read, timing), opens, closes = found, opens[is_open], closes[is_open]
    names = list(network.parameter_index)
    unknown = {*free, *(names[index] for index in network.assigned_parameters)}
    remedy = (
        "put the factor into the rates: split the row into one that is counted and one that is not."
    )
    for name in (name for name in timing if name in unknown):
        raise SimulationError(
            f"'{output}' uses an incidence and a test of time that moves with '{name}', so it may "
            f"change inside a window. Fix '{name}', or {remedy}"
        )
    points = np.hstack([part[read] for part in plan.overrides.in_parts()])
    points = np.unique(points, axis=1) if read else np.empty((0, 1))
    for row, index in enumerate(read):
        if names[index] in unknown:  # Two values that are equal now need not stay so.
            points[row] += 1e-3 * (row + 1)
    edges = np.array([opens, closes, np.full(len(opens), closes.max() - opens.min())])
    width = max(1, _COLUMNS_AT_ONCE // len(opens))
    for first in range(0, points.shape[1], width):
        some = points[:, first : first + width]
        columns = np.vstack([some.repeat(len(opens), axis=1), np.tile(edges, some.shape[1])])
        for window in np.flatnonzero(changes(columns)[0])[:1] % len(opens):
            raise SimulationError(
                f"'{output}' uses an incidence and a 'steps' series or test of time that changes "
                f"inside the window from t = {opens[window]:.8g} to {closes[window]:.8g}. Put an "
                "output time at each change (by --points, in a command), leave the output out of "
                f"record=, or {remedy}"
            )


def _switches(network: Network, output: str) -> _Switches | None:
    parts = [part for part in measuring.parts(network, output) if weights.has_window(network, part)]
    if not parts:
        return None
    graph, count = Graph(), len(network.states) + len(network.tallies)
    states = [graph.input("state", index, STATE) for index in range(count)]
    time, piece = graph.input("time", 0, CLOCK), graph.input("piece", 0, PIECE)
    point = Windowed(network, graph, states, time, piece, marks=states[len(network.states) :])
    formulas = [point(weights.formula_of(network, part)) for part in parts]
    factors = switches.parts_of_time(formulas, STATE | CLOCK)
    if not factors:
        return None
    tests = switches.tests_under(factors, PIECE)
    opens, closes, span = edges = [graph.input("edge", index, STEP) for index in range(3)]
    inside = Interval(opens + margin(opens, span), closes - margin(closes, span))

    def varies(nodes: Sequence[Node]) -> Node:
        return graph.any(low < high for low, high in bounds(nodes, {piece: inside}, PIECE))

    parameters, under, timed = given(graph, network), set(below(factors)), set(below(tests))
    read = [index for index, node in enumerate(parameters) if node in under]
    changes = (inside.low < inside.high) & varies(tests) & varies(factors)
    function = Function(graph, [*(parameters[index] for index in read), *edges], [changes])
    timing = [name for name, index in network.parameter_index.items() if parameters[index] in timed]
    return _Switches(function, read, timing)
