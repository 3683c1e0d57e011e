"""What the layers below `api/` know of a `netc.Model`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from netc._errors import SimulationError, UsageError
from netc._version import VERSION
from netc.compiler.model.expression import Expr
from netc.compiler.model.network import Network
from netc.compiler.model.source import Source
from netc.simulation.simulator import Simulator


class LoadedModel:
    """Its names start with an underscore so that they stay out of the public interface."""

    _source: Source
    _network: Network
    _simulator: Simulator

    def __init__(self, source: Source, network: Network, package: Path | None = None) -> None:
        vars(self).update(_source=source, _network=network, _simulator=Simulator(network, package))

    @cached_property
    def _digest(self) -> str:
        return self._source.digest


def simulator_of(model: LoadedModel, scenario: str | None, *givens: Any) -> Simulator:
    """For a call that gives values to the names in `givens`."""
    return task_for(model, scenario, None, *givens).simulator


@dataclass(frozen=True)
class Task:
    """A model as a worker gets it. It pickles as its text, so workers share no files."""

    model: LoadedModel
    scenario: str | None
    stop: Expr | None
    shorthand: frozenset[str] = frozenset()
    version: str = VERSION

    @property
    def simulator(self) -> Simulator:
        if self.version != VERSION:
            raise SimulationError(
                f"a worker has netc {VERSION} and the caller {self.version}; install the same on "
                "both"
            )
        return self.model._simulator.under(self.scenario, self.stop, self.shorthand)


def task_for(model: LoadedModel, scenario: str | None, stop: str | None, *givens: Any) -> Task:
    if not isinstance(model, LoadedModel):
        raise UsageError(f"give a model from netc.load or netc.loads, not {model!r:.60}")
    shorthand = model._simulator.shorthand_in(*givens)
    if stop is None:
        return Task(model, scenario, None, shorthand)
    from netc.compiler.checking.reading import read_condition

    if not isinstance(stop, str):
        raise UsageError(f"stop is a condition as text, such as 'I == 0', not {stop!r}")
    return Task(model, scenario, read_condition(model._network, stop), shorthand)
