"""SBML's events as netc's."""

from typing import Any

import numpy as np

from netc.compiler.expression import product
from netc.compiler.network import Event
from netc.formats.sbml.ids import Ids
from netc.formats.sbml.mathml import Unsupported, quotient


def priorities_of(model: Any) -> list[Any]:
    """One for each event, and None where it has none."""
    events = model.getListOfEvents()
    return [event.getPriority().getMath() if event.isSetPriority() else None for event in events]


def read_event(ids: Ids, event: Any, priorities: list[Any]) -> Event | None:
    """None for an event that can do nothing."""
    trigger = event.getTrigger()
    given = {
        a.getVariable(): ids.formula(a) for a in event.getListOfEventAssignments() if a.isSetMath()
    }
    if trigger is None or not trigger.isSetMath() or not given:
        return None
    if len(priorities) > 1 and any(priorities) and not _is_in_file_order(priorities):
        raise Unsupported("an event's priority, other than one that follows the file's order,")
    delay = (
        ids.formula(event.getDelay())
        if event.isSetDelay() and event.getDelay().isSetMath()
        else None
    )
    assignments = {}
    for id_, value in given.items():
        if id_ in ids.assigned or not ids.is_variable(id_):
            raise Unsupported(f"an event that sets '{id_}'")
        is_diluted = ids.means_concentration(id_) and not ids.holds_concentration(id_)
        if (
            is_diluted
            and ids.varies(ids.species[id_].getCompartment())
            and (delay is not None or len(priorities) > 1)
            and event.getUseValuesFromTriggerTime()
            and (delay is not None or ids.species[id_].getCompartment() in ids.reset)
        ):
            raise Unsupported(
                "an event that sets a concentration from earlier values while its "
                "compartment changes"
            )
        name = ids.state(id_)
        assignments[name] = product([value, ids.volume(id_)]) if is_diluted else value
    # The amount stays when the volume jumps.
    for id_ in filter(ids.holds_concentration, ids.species):
        compartment, name = ids.species[id_].getCompartment(), ids.concentrations[id_]
        if compartment in given:
            assignments[name] = quotient(
                product([assignments.get(name, name), ids.volume(id_)]), given[compartment]
            )
    options = {
        "at_start": not trigger.getInitialValue(),
        "cancel": not trigger.getPersistent(),
        "snapshot": event.getUseValuesFromTriggerTime(),
    }
    chosen = frozenset(name for name, is_on in options.items() if is_on)
    return Event(
        tuple(assignments.items()),
        event.getLine(),
        condition=ids.formula(trigger),
        delay=delay,
        options=chosen,
    )


def _is_in_file_order(priorities: list[Any]) -> bool:
    numbers = [
        node.getValue() if node is not None and node.isNumber() else np.nan for node in priorities
    ]
    return bool((np.diff(numbers) < 0).all())
