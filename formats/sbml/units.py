"""What one unit of an amount is, where a file says that it is no single molecule.

This reads the tags, since libsbml is not shown the units: their faults must not block loading.
"""

import math
import re
from collections.abc import Container
from contextlib import suppress

from netc.compiler.model.network import Unit
from netc.formats.sbml.markup import tags

_MOLE = 6.02214076e23
_COUNTS = {"mole": _MOLE, "avogadro": _MOLE, "item": 1.0, "dimensionless": 1.0}
_MASSES = ("gram", "kilogram")


def unit_of_amounts(text: str, changed: Container[str]) -> Unit | None:
    """That of the reactions' extent, or else of the species in `changed`. None for counts."""
    if not re.search(r"""substanceUnits|extentUnits|["']substance["']""", text):
        return None
    definitions: dict[str, list[dict[str, str]]] = {}
    parts: list[dict[str, str]] = []
    model: dict[str, str] = {}
    own: list[str] = []
    for name, attributes in tags(text, ("model", "unitDefinition", "unit", "species")):
        if name == "model":
            model = model or attributes
        elif name == "unitDefinition":
            definitions[attributes.get("id", "")] = parts = []
        elif name == "unit":
            parts.append(attributes)
        elif attributes.get("id") in changed and "compartment" in attributes:
            own.append(attributes.get("substanceUnits", ""))
    usual = model.get("substanceUnits", "substance")
    ids = [model["extentUnits"]] if "extentUnits" in model and own else []
    # Only a conversion factor lets a species' unit differ from that of the extent.
    if not ids or "conversionFactor" not in text:
        ids += [id_ or usual for id_ in own]
    units = [_unit(definitions.get(id_, [{"kind": id_}])) for id_ in dict.fromkeys(ids)]
    known = list(dict.fromkeys(unit for unit in units if unit))
    if all(unit.size == 1 for unit in known):
        return None
    return known[0] if len(known) == 1 else Unit("several units")


def _unit(parts: list[dict[str, str]]) -> Unit | None:
    """None for what is no unit of substance, and so says nothing."""
    kinds = [part.get("kind", "").strip() for part in parts]
    if any(kind in _MASSES for kind in kinds):
        return Unit("a unit of mass")
    name = "moles" if {"mole", "avogadro"} & {*kinds} else "items"
    with suppress(KeyError, ValueError, ArithmeticError):
        size = 1.0
        for kind, part in zip(kinds, parts, strict=True):
            scale = float(part.get("multiplier", 1)) * 10 ** float(part.get("scale", 0))
            size *= math.pow(_COUNTS[kind] * scale, float(part.get("exponent", 1)))
        if math.isclose(size, 1, rel_tol=1e-5):  # Some tools write an item as a part of a mole.
            return Unit("items", 1.0)
        if 0 < size < math.inf:
            is_mole = size == _MOLE
            multiple = f"units of {size / _MOLE if name == 'moles' else size:.6g} {name}"
            return Unit(name if is_mole else multiple, float(f"{size:.15g}"))
    return Unit("a unit made of moles") if name == "moles" else None
