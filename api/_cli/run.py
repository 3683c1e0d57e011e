"""`netc run`."""

import sys
import warnings
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import netc
from netc._cli.models import warn
from netc._cli.settings import overrides, scenario_option, set_option
from netc.compiler.model.options import CHOICES, checked
from netc.compiler.model.printing import table
from netc.formats.files import require_writable

if TYPE_CHECKING:
    import xarray as xr

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

# What the summary of an ensemble may spend on the ODE, to see whether the outputs are too few.
_MOST_ROWS, _MOST_STEPS = 1000, 20_000


def output_path(name: str, *suffixes: str) -> Path:
    path = Path(name)
    if path.suffix.lower() not in suffixes:
        raise netc.UsageError(f"cannot write {name}: the name must end in {' or '.join(suffixes)}")
    require_writable(path)
    return path


def _step(text: str) -> float | str:
    return text if text == "auto" else float(text)


@click.command()
@click.argument("model")
@click.option("--method", type=click.Choice(CHOICES["method"]), help="The default is ode.")
@click.option("--until", type=float, metavar="T", help="The end time.")
@click.option("--points", type=int, metavar="N", help="The number of output times (101).")
@click.option("--runs", type=int, metavar="N", help="The size of the ensemble.")
@click.option("--seed", type=int, metavar="S", help="Makes the runs repeatable.")
@click.option(
    "--dt", type=_step, metavar="H", help="The longest step of the SDE or of a leap, or auto."
)
@click.option("--rtol", type=float, metavar="R", help="The ODE's relative tolerance (1e-8).")
@click.option("--atol", type=float, metavar="A", help="An absolute error that the ODE may add (0).")
@click.option("--size", type=float, metavar="N", help="The individuals in one unit of a state.")
@set_option
@scenario_option
@click.option("--noise", type=click.Choice(CHOICES["noise"]), help="Which noise to include.")
@click.option("--root", type=click.Choice(CHOICES["root"]), help="The SDE's square root.")
@click.option("--record", metavar="NAME", multiple=True, help="Keep only these outputs.")
@click.option("--stop", metavar="CONDITION", help="End each run when this holds.")
@click.option("--threads", type=int, metavar="N", help="The default is one for each core.")
@click.option("--scheduler", metavar="ADDRESS", help="Share the runs out on this Dask cluster.")
@click.option(
    "--max-steps", type=float, metavar="N", help="The most jumps or steps in a run (1e9)."
)
@click.option(
    "--engine",
    type=click.Choice(CHOICES["engine"]),
    help="Interpreted needs no compiler. Sparse is for gillespie on large networks.",
)
@click.option(
    "-o", "--output", metavar="FILE", help="Write .csv or .nc; '-' is CSV on standard output."
)
@click.option("--plot", metavar="FILE", help="Draw the paths around the ODE's solution.")
def run(
    model: str,
    until: float | None,
    points: int | None,
    settings: tuple[str, ...],
    record: tuple[str, ...],
    output: str | None,
    plot: str | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Simulate a model, and print a summary or write the result."""
    from netc.formats import export
    from netc.simulation.inputs import output_times

    saved = output_path(output, ".csv", ".nc") if output and output != "-" else None
    picture = output_path(plot, *PICTURES) if plot else None
    loaded = netc.load(model)
    warn(loaded)
    defaults = {"until": 100, "points": 101, **loaded._network.defaults}
    end = checked("until", defaults["until"] if until is None else until)
    times = output_times(end, checked("points", defaults["points"] if points is None else points))
    setup: dict[str, Any] = {**overrides(loaded, settings), "record": record or None}
    with _cluster(scheduler) as executor:
        result = loaded.simulate(times, executor=executor, **setup, **options)
    if output == "-":
        export.write_csv(result, sys.stdout)
    elif saved:
        export.save(result, saved)
    click.echo(_heading(result), err=bool(output))
    if not output:
        _summarise(loaded, result)
    if picture:
        from netc.report.plot import save

        save(result, picture)
    for path in filter(None, (saved, picture)):
        click.echo(f"wrote {path}", err=True)


def _summarise(model: "netc.Model", result: "xr.Dataset") -> None:
    from netc.formats import export
    from netc.simulation import paths

    curve = result
    if "run" in result.dims and "stop" not in result.attrs and len(model.transitions) <= _MOST_ROWS:
        with warnings.catch_warnings(action="ignore", category=netc.AccuracyWarning):
            twin = paths.twin(result, model, _MOST_STEPS)
        curve = result if twin is None else twin
    is_ode = result.attrs["method"] == "ode"
    click.echo(table(export.summary(result, paths.peaks(curve) if is_ode else {})))
    if remark := paths.coarseness(curve):
        peaks = "the path's own" if is_ode else "those of the outputs"
        click.echo(f"{remark} The peaks above are {peaks}. Raise --points to see more.")


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        client: AbstractContextManager[Any] = import_module("distributed").Client(
            address, timeout=10
        )
    except ImportError:
        raise netc.Error("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    except (OSError, ValueError) as error:
        raise netc.Error(f"cannot reach the scheduler at {address}: {error}") from None
    return client


def _heading(result: "xr.Dataset") -> str:
    about = result.attrs
    parts = [about["method"], f"t = 0 to {result['time'].values[-1]:g}"]
    if "run" in result.dims:
        parts.append(f"{result.sizes['run']} run{'s' * (result.sizes['run'] > 1)}")
    parts += [f"{name} {about[name]}" for name in ("scenario", "seed", "dt") if name in about]
    return f"{about['model']}: {', '.join(parts)}"
