"""The states at which runs start, as each method needs them."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from netc._errors import AccuracyWarning, SimulationError, UsageError
from netc.compiler.graph.numeric import Numeric
from netc.compiler.model import sizing
from netc.compiler.model.expression import Call
from netc.compiler.model.network import Network
from netc.runtime._core import Domain
from netc.runtime.program import Failures, Floats
from netc.simulation import inputs

_FEW = 100


def resolved(
    numeric: Numeric, overrides: inputs.Overrides, failures: Failures | None = None
) -> Floats:
    """In the model's units: one column for each run, or a single one.

    A run with a value that is not finite has failed, and starts empty.
    """
    count, parts = len(numeric.network.parameters), list[Floats]()
    for points in overrides.in_parts():
        if not overrides.per_run:
            return inputs.resolved(numeric, points)[count:-1]
        values, first = numeric.resolve(points), sum(part.shape[1] for part in parts)
        for run in np.flatnonzero(~np.isfinite(values).all(axis=0)).tolist():
            if failures:
                cause = inputs.undefined(numeric.network, values[:, run])
                failures.add(first + run, UsageError(cause + failures.where(first + run)))
            values[:, run] = 0
        parts.append(values[count:-1])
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


def admitted(
    network: Network,
    starts: Floats,
    domains: Sequence[int],
    method: str,
    failures: Failures | None = None,
) -> Floats:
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
        for run in np.flatnonzero(is_bad.any(axis=0)).tolist():
            state = is_bad[:, run].argmax()
            cause = f"{network.states[state].name} starts at {starts[state, run]:.15g}"
            advice = f", but {method} {need}: {remedy}."
            if not failures:
                raise SimulationError(cause + advice)
            failures.add(run, SimulationError(cause + failures.where(run) + advice))
    return starts
