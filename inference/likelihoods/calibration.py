"""How far the ODE's log likelihood must fall for an interval to have its level.

A loss can misstate the noise, as least squares does for counts. The estimate's true variance is
then the sandwich of White (1982), doi:10.2307/1912526, and the cut-off is scaled to it. The noise
comes from a curve of variance against mean, which is far steadier than each residual alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc, ndtri, stdtrit

from netc.inference.likelihoods.ode import Linear, OdeLikelihood
from netc.runtime.program import Floats

_BY_CHANCE = 1e-3  # How seldom Poisson counts are taken to scatter more than they should.
_EVIDENCE = 1.0  # The gain in log likelihood that a curve needs over a constant variance.


class Calibration(NamedTuple):
    """By quantity."""

    ratios: Floats  # Of the estimate's variance to what the likelihood says.
    freedom: Floats  # The degrees of freedom of that ratio.
    counts: Floats  # The observations from which the likelihood estimates its own noise.
    is_overdispersed: bool = False

    def drops(self, level: float) -> Floats:
        """For a straight line, this gives Student's interval."""
        squares = self.ratios * stdtrit(self.freedom.clip(1, 1e9), 0.5 + level / 2) ** 2
        counts = self.counts.clip(max=1e12)
        return np.where(self.freedom > 0, counts / 2 * np.log1p(squares / counts), np.inf)


def plain_drop(level: float) -> float:
    return float(ndtri(0.5 + level / 2) ** 2 / 2)


class _Noise(NamedTuple):
    """The variance of each standardised residual: `curves` times estimates with a `covariance`."""

    variances: Floats
    curves: Floats
    covariance: Floats
    is_learnt: bool = True  # By the likelihood too, from the same data.


class Sandwich:
    """The estimates as linear in the standardised data, and the noise of that data."""

    def __init__(self, likelihood: OdeLikelihood, values: Floats) -> None:
        parts = [part for part in likelihood.linear(values) if part.observations.rows.size]
        roots = [part.observations.roots(part.arguments)[: len(part.slopes)] for part in parts]
        factors = [part.whitened(root) for part, root in zip(parts, roots, strict=True)]
        design, loss = np.hstack(factors).T, likelihood.loss
        lengths = np.linalg.norm(design, axis=0) + 1e-300
        left, singular, right = np.linalg.svd(design / lengths, full_matrices=False)
        is_kept = singular > 1e-6
        self._basis, self._root = left[:, is_kept], (singular[:, None] * right * lengths)[is_kept]
        self._influences = self._basis / singular[is_kept] @ right[is_kept]
        self._cuts = np.cumsum([factor.shape[1] for factor in factors])[:-1]
        self._is_pooled = bool(loss and loss.law == "normal" and loss.is_pooled)
        self._has_room = not (loss and loss.nuisances and likelihood.count <= is_kept.sum())
        self.is_overdispersed = False
        self._noises = [
            self._noise(part, root[0, 0], basis, is_loss=bool(loss))
            for part, root, basis in zip(
                parts, roots, np.split(self._basis, self._cuts), strict=True
            )
        ]

    def _noise(self, part: Linear, precisions: Floats, basis: Floats, *, is_loss: bool) -> _Noise:
        one, count, means = part.observations, len(basis), part.arguments[0]
        squares = one.weight * (precisions * (one.low - means)) ** 2
        if one.law.name == "poisson" and _scatters(part, basis):
            self.is_overdispersed = True
            return _fitted(squares, means, basis, most=1)._replace(is_learnt=False)
        if one.law.name == "poisson" or not is_loss:
            return _Noise(np.full(count, one.weight), np.zeros((count, 0)), np.zeros((0, 0)), False)
        is_plain = one.law.name == "normal" and not one.is_interval.any()
        # An exact fit has no noise to learn from, and a short series too little.
        if is_plain and (_room(basis) > 3 if self._is_pooled else squares.mean() > 0.5):
            return _fitted(squares, means, basis, most=2)
        if self._is_pooled:
            whole = _constant(len(self._basis), self._basis)
            return _Noise(whole.variances[:count], whole.curves[:count], whole.covariance)
        return _constant(one.weight * count, basis)

    def of_values(self) -> Calibration:
        return self._along(self._influences)

    def _along(self, influences: Floats) -> Calibration:
        """For quantities on which each observation has such an influence."""
        shares = (influences**2 + 1e-300) / (influences**2 + 1e-300).sum(axis=0)
        ratios, doubts, inverse_counts = np.zeros((3, shares.shape[1]))
        for noise, share in zip(self._noises, np.split(shares, self._cuts), strict=True):
            ratios += noise.variances @ share
            pulls = noise.curves.T @ share
            doubts += np.einsum("kp,kl,lp->p", pulls, noise.covariance, pulls)
            inverse_counts += noise.is_learnt * share.sum(axis=0) ** 2 / len(share)
        with np.errstate(divide="ignore", invalid="ignore"):
            counts = np.where(self._is_pooled, len(shares), 1 / inverse_counts)
            # After Satterthwaite (1946), doi:10.2307/3002019.
            freedom = np.where(self._has_room, np.nan_to_num(2 * ratios**2 / doubts, nan=1), 0)
        return Calibration(ratios, freedom, counts, self.is_overdispersed)

    def axes(self) -> tuple[Floats, Calibration] | None:
        """Rows that turn the values into independent estimates, and those estimates' calibration.

        None if the data does not fix every value.
        """
        if len(self._root) < self._root.shape[1]:
            return None
        variances = np.concatenate([noise.variances for noise in self._noises])
        turn = np.linalg.eigh(self._basis.T * variances @ self._basis)[1]
        return turn.T @ self._root, self._along(self._basis @ turn)


def _room(basis: Floats) -> float:
    """The residuals' degrees of freedom."""
    return max(float(len(basis) - (basis**2).sum()), 1e-6)


def _scatters(part: Linear, basis: Floats) -> bool:
    """Pearson's test. A mean below 1 counts as 1, since one stray case there would decide it."""
    one, means = part.observations, part.arguments[0]
    squares = (one.low - means)[~one.is_interval] ** 2 / np.maximum(means[~one.is_interval], 1)
    freedom = (means[~one.is_interval].clip(max=1)).sum() - (basis**2).sum()
    return bool(chdtrc(max(freedom, 1) + 2, squares.sum()) < _BY_CHANCE)


def _constant(total: float, basis: Floats) -> _Noise:
    variance, ones = total / _room(basis), np.ones((len(basis), 1))
    return _Noise(variance * ones[:, 0], ones, np.array([[2 * variance**2 / _room(basis)]]))


def _fitted(squares: Floats, means: Floats, basis: Floats, most: int) -> _Noise:
    """As a polynomial of the mean with no negative term, allowing for what the fit took away."""
    squares = np.where(np.isfinite(squares), squares, np.nanmean(squares[np.isfinite(squares)]))
    constant, room = _constant(squares.sum(), basis), _room(basis)
    if room < 6 or not np.abs(means).any() or not squares.any():
        return constant
    curves = np.abs(means / np.abs(means).max())[:, None] ** np.arange(most + 1)
    leverages = (basis**2).sum(axis=1)
    from_others = leverages - ((basis @ (basis.T @ basis)) * basis).sum(axis=1)
    design = np.transpose(
        [
            (1 - 2 * leverages) * curve
            + ((basis @ (basis.T * curve @ basis)) * basis).sum(axis=1)
            + from_others * curve.mean()
            for curve in curves.T
        ]
    ).clip(0)
    # Residuals far below the rest are the fit's own error, and must not rule the curve.
    least = 1e-3 * squares.mean()
    expected = flat = design[:, 0] * constant.variances + least
    for _ in range(12):
        terms = nnls(design / expected[:, None], squares / expected)[0]
        expected = np.sqrt(expected * (design @ terms + least))
    gain = np.sum(np.log(flat / expected) + squares / flat - squares / expected) / 2
    if gain < _EVIDENCE or not terms.any():
        return constant
    scaled = design[:, terms > 0] / expected[:, None]
    covariance = 2 * len(basis) / room * np.linalg.pinv(scaled.T @ scaled)
    return _Noise(curves @ terms, curves[:, terms > 0], covariance)


def dispersions(likelihood: OdeLikelihood, values: Floats) -> dict[str, float]:
    """Adjusted after Cox and Reid (1987), doi:10.1111/j.2517-6161.1987.tb01422.x."""
    loss, parts, found = likelihood.loss, likelihood.linear(values), {}
    if not loss or loss.law != "negative_binomial":
        return {}
    sizes = likelihood.problem.free.sizes[:, None]

    def information(part: Linear, size: Floats | float) -> Floats:
        means = part.arguments[0]
        root = (
            sizes * part.slopes[0] * np.sqrt(part.observations.weight / (means + means**2 / size))
        )
        return np.asarray(root @ root.T)

    own = [information(part, part.arguments[1]) for part in parts]
    for index, name in enumerate(likelihood.problem.clock.data.series):
        part, others = parts[index], np.sum(own, axis=0) - own[index]

        def penalty(size: float, part: Linear = part, others: Floats = others) -> float:
            bends = np.linalg.eigvalsh(others + information(part, size)).clip(0)
            logs = np.log(bends + 1e-14 * bends.max() + 1e-300)
            return float(logs.sum() / 2 / part.observations.weight)

        if part.observations.rows.size:
            found[name] = loss.size(index, part.arguments[0], penalty)
    return found
