"""`netc.fit`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from netc._errors import AccuracyWarning, DataError, UsageError, unknown
from netc.analysis.display import Block, Printable, figure
from netc.analysis.ranges import limits
from netc.compiler.checking.reading import read_expression
from netc.compiler.model.network import Quantity
from netc.compiler.model.options import checked
from netc.formats import data as tables
from netc.inference import fitting
from netc.inference.predictor import Predictor
from netc.inference.timeline import timeline
from netc.runtime.program import Floats
from netc.simulation.inputs import Values, numbers, settable, spelled
from netc.simulation.model import LoadedModel, simulator_of
from netc.simulation.simulator import Simulator


class Fit(Printable):
    """The result of `netc.fit`.

    Attributes:
        params: The estimate of each free parameter and initial value.
        intervals: Its confidence interval.
        metrics: `rmse`, `mape` (in percent), `r2` and `n`, for each series and period.
        prediction, data: Each series at the data's times. The coordinate `period` is "train",
            "validate" or "unused".
        dispersion: Under the negative binomial, each series' k in variance = mean + mean² / k.
        notes: How the times were read, and every warning.
    """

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
        self.metrics = (
            pd.DataFrame.from_dict(rows, orient="index")
            .rename_axis(["series", "period"])
            .sort_index()
        )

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
    time: str | None = None,
    t0: Any = None,
    *,
    loss: str = "least_squares",
    weights: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    train: tuple[Any, Any] | None = None,
    validate: tuple[Any, Any] | None = None,
    window: str = "end",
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
) -> Fit:
    """Fits the ODE to data.

    Args:
        data: A DataFrame, or a CSV, TSV or xlsx file.
        free: The parameters and initial values to estimate.
        observe: For each column, the output or expression that it measures. By default, the
            columns that are named after outputs.
        time: The column of times, which may be numbers, years or dates.
        t0: When the model starts: by default 0, or for years and dates where the data does.
        loss: "least_squares", "poisson" or "negative_binomial".
        weights: A factor on each column's part of the loss.
        bounds: By name, in place of the model's ranges. Without either, a value keeps its sign.
        train, validate: The first and last time of each period. One implies the other.
        window: Whether an incidence covers the window that "end"s or "start"s at its time.
        time_unit: The model's unit, such as "days". Dates need it.
        starts, seed: How many starting points to try, and the seed that places them.
        level: Of the confidence intervals.
        sheet, decimal, dayfirst: For a file that leaves these open.
    """
    for what, value, choices in (
        ("loss", loss, fitting.LOSSES),
        ("window", window, ("end", "start")),
        ("decimal mark", decimal or ".", (".", ",")),
    ):
        if value not in choices:
            raise unknown(what, value, choices)
    if not 0 < checked("level", level) < 1:
        raise UsageError(f"level is a share such as 0.95, not {level}")
    simulator = simulator_of(model, scenario, params, free)
    network = simulator.network
    defaults = [quantity.name for quantity in (*network.states, *network.observables)]
    table = tables.read(
        data,
        time,
        list(observe or defaults),
        required=bool(observe),
        sheet=sheet,
        decimal=decimal,
        dayfirst=dayfirst,
    )
    simulator, outputs = _observing(
        simulator, [(observe or {}).get(column, column) for column in table.series]
    )
    windowed = np.array([simulator.network.is_incidence(name) for name in outputs])
    clock = timeline(
        table.time_name, table.times, t0, time_unit, window if windowed.any() else None
    )
    trains = (
        clock.within(train, "train")
        if train
        else ~clock.within(validate, "validate")
        if validate
        else clock.within((None, None), "")
    )
    validates = clock.within(validate, "validate") & ~trains if validate else ~trains

    names = settable(network, [free] if isinstance(free, str) else free)
    plan = simulator.plan(clock.grid, method="ode", record=outputs, params=params, initial=initial)
    if plan.is_ensemble or not names:
        raise UsageError("fit needs at least one free name, and one value for each other name")
    predictor = Predictor(simulator, plan, names)
    rows = np.array([predictor.outputs.index(name) for name in outputs])[:, None]
    places = np.where(windowed[:, None], clock.window_ends, clock.points)
    observed = np.array(list(table.series.values()))
    used = trains & ~np.isnan(observed)
    if used.sum() < len(names):
        raise DataError(
            f"the training period has {used.sum()} observations for {len(names)} free values"
        )
    if loss != "least_squares" and (observed[used] < 0).any():
        raise DataError(f"{loss} is for counts, but the data has a negative value")

    def predict(values: Floats) -> tuple[Floats, Floats | None]:
        if not predictor.is_smooth:
            return predictor(values)[rows, places][used], None
        means, slopes = predictor.with_slopes(values)
        return means[rows, places][used], slopes[rows, places][used]

    guess = simulator.numeric.resolve(plan.overrides.shared)[predictor.places]
    low, high = limits(
        simulator.numeric, plan.overrides.shared, names, bounds, np.where(guess >= 0, 0, -np.inf)
    )
    series = np.nonzero(used)[0]
    problem = fitting.Problem(
        names,
        predict,
        observed[used],
        series,
        _weights(weights, list(table.series))[series],
        loss,
        guess,
        low,
        high,
    )
    found = fitting.estimate(problem, checked("runs", starts), checked("seed", seed), level)
    found.cautions.extend(filter(None, [predictor.caution(found.values)]))
    for caution in found.cautions:
        warnings.warn(caution, AccuracyWarning, stacklevel=2)

    coordinates = {
        "time": table.times,
        "period": ("time", np.select([trains, validates], ["train", "validate"], "unused")),
    }
    both = (
        xr.Dataset(
            {c: ("time", v) for c, v in zip(table.series, values, strict=True)},
            coordinates,
            {"time_name": table.time_name},
        )
        for values in (observed, predictor(found.values)[rows, places])
    )
    result = Fit(names, found, level, *both)
    result.notes = tuple(filter(None, (clock.remark, *found.cautions)))
    if loss == "negative_binomial":
        result.dispersion = dict(zip(table.series, found.sizes.tolist(), strict=False))
    return result


def _observing(simulator: Simulator, texts: list[str]) -> tuple[Simulator, list[str]]:
    """A simulator that has each expression as an output, and the outputs' names."""
    network = simulator.network
    names = [
        spelled(text) if spelled(text) in network.quantities else f"<{n}>"
        for n, text in enumerate(texts)
    ]
    added = [
        Quantity(name, read_expression(network, str(text), "observe", observing=True))
        for name, text in zip(names, texts, strict=True)
        if name not in network.quantities
    ]
    return Simulator(
        replace(network, observables=(*network.observables, *added))
    ) if added else simulator, names


def _weights(weights: Mapping[str, float] | None, columns: list[str]) -> Floats:
    for name in weights or {}:
        if name not in columns:
            raise unknown("series", name, columns)
    return numbers(
        "weights", [checked("a weight", (weights or {}).get(name, 1)) for name in columns]
    )
