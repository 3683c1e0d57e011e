"""A step of Metropolis-Hastings, with the proposal that a chain's state holds.

With a filter's estimate in place of the likelihood, the chain still has the exact posterior:
Andrieu, Doucet and Holenstein (2010), doi:10.1111/j.1467-9868.2009.00736.x.
"""

from typing import NamedTuple

import numpy as np

from netc.inference.likelihoods.density import Unconstrained
from netc.inference.runner import Context, State
from netc.inference.samplers.bends import bend
from netc.inference.samplers.modes import FREEDOM, Modes
from netc.runtime.program import Floats


class Move(NamedTuple):
    accepts: bool
    is_leap: bool  # Or else a step of the walk whose stride adapts.


def move(density: Unconstrained, state: State, context: Context, *, may_leap: bool) -> Move:
    random, size = context.random, len(state["place"])
    here = state["place"] - bend(state, state["place"])
    shift, correction = state["root"] @ random.normal(size=size), 0.0
    is_leap = may_leap and random.random() < 0.5
    if is_leap:
        there = state["centre"] + 1.1 * shift * np.sqrt(FREEDOM / random.chisquare(FREEDOM))
        correction = _log_t(state, here) - _log_t(state, there)
    else:
        there = here + np.exp(state["stretch"]) * 2.38 / np.sqrt(size) * shift
    return Move(_tries(density, state, context, there + bend(state, there), correction), is_leap)


def move_among(modes: Modes, density: Unconstrained, state: State, context: Context) -> Move:
    """A leap to one of the modes, or a step of its shape. Neither rests on what a chain learns."""
    random, here = context.random, state["place"]
    index = random.choice(len(modes.shares), p=modes.weights)
    shift = modes.roots[index] @ random.normal(size=len(here))
    if random.random() < 0.25:
        there, correction = here + 2.38 / np.sqrt(len(here)) * shift, 0.0
    else:
        there = modes.centres[index] + shift * np.sqrt(FREEDOM / random.chisquare(FREEDOM))
        before, after = np.logaddexp.reduce(modes.logs(np.array([here, there])))
        correction = before - after
    return Move(_tries(density, state, context, there, correction), is_leap=True)


def _tries(
    density: Unconstrained, state: State, context: Context, place: Floats, correction: float
) -> bool:
    prior = density.log_prior(place)
    value = density(place, context) if prior > -np.inf else -np.inf
    gain = (
        value + prior + correction - (state["value"] + state["prior"])
        if value > -np.inf
        else -np.inf
    )
    if accepts := bool(np.log(context.random.random()) < gain):
        state |= {"place": place, "value": value, "prior": prior}
    return accepts


def _log_t(state: State, place: Floats) -> float:
    standard = np.linalg.solve(1.1 * state["root"], place - state["centre"])
    return float(-(FREEDOM + len(place)) / 2 * np.log1p(standard @ standard / FREEDOM))
