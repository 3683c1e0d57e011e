"""Data against the fit, one panel for each series."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from netc.report.figures.labels import plain


def draw(figure: Figure, data: xr.Dataset, prediction: xr.Dataset, ends: Mapping[str, Any]) -> None:
    """`ends` has the low and the high end of each value of a series."""
    across = min(len(data), 3)
    down = math.ceil(len(data) / across)
    figure.set_size_inches(max(3.3 * across, 5.5), 2.7 * down + 0.7)
    times, periods = data["time"].values, data["period"].values
    styles = {
        "train": ("training data", "C0", "C0"),
        "validate": ("validation data", "C1", "white"),
        "unused": ("unused", "0.6", "0.6"),
    }
    for index, name in enumerate(data, 1):
        axes = figure.add_subplot(down, across, index)
        is_own = ~np.isnan(prediction[name].values)
        axes.plot(times[is_own], prediction[name][is_own], color="black", lw=1.4, label="fit")
        for period, (words, edge, face) in styles.items():
            if (chosen := periods == period).any():
                axes.plot(
                    times[chosen],
                    data[name].values[chosen],
                    "o",
                    mec=edge,
                    mfc=face,
                    ms=5,
                    label=words,
                )
        low, high = ends.get(str(name), (times[:0], times[:0]))
        if (is_interval := low < high).any():
            finite = np.concatenate([low, high, prediction[name].values])
            top = 1.1 * finite[np.isfinite(finite)].max()
            low, high = np.where(np.isinf(low), 0, low), np.minimum(high, top)
            parts = (part[is_interval] for part in (times, low, high))
            axes.vlines(*parts, color="C0", lw=4, alpha=0.4, label="interval")
        axes.set(title=plain(str(name)), xlabel=plain(data.attrs["time_name"]))
        axes.spines[["top", "right"]].set_visible(False)
        if times.dtype.kind == "M":
            axes.tick_params(axis="x", rotation=30)
        else:
            axes.locator_params(axis="x", nbins=6, integer=True)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=5,
        frameon=False,
    )
