"""The Jacobian that guides a stiff solver: the stoichiometry times the slopes of the rates.

Multiplying the two as numbers spares a large network most of the work of deriving it.
"""

from typing import Any

import numpy as np

from netc.compiler.numeric import Numeric
from netc.runtime.program import Floats


class NewtonMatrix:
    def __init__(self, numeric: Numeric) -> None:
        network = numeric.network
        self._size = len(network.states) + len(network.tallies)
        self._slopes = numeric.slopes.entries
        places = zip(*(indices.tolist() for indices in numeric.slopes.places), strict=True)
        terms = [
            (slope, moved, state, amount)
            for slope, (row, state) in enumerate(places)
            for moved, amount in network.tallied_changes[row].items()
        ]
        *indices, self._amounts = np.array(terms, float).reshape(-1, 4).T
        self._sources, self._rows, self._columns = np.array(indices, np.intp)

    def __call__(self, point: Floats, *, sparse: bool) -> Any:
        # It only guides Newton's method, so a slope that is not finite can be left out.
        slopes = np.nan_to_num(self._slopes(point), posinf=0, neginf=0)
        terms, size = slopes[self._sources] * self._amounts, self._size
        if sparse:
            from scipy.sparse import csc_matrix

            return csc_matrix((terms, (self._rows, self._columns)), shape=(size, size))
        places = self._rows * size + self._columns
        return np.bincount(places, terms, size * size).astype(float).reshape(size, size)
