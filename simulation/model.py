"""What the layers below `api/` know of a `netc.Model`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from netc._errors import UsageError, unknown
from netc.compiler.model.expression import Expr
from netc.compiler.model.network import Network, element
from netc.compiler.model.series import Series
from netc.compiler.model.source import Source
from netc.simulation.inputs import spelled
from netc.simulation.simulator import Simulator

Loaded = TypeVar("Loaded", bound="LoadedModel")


class LoadedModel:
    """Its names start with an underscore so that they stay out of the public interface."""

    _source: Source
    _network: Network
    _simulator: Simulator
    _replaced: Mapping[str, tuple[list[float], list[float]]] = MappingProxyType({})  # Its series.

    def __init__(self, source: Source, network: Network, package: Path | None = None) -> None:
        vars(self).update(_source=source, _network=network, _simulator=Simulator(network, package))

    @cached_property
    def _digest(self) -> str:
        return self._source.digest


def _tables(network: Network, given: Any) -> Iterator[tuple[str, Any]]:
    """By element. A stratified series takes a table for each label, as in a DataFrame."""
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        raise UsageError(f"series is a dict of names and pandas Series, not {given!r:.60}")
    for key, table in given.items():
        name = spelled(str(key))
        if name in network.dimensions and (isinstance(table, Mapping) or hasattr(table, "columns")):
            for labels, part in table.items():
                yield element(name, labels if isinstance(labels, tuple) else [labels]), part
        else:
            yield name, table


def with_series(model: Loaded, given: Mapping[str, Any] | None) -> Loaded:
    """The model with other tables for some of its series. It needs no new kernel."""
    if given is None:
        return model
    network = simulator_of(model, None).network
    known = {series.name: series for series in network.series}
    new = {}
    for name, table in _tables(network, given):
        if name not in known:
            raise unknown("series", name, known)
        try:
            if hasattr(table, "to_numpy"):
                table = table.to_series() if hasattr(table, "coords") else table
                table = table.index, table.to_numpy()
            times, values = table
            if np.asarray(times).dtype.kind not in "iuf":
                raise ValueError("its index must be the model's times, as numbers")
            new[name] = Series.of(name, known[name].kind, times, values)
        except (TypeError, ValueError, AttributeError) as error:
            raise UsageError(
                f"the series '{name}' must be a pandas Series, or times and values: {error}"
            ) from None
    if not new:
        return model

    def make() -> Loaded:
        network = replace(model._network, series=tuple((known | new).values()))
        other = type(model)(model._source, network, model._simulator.package)
        tables = {name: (one.times.tolist(), one.values.tolist()) for name, one in new.items()}
        vars(other)["_replaced"] = {**model._replaced, **tables}
        return other

    key = tuple((name, one.times.tobytes(), one.values.tobytes()) for name, one in new.items())
    return model._simulator.keep(("series", key), make)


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

    @property
    def simulator(self) -> Simulator:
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
