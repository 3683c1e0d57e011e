"""Which output of a model each series of the data measures."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from netc.compiler.checking.reading import read_expression
from netc.compiler.model.expression import Call, names, walk
from netc.compiler.model.network import Network, Quantity, element, family
from netc.formats.data.picks import Wanted
from netc.formats.data.series import Data
from netc.simulation.inputs import spelled
from netc.simulation.simulator import Simulator


def wanted(network: Network, observe: Mapping[str, str] | None) -> list[Wanted]:
    """By default every state and observable, by its elements and as a whole."""
    if not observe:
        outputs = [quantity.name for quantity in (*network.states, *network.observables)]
        observe = {name: name for name in (*outputs, *map(family, outputs))}
    found = []
    for column, text in observe.items():
        strata = {stratum: network.strata[stratum] for stratum in _strata(network, str(text))}
        firsts = {stratum: labels[0] for stratum, labels in strata.items()}
        value = _formula(network, str(text), firsts)
        calls = {part.operator for part in walk(value) if isinstance(part, Call)}
        is_incidence = "incidence" in calls or any(map(network.is_incidence, names(value)))
        found.append(Wanted(column, strata, is_incidence))
    return found


def _strata(network: Network, text: str) -> list[str]:
    """Those of a bare name, or those that stand for an index, as in `rho * I[age]`."""
    if spelled(text) in network.dimensions:
        return list(dict.fromkeys(network.dimensions[spelled(text)]))
    indices = [
        part.strip() for inside in re.findall(r"\[([^][]*)\]", text) for part in inside.split(",")
    ]
    return [index for index in dict.fromkeys(indices) if index in network.strata]


def _formula(network: Network, text: str, labels: Mapping[str, Any]) -> Any:
    name = spelled(text)
    if name in network.dimensions:
        return element(name, (labels[stratum] for stratum in network.dimensions[name]))
    if name in network.quantities:
        return name
    return read_expression(network, text, "observe", observing=True, labels=labels)


def observing(
    simulator: Simulator, data: Data, observe: Mapping[str, str] | None
) -> tuple[Simulator, list[str]]:
    """A simulator that has each series as an output, and the outputs' names."""
    network, outputs, added = simulator.network, [], list[Quantity]()
    for series in data.series.values():
        text = str((observe or {}).get(series.wanted, series.wanted))
        value = _formula(network, text, series.labels)
        if value not in network.quantities:
            added.append(Quantity(f"<{len(added)}>", value))
            value = added[-1].name
        outputs.append(value)
    if added:
        simulator = Simulator(replace(network, observables=(*network.observables, *added)))
    return simulator, outputs
