"""`netc.plot`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from netc._errors import UsageError, unknown
from netc.formats.files import replacing
from netc.report.figures import diagram, fitted, tornado
from netc.report.figures import paths as panels
from netc.simulation.model import LoadedModel
from netc.simulation.paths import coarseness, twin

_MOST_COLUMNS = 6


def plot(
    subject: Any,
    variables: Sequence[str] | None = None,
    *,
    paths: int = 10,
    bands: Sequence[float] = (0.5, 0.9),
    model: LoadedModel | None = None,
) -> Figure:
    """Draws a result, a model or an analysis, on a new pyplot figure.

    Args:
        subject: A Dataset gives sample paths and bands around the ODE's solution, with one panel
            for each output and a colour for each stratum. A dict of Datasets, or one with a
            `scenario` dimension, gives them side by side. A `Model` gives its flow diagram, and
            sensitivities or PRCCs a tornado chart. A fit gives the data against it.
        variables: The outputs to draw. By default, all.
        paths: How many runs to draw.
        bands: The central shares of the runs to shade.
        model: The model of a result that was read from a file, for the ODE's curve.
    """
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained")
    try:
        return draw(figure, subject, variables, paths=paths, bands=bands, model=model)
    except BaseException:
        pyplot.close(figure)
        raise


def draw(
    figure: Figure,
    subject: Any,
    variables: Sequence[str] | None = None,
    *,
    paths: int = 10,
    bands: Sequence[float] = (0.5, 0.9),
    model: LoadedModel | None = None,
) -> Figure:
    if isinstance(subject, LoadedModel):
        diagram.draw(figure, subject._network)
    elif type(subject).__name__ == "Fit":
        fitted.draw(figure, subject.data, subject.prediction, subject._ends)
    elif hasattr(subject, "_measure"):
        tornado.draw(figure, subject, subject._measure)
    else:
        if not all(0 < share <= 1 for share in bands) or paths < 0:
            raise UsageError("bands are shares between 0 and 1, and paths is a count")
        results = _side_by_side(subject)
        columns = {
            title: panels.Column(result, twin(result, model)) for title, result in results.items()
        }
        names = _names(list(results.values()), variables)
        panels.draw(figure, columns, names, paths, bands)
        curves = (
            column.result if column.ode is None else column.ode for column in columns.values()
        )
        remarks = (coarseness(c, [n for n in names if n in c]) for c in curves)
        if remark := next(filter(None, remarks), None):
            panels.remark(figure, f"{remark} Ask for more.")
    return figure


def _side_by_side(subject: Any) -> dict[str, xr.Dataset]:
    if isinstance(subject, xr.DataArray):
        subject = subject.to_dataset(name=subject.name or "value")
    if isinstance(subject, xr.Dataset):
        if "scenario" not in subject.dims:
            return {"": subject}
        subject = {name: subject.sel(scenario=name) for name in subject["scenario"].values}
    if (
        not isinstance(subject, Mapping)
        or not subject
        or not all(isinstance(r, xr.Dataset) for r in subject.values())
    ):
        raise UsageError(
            "plot takes a result, a dict of results, a model or an analysis, not "
            f"{type(subject).__name__}"
        )
    if len(subject) > _MOST_COLUMNS:
        raise UsageError(f"at most {_MOST_COLUMNS} results fit side by side")
    return {str(title): result for title, result in subject.items()}


def _names(results: list[xr.Dataset], variables: Sequence[str] | None) -> list[str]:
    shared = [str(n) for n in results[0] if all(n in r and "time" in r[n].dims for r in results)]
    names = (
        shared[: panels.MOST_PANELS]
        if variables is None
        else [variables]
        if isinstance(variables, str)
        else list(variables)
    )
    for name in names:
        if name not in shared:
            raise unknown("output", name, shared)
    if not names:
        raise UsageError("there is nothing over time to draw")
    return names


def save(subject: Any, path: Path, variables: Sequence[str] | None = None) -> None:
    figure = draw(Figure(layout="constrained"), subject, variables)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150)
