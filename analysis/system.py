"""A network at fixed parameters, as functions of its state, with the notes that go with it."""

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from netc._errors import AccuracyWarning, AnalysisError, UsageError, unknown
from netc.compiler.graph.numeric import Numeric
from netc.compiler.model import support
from netc.compiler.model.expression import TIME
from netc.runtime.program import Floats
from netc.simulation import inputs

Mask = NDArray[np.bool_]

LARGEST = 1500  # States. The linear algebra is dense.


def finite(values: Floats) -> Floats:
    """With 0 for what is not finite, where only a search or a side check rests on it."""
    return np.where(np.isfinite(values), values, 0.0)


class System:
    def __init__(
        self,
        numeric: Numeric,
        params: inputs.Values | None = None,
        initial: inputs.Values | None = None,
        start: float | None = None,
        use: str = "periodic_r0",
    ) -> None:
        """An analysis that follows time and events itself says when it starts, and its `use`."""
        self.numeric, self.network, self.size = numeric, numeric.network, numeric.size
        support.require(self.network, "steady_state" if start is None else use)
        if not 0 < self.size <= LARGEST:
            raise AnalysisError(
                f"analysis takes 1 to {LARGEST:,} states, and this model has {self.size:,}"
            )
        if reason := self.network.series_lack(start or 0, start or 0):
            raise AnalysisError(
                f"analysis freezes the rates at t = 0, but {reason}: extend its table, give "
                "another with series=, or use effective_r"
            )
        self.names = list(self.network.state_index)
        given = inputs.overrides(numeric, params, initial, start or 0.0)
        if given.per_run:
            raise UsageError("an analysis takes one value for each name, not one per run")
        self.declared = given.shared  # Its derived initial values are not yet worked out.
        self.states = slice(len(self.network.parameters), -1)
        self.initial = inputs.resolved(numeric, self.declared)[self.states]
        self.base = self.declared.copy()
        self.base[self.states] = self.initial
        self.changes = np.zeros((self.size, len(self.network.transitions)))
        for row, change in enumerate(self.network.changes):
            self.changes[list(change), row] = list(change.values())
        self.notes: list[str] = list(self.network.readings)
        if start is not None:
            return
        if TIME in self.network.needed_by(row.rate for row in self.network.transitions):
            self.caution(
                "Rates depend on time. They are frozen at t = 0, so this is no threshold of the "
                "changing model. For periodic rates use r0(model, period=...), and along a run "
                "effective_r."
            )
        if self.network.events:
            self.note("The model's events are left out.")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def caution(self, text: str) -> None:
        """A note that an assumption fails, which a script must not miss."""
        if text not in self.notes:
            warnings.warn(text, AccuracyWarning, stacklevel=2)
        self.note(text)

    def point(self, state: Floats) -> Floats:
        """For one state, or for each column of states."""
        point = (
            self.base.copy() if state.ndim == 1 else self.base[:, None].repeat(state.shape[1], 1)
        )
        point[self.states] = state
        return point

    def rates(self, state: Floats) -> Floats:
        return self.numeric.rates(self.point(state))

    def slopes(self, state: Floats) -> Floats:
        """The derivative of each rate by each state."""
        return self.numeric.slopes(self.point(state))

    def named(self, state: Floats) -> dict[str, float]:
        return dict(zip(self.names, (state + 0.0).tolist(), strict=True))

    def mask(self, names: Iterable[str]) -> Mask:
        return np.isin(self.names, list(names))

    def disease(self, name: str | None) -> str:
        """A disease's name, which may be left out if there is only one."""
        diseases = self.diseases
        if name is None and len(diseases) == 1:
            return next(iter(diseases))
        if name is None or name not in diseases:
            raise unknown("disease", name, diseases)
        return name

    @cached_property
    def diseases(self) -> dict[str, Mask]:
        if not self.network.diseases:
            raise AnalysisError(
                "the model does not say which states are infected: add a 'diseases' section with "
                "a line such as 'flu: E, I'"
            )
        return {name: self.mask(disease.states) for name, disease in self.network.diseases.items()}

    def infected(self, diseases: Iterable[str]) -> Mask:
        return self.mask(s for name in diseases for s in self.network.diseases[name].states)

    @cached_property
    def counters(self) -> Mask:
        """The healthy states that only count. They may grow for ever while the rest are still."""
        is_counter = np.isin(range(self.size), self.network.counters)
        return is_counter & ~self.infected(self.network.diseases)

    @cached_property
    def scale(self) -> float:
        return float(np.abs(self.initial).max()) or 1.0

    def samples(self, support: Mask, count: int) -> Floats:
        """Unremarkable states, at which whatever can happen on the support does."""
        typical = np.maximum(np.abs(self.initial), self.scale / 10)[:, None]
        return (
            support[:, None]
            * typical
            * np.random.default_rng(0).uniform(0.2, 1, (self.size, count))
        )

    def totals(self, support: Mask, changes: Floats | None = None) -> Floats:
        """A basis, in rows, of the totals that the drift keeps while other states are zero.

        They come from samples and not from the changes alone, so that they include a population
        whose births balance its deaths.
        """
        changes = (self.changes if changes is None else changes)[support]
        rates = self.rates(self.samples(support, 2 * int(support.sum()) + 8))
        rates = rates[:, np.isfinite(rates).all(axis=0)]
        if not support.any() or not rates.shape[1]:
            return np.zeros((0, self.size))
        sizes = (np.abs(changes) @ np.abs(rates)).max(axis=1)
        sizes[sizes == 0] = 1
        left, values, _ = np.linalg.svd(changes @ rates / sizes[:, None])
        weights = left[:, int((values > 1e-12 * rates.shape[1] ** 0.5).sum()) :].T / sizes
        totals = np.zeros((len(weights), self.size))
        totals[:, support] = _reduced(weights)
        return totals

    def eigenvalues(self, jacobian: Floats, totals: Floats) -> NDArray[np.complex128]:
        """Those of the motion that keeps the totals, largest real part first."""
        if not np.isfinite(jacobian).all():
            return np.array([np.nan], complex)
        basis = null_space(totals) if len(totals) else np.eye(len(jacobian))
        values = np.linalg.eigvals(basis.T @ jacobian @ basis).astype(complex)
        return values[np.argsort(-values.real)]

    def row_names(self, rows: Sequence[int], *, apart: bool = True) -> tuple[str, ...]:
        """With `apart`, rows that have no name and share an arrow get their numbers."""
        table = self.network.transitions
        arrows = Counter(row.arrow for row in table if apart and not row.name)
        return tuple(
            table[row].name
            or table[row].arrow + (f" (row {row + 1})" if arrows[table[row].arrow] > 1 else "")
            for row in rows
        )


def _reduced(weights: Floats) -> Floats:
    """Row echelon form, in which the totals are the familiar sums."""
    rows = weights / np.abs(weights).max(axis=1, keepdims=True, initial=0)
    for index, row in enumerate(rows):
        pivot = np.abs(row).round(9).argmax()
        row /= row[pivot]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], row)
    rounded: Floats = np.where(np.abs(rows - rows.round()) < 1e-7, rows.round(), rows)
    return rounded
