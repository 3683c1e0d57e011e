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
    if not isinstance(given, Mapping | None):
        raise UsageError(f"limits are a dict of names and pairs, not {given!r:.60}")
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


def typical_sizes(guess: Floats, low: Floats, high: Floats) -> Floats:
    span = np.where(np.isfinite(high - low), high - low, 10)
    return np.where(guess != 0, np.abs(guess), span / 10)


def starting_points(
    guess: Floats, low: Floats, high: Floats, count: int, seed: int
) -> list[Floats]:
    """The model's own values, and a Latin hypercube: over the bounds, or a decade each way."""
    near, scale = np.clip(guess, low, high), typical_sizes(guess, low, high)
    low = np.where(np.isfinite(low), low, near - 10 * scale)
    high = np.where(np.isfinite(high), high, near + 9 * scale)
    is_wide = (low >= 0) & (high > 30 * low)
    floor = np.where(low > 0, low, np.minimum(scale, high) / 10)
    shares = hypercube(count - 1, len(near), seed)
    with np.errstate(all="ignore"):
        return [
            near,
            *np.where(is_wide, floor * (high / floor) ** shares, low + (high - low) * shares),
        ]


def hypercube(samples: int, dimensions: int, seed: int) -> Floats:
    """A Latin hypercube in the unit cube. SciPy's would add a second of imports to every fit."""
    generator = np.random.default_rng(seed)
    cells = generator.permuted(np.arange(samples)[:, None].repeat(dimensions, axis=1), axis=0)
    places: Floats = cells + generator.random(cells.shape)
    return places / max(samples, 1)
