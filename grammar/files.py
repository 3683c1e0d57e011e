"""Reads a user's file. Every such read goes through here, so a command knows what it has read."""

from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path

from netc.grammar.text import decode

LARGEST_FILE = 100 * 2**20

# It is told of each file before that is read, and may raise.
watcher: ContextVar[Callable[[Path], None] | None] = ContextVar("watcher", default=None)


def read_bytes(path: Path) -> bytes:
    """Raises `OSError`, or `ValueError` with the reason."""
    if tell := watcher.get():
        tell(path)
    with path.open("rb") as file:
        data = file.read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:
        raise ValueError(f"it is larger than {LARGEST_FILE // 2**20} MiB")
    return data


def read_text(path: Path) -> str:
    """Raises `OSError`, or `ValueError` with the reason."""
    try:
        return decode(read_bytes(path))
    except UnicodeError:
        raise ValueError("it is not text in UTF-8, UTF-16 or Windows-1252") from None
