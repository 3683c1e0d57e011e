"""The ODE's outputs as a function of the free values, with their derivatives."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netc.compiler.model.expression import COMPARISONS, Call, walk
from netc.compiler.model.functions import STEPS
from netc.compiler.model.network import Network
from netc.compiler.steps.extensions import Sensitivities
from netc.runtime.program import Floats
from netc.simulation import inputs
from netc.simulation.plan import Plan
from netc.simulation.simulator import Simulator

_JUMPY = (*COMPARISONS, *STEPS, "mod")


def is_smooth(network: Network, free: Sequence[str]) -> bool:
    """Whether no jump in the model moves when a free value does."""
    formulas = [*(row.rate for row in network.transitions), *(d.value for d in network.definitions)]
    steps = (
        part
        for formula in formulas
        for part in walk(formula)
        if isinstance(part, Call) and part.operator in _JUMPY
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
        return replace(self.plan, overrides=inputs.Overrides(point, {}))

    def __call__(self, values: Floats) -> Floats:
        """By output and time."""
        return self.simulator.run(self._plan(values)).values[:, 0]

    def caution(self, values: Floats) -> str:
        """A reason to doubt the outputs at these values, or nothing."""
        return self.simulator.run(self._plan(values)).log.caution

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
