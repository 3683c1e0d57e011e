"""The tapes that time a model's events and work out what they assign."""

import math

from netc._errors import SimulationError
from netc.compiler.graph.lowering import Lowering, given
from netc.compiler.graph.nodes import CLOCK, STATE, Node, below
from netc.compiler.model.expression import Expr
from netc.compiler.model.functions import STEPS
from netc.compiler.model.network import Event
from netc.compiler.steps.workspace import Workspace
from netc.runtime._core import Domain
from netc.runtime.program import Action


def describe(event: Event) -> str:
    return f"the event on line {event.line}" if event.line else "the stop condition"


def actions(space: Workspace, exact: Lowering, triggers: list[Node] | None) -> list[Action]:
    """Adds the tapes "schedule" and "triggers". `exact` reads tests of time at the true time."""
    network, frame = space.network, space.frame
    if not network.events:
        return []

    def value(expression: Expr | None, otherwise: float) -> Node:
        return exact(otherwise if expression is None else expression)

    conditions = space.conditions(exact)
    if not exact.method.counts:
        _refuse_equalities(space, conditions)
    timing = [value(part, math.inf) for e in network.events for part in (e.start, e.period, e.end)]
    delays = [value(event.delay, 0.0) for event in network.events]
    priorities = [value(event.priority, 0.0) for event in network.events]
    is_ranked = any(event.priority is not None for event in network.events)
    space.driver_tapes["schedule"] = frame.assign("timing", timing)
    space.driver_tapes["triggers"] = [
        *frame.assign("is_true", triggers or conditions),
        *frame.assign("delay", delays),
        *frame.assign("priority", priorities if is_ranked else []),
    ]

    slots = frame.reserve("value", max(len(event.assignments) for event in network.events))
    parameters = given(space.graph, network)
    found = []
    for event in network.events:
        targets, domains = [], []
        for name, _ in event.assignments:
            state = network.state_index.get(name)
            is_real = state is None or not space.variant.method.is_stochastic
            node = (
                parameters[network.parameter_index[name]] if state is None else space.state[state]
            )
            targets.append(frame.slot(node))
            domains.append(Domain.REAL if is_real else space.domains[state or 0])
        values = [exact(expression) for _, expression in event.assignments]
        found.append(
            Action(
                frame.tape(list(zip(slots, values, strict=False))),
                targets,
                domains,
                timed=event.condition is None,
                at_start=not event.assignments or "at_start" in event.options,
                cancels="cancel" in event.options,
                snapshots="snapshot" in event.options,
                sets_parameters=any(
                    name in network.parameter_index for name, _ in event.assignments
                ),
                has_priority=event.priority is not None,
            )
        )
    return found


def _refuse_equalities(space: Workspace, conditions: list[Node]) -> None:
    """A path that moves continuously steps over `I == 500`, and would never fire the event."""
    moving = {node for node, d in zip(space.state, space.domains, strict=True) if d != Domain.REAL}

    def is_continuous(side: Node) -> bool:
        inside = below([side], lambda node: node.operation not in (*STEPS, "lt", "le"))
        return not moving.isdisjoint(inside)

    for event, condition in zip(space.network.events, conditions, strict=True):
        for node in below([condition], lambda node: node.traits & (STATE | CLOCK)):
            sides = node.arguments if node.operation == "eq" else ()
            if any(map(is_continuous, sides)) and all(side.literal != 0 for side in sides):
                raise SimulationError(
                    f"{describe(event)} waits for '==' on a state, which a continuous path "
                    "steps over. Write '>=' or '<='."
                )
