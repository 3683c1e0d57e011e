"""`netc.fit`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from netc._errors import AccuracyWarning, DataError, UsageError, unknown
from netc.analysis.display import Block, Printable, figure
from netc.analysis.ranges import limits
from netc.compiler.model.options import checked
from netc.formats.data import series
from netc.formats.data.account import counted, some
from netc.formats.data.options import Options
from netc.formats.data.series import Data
from netc.inference import fitting
from netc.inference.observing import observing, wanted
from netc.inference.predictor import SeriesPredictor
from netc.inference.timeline import Mask, Timeline, timeline
from netc.runtime.program import Floats
from netc.simulation.inputs import Values, settable
from netc.simulation.model import LoadedModel, simulator_of


class Fit(Printable):
    """The result of `netc.fit`.

    Attributes:
        params: The estimate of each free parameter and initial value.
        intervals: Its confidence interval.
        metrics: `rmse`, `mape` (in percent), `r2` and `n`, for each series and period.
        prediction, data: Each series at the data's times. The coordinate `period` is "train",
            "validate" or "unused". An interval such as `<500` is NaN there.
        dispersion: Under the negative binomial, each series' k in variance = mean + mean² / k.
        notes: What was read and left out, how the times were placed, and every warning.
    """

    _ends: Mapping[str, tuple[Floats, Floats]] = MappingProxyType({})  # Of intervals in the data.

    def __init__(
        self,
        names: list[str],
        found: fitting.Estimate,
        level: float,
        data: xr.Dataset,
        prediction: xr.Dataset,
    ) -> None:
        self.params = dict(zip(names, found.values.tolist(), strict=True))
        self.intervals = dict(
            zip(names, zip(found.low.tolist(), found.high.tolist(), strict=True), strict=True)
        )
        self.level, self.data, self.prediction = level, data, prediction
        self.dispersion: dict[str, float] = {}
        rows = {
            (name, period): _metrics(data[name].values[chosen], prediction[name].values[chosen])
            for name in data
            for period in ("train", "validate")
            if (chosen := (data["period"].values == period) & ~np.isnan(data[name].values)).any()
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["series", "period"])
        self.metrics = pd.DataFrame(list(rows.values()), index).sort_index()

    def _blocks(self) -> list[Block]:
        estimates = [
            [name, figure(value), *map(figure, self.intervals[name])]
            for name, value in self.params.items()
        ]
        estimates += [
            [f"k of {name}", figure(size), "", ""] for name, size in self.dispersion.items()
        ]
        scores = [
            [*key, *map(figure, row)]
            for key, row in zip(self.metrics.index, self.metrics.to_numpy(), strict=True)
        ]
        return [
            [["", "estimate", f"{self.level:.0%} from", "to"], *estimates],
            [["series", "period", "RMSE", "MAPE %", "R²", "n"], *scores],
        ]


def _metrics(observed: Floats, predicted: Floats) -> dict[str, float]:
    """MAPE leaves out observations of zero."""
    errors, spread, is_positive = predicted - observed, np.var(observed), observed != 0
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "mape": 100 * float(np.mean(np.abs(errors[is_positive] / observed[is_positive])))
        if is_positive.any()
        else np.nan,
        "r2": float(1 - np.mean(errors**2) / spread) if spread else np.nan,
        "n": len(observed),
    }


def fit(
    model: LoadedModel,
    data: Any,
    free: Sequence[str],
    observe: Mapping[str, str] | None = None,
    time: str | Sequence[str] | None = None,
    t0: Any = None,
    *,
    loss: str = "least_squares",
    weights: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    train: tuple[Any, Any] | None = None,
    validate: tuple[Any, Any] | None = None,
    window: str | None = None,
    time_unit: str | None = None,
    starts: int = 8,
    seed: int = 0,
    level: float = 0.95,
    params: Values | None = None,
    initial: Values | None = None,
    scenario: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    where: Mapping[str, Any] | None = None,
    repeated: str | None = None,
    count: bool = False,
) -> Fit:
    """Fits the ODE to data.

    Args:
        data: A DataFrame, or a CSV, TSV or xlsx file.
        free: The parameters and initial values to estimate.
        observe: For each column, the output or expression that it measures. By default, the
            columns that are named after outputs. A stratified output is fitted to the rows of each
            label.
        time: The column of times: numbers, dates or periods. Or several, such as year and week.
        t0: When the model starts: by default 0, or for years and dates where the data does.
        loss: "least_squares", "poisson" or "negative_binomial".
        weights: A factor on each column's part of the loss.
        bounds: By name, in place of the model's ranges. Without either, a value keeps its sign.
        train, validate: The first and last time of each period. One implies the other.
        window: Whether an incidence covers the window that "end"s (the default) or "start"s at its
            time. A named week, month, season or year covers itself.
        time_unit: The model's unit, such as "days". Dates need it.
        starts, seed: How many starting points to try, and the seed that places them.
        level: Of the confidence intervals.
        sheet, decimal, dayfirst, time_format: For a file that leaves these open.
        where: The rows to read, as in {"state": "Aland"}. A list allows several values.
        repeated: Whether rows that share a time are "replicates" or parts of a "sum".
        count: Whether each row is one case, to be counted by its time.
    """
    if loss not in fitting.LOSSES:
        raise unknown("loss", loss, fitting.LOSSES)
    if window not in (None, "end", "start"):
        raise unknown("window", window, ("end", "start"))
    if not 0 < checked("level", level) < 1:
        raise UsageError(f"level is a share such as 0.95, not {level}")
    options = Options(time, time_format, where, repeated, count, sheet, decimal, dayfirst)
    simulator = simulator_of(model, scenario, params, free)
    network = simulator.network
    names = settable(network, [free] if isinstance(free, str) else free)
    table = series.read(
        data,
        wanted(network, observe),
        options,
        required=bool(observe),
        outputs=network.outputs,
        t0=t0,
    )
    simulator, outputs = observing(simulator, table, observe)
    is_incidence = map(simulator.network.is_incidence, outputs)
    clock = timeline(
        table,
        list(compress(table.series, is_incidence)),
        t0=t0,
        time_unit=time_unit,
        window=window,
        train=train,
        validate=validate,
    )
    table = clock.data
    predictor = SeriesPredictor(simulator, clock, outputs, names, params=params, initial=initial)
    problem = _problem(predictor, clock, loss, weights, bounds)
    found = fitting.estimate(problem, checked("runs", starts), checked("seed", seed), level)
    cautions = [*table.account.cautions, *found.cautions, predictor.first.caution(found.values)]
    cautions = list(dict.fromkeys(filter(None, cautions)))
    for caution in cautions:
        warnings.warn(caution, AccuracyWarning, stacklevel=2)

    observed = _labelled(clock, (one.values for one in table.series.values()))
    result = Fit(names, found, level, observed, _labelled(clock, predictor(found.values)))
    result.notes = tuple(
        filter(None, (clock.remark, *table.statement(), *_split(clock), *cautions))
    )
    result._ends = {name: (one.low, one.high) for name, one in table.series.items()}
    if loss == "negative_binomial":
        result.dispersion = dict(zip(table.series, found.sizes.tolist(), strict=False))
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
    _require_usable(data, used, len(first.free), loss)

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


def _require_usable(data: Data, used: Mask, free: int, loss: str) -> None:
    if used.sum() < free:
        raise DataError(f"the training period has {used.sum()} observations for {free} free values")
    for (name, one), is_used in zip(data.series.items(), used, strict=True):
        if loss == "least_squares":
            return
        is_empty = (one.low < one.high) & (np.ceil(one.low) > np.floor(one.high))
        for fault, what in ((one.high < 0, "is negative"), (is_empty, "holds no whole number")):
            places = np.flatnonzero(fault & is_used).tolist()
            cells = (f"row {one.rows[p]} ({data.times.label(p)})" for p in places)
            if places:
                raise DataError(
                    f"{loss} is for counts, but '{name}' {what} in {some(cells)}. Correct the "
                    "cell or leave it empty, or use least_squares."
                )


def _weights(weights: Mapping[str, float] | None, data: Data) -> Floats:
    """A stratified column's weight is that of each of its series."""
    given = weights or {}
    known = {**{one.wanted: None for one in data.series.values()}, **data.series}
    for name in given.keys() - known:
        raise unknown("series", name, known)
    chosen = (given.get(name, given.get(one.wanted, 1)) for name, one in data.series.items())
    return np.array([checked("a weight", weight) for weight in chosen])


def _labelled(clock: Timeline, values: Iterable[Floats]) -> xr.Dataset:
    times = clock.data.times
    periods = np.select([clock.trains, clock.validates], ["train", "validate"], "unused")
    return xr.Dataset(
        {name: ("time", row) for name, row in zip(clock.data.series, values, strict=True)},
        {"time": times.values, "period": ("time", periods)},
        {"time_name": times.name},
    )


def _split(clock: Timeline) -> list[str]:
    """What the statement of the data leaves open: which of its times are fitted."""
    times, unused = clock.data.times, ~clock.trains & ~clock.validates
    if clock.trains.all():
        return []
    first, last = np.flatnonzero(clock.trains)[[0, -1]]
    return [
        f"The fit uses {counted(clock.trains.sum(), 'time')}, from {times.label(first)} to "
        f"{times.label(last)}. The others validate it ({clock.validates.sum()}) or lie outside "
        f"both periods ({unused.sum()})."
    ]
