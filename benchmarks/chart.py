"""Draws the race: each simulator's time over netc's."""

from matplotlib.figure import Figure

MARKERS = {"rebop": "o", "libRoadRunner": "s", "GillesPy2": "^", "bngsim": "D", "Numba": "x"}
TICKS = (0.5, 1, 3, 10, 30, 100, 300)


def draw(ratios, path):
    figure = Figure(figsize=(7.5, 1.2 + 0.32 * len(ratios)), layout="constrained")
    axes = figure.subplots()
    for name, marker in MARKERS.items():
        points = [(row[name], place) for place, row in enumerate(ratios.values()) if name in row]
        if points:
            axes.plot(*zip(*points, strict=True), marker, label=name, alpha=0.85)
    axes.axvline(1, color="black", linewidth=1)
    axes.set_xscale("log")
    axes.set_xticks(TICKS, [f"{tick}×" if tick != 1 else "netc" for tick in TICKS])
    axes.set_yticks(range(len(ratios)), list(ratios))
    axes.invert_yaxis()
    axes.set_xlabel("Time per run, over netc's")
    axes.grid(color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(MARKERS), frameon=False)
    figure.savefig(path, dpi=110)
