"""R0 over one or two values, with the line R0 = 1."""

import numpy as np
import xarray as xr
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from netc._errors import UsageError
from netc.report.figures import panels
from netc.report.figures.labels import label, plain

_LEVELS = 6  # On each side of 1.


def draw(figure: Figure, numbers: xr.DataArray) -> None:
    numbers = numbers.squeeze()
    if not 0 < numbers.ndim <= 2:
        raise UsageError("a map of R0 is drawn over one or two names: choose the rest with .sel()")
    numbers = numbers.sortby(list(numbers.dims))
    values, (axes,) = np.ma.masked_invalid(numbers.values), panels.grid(figure, 1)
    title = plain(numbers.attrs.get("long_name", "R0")).replace("R0", "$R_0$", 1)
    grids = [numbers[dim].values for dim in numbers.dims]
    for dim, grid, axis in zip(numbers.dims, grids, "xy", strict=False):
        axes.set(**{f"{axis}label": label(str(dim))})
        if len(grid) > 2 and grid[0] > 0 and np.ptp(np.diff(np.log(grid))) < 1e-6:
            axes.set(**{f"{axis}scale": "log"})
    if numbers.ndim == 1:
        axes.plot(grids[0], values)
        axes.axhline(1, color="black", lw=1, ls=":")
        axes.set_ylabel(title)
        return
    figure.set_size_inches(5.5, 4.3)
    low, high = values.min(), values.max() + 1e-9 * abs(values.max())
    sides = [(low, min(high, 1)), (max(low, 1), high)]
    ticks = [MaxNLocator(_LEVELS).tick_values(*side) for side in sides]
    below = [tick for tick in ticks[0] if tick < 1 - 1e-9] if low < 1 else []
    above = [tick for tick in ticks[1] if tick > 1 + 1e-9] if high > 1 else []
    has_one = (low < 1 and max(ticks[0]) > 1 - 1e-9) or (high > 1 and min(ticks[1]) < 1 + 1e-9)
    levels = [*below, *([1.0] if has_one else []), *above]
    norm = TwoSlopeNorm(1, min(levels[0], 0.99), max(levels[-1], 1.01))
    filled = axes.contourf(*grids, values.T, levels, cmap="RdBu_r", norm=norm)
    figure.colorbar(filled, label=title, ticks=levels, format="%.4g")
    if low < 1 < high:
        axes.contour(*grids, values.T, [1], colors="black", linewidths=1.8)
        panels.legend(figure, {"$R_0 = 1$": Line2D([], [], color="black", lw=1.8)})
