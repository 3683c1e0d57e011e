"""A shear that straightens a curved ridge, so that a proposal can stride along it.

Each narrow axis is shifted by a cubic in the wide ones. That keeps volumes, and the opposite shift
undoes it. It is a simple case of Parno and Marzouk (2018), doi:10.1137/17M1134640.
"""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from netc.inference.runner import State
from netc.runtime.program import Floats, Integers

_MOST_WIDE = 4
_REACH = 5.0  # In sds. Beyond it a cubic says nothing of the ridge.


def bend(proposal: State, places: Floats) -> Floats | float:
    """How far the ridge lies from a straight one. The names are on the last axis."""
    if "bends" not in proposal:
        return 0.0
    wide = (places - proposal["middle"]) @ proposal["axes"]
    return np.asarray(_terms(wide) @ proposal["bends"])


def fitted(places: Floats) -> State:
    """The entries of a proposal that `bend` reads, or none if the places show no curve."""
    middle, sds = places.mean(axis=0), places.std(axis=0)
    variances, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(places.T)))
    sizes, vectors = np.sqrt(variances[::-1].clip(1e-14)), vectors[:, ::-1]
    axes, back = vectors / sds[:, None] / sizes, (vectors * sds[:, None] * sizes).T
    standard, wide, narrow = (places - middle) @ axes, [0], []
    for axis in range(1, len(sds)):
        if _predicts(_terms(standard[:, wide]), standard[:, axis]):
            narrow.append(axis)
        elif len(wide) < _MOST_WIDE:
            wide.append(axis)
    if not narrow:
        return {}
    weights = np.linalg.lstsq(_terms(standard[:, wide]), standard[:, narrow])[0]
    return {"middle": middle, "axes": axes[:, wide], "bends": weights @ back[narrow]}


def _predicts(terms: Floats, values: Floats) -> bool:
    """Judged on stretches that the fit has not seen, for neighbouring draws are alike."""
    folds, error = np.arange(len(values)) * 16 // len(values) % 4, 0.0
    for fold in range(4):
        weights = np.linalg.lstsq(terms[folds != fold], values[folds != fold])[0]
        error += np.abs(terms[folds == fold] @ weights - values[folds == fold]).sum()
    return bool(error < 0.7 * np.abs(values).sum())


@cache
def _factors(count: int) -> Integers:
    return np.array([*combinations_with_replacement(range(count + 1), 3)])


def _terms(wide: Floats) -> Floats:
    padded = np.concatenate([np.ones_like(wide[..., :1]), wide.clip(-_REACH, _REACH)], axis=-1)
    return np.asarray(padded[..., _factors(wide.shape[-1])].prod(axis=-1))
