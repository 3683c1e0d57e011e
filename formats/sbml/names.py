"""The id that each name gets in a file that netc writes."""

import unicodedata
from collections.abc import Mapping

from netc.compiler.model.printing import plain_names

_SIGNS = str.maketrans({"<": "under_", ">": "over_", "+": "_plus"})


def made(name: str) -> str:
    """A name for something that the writer adds, which no name of a model can equal."""
    return f"<{name}>"


def is_made(name: str) -> bool:
    return name.startswith("<")


def _spelled(name: str) -> str:
    bare = name[1:-1].replace("]", "") if is_made(name) else name
    letters = unicodedata.normalize("NFKD", bare).translate(_SIGNS)
    plain = "".join(c for c in letters if not unicodedata.combining(c))
    return plain_names([plain], (), ascii_only=True)[plain]


def ids(wanted: Mapping[str, str]) -> dict[str, str]:
    """An id for each key, from its name. The model's own names that are valid ids come first."""
    spelled = {key: _spelled(name) for key, name in wanted.items()}
    found: dict[str, str] = {}
    taken: set[str] = set()
    for key in sorted(wanted, key=lambda key: (is_made(wanted[key]), spelled[key] != wanted[key])):
        id_, count = spelled[key], 1
        while id_ in taken:
            count += 1
            id_ = f"{spelled[key]}_{count}"
        taken.add(id_)
        found[key] = id_
    return found
