"""Fits plain outputs of the ODE, by least squares or a likelihood that the caller names."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from netc._errors import AccuracyWarning, DataError, unknown
from netc.analysis.ranges import limits
from netc.compiler.model.options import checked
from netc.formats.data.series import Data
from netc.inference import fitting
from netc.inference.observations.observing import observing, require_counts
from netc.inference.observations.timeline import Timeline
from netc.inference.predictor import SeriesPredictor
from netc.inference.results import Fit
from netc.runtime.program import Floats
from netc.simulation.model import Task


@dataclass
class Question:
    """It pickles, so that a stored fit can be profiled and can forecast."""

    task: Task
    clock: Timeline
    observe: Mapping[str, str] | None
    names: list[str]
    loss: str
    weights: Mapping[str, float] | None
    bounds: Mapping[str, Any] | None
    options: dict[str, Any]  # Of `simulate`.

    def posed(self) -> tuple[SeriesPredictor, fitting.Problem]:
        simulator, outputs = observing(self.task.simulator, self.clock.data, self.observe)
        predictor = SeriesPredictor(simulator, self.clock, outputs, self.names, **self.options)
        return predictor, _problem(predictor, self.clock, self.loss, self.weights, self.bounds)


def fit(question: Question, starts: int, seed: int, level: float) -> Fit:
    (predictor, problem), clock = question.posed(), question.clock
    found = fitting.estimate(problem, starts, seed, level)
    predictor.require_accuracy(found.values)
    cautions = [*clock.data.account.cautions, *found.cautions]
    cautions = list(dict.fromkeys(filter(None, cautions)))
    for caution in cautions:
        warnings.warn(caution, AccuracyWarning, stacklevel=3)
    estimates, predicted = np.array(found[:3]), predictor(found.values)
    result = Fit(
        question.names, estimates, level, clock, predicted, found.log_likelihood, problem.nuisances
    )
    result.notes, result._question = (*clock.statement(), *cautions), question
    if question.loss == "negative_binomial":
        result.dispersion = dict(zip(clock.data.series, found.sizes.tolist(), strict=False))
    return result


def _problem(
    predictor: SeriesPredictor,
    clock: Timeline,
    loss: str,
    weights: Mapping[str, float] | None,
    bounds: Mapping[str, Any] | None,
) -> fitting.Problem:
    first, data = predictor.first, clock.data
    lows, highs = np.array([(one.low, one.high) for one in data.series.values()]).swapaxes(0, 1)
    used = clock.trains & ~np.isnan(lows)
    if used.sum() < (free := len(first.free)):
        raise DataError(f"the training period has {used.sum()} observations for {free} free values")
    for name in data.series if loss != "least_squares" else ():
        require_counts(clock, name, loss, whole=False)

    def predict(values: Floats) -> tuple[Floats, Floats | None]:
        if not first.is_smooth:
            return predictor(values)[used], None
        means, slopes = predictor.with_slopes(values)
        return means[used], slopes[used]

    names, numeric, point = list(first.free), first.simulator.numeric, first.plan.overrides.shared
    guess = numeric.resolve(point)[first.places]
    low, high = limits(numeric, point, names, bounds, np.where(guess >= 0, 0, -np.inf))
    index, ends = np.nonzero(used)[0], (lows[used], highs[used])
    return fitting.Problem(
        names, predict, ends, index, _weights(weights, data)[index], loss, guess, low, high
    )


def _weights(weights: Mapping[str, float] | None, data: Data) -> Floats:
    """A stratified column's weight is that of each of its series."""
    given = weights or {}
    known = {**{one.wanted: None for one in data.series.values()}, **data.series}
    for name in given.keys() - known:
        raise unknown("series", name, known)
    chosen = (given.get(name, given.get(one.wanted, 1)) for name, one in data.series.items())
    return np.array([checked("a weight", weight) for weight in chosen])
