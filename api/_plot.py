"""Plots of simulations."""

import math
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from netc._export import series
from netc._files import replacing

_MOST_PANELS = 36
_MOST_PATHS = 20


def paths(result: xr.Dataset, ode: xr.Dataset | None) -> Figure:
    """One panel for each output: sample paths and their 90% band around the ODE's solution."""
    outputs = list(series(result))[:_MOST_PANELS]
    curves = dict(series(ode)) if ode is not None else {}
    columns = math.ceil(math.sqrt(len(outputs))) if len(outputs) > 3 else len(outputs)
    rows = math.ceil(len(outputs) / columns)
    figure = Figure(figsize=(max(3.2 * columns, 5), 2.3 * rows + 0.9), layout="constrained")
    times = result["time"].values
    for index, (name, values) in enumerate(outputs, 1):
        axes = figure.add_subplot(rows, columns, index)
        if len(values) > _MOST_PATHS:
            band = np.quantile(values, [0.05, 0.95], axis=0)
            axes.fill_between(times, *band, color="C0", alpha=0.18, lw=0, label="90% of runs")
        if "run" in result.dims:
            axes.plot(times, values[:_MOST_PATHS].T, color="C0", lw=0.6, alpha=0.5)[0].set_label(
                "runs"
            )
        if name in curves and ode is not None:
            axes.plot(ode["time"], curves[name][0], color="black", lw=1.5, label="ODE")
        axes.set_title(name, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        if index > len(outputs) - columns:
            axes.set_xlabel("time")
    figure.suptitle(f"{result.attrs['model']}: {result.attrs['method']}", parse_math=False)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    return figure


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150)
