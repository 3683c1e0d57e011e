"""How a proposal is learnt. It has a "root" of a covariance, a "stretch", and later a "centre"."""

import numpy as np

from netc.inference.likelihoods.density import Unconstrained
from netc.inference.runner import State
from netc.inference.samplers import bends
from netc.runtime.program import Floats

WINDOW = 50  # Steps between two estimates of the covariance.


def first_root(density: Unconstrained, place: Floats) -> Floats:
    """From the curvature if there is one, and no wider than a modest step."""
    units = density.transform.units
    if density.is_noisy or not (slope := density.posterior_slope(place)):
        return np.asarray(np.diag(units) * 0.1)
    curvatures, axes = np.linalg.eigh(slope.by(units).curvature)
    return np.asarray(units[:, None] * axes / np.sqrt(curvatures.clip(1)))


def reshape(state: State) -> None:
    """To the later two thirds of a chain's warm-up so far."""
    if shape := _shape(np.array(state["places"][len(state["places"]) // 3 :])):
        stretch = float(np.clip(state["stretch"], -1.5, 0.5)) if "centre" in state else 0.0
        state |= shape | {"stretch": stretch}


def restretch(state: State, *, accepts: bool, is_noisy: bool) -> None:
    """After a step of the walk, towards the best share of them taken."""
    aim = 0.15 if is_noisy else 0.27
    state["moves"] += 1
    state["stretch"] += (accepts - aim) / (1 + state["moves"] % WINDOW / 5 + state["moves"] / 25)
    state["stretch"] = max(state["stretch"], -4 if is_noisy else -12)


def pooled(places: Floats) -> State:
    """One proposal from the places of all chains, or nothing if they have hardly moved."""
    if not _shape(places):
        return {}
    curve = bends.fitted(places)
    shape = _shape(places - bends.bend(curve, places))
    return shape and shape | curve | {"is_pooled": True}


def _shape(places: Floats) -> State:
    distinct, size = len(np.unique(places, axis=0)), places.shape[1]
    if distinct < 2 * size + 3:
        return {}
    covariance = np.atleast_2d(np.cov(places.T))
    covariance += np.diag(np.diag(covariance)) * max(size / distinct**3, 1e-13)
    return {"root": np.linalg.cholesky(covariance), "centre": places.mean(axis=0)}
