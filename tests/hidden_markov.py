"""Small hidden Markov models, and their exact likelihoods by the forward algorithm."""

from collections import defaultdict
from itertools import product

import numpy as np
import pandas as pd
from scipy import linalg, stats

from support import model

DT = 0.25
CULL = "at 2.5: S = S - binomial(S, 0.4)"
CLOSE = "when I >= 4: S = 0"


def outbreak(measurements, **sections):
    return model(
        "S = 8, I = 2",
        "infection: S -> I | beta * S * I; recovery: I -> | gamma * I",
        parameters="beta = 0.12, gamma = 0.4",
        measurements=measurements,
        **sections,
    )


class Outbreak:
    """The same as a chain. A state is S, I and the infections so far."""

    states = tuple((s, i, c) for s in range(9) for c in range(9 - s) for i in range(c + 3))
    S, I, infection = np.array(states).T  # noqa: E741
    recovery = 2 + infection - I

    def __init__(self, method, events=""):
        self.events, self.index = events, {state: n for n, state in enumerate(self.states)}
        if method == "euler_multinomial":
            self.step = self._matrix(self._draws)
        else:
            rates = self._matrix(self._jumps)
            self.step = linalg.expm(DT * (rates - np.diag(rates.sum(axis=1))))
        self.cull = self._matrix(
            lambda s, i, c: (((left, i, c), stats.binom.pmf(left, s, 0.6)) for left in range(s + 1))
        )

    def _matrix(self, moves):
        found = np.zeros((len(self.states),) * 2)
        for source, state in enumerate(self.states):
            for (s, i, c), weight in moves(*state):
                if weight:
                    left = 0 if CLOSE in self.events and i >= 4 else s
                    found[source, self.index[left, i, c]] += weight
        return found

    def _jumps(self, s, i, c):
        return [((s - 1, i + 1, c + 1), 0.12 * s * i), ((s, i - 1, c), 0.4 * i)]

    def _draws(self, s, i, c):
        new, gone = (
            stats.binom.pmf(range(n + 1), n, -np.expm1(-rate * DT))
            for n, rate in ((s, 0.12 * i), (i, 0.4))
        )
        for a, b in product(range(s + 1), range(i + 1)):
            yield (s - a, i + a - b, c + a), new[a] * gone[b]

    def forward(self, *series):
        """By whole time: the log likelihood so far, and the mean of I given the data so far.

        A series is a quantity's name and, by time, the data's chance as a function of it. An
        incidence counts from one of its times to the next.
        """
        start = np.eye(len(self.states))[self.index[8, 2, 0]]
        chances, found = {(0,) * len(series): start}, []  # By where each series' count began.
        for time in np.arange(DT, max(max(data) for _, data in series) + DT, DT):
            step = self.step @ self.cull if time == 2.5 and CULL in self.events else self.step
            chances = {marks: row @ step for marks, row in chances.items()}
            for n, (name, data) in enumerate(series):
                if time in data:
                    chances = self._weighed(chances, n, name, data[time])
            if time % 1 == 0:
                whole = sum(chances.values())
                found.append((np.log(whole.sum()), whole @ self.I / whole.sum()))
        return np.transpose(found)

    def _weighed(self, chances, n, name, chance):
        values, found = getattr(self, name), defaultdict(float)
        next_marks = values * (name not in "SI")
        for marks, row in chances.items():
            weighed = row * chance(np.maximum(values - marks[n], 0))
            for mark in np.unique(next_marks[weighed > 0]):
                found[*marks[:n], mark, *marks[n + 1 :]] += weighed * (next_marks == mark)
        return found


def queue(**sections):
    """Arrivals and departures. One rate is derived, so a moving value must reach it."""
    return model(
        "X = 5",
        "arrival: -> X | inflow; X -> | mu * X",
        parameters="level = 3 in [1, 20], mu = 1.5 in [0.05, 3], inflow = level * mu",
        measurements="y ~ poisson(3 * X + 1)",
        **sections,
    )


SIZES = np.arange(45)


def queue_step(level, mu):
    """Over one unit of time, from the master equation."""
    rates = np.diag(np.full(len(SIZES) - 1, level * mu), 1) + np.diag(mu * SIZES[1:], -1)
    return linalg.expm(rates - np.diag(rates.sum(axis=1)))


def queue_data(length, level=6, mu=0.4, seed=1):
    random, size, values = np.random.default_rng(seed), 5, []
    for _ in range(length):
        size = random.binomial(size, np.exp(-mu)) + random.poisson(-level * np.expm1(-mu))
        values.append(random.poisson(3 * size + 1))
    return pd.DataFrame({"time": np.arange(1, length + 1), "y": values})


def queue_filter(data, start=5):
    """A function from the two values to the log likelihood and the law of the last state."""
    weights = stats.poisson.pmf(data["y"].to_numpy()[:, None], 3 * SIZES + 1)

    def forward(level, mu):
        step, chances = queue_step(level, mu), 1.0 * (start == SIZES)
        for row in weights:
            chances = chances @ step * row
        return np.log(chances.sum()), chances / chances.sum()

    return forward
