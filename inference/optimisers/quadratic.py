"""The top of a likelihood and its curvature there, from a quadratic through values around it."""

from dataclasses import dataclass

import numpy as np

from netc.inference.optimisers.iterated_filtering import Surface
from netc.inference.runner import State, Turn
from netc.runtime.program import Floats

WIDEST = 5.0  # A standard error, in a scale's units, beyond which the data says nothing.

_ROUNDS = 5
_DEEPEST = 12.0  # Points further below the best than this are off the quadratic.


@dataclass
class Curvature:
    """A step of work. A state has its "place", and gains the "covariance" of that.

    Each round draws points as widely as the last round's quadratic suggests.
    """

    surface: Surface

    def __call__(self, state: State, turn: Turn) -> None:
        scales, size = self.surface.scales, len(state["place"])
        is_exact = scales.study.is_exact
        root: Floats = state.get("root", np.diag(scales.units) * (0.01 if is_exact else 0.05))
        terms = (size + 1) * (size + 2) // 2
        shifts = turn.random.normal(size=(max(20, (2 if is_exact else 3) * terms), size))
        shifts = np.vstack([shifts, -shifts])  # In pairs, so that a skew does not bend the fit.
        # Without noise, points that lie close give the curvature at the top itself.
        spread = 0.05 if is_exact and state.get("rounds") else 1.0
        values = self.surface.many(state["place"] + spread * shifts @ root.T, turn)
        is_near = values >= values.max() - _DEEPEST - size
        is_near = np.tile(is_near.reshape(2, -1).all(axis=0), 2) & np.isfinite(values)
        state["rounds"] = state.get("rounds", 0) + 1
        if is_near.sum() < 2 * terms:
            state["root"] = root / 3
        else:
            slope, bend = _quadratic(spread * shifts[is_near], values[is_near])
            bends, axes = np.linalg.eigh(-bend)
            widths = 1 / np.sqrt(np.clip(bends, 1e-12 if is_exact else 1 / 9, None))
            newton = widths * (slope @ axes)
            if not is_exact:
                state["place"] = scales.held(
                    state["place"]
                    + root @ axes @ (widths * np.clip(newton, -1, 1) * (bends > 0.25))
                )
            left, sizes, _ = np.linalg.svd(root @ axes * widths / scales.units[:, None])
            state["root"] = scales.units[:, None] * left * np.minimum(sizes, 2 * WIDEST)
            state["covariance"] = state["root"] @ state["root"].T
            state["fits"] = state.get("fits", 0) + 1
        state["done"] = max(state.get("fits", 0) / _ROUNDS, state["rounds"] / (3 * _ROUNDS))


def _quadratic(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The gradient and the Hessian at 0, by least squares."""
    size = points.shape[1]
    rows, columns = np.triu_indices(size)
    design = np.column_stack([np.ones(len(points)), points, points[:, rows] * points[:, columns]])
    weights = np.linalg.lstsq(design, values - values.max(), rcond=None)[0]
    half = np.zeros((size, size))
    half[rows, columns] = weights[1 + size :]
    return weights[1 : 1 + size], half + half.T
