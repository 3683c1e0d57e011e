"""The names that a fit or a sample varies, and the limits between which it does."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from netc._errors import UsageError
from netc.compiler.checking.values import ranges
from netc.compiler.graph.numeric import Numeric
from netc.runtime.program import Floats
from netc.simulation.inputs import settable


def limits(
    numeric: Numeric,
    point: Floats,
    names: list[str],
    given: Mapping[str, Any] | None,
    floor: Any = -np.inf,
) -> tuple[Floats, Floats]:
    """The caller's limits, or else the model's ranges, or else from `floor` up."""
    known: dict[str, Any] = dict(ranges(numeric, point))
    for name, pair in sorted((given or {}).items(), key=lambda item: "[" in item[0]):
        known |= dict.fromkeys(settable(numeric.network, [name]), pair)
    found = []
    for name, least in zip(names, np.broadcast_to(floor, len(names)), strict=True):
        try:
            low, high = known.get(name, (least, None))
            found.append(
                (-np.inf if low is None else float(low), np.inf if high is None else float(high))
            )
        except (TypeError, ValueError):
            raise UsageError(f"the limits of '{name}' must be a pair of numbers") from None
        if not found[-1][0] < found[-1][1]:
            raise UsageError(f"the limits of '{name}' leave it no room: {low} to {high}")
    lows, highs = np.array(found).T
    return lows, highs


def hypercube(samples: int, dimensions: int, seed: int) -> Floats:
    """A Latin hypercube in the unit cube. SciPy's would add a second of imports to every fit."""
    generator = np.random.default_rng(seed)
    cells = generator.permuted(np.arange(samples)[:, None].repeat(dimensions, axis=1), axis=0)
    places: Floats = cells + generator.random(cells.shape)
    return places / max(samples, 1)
