"""What a file that netc writes lacks of its model."""

from typing import NamedTuple

from netc.compiler.model.network import Network


class Loss(NamedTuple):
    """A part without which some run gives other numbers."""

    part: str
    instead: str  # What the file has in its place.
    remedy: str = ""


class Written(NamedTuple):
    text: str
    losses: tuple[Loss, ...] = ()
    notes: tuple[str, ...] = ()  # On what changes no number.


def of_unit(network: Network) -> list[Loss]:
    """A unit is written as a size, which the file may not have told."""
    unit = network.unit
    return (
        [Loss(f"the unit {unit.name}", "amounts pass for counts")] if unit and not unit.size else []
    )
