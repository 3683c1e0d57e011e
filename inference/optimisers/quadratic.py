"""The top of a noisy density and its curvature there, from a quadratic through values near it."""

from dataclasses import dataclass

import numpy as np

from netc.inference.likelihoods.density import Unconstrained
from netc.inference.runner import Context, State
from netc.runtime.program import Floats

WIDEST = 5.0  # A standard error, in a scale's units, beyond which the data says nothing.

_ROUNDS = 5
_DEEPEST = 12.0  # Points further below the best than this are off the quadratic.


@dataclass
class Quadratic:
    """A step of work. A state has its "place", and gains the "covariance" of that.

    Each round draws points as widely as the last round's quadratic suggests.
    """

    density: Unconstrained

    def __call__(self, state: State, context: Context) -> None:
        transform, size = self.density.transform, len(state["place"])
        root: Floats = state.get("root", np.diag(transform.units) * 0.05)
        terms = (size + 1) * (size + 2) // 2
        shifts = context.random.normal(size=(max(20, 3 * terms), size))
        shifts = np.vstack([shifts, -shifts])  # In pairs, so that a skew does not bend the fit.
        values = self.density.many(state["place"] + shifts @ root.T, context)
        is_near = values >= values.max() - _DEEPEST - size
        is_near = np.tile(is_near.reshape(2, -1).all(axis=0), 2) & np.isfinite(values)
        state["rounds"] = state.get("rounds", 0) + 1
        if is_near.sum() < 2 * terms:
            state["root"] = root / 3
        else:
            slope, bend = _quadratic(shifts[is_near], values[is_near])
            bends, axes = np.linalg.eigh(-bend)
            widths = 1 / np.sqrt(np.clip(bends, 1 / 9, None))
            newton = widths * (slope @ axes)
            step = root @ axes @ (widths * np.clip(newton, -1, 1) * (bends > 0.25))
            state["place"] = transform.held(state["place"] + step)
            left, sizes, _ = np.linalg.svd(root @ axes * widths / transform.units[:, None])
            state["root"] = transform.units[:, None] * left * np.minimum(sizes, 2 * WIDEST)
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
