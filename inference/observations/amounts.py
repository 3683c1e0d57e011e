"""Tells where data is compared with the amount of a species that also has a concentration."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from netc.compiler.model.expression import names
from netc.compiler.model.network import Network
from netc.formats.data.account import some
from netc.simulation.simulator import Simulator


def remarks_on_amounts(
    simulator: Simulator, outputs: Mapping[str, str], params: Mapping[str, Any] | None
) -> list[str]:
    """`outputs` has the output of each series. In SBML's own formulas an id is a concentration."""
    network, found = simulator.network, list[tuple[str, str, str]]()
    known = {name: rest for name, *rest in _concentrations(network)}
    for series, output in outputs.items():
        is_formula = output.startswith("<")
        read = names(network.quantities[output].value) if is_formula else [output]
        for species in filter(known.__contains__, read):
            concentration, volume = known[species]
            if volume not in read and not _is_one(simulator, volume, params):
                found.append((series, species, concentration))
    if not found:
        return []
    columns, amounts, concentrations = (_listed(column) for column in zip(*found, strict=True))
    return [
        f"The data for {columns} is compared with the amount of {amounts}, in a compartment "
        f"whose volume is not 1. For a concentration, write {concentrations} in observe= "
        "(--observe)."
    ]


def _listed(items: Sequence[str]) -> str:
    return some(map(repr, dict.fromkeys(items)))


def _concentrations(network: Network) -> Iterator[tuple[str, str, str]]:
    """Each species, its concentration and its volume, as the reader of SBML relates them."""
    for name, quantity in network.quantities.items():
        if not (match := re.fullmatch(r"(.+)_concentration_*", name)):
            continue
        species = network.aliases.get(match[1], match[1])
        if species not in network.quantities:
            continue
        # Whichever of the two the file gives a rule for, the other follows by the volume.
        from_amount, to_amount = names(quantity.value), names(network.quantities[species].value)
        if species not in network.state_index and len(to_amount) == 2 and to_amount[0] == name:
            yield species, name, to_amount[1]
        elif len(from_amount) == 2 and from_amount[0] in (species, *to_amount):
            yield species, name, from_amount[1]


def _is_one(simulator: Simulator, volume: str, params: Mapping[str, Any] | None) -> bool:
    network, numeric = simulator.network, simulator.numeric
    index = network.parameter_index.get(volume)
    if index is None or index in network.assigned_parameters:
        return False
    if params and volume in params:
        return bool(params[volume] == 1)
    return bool(numeric.resolve(numeric.declared)[index] == 1)
