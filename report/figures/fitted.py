"""Data against the fit, one panel for each series."""

import math

import xarray as xr
from matplotlib.figure import Figure

from netc.report.figures.labels import plain


def draw(figure: Figure, data: xr.Dataset, prediction: xr.Dataset) -> None:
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
        axes.plot(times, prediction[name], color="black", lw=1.4, label="fit")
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
        axes.set(title=plain(str(name)), xlabel=plain(data.attrs["time_name"]))
        axes.spines[["top", "right"]].set_visible(False)
        if times.dtype.kind == "M":
            axes.tick_params(axis="x", rotation=30)
        else:
            axes.locator_params(axis="x", nbins=6, integer=True)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
