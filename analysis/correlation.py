"""Partial rank correlation. Marino et al. (2008), doi:10.1016/j.jtbi.2008.04.011."""

import numpy as np
import pandas as pd
from scipy import stats

from netc.analysis.display import Block, PrintableMapping
from netc.runtime.program import Floats


class Correlations(PrintableMapping[float]):
    """The PRCC of each input, with its `p_values`, and the `samples` and `outputs` behind them."""

    def __init__(self, samples: pd.DataFrame, outputs: Floats, what: str) -> None:
        ranks = stats.rankdata(np.column_stack([samples, outputs]), axis=0)
        ranks = ranks - ranks.mean(axis=0)
        found = []
        for index in range(samples.shape[1]):
            pair, others = ranks[:, [index, -1]], np.delete(ranks, [index, -1], axis=1)
            own, output = (pair - others @ np.linalg.lstsq(others, pair, rcond=None)[0]).T
            # If the other inputs explain the output in full, nothing is left to correlate with.
            is_explained = output @ output < 1e-12
            found.append(
                0.0
                if is_explained
                else float(own @ output / np.sqrt((own @ own) * (output @ output)))
            )
        super().__init__(dict(zip(samples.columns, found, strict=True)))
        freedom = len(outputs) - samples.shape[1] - 1
        chances = stats.beta.sf(np.square(found), 0.5, freedom / 2)
        self.p_values = dict(zip(self, chances.tolist(), strict=True))
        self.samples, self.outputs, self._measure = (
            samples,
            outputs,
            f"partial rank correlation with {what}",
        )

    def _blocks(self) -> list[Block]:
        ranked = sorted(self, key=lambda name: -abs(self[name]))
        return [
            [
                ["input", "PRCC", "p"],
                *([name, f"{self[name]:.3f}", f"{self.p_values[name]:.2g}"] for name in ranked),
            ]
        ]
