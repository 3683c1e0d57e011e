"""One step of the Euler-multinomial scheme. Bretó et al. (2009), doi:10.1214/08-AOAS201.

Each state loses a binomial number of members, at the rates of the step's start, and its rows share
them multinomially. A row that takes no one fires a Poisson number of times.
"""

from collections.abc import Iterator, Sequence

from netc._errors import SimulationError
from netc.compiler.graph.lowering import Lowering
from netc.compiler.graph.nodes import Node
from netc.compiler.graph.streamline import clamped, factors_of, scale, streamline
from netc.compiler.model.network import Network
from netc.compiler.steps.workspace import Step, Support, Workspace
from netc.runtime._core import Domain, Slot


def step(space: Workspace) -> Step:
    network, graph, control, point = space.network, space.graph, space.control, space.ahead
    length, left = control[Slot.STEP], control[Slot.LEFT] - 1.0
    sources = [_source(network, row) for row in range(len(network.transitions))]
    processes = network.noise if space.variant.noise != "demographic" else ()
    draws, shape = space.draws(0, len(sources) + len(processes), 0)
    uniforms = iter(draws)

    signed = streamline([_rate(point, row, source) for row, source in enumerate(sources)])
    hazards = [clamped(scale(rate, length)) for rate in signed]  # Round-off can be negative.
    for process in processes:
        variance = point(process.sigma) * point(process.sigma)
        shape_of_noise = length / variance
        noise = shape_of_noise.call("gamma", next(uniforms)) / shape_of_noise
        for row in process.rows:
            hazards[row] = hazards[row] * (shape_of_noise > 1e30).select(1.0, noise)

    firings = [graph.zero] * len(sources)
    for source in dict.fromkeys(sources):
        rows = [row for row, own in enumerate(sources) if own == source]
        own = [hazards[row] for row in rows]
        if source is None:
            drawn = [mean.call("poisson", next(uniforms)) for mean in own]
        else:
            drawn = _leaving(space.next[source], own, uniforms)
        for row, count in zip(rows, drawn, strict=True):
            firings[row] = count

    states = [x + change for x, change in zip(space.next, point.changes_from(firings), strict=True)]
    time = control[Slot.DUE] - left * length  # Counted from the end, so that it lands exactly.
    counts = [x for x, domain in zip(states, space.domains, strict=True) if domain == Domain.COUNT]
    alert = space.maybe_negative(signed) | ~(graph.sum([*counts, *hazards]) <= 2.0**53)
    alert |= space.condition_changes(states, time)
    second = [*space.advance(states, time, alert), (Slot.LEFT, left)]
    return Step((), second, alert | (left <= 0.0), shape)


def support(space: Workspace) -> Support:
    return Support(timed=[space.now(process.sigma) for process in space.network.noise])


def _source(network: Network, row: int) -> int | None:
    """The state from which a row takes its one member, if it takes any."""
    taken = {state: -amount for state, amount in network.changes[row].items() if amount < 0}
    if sum(taken.values()) > 1:
        raise SimulationError(
            f"{network.describe_row(row)} takes more than one member, and euler_multinomial moves "
            "each member by itself. Use gillespie or tau_leap."
        )
    return next(iter(taken), None)


def _rate(point: Lowering, row: int, source: int | None) -> Node:
    """For each member of the source. Where it is a factor, the rest may well be constant."""
    transition = point.network.transitions[row]
    if source is None:
        return point.rates[row]
    members = point.states[source]
    rate, above, under = factors_of(point(transition.rate))
    if members not in above:
        return point.rates[row] / members.call("max", 1.0)
    above.remove(members)
    for factor in above:
        rate = rate * factor
    for factor in under:
        rate = rate / factor
    others = [factor for factor in above if factor in point.states]
    # A rate that divides by 0 for want of members is 0, and one that is negative is no fault then.
    guarded = point.guarded(transition, rate, others, members)
    return guarded if not under and guarded is rate else (members > 0.0).select(guarded, 0.0)


def _leaving(members: Node, hazards: Sequence[Node], uniforms: Iterator[Node]) -> list[Node]:
    rests = [hazards[-1]]
    for hazard in reversed(hazards[:-1]):
        rests.insert(0, hazard + rests[0])
    left = members.call("binomial", rests[0].call("chance"), next(uniforms))
    counts = []
    for hazard, rest in zip(hazards[:-1], rests, strict=False):
        counts.append(left.call("binomial", hazard / rest, next(uniforms)))
        left = left - counts[-1]
    return [*counts, left]
