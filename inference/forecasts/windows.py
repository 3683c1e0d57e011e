"""A forecast's times, and the window that each incidence covers at them, which is the data's."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netc._errors import UsageError
from netc.compiler.model.network import Network
from netc.formats.data.times import DAYS
from netc.inference.observations.timeline import Timeline
from netc.inference.observations.windows import month_edge
from netc.runtime.program import Floats
from netc.simulation import inputs


class Window(NamedTuple):
    outputs: list[str]
    opens: Floats  # By time. NaN if that is before the data's end.


class Pass(NamedTuple):
    """A run of its own, for windows that other times would cut."""

    outputs: list[str]
    grid: Floats
    closes: Floats


def times_of(clock: Timeline, times: Any, end: float) -> Floats:
    given = np.atleast_1d(times)
    if given.dtype.kind in "MUO" and clock.data.times.kind != "number":
        spans = [clock.data.times.span_of(time, "times") for time in given]
        given = np.array(
            [span.end if clock.data.times.are_periods else span.start for span in spans]
        )
        given = (given - clock.origin) * clock.scale
    wanted = inputs.numbers("times", given)
    wanted = np.where(np.abs(wanted - end) <= 1e-12 * abs(end), end, wanted)
    if (
        wanted.ndim != 1
        or not wanted.size
        or wanted[0] < end
        or wanted[-1] == end
        or (np.diff(wanted) <= 0).any()
    ):
        raise UsageError(f"the data ends at t = {end:.10g}, so times must rise from there or later")
    if np.ndim(times):
        return wanted
    grid, last = clock.continued(end, wanted[0]), wanted[0]
    return np.linspace(end, last, 101) if grid is None else np.append(grid[:-1], last)


def windows_of(
    clock: Timeline,
    observed: Sequence[str],
    network: Network,
    outputs: Sequence[str],
    wanted: Floats,
    end: float,
) -> list[Window]:
    """The shortest first. That one also serves each incidence that has no data."""
    lengths = {
        series: float(np.nanmedian(own))
        for series, own in enumerate(clock.closes - clock.opens)
        if (own > 0).any()
    }
    if not lengths:
        return []
    order = sorted(lengths, key=lengths.__getitem__)
    own = {observed[series]: series for series in reversed(order)}
    found, known = dict[bytes, Window](), np.union1d([end], wanted)
    for series in order:
        opens = _opens(clock, series, lengths[series], wanted)
        near = known[np.searchsorted(known, opens - 1e-6 * lengths[series])]
        opens = np.where(np.abs(near - opens) <= 1e-6 * lengths[series], near, opens)
        opens = np.where(wanted == end, end, np.where(opens < end, np.nan, opens))
        names = [n for n in outputs if own.get(n, order[0]) == series and network.is_incidence(n)]
        if names and np.isnan(opens[-1]):
            raise UsageError(
                f"'{names[0]}' covers a window of {lengths[series]:g}, as in the data, and none "
                f"fits between the data's end and t = {wanted[-1]:.10g}. Go on to t = "
                f"{end + lengths[series]:.10g} or later, or leave it out of record=."
            )
        if names:
            found.setdefault(opens.tobytes(), Window([], opens)).outputs.extend(names)
    return list(found.values())


def _opens(clock: Timeline, series: int, length: float, closes: Floats) -> Floats:
    """Months, quarters and years follow the calendar."""
    edges = np.unique([clock.opens[series], clock.closes[series]])
    days = np.round(clock.origin + edges[~np.isnan(edges)] / clock.scale, 6)
    is_long = clock.data.times.is_dated and length / clock.scale > 27.5
    if not is_long or (shift := month_edge(days)) is None:
        return closes - length
    moments = np.round(clock.origin + closes / clock.scale, 6) + shift
    dates = pd.DatetimeIndex(np.floor(moments).astype(int).astype("M8[D]"))
    earlier = dates - pd.DateOffset(months=round(length / clock.scale / DAYS["month"]))
    return np.asarray(closes - (dates - earlier).days.to_numpy() * clock.scale)


def grid_of(windows: Sequence[Window], wanted: Floats, end: float) -> Floats:
    grid = np.unique(np.concatenate([[end], wanted, *(window.opens for window in windows)]))
    return np.asarray(grid[~np.isnan(grid)])


def passes(windows: Sequence[Window], wanted: Floats, grid: Floats) -> Iterator[Pass]:
    """An incidence counts from the time before, so the windows of a pass must not overlap."""
    before = grid[np.maximum(np.searchsorted(grid, wanted) - 1, 0)]
    for outputs, opens in windows:
        chains: list[list[int]] = []
        for index in np.flatnonzero(opens < before).tolist():
            chain = next((own for own in chains if wanted[own[-1]] <= opens[index]), None)
            if chain is None:
                chains.append([index])
            else:
                chain.append(index)
        for chain in chains:
            is_inside = np.searchsorted(opens[chain], grid) > np.searchsorted(
                wanted[chain], grid, "right"
            )
            yield Pass(outputs, grid[~is_inside], wanted[chain])


def openings(clock: Timeline, windows: Sequence[Window]) -> dict[str, Any]:
    """Where each time's shortest window opens, in the data's own terms."""
    if not windows:
        return {}
    is_known = ~np.isnan(windows[0].opens)
    starts = clock.origin + np.nan_to_num(windows[0].opens) / clock.scale
    values = pd.Series(replace(clock.data.times, starts=starts).values)
    return {"since": ("time", values.where(is_known).to_numpy())}
