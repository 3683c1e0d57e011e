"""Rates that change with time, by thinning. Lewis and Shedler (1979), doi:10.1002/nav.3800260304.

Candidate jumps come at a rate that bounds the true ones over a window of time, and each is kept
with the ratio of the two. The bounds hold at every state, so only efficiency rests on the window.
"""

from collections.abc import Sequence

from netc.compiler.graph.intervals import Interval, bounds
from netc.compiler.graph.lowering import Lowering
from netc.compiler.graph.nodes import CLOCK, Node
from netc.compiler.steps.workspace import Workspace
from netc.runtime._core import Slot

_SLACK = 1.2  # A bound within this factor of the rate is tight enough.
NEGATIVE_WEIGHT = 1000.0  # Windows close in on a rate that may be negative, and so find it.
_MOST_MISSES = 8


def is_needed(space: Workspace) -> bool:
    return any(rate.traits & CLOCK for rate in space.ahead.rates)


def _bounds(space: Workspace, point: Lowering) -> list[Interval]:
    window = Interval(space.control[Slot.LOW], space.control[Slot.HIGH])
    return bounds(point.rates, {point.time: window}, CLOCK)


def ceilings(space: Workspace) -> list[Node]:
    """A bound on each rate. This also adds the tape by which the driver judges a window."""
    costs = []
    for low, high in _bounds(space, space.now):
        if low is not high:
            waste = (high - _SLACK * low.call("max", 0.0)).call("max", 0.0)
            costs.append(waste - NEGATIVE_WEIGHT * low.call("min", 0.0))
    width = space.control[Slot.HIGH] - space.control[Slot.LOW]
    space.driver_tapes["window"] = [(Slot.ANSWER, width * space.graph.sum(costs))]
    return [
        high if high.nonnegative or low is high else high.call("max", 0.0)
        for low, high in _bounds(space, space.ahead)
    ]


def rates_at(space: Workspace, time: Node) -> Sequence[Node]:
    return space.at(space.next, time).rates


def misses(space: Workspace, missed: Node) -> tuple[Node, Node]:
    """The new count of misses in a row, and whether it calls for a new window."""
    count = missed.select(space.control[Slot.MISSES] + 1.0, 0.0)
    return count, count >= _MOST_MISSES
