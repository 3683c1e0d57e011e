"""Refuses a value that cannot act, because the same call fixes all that is derived from it."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from netc._errors import UsageError
from netc.compiler.graph.numeric import Numeric
from netc.compiler.model.expression import Expr, in_dependency_order, names
from netc.compiler.model.network import Network
from netc.compiler.model.printing import some_of
from netc.simulation import inputs


def elements(network: Network, given: Any) -> list[str]:
    """What the names or keys of an argument stand for. Wrong ones are refused elsewhere."""
    words = [given] if isinstance(given, str) else given.keys() if hasattr(given, "keys") else given
    if not isinstance(words, Iterable):
        return []
    spelled = (network.aliases.get(str(word)) or inputs.spelled(word) for word in words)
    return [name for name in chain(*map(network.elements, spelled)) if name in network.quantities]


def refuse_idle(
    declared: Network,
    numeric: Numeric,
    scenario: str | None,
    params: inputs.Values | None,
    initial: inputs.Values | None = None,
    varied: Any = None,
    *,
    held: Collection[str] = (),
    follows_time: bool = False,
) -> None:
    """`numeric` is of the `declared` network under its scenario.

    The call gives many values to the names in `varied`. Those in `held` keep a value from earlier.
    """
    network = numeric.network
    given, free = (
        [*elements(network, params), *elements(network, initial)],
        elements(network, varied),
    )
    fixed = {*given, *free, *held}
    chosen = [name for name, _ in declared.scenarios[scenario].values] if scenario else []
    if all(isinstance(declared.quantities[name].value, float) for name in (*fixed, *chosen)):
        return
    causes = {name: f"the scenario's '{name}'" for name in chosen if name not in fixed}
    if follows_time:
        causes |= {name: f"the noise on '{name}'" for p in network.noise for name, _ in p.sizes}
        for event in network.events:
            causes |= {n: f"the event that sets '{n}'" for n, _ in event.assignments}
    causes |= {name: f"the new '{name}'" for name in (*_changed(numeric, params), *free)}
    if not causes:
        return
    acting, usual = _acting(network, fixed, bool(free)), _acting(declared, (), bool(free))
    for name, cause in causes.items():
        if name in network.parameter_index and name in usual and name not in acting:
            blocks = [
                other
                for other in dict.fromkeys([*given, *free, *held, *chosen])
                if other != name and name in declared.needed_by([other], initial=True)
            ]
            is_plain = name in (*given, *chosen) and name not in free and {*blocks} <= {*given}
            if not (is_plain and _agree(numeric, params, initial, blocks)):
                raise UsageError(
                    f"{cause} can have no effect, because this call also fixes what is derived "
                    f"from it: {some_of(blocks)}. Leave one of the two out; model.derived lists "
                    "the parameters that follow from others."
                )


def _changed(numeric: Numeric, params: inputs.Values | None) -> Iterator[str]:
    """The parameters that are given another value than the one they would have."""
    network, given = numeric.network, inputs.overrides(numeric, params, None)
    usual = numeric.resolve(numeric.declared)
    for name in elements(network, params):
        index = network.parameter_index[name]
        if np.any(given.per_run.get(index, given.shared[index]) != usual[index]):
            yield name


def _acting(network: Network, fixed: Collection[str], with_priors: bool) -> set[str]:
    """The names that reach a run, when the formulas of the `fixed` ones are set aside."""
    formulas: list[Expr] = [*network.state_index, *network.observed_formulas]
    formulas += [row.rate for row in network.transitions]
    formulas += [part for event in network.events for part in event.expressions()]
    formulas += [part for process in network.noise for part in process.expressions()]
    formulas += [part for prior in network.priors for part in prior.arguments if with_priors]

    def needs(name: str) -> list[str]:
        quantity = network.quantities.get(name)
        return [] if quantity is None or name in fixed else names(quantity.value)

    return set(in_dependency_order(chain(*map(names, formulas)), needs)[0])


def _agree(numeric: Numeric, params: Any, initial: Any, derived: list[str]) -> bool:
    """Whether these were given the very values that their formulas have."""
    network, given = numeric.network, inputs.overrides(numeric, params, initial)
    order: Mapping[str, int] = {
        name: place for place, name in enumerate((*network.parameter_index, *network.state_index))
    }
    places = [order[name] for name in derived]
    for points in given.in_parts():
        wanted = points[places]
        points[places] = numeric.declared[places, None]
        if not np.allclose(numeric.resolve(points)[places], wanted, rtol=1e-12, atol=0):
            return False
    return True
