"""One adaptive step of the ODE, for many runs at once.

The pair of orders 5 and 4 of Dormand and Prince (1980), doi:10.1016/0771-050X(80)90013-3. A step
ends at the next output at the latest. A run that needs many steps is stiff, and is left to SciPy.
"""

from collections.abc import Sequence
from functools import reduce

from netc.compiler.graph import PARAMETER, Node
from netc.compiler.steps.workspace import Step, Workspace
from netc.runtime._core import Slot
from netc.runtime.program import Shape

_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_MOST_STEPS = 4000  # Besides those that end at outputs. They cost about half of a solve by SciPy.


def step(space: Workspace) -> Step:
    graph, control = space.graph, space.control
    rtol, atol = space.frame.inputs("tolerances", 2, PARAMETER)
    start, due, wish = control[Slot.NEXT_TIME], control[Slot.DUE], control[Slot.LEFT]
    lands = 1.05 * wish >= due - start
    length = lands.select(due - start, wish)

    slopes = [space.ahead.drift]

    def moves(weights: Sequence[float]) -> list[list[Node]]:
        stages = [
            (weight * length, row) for weight, row in zip(weights, slopes, strict=True) if weight
        ]
        return [[share * row[i] for share, row in stages] for i in range(space.size)]

    for weights, node in zip(_STAGES, _NODES, strict=True):
        states = [
            graph.sum([x, *terms]) for x, terms in zip(space.next, moves(weights), strict=True)
        ]
        slopes.append(space.at(states, start + node * length).drift)

    errors = (
        graph.sum(terms).call("abs") / (atol + rtol * old.call("abs").call("min", new.call("abs")))
        for terms, old, new in zip(moves(_ERROR), space.next, states, strict=True)
    )
    error = reduce(lambda a, b: a.call("max", b), errors, graph.number(1e-4))
    is_good = error <= 1.0
    fourth = error.call("sqrt").call("sqrt")
    growth = 0.9 * fourth.call("sqrt").call("sqrt") / fourth  # The power -3/16, close to -1/5.
    proposal = length * (growth > 0.2).select(growth, 0.2)
    arrives = is_good & lands
    count = control[Slot.MISSES] + arrives.select(0.0, 1.0)
    alert = count > _MOST_STEPS

    kept = [is_good.select(new, old) for new, old in zip(states, space.next, strict=True)]
    time = is_good.select(lands.select(due, start + length), start)
    second = [
        *space.advance(kept, time, alert),
        (Slot.LEFT, arrives.select(proposal.call("max", wish), proposal)),
        (Slot.MISSES, count),
    ]
    return Step((), second, arrives | alert, Shape())
