"""The result of `netc.fit`."""

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from netc.analysis.display import Block, Printable, figure
from netc.inference.observations.timeline import Timeline
from netc.runtime.program import Floats


class Fit(Printable):
    """The result of `netc.fit`.

    Attributes:
        params: The estimate of each free parameter and initial value.
        intervals: Its confidence interval.
        metrics: `rmse`, `mape` (in percent), `r2` and `n`, for each series and period.
        prediction, data: Each series at the data's times. The coordinate `period` is "train",
            "validate" or "unused". An interval such as `<500` is NaN there.
        dispersion: Under the negative binomial, each series' k in variance = mean + mean² / k.
        log_likelihood, aic: At the estimate. A filter's has the standard `error`.
        starts, traces: Under measurements, where each start ended, and its iterations of filtering.
        notes: What was read and left out, how the times were placed, and every warning.
    """

    # A stored result may lack these.
    log_likelihood = aic = np.nan
    error = 0.0
    starts: pd.DataFrame | None = None
    traces: xr.Dataset | None = None
    _ends: Mapping[str, tuple[Floats, Floats]] = MappingProxyType({})  # Of intervals in the data.
    _bands: Mapping[str, Floats] = MappingProxyType({})  # By series: quantiles of new data, by row.
    _question: Any = None  # What `profile` and `forecast` ask again.

    def __init__(
        self,
        names: Sequence[str],
        estimates: Floats,
        level: float,
        clock: Timeline,
        predicted: Iterable[Floats],
        log_likelihood: float,
        nuisances: int = 0,
    ) -> None:
        """`estimates` has the values, and the low and the high ends of their intervals."""
        values, low, high = estimates.tolist()
        self.params = dict(zip(names, values, strict=True))
        self.intervals = dict(zip(names, zip(low, high, strict=True), strict=True))
        self.log_likelihood = log_likelihood
        self.aic = 2 * (len(names) + nuisances - log_likelihood)
        series = clock.data.series
        data, prediction = (
            _labelled(clock, (s.values for s in series.values())),
            _labelled(clock, predicted),
        )
        self.level, self.data, self.prediction = level, data, prediction
        self._ends = {name: (one.low, one.high) for name, one in series.items()}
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
        error = f" ± {self.error:.2g}" if self.error else ""
        likelihood = (
            f"The log likelihood is {self.log_likelihood:.2f}{error}, and AIC is {self.aic:.2f}."
        )
        return [
            [["", "estimate", f"{self.level:.0%} from", "to"], *estimates],
            [["series", "period", "RMSE", "MAPE %", "R²", "n"], *scores],
            *([] if np.isnan(self.log_likelihood) else [likelihood]),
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


def _labelled(clock: Timeline, values: Iterable[Floats]) -> xr.Dataset:
    times = clock.data.times
    periods = np.select([clock.trains, clock.validates], ["train", "validate"], "unused")
    return xr.Dataset(
        {name: ("time", row) for name, row in zip(clock.data.series, values, strict=True)},
        {"time": times.values, "period": ("time", periods)},
        {"time_name": times.name},
    )
