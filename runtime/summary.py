"""The mean, standard deviation and quantiles of an ensemble, from one part of it at a time.

Quantiles come from sorted samples that are halved as they are merged, as in Manku, Rajagopalan and
Lindsay (1998), doi:10.1145/276304.276342. Each halving has a known worst effect on a rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netc.runtime.program import Floats

SAMPLE = 2048


@dataclass
class Summary:
    count: int
    mean: Floats  # By output and time.
    squares: Floats  # Of the differences from the mean.
    samples: dict[
        int, Floats
    ]  # Sorted along the last axis, by how many runs each value stands for.
    rank_error: float = 0  # In runs.

    @classmethod
    def of(cls, values: Floats, *, thinned: bool) -> "Summary":
        """`values` is by output, run and time."""
        ordered = np.ascontiguousarray(values.transpose(0, 2, 1))
        ordered.sort()
        count, mean = ordered.shape[-1], ordered.mean(axis=-1)
        squares = np.array(
            [
                ((part - centre[:, None]) ** 2).sum(axis=-1)
                for part, centre in zip(ordered, mean, strict=True)
            ]
        )
        weight = count // SAMPLE if thinned and count % SAMPLE == 0 else 1
        sample = ordered[..., weight // 2 :: weight].copy() if weight > 1 else ordered
        return cls(count, mean, squares.reshape(mean.shape), {weight: sample}, weight // 2)

    def absorb(self, other: "Summary") -> None:
        """Chan, Golub and LeVeque's update of the moments, which does not cancel."""
        count, shift = self.count + other.count, other.mean - self.mean
        self.squares += other.squares + shift**2 * (self.count * other.count / count)
        self.mean += shift * (other.count / count)
        self.count, self.rank_error = count, self.rank_error + other.rank_error
        ((weight, sample),) = other.samples.items()
        while weight in self.samples:
            sample = np.concatenate([self.samples.pop(weight), sample], axis=-1)
            sample.sort()
            if sample.shape[-1] != 2 * SAMPLE:
                break
            # Keeping the lower and the upper of each pair in turn makes the errors cancel.
            sample = sample[..., weight.bit_length() % 2 :: 2].copy()
            self.rank_error += weight
            weight *= 2
        self.samples[weight] = sample

    def statistics(self, shares: Sequence[float]) -> Floats:
        """By output, statistic and time: the mean, the standard deviation, then each quantile."""
        weights = np.concatenate(
            [np.full(s.shape[-1], weight) for weight, s in self.samples.items()]
        )
        quantiles = np.empty((*self.mean.shape, len(shares)))
        for cell in np.ndindex(self.mean.shape):
            values = np.concatenate([sample[cell] for sample in self.samples.values()])
            order = values.argsort(kind="stable")
            ranks = weights[order].cumsum() - (weights[order] + 1) / 2
            quantiles[cell] = np.interp(np.multiply(shares, self.count - 1), ranks, values[order])
        quantiles[np.isnan(self.mean)] = np.nan
        spread = (
            np.sqrt(self.squares / (self.count - 1))
            if self.count > 1
            else np.full_like(self.mean, np.nan)
        )
        return np.concatenate(
            [self.mean[:, None], spread[:, None], quantiles.transpose(0, 2, 1)], axis=1
        )

    @property
    def quantile_error(self) -> float:
        """The most by which a quantile's share of the runs can be off."""
        return (self.rank_error + max(self.samples)) / self.count if self.rank_error else 0.0
