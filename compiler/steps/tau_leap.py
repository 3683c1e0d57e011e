"""One leap. Cao, Gillespie and Petzold (2006), doi:10.1063/1.2159468.

Rows that touch a nearly empty state are critical: at most one of them fires in a leap, at its exact
time. The others fire a Poisson number of times. Where a leap would hold only a few firings, every
row counts as critical, and the step is an exact one.
"""

import math
from collections.abc import Sequence

from netc.compiler.graph import STATE, STEP, TESTS, Node, below
from netc.compiler.steps import thinning
from netc.compiler.steps.choice import Choice
from netc.compiler.steps.workspace import Step, Workspace
from netc.runtime._core import INTERLUDES, Domain, Slot

_EPSILON = 0.02  # The relative change that a leap may make in a rate.
_TURNOVER = 0.03  # The share of a state that may leave it in a leap.
_CRITICAL_FIRINGS = 10
_FEWEST_FIRINGS = 10
_HIGHEST_ORDER = 8.0


def step(space: Workspace) -> Step:
    graph, control, frame = space.graph, space.control, space.frame
    changes, now, thins = space.network.tallied_changes, space.ahead.time, thinning.is_needed(space)
    draws, shape = space.draws(1, 2 * len(changes) + 1, 0)
    rates = space.ahead.rates
    ceilings = thinning.ceilings(space) if thins else rates
    orders = _orders(space)
    critical = [_is_critical(space, change, orders) for change in changes]

    # STEP holds the caller's dt or infinity, and LEFT a limit after a leap that went below zero.
    is_adaptive = control[Slot.STEP].call("eq", math.inf)
    safe = _safe_leap(
        space, [c.select(0.0, a) for c, a in zip(critical, ceilings, strict=True)], orders
    )
    leap = is_adaptive.select(safe, control[Slot.STEP]).call("min", control[Slot.LEFT])
    is_exact = is_adaptive & (leap * graph.sum(ceilings) < _FEWEST_FIRINGS)
    critical = [test | is_exact for test in critical]

    def only_critical(values: Sequence[Node]) -> list[Node]:
        return [test.select(value, 0.0) for test, value in zip(critical, values, strict=True)]

    choice = Choice(graph, changes, only_critical(rates))
    total = graph.sum(only_critical(ceilings)) if thins else choice.total
    limit = is_exact.select(math.inf, now + leap).call("min", control[Slot.DUE])
    candidate = now + draws[0] / total.call("abs")
    fires = candidate < limit
    time = fires.select(candidate, limit)
    alert = space.maybe_negative(rates) | ~(graph.sum(ceilings) < math.inf)
    means, first = rates, [(Slot.LEFT, graph.number(math.inf))]
    point = fires.select(draws[-1] * total, math.inf)
    if thins:
        middle, end = (thinning.rates_at(space, when) for when in (0.5 * (now + time), time))
        means = [
            a if a is b else (a + 4.0 * m + b) * (1 / 6)
            for a, m, b in zip(rates, middle, end, strict=True)
        ]
        choice = Choice(graph, changes, only_critical(end))
        count, is_stale = thinning.misses(space, fires & (point >= choice.total))
        alert |= is_stale | ~(graph.sum(means) < math.inf)
        time = (graph.sum(ceilings) < math.inf).select(time, math.nan)
        first.append((Slot.MISSES, count))
    firings = frame.inputs("firings", len(changes), STEP)
    expected = [c.select(0.0, mean * (time - now)) for c, mean in zip(critical, means, strict=True)]
    jumped = choice.apply(space.next, point, may_miss=True)
    begun = [*first, *frame.assign("firings", expected), *space.advance(jumped, time, alert)]

    # By now "next" and NEXT_TIME hold what the first stage left in them.
    states = [x + dx for x, dx in zip(space.next, space.ahead.changes_from(firings), strict=True)]
    counts = [x for x, domain in zip(states, space.domains, strict=True) if domain == Domain.COUNT]
    alert = graph.truth(control[Slot.ALERT]) | space.condition_changes(states, now)
    alert |= ~graph.all((count >= 0.0) & (count <= 2.0**53) for count in counts)
    shape = shape._replace(
        interlude=INTERLUDES["poisson"],
        interlude_slot=frame.blocks["firings"].start,
        interlude_size=len(changes),
    )
    second = [*frame.assign("next", states), (Slot.ALERT, alert)]
    return Step(begun, second, alert | (now >= control[Slot.DUE]), shape)


def _is_critical(space: Workspace, change: dict[int, float], orders: dict[int, float]) -> Node:
    return space.graph.any(
        space.next[state] < _CRITICAL_FIRINGS * max(1.0, -amount)
        for state, amount in change.items()
        if amount < 0 or state in orders
    )


def _safe_leap(space: Workspace, rates: Sequence[Node], orders: dict[int, float]) -> Node:
    """The paper's equation 33, and a limit on turnover.

    Without that limit, leaps grow at an equilibrium until they inflate its variance.
    """
    graph = space.graph
    moves: dict[int, list[tuple[float, Node]]] = {state: [] for state in orders}
    for change, rate in zip(space.network.changes, rates, strict=True):
        for state, amount in change.items():
            moves.setdefault(state, []).append((amount, rate))
    pace = graph.zero
    for state, terms in moves.items():
        if terms and (state in orders or any(amount < 0 for amount, _ in terms)):
            count, share = space.next[state], _EPSILON / orders.get(state, 1.0)
            inverse = 1.0 / (share * count).call("max", 1.0)
            mean = graph.combination(terms).call("abs")
            variance = graph.combination((amount * amount, rate) for amount, rate in terms)
            leaving = graph.combination(
                (-n * share / _TURNOVER, rate) for n, rate in terms if n < 0
            )
            pace = pace.call(
                "max", inverse * mean.call("max", variance * inverse).call("max", leaving)
            )
    return 1.0 / pace


def _orders(space: Workspace) -> dict[int, float]:
    """For each state that a rate depends on, the highest order of such a rate."""
    order: dict[Node, float] = {}
    for node in below(space.ahead.rates, lambda node: node.traits & STATE):
        parts = [order.get(argument, 0.0) for argument in node.arguments]
        if node.operation in ("mul", "div"):
            order[node] = sum(parts)
        elif node.operation == "pow":
            order[node] = max(parts) * abs(node.arguments[1].literal or 4.0)
        elif node.operation in ("add", "sub", "neg", "min", "max", "abs", "select", "input"):
            order[node] = max(parts, default=1.0)
        else:
            order[node] = 0.0 if node.operation in TESTS else 2 * max(parts)
    index = {node: state for state, node in enumerate(space.next)}
    found: dict[int, float] = {}
    # Highest first, so that each state and each shared term is visited once.
    seen: set[Node] = set()
    for rate in sorted(space.ahead.rates, key=lambda rate: -order.get(rate, 0.0)):
        reached = below([rate], lambda node: node.traits & STATE and node not in seen)
        seen.update(reached)
        found |= {
            index[n]: min(max(order[rate], 1.0), _HIGHEST_ORDER) for n in reached if n in index
        }
    return found
