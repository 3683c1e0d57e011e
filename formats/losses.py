"""What a file that netc writes lacks of its model."""

from typing import NamedTuple


class Loss(NamedTuple):
    """A part without which some run gives other numbers."""

    part: str
    instead: str  # What the file has in its place.
    remedy: str = ""


class Written(NamedTuple):
    text: str
    losses: tuple[Loss, ...] = ()
    notes: tuple[str, ...] = ()  # On what changes no number.
