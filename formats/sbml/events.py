"""SBML's events as netc's."""

from typing import Any

from netc.compiler.model.expression import product
from netc.compiler.model.network import Event
from netc.formats.sbml.ids import Ids
from netc.formats.sbml.mathml import Unsupported, quotient


def read_event(ids: Ids, event: Any) -> Event | None:
    """None for an event that can do nothing."""
    trigger = event.getTrigger()
    given = {
        a.getVariable(): ids.formula(a) for a in event.getListOfEventAssignments() if a.isSetMath()
    }
    if trigger is None or not trigger.isSetMath() or not given:
        return None
    delay, priority = (
        ids.formula(part) if part is not None and part.isSetMath() else None
        for part in (event.getDelay(), event.getPriority())
    )
    assignments = {}
    for id_, value in given.items():
        if id_ in ids.assigned or not ids.is_variable(id_):
            raise Unsupported(f"an event that sets '{id_}'")
        is_diluted = ids.means_concentration(id_) and not ids.holds_concentration(id_)
        if (
            is_diluted
            and ids.varies(ids.species[id_].getCompartment())
            and (delay is not None or ids.model.getNumEvents() > 1)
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
        max(event.getLine(), 1),
        condition=ids.formula(trigger),
        delay=delay,
        options=chosen,
        priority=priority,
    )


def without_needless_priorities(events: list[Event]) -> tuple[Event, ...]:
    """A count down to 1, as netc's writer gives, only restates the file's order."""
    if len(events) > 1 and [e.priority for e in events] == list(range(len(events), 0, -1)):
        return tuple(event._replace(priority=None) for event in events)
    return tuple(events)
