"""The states at which runs start, as each method needs them."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from netc._errors import AccuracyWarning, SimulationError
from netc.compiler.graph.numeric import Numeric
from netc.compiler.model import sizing
from netc.compiler.model.expression import Call
from netc.compiler.model.network import Network
from netc.runtime._core import Domain
from netc.runtime.program import Floats
from netc.simulation import inputs

_FEW = 100


def resolved(numeric: Numeric, overrides: inputs.Overrides) -> Floats:
    """In the model's units: one column for each run, or a single one."""
    count = len(numeric.network.parameters)
    parts = [inputs.resolved(numeric, points)[count:-1] for points in overrides.in_parts()]
    return np.concatenate(parts, axis=1)


def counted(network: Network, starts: Floats, size: float) -> Floats:
    counts = starts.copy()
    counts[network.moved] = np.rint(starts[network.moved] * size) + 0.0
    return counts


def are_not_counts(network: Network, values: Floats) -> str | None:
    """Why these values of the states, by state and anything else, are plainly no counts."""
    moved = values.reshape(len(values), -1)[network.moved]
    is_fraction = (moved > 0) & (moved < 1) & (moved.sum(axis=0) <= _FEW * (1 + 1e-9))
    if not is_fraction.any():
        return None
    state, column = np.argwhere(is_fraction)[0]
    name = network.states[network.moved[state]].name
    return f"{name} starts at {moved[state, column]:.6g}, so the states are not counts"


def warn_of_units(network: Network, starts: Floats, size: float | None, method: str) -> bool:
    """For a method whose noise depends on what one individual is. True if a size is missing."""
    if size is None:
        if reason := are_not_counts(network, starts):
            message = f"{reason}, but {method} takes 1 for one individual: {sizing.REMEDY}."
            warnings.warn(message, AccuracyWarning, stacklevel=4)
        return bool(reason)
    is_lost = (
        (counted(network, starts, size) == 0) & (starts != 0) & ~_is_round_off(network, starts)
    )
    for state, run in np.argwhere(is_lost)[:1]:
        value = starts[state, run]
        warnings.warn(
            f"{network.states[state].name} starts at {value:.6g}, which at this size is "
            f"{value * size:.3g} individuals, and is rounded to 0.",
            AccuracyWarning,
            stacklevel=4,
        )
    return False


def _is_round_off(network: Network, starts: Floats) -> NDArray[np.bool_]:
    """What is left of a difference such as N - 0.9 * N - 0.1 * N."""
    is_sum = [isinstance(s.value, Call) and s.value.operator == "add" for s in network.states]
    is_tiny = np.abs(starts) <= 1e-14 * np.abs(starts).max(axis=0, initial=0)
    found: NDArray[np.bool_] = np.array(is_sum, bool)[:, None] & is_tiny
    return found


def admitted(network: Network, starts: Floats, domains: Sequence[int], method: str) -> Floats:
    """Counts that are whole but for round-off, as 0.29 * 100 is, made whole."""
    domain = np.array(domains[: len(starts)])[:, None]
    whole = np.rint(starts) + 0.0
    is_near = np.abs(starts - whole) <= np.where(whole == 0, 0, 1e-9 + 1e-15 * np.abs(starts))
    is_near |= _is_round_off(network, starts)
    starts = np.where((domain == Domain.COUNT) & is_near, whole, starts)
    faults = (
        ((domain != Domain.REAL) & (starts < 0), "needs values of 0 or more", "use ode"),
        (
            (domain == Domain.COUNT) & ~is_near,
            "needs whole counts",
            f"round it, or for shares, concentrations or moles, {sizing.REMEDY}",
        ),
        ((domain == Domain.COUNT) & (starts > 2**53), "counts up to 2^53", "use euler_maruyama"),
    )
    for is_bad, need, remedy in faults:
        if is_bad.any():
            state, run = np.argwhere(is_bad)[0]
            name, value = network.states[state].name, starts[state, run]
            raise SimulationError(f"{name} starts at {value:.15g}, but {method} {need}: {remedy}.")
    return starts
