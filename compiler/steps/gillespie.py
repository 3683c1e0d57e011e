"""One jump of the direct method. Gillespie (1977), doi:10.1021/j100540a008."""

import math

from netc._errors import SimulationError
from netc.compiler.graph import CLOCK
from netc.compiler.steps.choice import Choice
from netc.compiler.steps.workspace import Step, Workspace
from netc.runtime._core import Slot


def step(space: Workspace) -> Step:
    rates = space.ahead.rates
    if any(rate.traits & CLOCK for rate in rates):
        raise SimulationError("Gillespie cannot run rates that depend on t; use euler_maruyama")
    (waiting, uniform), shape = space.draws(1, 1, 0)
    choice = Choice(space.graph, space.network.tallied_changes, rates)
    # A sum of rates that are all -0.0 must still wait for ever.
    time = space.ahead.time + waiting / choice.total.call("abs")
    point = uniform * choice.total
    states = choice.apply(space.next, point, may_miss=False)
    alert = space.maybe_negative(rates) | ~(choice.total < math.inf)
    alert |= space.condition_changes(states, time)
    assignments = space.advance(states, time, alert)
    if space.variant.logs_jumps:
        return Step((), [*assignments, (Slot.ROW, choice.row(point))], space.graph.one, shape)
    return Step((), assignments, alert | (time >= space.control[Slot.DUE]), shape)
