"""Stored pickles name classes by their modules. This keeps the names of modules that have moved."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

# For each former module, the present place of each class. None is for parts of a `Numeric`.
_PLACES: dict[str, dict[str, str | None]] = {
    "netc._fit": {"Fit": "netc.inference.results"},
    "netc.inference.estimates": {"Fit": "netc.inference.results"},
    "netc.inference.posterior": {"Posterior": "netc.inference.results"},
    "netc.inference.timeline": {"Timeline": "netc.inference.observations.timeline"},
    "netc.inference.by_loss": {"Question": "netc.inference.stored"},
    "netc.inference.climbing": {"Surface": "netc.inference.stored"},
    "netc.inference.scales": {"Scales": "netc.inference.stored"},
    "netc.inference.study": {"Study": "netc.inference.stored"},
    "netc._resume": {"Ends": "netc.simulation.resume"},
    "netc.compiler.expression": {"Call": "netc.compiler.model.expression"},
    "netc.compiler.network": dict.fromkeys(
        ("Disease", "Doubt", "Event", "Network", "Noise", "Quantity", "Scenario", "Transition"),
        "netc.compiler.model.network",
    ),
    "netc.compiler.symbolic": {
        "Factor": "netc.compiler.derivation.symbolic",
        "Symbolic": "netc.compiler.derivation.symbolic",
        "Translator": "netc.compiler.derivation.to_sympy",
    },
    "netc.compiler.numeric": {"Numeric": "netc.compiler.graph.numeric", "Matrix": None},
    "netc.compiler.lowering": {"Lowering": None},
    "netc.compiler.tapes": {"Function": None},
}


class Discarded:
    """Takes the state of a graph or a tape. A `Numeric` builds those anew from its network."""

    def __setstate__(self, state: object) -> None:
        pass


def _find(former: str, name: str) -> object:
    if name not in _PLACES[former]:
        raise AttributeError(f"module '{former}' has no attribute '{name}'")
    place = _PLACES[former][name]
    return Discarded if place is None else getattr(import_module(place), name)


for _former in _PLACES:
    sys.modules[_former] = ModuleType(_former)
    vars(sys.modules[_former])["__getattr__"] = partial(_find, _former)
