"""A step of Metropolis-Hastings, with the proposal that a chain's state holds.

With a filter's estimate in place of the likelihood, the chain still has the exact posterior:
Andrieu, Doucet and Holenstein (2010), doi:10.1111/j.1467-9868.2009.00736.x.
"""

from typing import NamedTuple

import numpy as np

from netc.inference.likelihoods.density import Unconstrained
from netc.inference.runner import Context, State
from netc.inference.samplers.bends import bend
from netc.runtime.program import Floats

_FREEDOM = 5  # Of the t distribution that proposes without regard to the chain's place.


class Move(NamedTuple):
    accepts: bool
    is_leap: bool  # Or else a step of the walk.


def move(density: Unconstrained, state: State, context: Context, *, may_leap: bool) -> Move:
    random, size = context.random, len(state["place"])
    here = state["place"] - bend(state, state["place"])
    shift, correction = state["root"] @ random.normal(size=size), 0.0
    is_leap = may_leap and random.random() < 0.5
    if is_leap:
        there = state["centre"] + 1.1 * shift * np.sqrt(_FREEDOM / random.chisquare(_FREEDOM))
        correction = _log_t(state, here) - _log_t(state, there)
    else:
        there = here + np.exp(state["stretch"]) * 2.38 / np.sqrt(size) * shift
    place = there + bend(state, there)
    prior = density.log_prior(place)
    value = density(place, context) if prior > -np.inf else -np.inf
    gain = (
        value + prior + correction - (state["value"] + state["prior"])
        if value > -np.inf
        else -np.inf
    )
    if accepts := bool(np.log(random.random()) < gain):
        state |= {"place": place, "value": value, "prior": prior}
    return Move(accepts, is_leap)


def _log_t(state: State, place: Floats) -> float:
    standard = np.linalg.solve(1.1 * state["root"], place - state["centre"])
    return float(-(_FREEDOM + len(place)) / 2 * np.log1p(standard @ standard / _FREEDOM))
