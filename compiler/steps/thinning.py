"""Rates that change with time, by thinning. Lewis and Shedler (1979), doi:10.1002/nav.3800260304.

Candidate jumps come at a rate that bounds the true ones over a window of time, and each is kept
with the ratio of the two. The bounds hold at every state, so only efficiency rests on the window.
"""

import math

from netc.compiler.graph.intervals import Interval, bounds
from netc.compiler.graph.lowering import Lowering
from netc.compiler.graph.nodes import CLOCK, SINGULAR, STATE, Node, below, replace
from netc.compiler.graph.streamline import clamped, factors_of, scale, streamline
from netc.compiler.model.functions import FUNCTIONS
from netc.compiler.steps.workspace import Workspace
from netc.runtime._core import Slot

_COSTLY = {*FUNCTIONS, "linear"} - {"abs", "sqrt", "floor", "ceil", "min", "max", "pow"}
_SLACK = 1.2  # A bound within this factor of the rate is tight enough.
NEGATIVE_WEIGHT = 1000.0  # Windows close in on a rate that may be negative, and so find it.
_MOST_MISSES = 24
# Where a floor decides most candidates. One in 200 is always looked at, so that a fault is found.
_TIGHT_SLACK, _TRUST = 1.02, 0.995
_LOOK_COST = 0.03  # Against that of a new window.


def is_needed(space: Workspace) -> bool:
    return any(rate.traits & CLOCK for rate in space.ahead.rates)


def _rates(point: Lowering) -> list[Node]:
    """Each as a forcing times a rate of the states, if it is one: its bounds are then cheap."""
    graph, rates = point.graph, list(point.rates)
    for index, row in enumerate(point.network.transitions):
        if not rates[index].traits & CLOCK:
            continue
        constant, above, under = factors_of(point(row.rate))
        if any(part.traits & CLOCK and part.traits & STATE for part in (*above, *under)):
            continue
        parts = [graph.one - 2.0 * (constant < 0.0), constant.call("abs")]
        for operation, factors in ("mul", above), ("div", under):
            for factor in factors:
                side = not factor.traits & CLOCK
                parts[side] = parts[side].call(operation, factor)
        forcing, multipliers = parts[0], [part for part in above if part in point.states]
        (rest,) = streamline([point.guarded(row, parts[1], multipliers)])
        may_be_undefined = any(
            part.traits & SINGULAR and part.traits & CLOCK for part in above
        ) or any(part.traits & CLOCK for part in under)
        rates[index] = (rest.call("ne", 0.0) if may_be_undefined else graph.one).select(
            forcing * rest, 0.0
        )
    return rates


def _bounds(space: Workspace, point: Lowering) -> list[Interval]:
    window = Interval(space.control[Slot.LOW], space.control[Slot.HIGH])
    return bounds(_rates(point), {point.time: window}, CLOCK)


def ceilings(space: Workspace, *, miss_cost: float = 1.0, is_tight: bool = False) -> list[Node]:
    """A bound on each rate. This also adds the tape by which the driver judges a window."""
    costs = []
    for low, high in _bounds(space, space.now):
        if low is not high:
            waste = miss_cost * (high - _SLACK * low.call("max", 0.0)).call("max", 0.0)
            if is_tight:
                waste += _LOOK_COST * (high - _TIGHT_SLACK * low.call("max", 0.0)).call("max", 0.0)
            costs.append(waste - NEGATIVE_WEIGHT * low.call("min", 0.0))
    width = space.control[Slot.HIGH] - space.control[Slot.LOW]
    space.driver_tapes["window"] = [(Slot.ANSWER, width * space.graph.sum(costs))]
    return [high if low is high else clamped(high) for low, high in _bounds(space, space.ahead)]


def rates_at(space: Workspace, time: Node) -> list[Node]:
    return replace(_rates(space.ahead), {space.ahead.time: time}, CLOCK)


def has_costly_forcing(space: Workspace) -> bool:
    timed = below(space.ahead.rates, lambda node: node.traits & CLOCK and node.arguments)
    operations = {node.operation for node in timed}
    return not _COSTLY.isdisjoint(operations) and "pow" not in operations  # It cannot skip.


def squeezed(space: Workspace, time: Node, point: Node) -> tuple[list[Node], list[Node], Node]:
    """The rates, the widths among which to choose, and the point among these.

    The rates' floors lie end to end, and after them what each rate has above its floor. Only a
    point beyond the floors needs the rates. Elsewhere their time is NaN, which functions skip.
    """
    graph, high, timed = space.graph, space.control[Slot.HIGH], space.ahead.time
    forcings = [
        node
        for node in below(space.ahead.rates, lambda node: node.traits & CLOCK and node.arguments)
        if not node.traits & STATE
    ]
    # Bounds pass over values that are not defined.
    is_broken = graph.any(end.call("isnan") for end in replace(forcings, {timed: high}, CLOCK))
    trust, spans = is_broken.select(0.0, _TRUST), _bounds(space, space.ahead)
    floors = [low if low is top else clamped(scale(low, trust)) for low, top in spans]
    base = graph.sum(floors)
    looks = ~(point < base)
    looked = rates_at(space, looks.select(time, math.nan))
    rates, widths = [], []
    for rate, floor, (low, top) in zip(looked, floors, spans, strict=True):
        rates.append(rate if low is top else looks.select(rate, floor))
        widths.append(looks.select(0.0 if low is top else rate - floor, floor))
    return rates, widths, point - looks.select(base, 0.0)


def misses(space: Workspace, missed: Node) -> tuple[Node, Node]:
    """The new count of misses in a row, and whether it calls for a new window."""
    count = missed.select(space.control[Slot.MISSES] + 1.0, 0.0)
    return count, count >= _MOST_MISSES
