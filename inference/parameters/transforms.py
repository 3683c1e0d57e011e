"""The free values of a study, on scales that have no bounds, and their priors."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

from netc._errors import AccuracyWarning, UsageError
from netc.analysis.ranges import limits, starting_points, typical_sizes
from netc.compiler.graph import chance
from netc.compiler.graph.tapes import Function
from netc.inference.likelihoods.problem import Study
from netc.runtime.program import Floats
from netc.simulation import measuring

_FARTHEST = 30.0  # On a bounded scale, a place beyond this is its bound but for round-off.
_SUPPORTS = {"normal": (-np.inf, np.inf), "beta": (0.0, 1.0)}


class Scales:
    """A place is a logit between two bounds, a logarithm beside one, and otherwise the value.

    Arrays have the names on their last axis.
    """

    def __init__(
        self,
        study: Study,
        names: Sequence[str],
        bounds: Mapping[str, Any] | None,
        *,
        has_priors: bool = False,
    ) -> None:
        if not names:
            raise UsageError("name at least one free value")
        self.study, self.names = study, list(names)
        study.refuse_changes_in_windows(self.names)
        numeric, point = study.simulator.numeric, study.point
        self.guess = numeric.resolve(point)[study.places(names)]
        priors = {prior.name: prior for prior in study.network.priors} if has_priors else {}
        self.priors = {i: priors[name] for i, name in enumerate(names) if name in priors}
        signs = [
            0 if x >= 0 and i not in self.priors else -np.inf for i, x in enumerate(self.guess)
        ]
        self.low, self.high = limits(numeric, point, self.names, bounds, np.array(signs))
        for index, (name, law, arguments, _) in self.priors.items():
            ends: Any = _SUPPORTS.get(law, (0.0, np.inf))
            if law == "uniform":
                is_fixed = set(names).isdisjoint(study.network.needed_by(arguments))
                ends = self._arguments(index)(point) if is_fixed else _SUPPORTS["normal"]
            self.low[index], self.high[index] = (
                max(self.low[index], ends[0]),
                min(self.high[index], ends[1]),
            )
            if not self.low[index] < self.high[index]:
                raise UsageError(f"the prior of '{name}' lies outside its range")
        for index, name in enumerate(names) if has_priors else ():
            if index not in self.priors and not np.isfinite(self.high[index] - self.low[index]):
                raise UsageError(
                    f"'{name}' needs a prior: add '{name} ~ lognormal(...)' under 'priors', or "
                    "give it a range or bounds=, on which it is then uniform"
                )
        self._range = self.low, self.high
        _warn_of_formulas(study, self.names)
        self.has_low, self.has_high = np.isfinite(self.low), np.isfinite(self.high)
        self.is_open = ~self.has_low & ~self.has_high
        # What a modest step is on each scale.
        self.units = np.where(self.is_open, typical_sizes(self.guess, self.low, self.high), 1.0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prior"}

    def straightened(self) -> "Scales":
        """With logarithms for positive values, and their ranges left to the prior.

        Data often fixes only a product, such as beta S. That ridge is straight in logarithms, so a
        chain can stride along it, while logits bend it.
        """
        other, is_positive = copy.copy(self), self.has_high & (self.low >= 0)
        other.low = np.where(is_positive, 0.0, self.low)
        other.high = np.where(is_positive, np.inf, self.high)
        other.has_high = np.isfinite(other.high)
        with np.errstate(all="ignore"):
            widths = np.log(self.high / np.abs(self.low))
        other.units = np.where(is_positive, np.minimum(widths, 1), self.units)
        return other

    def values(self, places: Floats) -> Floats:
        low, high = self.low, self.high
        with np.errstate(all="ignore"):
            above = np.where(
                self.has_high, low + (high - low) * expit(places), low + np.exp(places)
            )
            return np.where(
                self.has_low, above, np.where(self.has_high, high - np.exp(-places), places)
            )

    def places(self, values: Floats) -> Floats:
        """A value on its bound is moved a little inside."""
        low, high = self.low, self.high
        margin = 1e-3 * np.minimum(high - low, typical_sizes(self.guess, low, high))
        values = np.where(
            values <= low, low + margin, np.where(values >= high, high - margin, values)
        )
        with np.errstate(all="ignore"):
            above = np.where(
                self.has_high, logit((values - low) / (high - low)), np.log(values - low)
            )
            return np.where(
                self.has_low, above, np.where(self.has_high, -np.log(high - values), values)
            )

    def held(self, places: Floats) -> Floats:
        """So that a flat likelihood cannot carry a place off to where nothing is finite."""
        centre = self.places(self.guess)
        return np.where(
            self.is_open, places, np.clip(places, centre - _FARTHEST, centre + _FARTHEST)
        )

    def loosened(self, place: Floats) -> Floats:
        """Drawn back from a bound, beside which the scale is too flat for a climb to leave it."""
        ends, values = np.array([self.low, self.high]), self.values(place)
        sizes = np.where(ends == 0, 1e-3 * typical_sizes(self.guess, *ends), np.abs(ends))
        margins = 0.05 * np.where(np.isfinite(ends), np.minimum(sizes, self.high - self.low), 0)
        inside = np.clip(values, self.low + margins[0], self.high - margins[1])
        return np.where(inside == values, place, self.places(inside))

    def starts(self, count: int, seed: int) -> Floats:
        return self.places(np.array(starting_points(self.guess, self.low, self.high, count, seed)))

    def _arguments(self, index: int) -> Function:
        numeric = self.study.simulator.numeric
        return numeric.function(list(map(numeric.start, self.priors[index].arguments)))

    @cached_property
    def _prior(self) -> Function:
        numeric = self.study.simulator.numeric
        return numeric.function(
            [
                chance.log_density(law, list(map(numeric.start, arguments)), numeric.start(name))
                for name, law, arguments, _ in self.priors.values()
            ]
        )

    def log_prior(self, places: Floats) -> float:
        """The density of one place, up to a constant."""
        point, values = self.study.point.copy(), self.values(places)
        if (values < self._range[0]).any() or (values > self._range[1]).any():
            return -np.inf
        point[self.study.places(self.names)] = values
        stretch = np.where(self.has_low, places, np.where(self.has_high, -places, 0.0))
        stretch = np.where(
            self.has_low & self.has_high, log_expit(places) + log_expit(-places), stretch
        )
        density = float(stretch.sum() + (self._prior(point).sum() if self.priors else 0))
        return density if density < np.inf else -np.inf

    def from_prior(self, count: int, generator: np.random.Generator) -> Floats:
        """Places to start from. A prior's own arguments are taken at the model's values."""
        shares = generator.uniform(0.02, 0.98, (count, len(self.names)))
        places = np.where(self.has_low & self.has_high, logit(shares), self.places(self.guess))
        for index, prior in self.priors.items():
            drawn = measuring.apply(
                prior.law, "draw", shares[:, index], self._arguments(index)(self.study.point)
            )
            is_inside = (drawn > self.low[index]) & (drawn < self.high[index])
            values = np.where(np.arange(len(self.names)) == index, drawn[:, None], self.guess)
            places[is_inside, index] = self.places(values)[is_inside, index]
        return places


def _warn_of_formulas(study: Study, names: list[str]) -> None:
    network = study.network
    for name, place in zip(names, study.places(names), strict=True):
        if np.isnan(study.point[place]) and name in network.parameter_index:
            used = network.needed_by([network.quantities[name].value])
            for source in (source for source in used if source in names):
                warnings.warn(
                    f"'{name}' is free, so it no longer follows '{source}' by its formula.",
                    AccuracyWarning,
                    stacklevel=4,
                )
