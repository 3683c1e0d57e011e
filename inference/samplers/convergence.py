"""Whether chains have converged: Vehtari et al. (2021), doi:10.1214/20-BA1221."""

import numpy as np
import pandas as pd

from netc.analysis.display import listed
from netc.runtime.program import Floats

R_HAT, LEAST_SIZE = 1.01, 400


def summary(names: list[str], values: Floats) -> pd.DataFrame:
    """`values` is by name, chain and draw."""
    from arviz_stats.base import array_stats

    _, chains, draws = values.shape
    halves = values[..., : draws // 2 * 2].reshape(len(values), 2, -1) if chains == 1 else values
    with np.errstate(all="ignore"):
        columns = {
            "mean": values.mean(axis=(1, 2)),
            "sd": values.std(axis=(1, 2), ddof=1),
            **{f"{q:.0%}": np.quantile(values, q, axis=(1, 2)) for q in (0.05, 0.5, 0.95)},
            "ess_bulk": array_stats.ess(values),
            "ess_tail": array_stats.ess(values, method="tail", prob=(0.05, 0.95)),
            "r_hat": array_stats.rhat(halves),
        }
    return pd.DataFrame(columns, names)


def sizes(table: pd.DataFrame) -> pd.Series:
    """By name, the lesser effective size."""
    return table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)


def doubt(table: pd.DataFrame) -> str:
    """Empty if they have converged."""
    found = []
    if names := table.index[~(table["r_hat"] < R_HAT)].tolist():
        worst = table["r_hat"].fillna(np.inf).max()
        found.append(
            f"The chains disagree on {listed(names)}: R-hat is up to {worst:.3f}, "
            f"and should be under {R_HAT}."
        )
    if names := table.index[sizes(table) < LEAST_SIZE].tolist():
        found.append(
            f"The draws of {listed(names)} are worth as few as {int(sizes(table).min())} "
            f"independent ones, and should be worth {LEAST_SIZE}."
        )
    return " ".join(found)
