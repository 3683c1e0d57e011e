"""Steps of Metropolis-Hastings with a proposal that adapts during the warm-up.

With a filter's estimate in place of the likelihood, the chain still has the exact posterior:
Andrieu, Doucet and Holenstein (2010), doi:10.1111/j.1467-9868.2009.00736.x.
"""

from dataclasses import dataclass

import numpy as np

from netc.inference.likelihoods.density import Unconstrained
from netc.inference.runner import Context, State
from netc.runtime.program import Floats

_WINDOW = 50  # Steps between two estimates of the covariance.
_FREEDOM = 5  # Of the t distribution that proposes without regard to the chain's place.


@dataclass
class Chain:
    """A step of work. A state has its "place", and gains its "places" and their log "values"."""

    density: Unconstrained
    warmup: int
    draws: int

    def __call__(self, state: State, context: Context) -> None:
        density, random = self.density, context.random
        if "places" not in state:
            state |= {"places": [], "values": [], "accepted": 0, "stretch": 0.0, "moves": 0}
            state |= {
                "root": np.diag(density.transform.units) * 0.1,
                "prior": density.log_prior(state["place"]),
            }
        count, size = len(state["places"]), len(state["place"])
        # A lucky estimate would hold the chain still, and teach the proposal nothing.
        if not count or (count < self.warmup and count % 10 == 0 and density.is_noisy):
            state["value"] = density(state["place"], context)
        if count % _WINDOW == 0 and 0 < count <= self.warmup:
            self._adapt(state)

        shift, correction = state["root"] @ random.normal(size=size), 0.0
        is_leap = "centre" in state and 2 * count > self.warmup and random.random() < 0.5
        if is_leap:
            place = state["centre"] + 1.1 * shift * np.sqrt(_FREEDOM / random.chisquare(_FREEDOM))
            correction = _log_t(state, state["place"]) - _log_t(state, place)
        else:
            place = state["place"] + np.exp(state["stretch"]) * 2.38 / np.sqrt(size) * shift
        prior = density.log_prior(place)
        value = density(place, context) if prior > -np.inf else -np.inf
        gain = (
            value + prior + correction - (state["value"] + state["prior"])
            if value > -np.inf
            else -np.inf
        )
        if accepts := np.log(random.random()) < gain:
            state |= {"place": place, "value": value, "prior": prior}
        if count >= self.warmup:
            state["accepted"] += int(accepts)
        elif not is_leap:
            aim = 0.15 if density.is_noisy else 0.27
            state["moves"] += 1
            state["stretch"] += (accepts - aim) / (
                1 + state["moves"] % _WINDOW / 5 + state["moves"] / 25
            )
            state["stretch"] = max(state["stretch"], -4 if density.is_noisy else -12)
        state["places"].append(state["place"].tolist())
        state["values"].append(state["value"])
        state["done"] = (count + 1) / (self.warmup + self.draws)

    def _adapt(self, state: State) -> None:
        """To the later two thirds of the warm-up so far."""
        places = np.array(state["places"][len(state["places"]) // 3 :])
        distinct, size = len(np.unique(places, axis=0)), places.shape[1]
        if distinct < 2 * size + 3:
            return
        covariance = np.atleast_2d(np.cov(places.T))
        covariance += np.diag(np.diag(covariance)) * size / distinct**3
        if "centre" not in state:
            state["stretch"] = 0.0
        state |= {"root": np.linalg.cholesky(covariance), "centre": places.mean(axis=0)}
        state["stretch"] = float(np.clip(state["stretch"], -1.5, 0.5))


def _log_t(state: State, place: Floats) -> float:
    standard = np.linalg.solve(1.1 * state["root"], place - state["centre"])
    return float(-(_FREEDOM + len(place)) / 2 * np.log1p(standard @ standard / _FREEDOM))
