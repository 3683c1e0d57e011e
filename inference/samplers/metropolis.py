"""Steps of Metropolis-Hastings with a proposal that adapts during the warm-up.

With a filter's estimate in place of the likelihood, the chain still has the exact posterior:
Andrieu, Doucet and Holenstein (2010), doi:10.1111/j.1467-9868.2009.00736.x.
"""

from dataclasses import dataclass

import numpy as np

from netc.inference.likelihood import log_mean
from netc.inference.optimisers.iterated_filtering import Climb, Surface
from netc.inference.runner import State, Turn
from netc.runtime.program import Floats

_CANDIDATES = 30
_ITERATIONS = 20  # Of filtering, towards the posterior.
_WINDOW = 50  # Steps between two estimates of the covariance.
_FREEDOM = 5  # Of the t distribution that proposes without regard to the chain's place.
_NOISE = (
    1.1  # The sd of the log likelihood at which time is best spent (doi:10.1093/biomet/asu075).
)
_FEWEST, _MOST = 128, 20_000


@dataclass
class Start:
    """A step of work: from the prior, and then uphill, to a "place" with its "height"."""

    surface: Surface

    def __call__(self, state: State, turn: Turn) -> None:
        surface, scales = self.surface, self.surface.scales

        def height(place: Floats, filters: int) -> float:
            count = 1 if scales.study.is_exact else filters
            return float(
                log_mean(surface.many(np.tile(place, (count, 1)), turn)) + scales.log_prior(place)
            )

        places = np.vstack(
            [scales.places(scales.guess), scales.from_prior(_CANDIDATES, turn.random)]
        )
        heights = surface.many(places, turn) + list(map(scales.log_prior, places))
        climb: State = {"place": places[heights.argmax()], "done": 0}
        step = Climb(surface, _ITERATIONS, 0.5, bonus=scales.log_prior)
        while climb["done"] < 1:
            step(climb, turn)
        rivals = [places[heights.argmax()], climb["place"]]
        heights = np.array([height(place, 4) for place in rivals])
        state |= {"place": rivals[heights.argmax()], "height": float(heights.max()), "done": 1}


@dataclass
class Tuning:
    """A step of work: the "particles" that give a "place" the right "noise"."""

    surface: Surface

    def __call__(self, state: State, turn: Turn) -> None:
        count = state.setdefault("particles", 200)
        values = Surface(self.surface.scales, count).many(np.tile(state["place"], (24, 1)), turn)
        noise = float(values.std(ddof=1)) if np.isfinite(values).all() else 3 * _NOISE
        # The chain also visits places where the filter does worse.
        wanted = int(np.clip(1.5 * count * min((noise / _NOISE) ** 2, 6), _FEWEST, _MOST))
        state["trials"] = state.get("trials", 0) + 1
        state["particles"], state["noise"] = -(-wanted // 32) * 32, noise * np.sqrt(count / wanted)
        state["done"] = 1 if wanted <= 2 * count or state["trials"] == 4 else state["trials"] / 4


@dataclass
class Chain:
    """A step of work. A state has its "place", and gains its "places" and their log "values"."""

    surface: Surface
    warmup: int
    draws: int

    def __call__(self, state: State, turn: Turn) -> None:
        scales, random = self.surface.scales, turn.random
        if "places" not in state:
            state |= {"places": [], "values": [], "accepted": 0, "stretch": 0.0, "moves": 0}
            state |= {
                "root": np.diag(scales.units) * 0.1,
                "prior": scales.log_prior(state["place"]),
            }
        count, size = len(state["places"]), len(state["place"])
        # A lucky estimate would hold the chain still, and teach the proposal nothing.
        if not count or (count < self.warmup and count % 10 == 0 and not scales.study.is_exact):
            state["value"] = self.surface(state["place"], turn)
        if count % _WINDOW == 0 and 0 < count <= self.warmup:
            self._adapt(state)

        shift, correction = state["root"] @ random.normal(size=size), 0.0
        is_leap = "centre" in state and 2 * count > self.warmup and random.random() < 0.5
        if is_leap:
            place = state["centre"] + 1.1 * shift * np.sqrt(_FREEDOM / random.chisquare(_FREEDOM))
            correction = _log_t(state, state["place"]) - _log_t(state, place)
        else:
            place = state["place"] + np.exp(state["stretch"]) * 2.38 / np.sqrt(size) * shift
        prior = scales.log_prior(place)
        value = self.surface(place, turn) if prior > -np.inf else -np.inf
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
            aim = 0.27 if scales.study.is_exact else 0.15
            state["moves"] += 1
            state["stretch"] += (accepts - aim) / (
                1 + state["moves"] % _WINDOW / 5 + state["moves"] / 25
            )
            state["stretch"] = max(state["stretch"], -12 if scales.study.is_exact else -4)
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
