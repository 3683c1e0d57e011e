"""Draws from a smooth density whose tops are known, by sequential Monte Carlo.

Del Moral, Doucet and Jasra (2006), doi:10.1111/j.1467-9868.2006.00553.x, with the moves of
ter Braak (2006), doi:10.1007/s11222-006-8769-1.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from netc.runtime.program import Floats

_SIZE = 800
_FREEDOM = 6  # Of the Student laws that the first draws come from.
_LEAST_SHARE = 0.5  # Of the population, that its effective size must keep in a stage.
_MOST_STAGES = 40
_SWEEPS = 4  # After each stage.
_LAST_SWEEPS = 16
_MOST_DOUBLINGS = 8


def effective_size(logs: Floats) -> float:
    return float(1 / (softmax(logs) ** 2).sum()) if np.isfinite(logs).any() else 0.0


def resampled(logs: Floats, count: int, generator: np.random.Generator) -> NDArray[np.intp]:
    marks = (generator.random() + np.arange(count)) / count
    sums = softmax(logs).cumsum()
    return np.asarray(np.searchsorted(sums, marks * sums[-1]))


def population(
    density: Callable[[Floats], Floats],
    tops: Sequence[tuple[Floats, Floats]],
    generator: np.random.Generator,
    *,
    is_curved: bool,
) -> Floats | None:
    """A top is a place and a root of its covariance. None if the draws do not settle.

    Weights cannot show the far parts of a curved ridge, so there the draws always move.
    """
    size = len(tops[0][0])

    def heights(places: Floats) -> Floats:
        """Of the law that the draws start from, and of the density."""
        parts = [
            -np.linalg.slogdet(root)[1] - (_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM)
            for centre, root in tops
            for squares in [(np.linalg.solve(root, (places - centre).T) ** 2).sum(axis=0)]
        ]
        return np.array([logsumexp(parts, axis=0), density(places)])

    def move(power: float) -> None:
        for own, others in np.array([halves := np.arange(_SIZE).reshape(2, -1), halves[::-1]]):
            first, second = places[generator.choice(others, (2, len(own)))]
            lengths = 2.4 / np.sqrt(2 * size) * 10 ** generator.uniform(-1.2, 0.2, (len(own), 1))
            new = heights(tried := places[own] + lengths * (first - second))
            gains = (1 - power) * (new[0] - held[0, own]) + power * (new[1] - held[1, own])
            is_taken = gains > -generator.exponential(size=len(own))
            places[own[is_taken]], held[:, own[is_taken]] = tried[is_taken], new[:, is_taken]

    def settles() -> bool:
        """Draws creep along a thin ridge, so they move until their tails stop doing so."""
        for doubling in range(_MOST_DOUBLINGS):
            low, high = np.quantile(places, [0.02, 0.98], axis=0)
            for _ in range(_LAST_SWEEPS * 2**doubling):
                move(1)
            if max((places < low).mean(axis=0).max(), (places > high).mean(axis=0).max()) < 0.04:
                return True
        return False

    shifts = generator.normal(size=(_SIZE, size))
    shifts /= np.sqrt(generator.chisquare(_FREEDOM, (_SIZE, 1)) / _FREEDOM)
    places: Floats = np.empty_like(shifts)
    for number, (centre, root) in enumerate(tops):
        places[number :: len(tops)] = centre + shifts[number :: len(tops)] @ root.T
    held, power = heights(places), 0.0
    for stage in range(_MOST_STAGES):
        logs, step = held[1] - held[0], 1 - power
        if (possible := np.isfinite(logs).sum()) <= 2 * size:
            return None
        while effective_size(step * logs) < _LEAST_SHARE * possible:
            step *= 0.7
        chosen = generator.permutation(resampled(step * logs, _SIZE, generator))
        places, held, is_last = places[chosen], held[:, chosen], step == 1 - power
        power += step
        is_plain = not stage and not is_curved and possible > _LEAST_SHARE * _SIZE
        if is_last:
            return np.asarray(places) if is_plain or settles() else None
        for _ in range(_SWEEPS):
            move(power)
    return None
