"""The ODE's outputs as a function of the free values, with their derivatives."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from netc._errors import UsageError
from netc.compiler.model.expression import Call, walk
from netc.compiler.model.functions import JUMPS
from netc.compiler.model.network import Network
from netc.compiler.steps.extensions import Sensitivities
from netc.inference.observations.timeline import Timeline
from netc.runtime.program import Floats
from netc.simulation import inputs, underflow, windows
from netc.simulation.plan import Plan
from netc.simulation.simulator import Simulator


def is_smooth(network: Network, free: Sequence[str]) -> bool:
    """Whether no jump in the model moves when a free value does."""
    formulas = [*(row.rate for row in network.transitions), *(d.value for d in network.definitions)]
    steps = (
        part
        for formula in formulas
        for part in walk(formula)
        if isinstance(part, Call) and part.operator in JUMPS
    )
    return not network.events and {*free, *network.state_index}.isdisjoint(network.needed_by(steps))


class Predictor:
    def __init__(self, simulator: Simulator, plan: Plan, free: Sequence[str]) -> None:
        self.simulator, self.plan, self.free = simulator, plan, tuple(free)
        network, numeric = simulator.network, simulator.numeric
        self.places = [
            inputs.places(network, "state" if name in network.state_index else "parameter", name)[0]
            for name in free
        ]
        self.outputs = simulator.outputs(plan)
        self.is_smooth = is_smooth(network, free)
        starts = [numeric.start(name) for name in network.state_index]
        self._start_slopes = numeric.derivatives(starts, [numeric.start(name) for name in free])

    def _plan(self, values: Floats) -> Plan:
        point = self.plan.overrides.shared.copy()
        point[self.places] = values
        return replace(self.plan, overrides=inputs.Overrides(point, {}), floor=underflow.FLOOR)

    def __call__(self, values: Floats) -> Floats:
        """By output and time."""
        return self.simulator.run(self._plan(values)).values[:, 0]

    def require_accuracy(self, values: Floats) -> None:
        """Trial values may sink a state below what doubles hold, but an estimate may not."""
        self.simulator.run(replace(self._plan(values), floor=None))

    def with_slopes(self, values: Floats) -> tuple[Floats, Floats]:
        """The outputs, and their derivatives by output, time and free value, for a smooth model."""
        plan, count = self._plan(values), len(self.outputs)
        tallies = len(self.simulator.network.tallies)
        carried = np.pad(
            self._start_slopes(plan.overrides.shared), ((0, tallies), (0, 0))
        ).T.ravel()
        variant = plan.variant._replace(
            extension=Sensitivities(self.free), extended_outputs=tuple(self.outputs)
        )
        found = self.simulator.run(
            replace(plan, variant=variant, carried=np.nan_to_num(carried))
        ).values[:, 0]
        return found[:count], np.moveaxis(found[count:].reshape(len(values), count, -1), 0, -1)


class SeriesPredictor:
    """The outputs by series and row of the data.

    An incidence counts from one output time to the next. So series whose windows cut each other,
    as weekly and daily ones do, each get a solution of their own.
    """

    def __init__(
        self,
        simulator: Simulator,
        clock: Timeline,
        outputs: Sequence[str],
        free: Sequence[str],
        **given: Any,
    ) -> None:
        self._shape = clock.closes.shape
        self._parts = []
        for members in clock.groups():
            grid = clock.edges(members)
            record = [outputs[series] for series in members]
            plan = simulator.plan(grid, method="ode", record=record, **given)
            if plan.is_ensemble or not free:
                raise UsageError(
                    "fit needs at least one free name, and one value for each other name"
                )
            for output, series_index in zip(record, members, strict=True):
                edges = clock.opens[series_index], clock.closes[series_index]
                windows.refuse_changes(simulator, plan, output, *edges, free)
            predictor = Predictor(simulator, plan, free)
            own, rows = np.nonzero(~np.isnan(clock.closes[members]))
            series = np.array(members)[own]
            recorded = np.array([predictor.outputs.index(name) for name in record])[own]
            places = np.searchsorted(grid, clock.closes[series, rows])
            self._parts.append((predictor, (series, rows), (recorded, places)))
        self.first = self._parts[0][0]

    def require_accuracy(self, values: Floats) -> None:
        for predictor, _, _ in self._parts:
            predictor.require_accuracy(values)

    def __call__(self, values: Floats) -> Floats:
        means = np.full(self._shape, np.nan)
        for predictor, target, source in self._parts:
            means[target] = predictor(values)[source]
        return means

    def with_slopes(self, values: Floats) -> tuple[Floats, Floats]:
        means, slopes = np.full(self._shape, np.nan), np.zeros((*self._shape, len(values)))
        for predictor, target, source in self._parts:
            means[target], slopes[target] = (part[source] for part in predictor.with_slopes(values))
        return means, slopes
