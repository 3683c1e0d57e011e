"""Parameters that change in the middle of a run, as in `resume=` and in a forecast."""

import warnings
from collections.abc import Mapping

import numpy as np

from netc._errors import AccuracyWarning
from netc.compiler.graph.numeric import Numeric
from netc.compiler.model.expression import Expr, in_dependency_order, names
from netc.compiler.model.network import Network
from netc.runtime.program import Floats, Records


def carrying(network: Network, points: Floats, ends: Records) -> Floats:
    """A point for each run, with the values that events have assigned in it."""
    runs, width = ends.records.shape
    points, assigned = (
        np.array(np.broadcast_to(points, (len(points), runs))),
        network.assigned_parameters,
    )
    points[list(assigned)] = ends.records[:, width - len(assigned) :].T
    return points


def of_scenario(
    numeric: Numeric, formulas: Mapping[str, Expr], points: Floats
) -> dict[int, Floats]:
    """The new values by parameter. In its own formula, a name has its value at the points."""
    network, points, new = numeric.network, points.copy(), {}

    def needs(name: str) -> list[str]:
        used = network.needed_by(names(formulas[name]))
        return [other for other in used if other in formulas and other != name]

    for name in in_dependency_order(formulas, needs)[0]:
        index = network.parameter_index[name]
        new[index] = points[index] = numeric.function([numeric.start(formulas[name])])(points)[0]
    return new


def warn_of_moved_events(numeric: Numeric, old: Floats, new: Floats, now: float) -> None:
    """An event whose time is moved across the present is skipped, or comes twice."""
    for event in numeric.network.events:
        if event.start is None or event.period is not None:
            continue
        time = numeric.function([numeric.start(event.start)])
        before, after = time(old)[0], time(new)[0]
        if ((before > now) & (after <= now)).any():
            text = "or earlier, so it does not fire. To act at once, give a time just after that"
        elif ((before <= now) & (after > now)).any():
            text = "and beyond, after it has fired, so it fires again"
        else:
            continue
        warnings.warn(
            f"The event on line {event.line} is moved to t = {now:.10g} {text}.",
            AccuracyWarning,
            stacklevel=3,
        )
