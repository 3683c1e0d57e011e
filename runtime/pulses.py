"""Keeps the ODE solver from stepping over a smooth but narrow pulse in time.

A solver sees a function only where it samples it. Interval bounds see all of it, so time is cut
into windows over which no function of time covers much of its range.
"""

import numpy as np

from netc.runtime._core import Deterministic

_SHARE_OF_RANGE = 0.3
_MOST_HALVINGS = 36
_MOST_WINDOWS = 20_000
_SIMILAR = 8  # Windows whose widths are within this factor need no restart between them.


def stretches(run: Deterministic, start: float, end: float) -> list[tuple[float, float]]:
    """The end of each stretch of time, and the longest step that is safe in it."""
    edges = np.array([start, end])
    for _ in range(_MOST_HALVINGS):
        lows, highs, values = run.forcing(edges)
        with np.errstate(invalid="ignore"):
            values = np.where(np.isfinite(values), values, np.nan)
            reach = np.fmax.reduce(values) - np.fmin.reduce(values)
            allowed = _SHARE_OF_RANGE * reach + 1e-12 * np.fmax.reduce(np.abs(values))
            is_coarse = (highs - lows > allowed)[1:].any(axis=1)
        if not is_coarse.any() or len(edges) > _MOST_WINDOWS:
            break
        edges = np.union1d(edges, ((edges[:-1] + edges[1:]) / 2)[is_coarse])
    found: list[tuple[float, float]] = []
    least, most = np.inf, 0.0
    for edge, width in zip(edges[1:].tolist(), np.diff(edges).tolist(), strict=True):
        if found and max(most, width) <= _SIMILAR * min(least, width):
            least, most = min(least, width), max(most, width)
            found[-1] = edge, least
        else:
            least = most = width
            found.append((edge, width))
    return found
