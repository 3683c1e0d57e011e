"""Climbs a filter's likelihood. Ionides et al. (2015), doi:10.1073/pnas.1410597112."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from netc.inference.likelihoods.density import Unconstrained
from netc.inference.likelihoods.filter import FilterLikelihood, log_mean
from netc.inference.runner import Context, State
from netc.runtime.filtering import Walk

# How far a particle's place wanders in one pass through the data, in the first and in the last.
FIRST_REACH, LAST_REACH = 0.8, 0.04

_CHECKS = 4  # Filters that judge where a climb has ended.


@dataclass
class IteratedFiltering:
    """A step of work. A state has its "place" and gains a "value", its "error" and a "trace"."""

    density: Unconstrained
    iterations: int
    first_reach: float = FIRST_REACH
    fixed: int | None = None  # A value that stays where it starts.

    def __call__(self, state: State, context: Context) -> None:
        state.setdefault("trace", [])
        is_free = np.arange(len(state["place"])) != self.fixed
        if len(state["trace"]) < self.iterations and is_free.any():
            self._iterate(state, is_free, context)
            state["done"] = len(state["trace"]) / (self.iterations + _CHECKS)
            return
        values = np.array([self.density(state["place"], context) for _ in range(_CHECKS)])
        error = values.std(ddof=1) / np.sqrt(_CHECKS) if np.isfinite(values).all() else np.inf
        state.pop("swarm", None)
        state |= {"value": float(log_mean(values)), "error": float(error), "done": 1}

    def _iterate(self, state: State, is_free: NDArray[np.bool_], context: Context) -> None:
        likelihood, transform = self.density.likelihood, self.density.transform
        assert isinstance(likelihood, FilterLikelihood)
        done = len(state["trace"]) / max(self.iterations - 1, 1)
        reach = (
            self.first_reach * (LAST_REACH / self.first_reach) ** done * transform.units * is_free
        )
        # What sets only the start cannot move later, so it moves all at once.
        columns = np.where(is_free, likelihood.walking, -1)
        step = np.where(columns >= 0, reach / np.sqrt(len(likelihood.problem.grid)), reach)
        if (swarm := state.get("swarm")) is None:
            start = np.where(is_free, transform.loosened(state["place"]), state["place"])
            swarm = np.tile(start, (likelihood.particles, 1))
        moved = transform.held(swarm + step * context.random.normal(size=swarm.shape))
        swarm = np.where(is_free, moved, swarm)
        is_fine, value = likelihood.can_start(transform.values(swarm)), -np.inf
        if is_fine.any():
            swarm[~is_fine] = context.random.choice(swarm[is_fine], (~is_fine).sum())
            walk = Walk(swarm, np.column_stack([step, columns, transform.low, transform.high]))
            cloud = likelihood.cloud(transform.values(swarm), context, walk=walk)
            state["swarm"], value = cloud.places, float(cloud.conditional.sum())
            state["place"] = np.where(is_free, cloud.places.mean(axis=0), state["place"])
        state["trace"].append(
            [value if value > -1e100 else -np.inf, *transform.values(state["place"])]
        )
