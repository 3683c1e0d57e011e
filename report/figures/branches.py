"""Bifurcation diagrams, and R0 against a parameter."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from netc._errors import UsageError, unknown
from netc.compiler.model.network import family
from netc.report.figures.labels import apart, label, plain
from netc.report.figures.panels import grid, is_wide, legend

_MOST_PANELS = 12
_LINES: dict[str, dict[str, Any]] = {
    "stable": {"ls": "-", "lw": 1.8, "zorder": 2.2},
    "unstable": {"ls": (0, (4, 2.5)), "lw": 1.2},
    "neutral": {"ls": ":", "lw": 1.5},
}
_BENEATH: dict[str, Any] = {"lw": 5, "alpha": 0.35, "zorder": 1.5, "solid_capstyle": "butt"}
_MARKERS = {"transcritical": "o", "fold": "s", "hopf": "D", "pitchfork": "^", "corner": "v"}
_POINT: dict[str, Any] = {"ls": "", "ms": 5.5, "mfc": "white", "mec": "black", "zorder": 3}
_GUIDE: dict[str, Any] = {"color": "0.8", "lw": 0.8, "zorder": 1}


def draw(
    figure: Figure, result: Any, variables: Sequence[str] | None = None, kind: str | None = None
) -> None:
    """`variables` are states, stratified names or diseases. The last two are drawn as totals."""
    if kind not in (None, "parameter", "r0"):
        raise unknown("kind of diagram", kind, ["parameter", "r0"])
    kind = kind if kind == "r0" else None
    if not result.branches:
        raise UsageError("no equilibrium was found, so there is nothing to draw")
    panels, name = _panels(result, variables), label(result.parameter)
    across: Any = np.asarray
    if kind:
        disease, across = result.against_r0()
        name = _r0(disease if len(result.diseases) > 1 else None)
    places = [across(branch.values) for branch in result.branches]
    ends = across(np.array(result.span))
    is_logarithmic = is_wide(ends) or (bool(kind) and not result.span[0] and _soars(places))
    groups = list(dict.fromkeys(branch.present for branch in result.branches))
    colours = {group: f"C{i}" for i, group in enumerate(g for g in groups if g)}
    colours[()] = "0.25" if result.diseases else "C0"
    for axes, (title, states) in zip(grid(figure, len(panels)), panels.items(), strict=True):
        heights = [sum(branch.states[s] for s in states) for branch in result.branches]
        _lines(axes, result.branches, places, heights, colours)
        marked = [sum(point.state[s] for s in states) for point in result.points]
        for point, y in zip(result.points, marked, strict=True):
            axes.plot(across(point.value), y, marker=_MARKERS.get(point.kind, "X"), **_POINT)
        if result.span[0] <= result.current <= result.span[1]:
            axes.axvline(across(result.current), **_GUIDE)
        axes.set(xlabel=name, ylabel=title, xscale="log" if is_logarithmic else "linear")
        if not kind:
            axes.set_xlim(*result.span)
        elif is_logarithmic and not result.span[0]:
            shown = across(np.linspace(0, result.span[1], 101)[1:])
            axes.set_xlim(min(np.nanmin(shown), 0.5), max(np.nanmax(shown), 2))
        _limit(axes, places, heights, marked)
    if len(panels) <= 2:
        figure.set_size_inches(2.2 + 3.2 * len(panels), 3.7)
    styles = {branch.stability for branch in result.branches}
    keys = {s: Line2D([], [], color="black", **_LINES[s]) for s in _LINES if s in styles}
    if len(result.diseases) > 1:
        keys |= {
            plain(" + ".join(group)) or "disease-free": Line2D([], [], color=colours[group], lw=4)
            for group in groups
        }
    for point in result.points:
        marker = _MARKERS.get(point.kind, "X")
        keys[point.kind.replace("hopf", "Hopf")] = Line2D([], [], marker=marker, **_POINT)
    if result.span[0] <= result.current <= result.span[1]:
        keys["model's value"] = Line2D([], [], **_GUIDE)
    legend(figure, keys)


def _lines(
    axes: Axes, branches: list[Any], places: list[Any], heights: list[Any], colours: dict[Any, str]
) -> None:
    has_floor = any(not b.present and not y.any() for b, y in zip(branches, heights, strict=True))
    broken: dict[str, list[Any]] = {}
    for branch, x, y in zip(branches, places, heights, strict=True):
        style = {"color": colours[branch.present], **_LINES[branch.stability]}
        if has_floor and branch.present and not y.any():  # Another disease's, on the same line.
            if branch.stable:
                axes.plot(x, y, **style | _BENEATH)
        elif branch.stable:
            axes.plot(x, y, **style)
        else:
            axes.plot(*_once(x, y, broken.setdefault(branch.stability, [])), **style)


def _once(x: Any, y: Any, drawn: list[Any]) -> Any:
    """Without what retraces the pieces in `drawn`, which it joins. Dashes on dashes look solid."""
    ways = np.sign(np.diff(x))
    turns = (np.flatnonzero(ways[1:] * ways[:-1] < 0) + 1).tolist()
    parts = []
    for start, stop in pairwise([0, *turns, len(x) - 1]):
        piece = np.array([x[start : stop + 1], y[start : stop + 1]])
        is_old = np.zeros(piece.shape[1], bool)
        for across, up in drawn:
            there = np.interp(piece[0], across, up, np.nan, np.nan)
            is_old |= np.abs(there - piece[1]) <= 2e-3 * np.ptp(up) + 1e-9 * up.max()
        drawn.append(piece[:, np.argsort(piece[0])])
        # A point stays if a step to either side of it is new.
        is_new = ~(is_old[1:] & is_old[:-1])
        is_kept = np.append(is_new, False) | np.append(False, is_new)
        parts.append(np.where(is_kept, piece, np.nan))
    return np.hstack(parts)


def _soars(places: list[Any]) -> bool:
    """Whether R0 grows without bound as the parameter nears 0."""
    return bool(np.nanmax(np.concatenate(places)) > 1e4)


def _r0(disease: str | None) -> str:
    return f"$R_0$ of {plain(disease)}" if disease else "$R_0$"


def _panels(result: Any, variables: Sequence[str] | None) -> dict[str, list[str]]:
    """Each one's title, and the states that it adds up."""
    states = list(result.branches[0].states)
    families = list(dict.fromkeys(map(family, states)))
    present = [d for d in result.diseases if any(d in b.present for b in result.branches)]
    default = present or [*result.diseases] or (states if len(states) <= _MOST_PANELS else families)
    panels = {}
    for name in [variables] if isinstance(variables, str) else variables or default[:_MOST_PANELS]:
        if name in result.diseases and not (variables and name in states):
            panels[f"infected, {plain(name)}"] = list(result.diseases[name])
        elif members := [state for state in states if name in (state, family(state))]:
            panels[label(name) if name in states else f"total {label(name)}"] = members
        else:
            raise unknown("state or disease", name, [*families, *result.diseases])
    return panels


def _limit(axes: Axes, places: list[Any], heights: list[Any], marked: list[float]) -> None:
    """A branch that runs off to infinity must not flatten the rest."""
    scale, tops = axes.xaxis.get_transform(), list(marked)
    low, high = axes.get_xlim()
    margin = np.ptp(scale.transform(np.array([low, high]))) / 30
    for x, y in zip(places, heights, strict=True):
        seen = (x >= low) & (x <= high)
        if seen.any():
            x, y = scale.transform(x[seen]), y[seen]
            away = y[np.abs(x - x[y.argmax()]) > margin]
            is_runaway = y.max() > 1e3 * away.max(initial=np.median(y))
            tops.append(away.max(initial=0) if is_runaway else y.max())
    top = max(tops, default=0) or 1.0
    axes.set_ylim(-0.04 * top, 1.06 * top)


def threshold(figure: Figure, result: Any) -> None:
    values, numbers = result.curve()
    (axes,) = grid(figure, 1)
    figure.set_size_inches(5.4, 3.5)
    axes.plot(values, numbers, color="C0", lw=1.8)
    axes.axhline(1, **_GUIDE)
    name = label(result.parameter)
    critical = [crossing.value for crossing in result.crossings]
    words = ", ".join(apart(value)[0] for value in critical)
    axes.plot(critical, np.ones(len(critical)), marker="o", label=f"{name} = {words}", **_POINT)
    axes.plot(
        result.current, result.r0, "o", ms=5, color="C3", label="model's value", clip_on=False
    )
    axes.set(xlabel=name, ylabel=_r0(result.disease if result.label != "R0" else None))
    if is_wide(values):
        axes.set(xscale="log", yscale="log" if is_wide(numbers) else "linear")
    if axes.get_yscale() == "linear":
        usual = 3 * np.nanmax([1, result.r0 if np.isfinite(result.r0) else 1])
        axes.set_ylim(0, 1.08 * max(1, min(np.nanmax(numbers), usual)))
    axes.set_xlim(values[0], values[-1])
    legend(figure)
