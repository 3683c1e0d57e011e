"""`netc fit` and `netc data`."""

import json
import textwrap
from collections.abc import Callable
from typing import Any

import click

import netc
from netc._cli.run import PICTURES, output_path
from netc._cli.settings import overrides, scenario_option, set_option
from netc.compiler.model.printing import table


class _Fit(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Lets `--free` take all the names that follow it."""
        spelled: list[str] = []
        option = ""
        for word in args:
            if word.startswith("-"):
                option = word
            elif (
                option == "--free"
                and spelled[-1] != option
                and len(args[: args.index(option)]) >= 2
            ):
                spelled.append(option)
            spelled.append(word)
        return super().parse_args(ctx, spelled)


def _pairs(option: str, entries: tuple[str, ...]) -> dict[str, str]:
    if bad := [entry for entry in entries if "=" not in entry]:
        raise netc.UsageError(f"{option} takes NAME=VALUE, not '{bad[0]}'")
    return {
        name.strip(): value.strip()
        for name, _, value in (entry.partition("=") for entry in entries)
    }


def _span(option: str, text: str | None) -> Any:
    if text is not None and text.count("..") != 1:
        raise netc.UsageError(f"{option} takes FIRST..LAST, not '{text}'")
    return text and tuple(end or None for end in text.split(".."))


def data_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(
        (
            click.option(
                "--time",
                metavar="COLUMN",
                multiple=True,
                help="The column of times, or each of several.",
            ),
            click.option(
                "--time-format", metavar="FORMAT", help="Such as month, mmwr_week or %d.%m.%Y."
            ),
            click.option(
                "--where", metavar="COLUMN=VALUE", multiple=True, help="The rows to read."
            ),
            click.option(
                "--repeated",
                type=click.Choice(["replicates", "sum"]),
                help="What rows that share a time are.",
            ),
            click.option("--count", is_flag=True, help="Count the rows by their time, as cases."),
            click.option("--sheet", metavar="NAME", help="The workbook's sheet."),
            click.option(
                "--decimal", type=click.Choice([".", ","]), help="The file's decimal mark."
            ),
            click.option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020."),
        )
    ):
        command = option(command)
    return command


def _reading(options: dict[str, Any]) -> dict[str, Any]:
    """A column that `--where` names twice may have either value."""
    where: dict[str, list[str]] = {}
    for entry in options["where"]:
        for name, value in _pairs("--where", (entry,)).items():
            where.setdefault(name, []).append(value)
    return {"where": where, "time": options["time"] or None}


@click.command()
@click.argument("file")
@click.argument("columns", nargs=-1)
@data_options
def data(file: str, columns: tuple[str, ...], **options: Any) -> None:
    """Show how a file is read: its times, its columns, and the rows that are left out."""
    from netc.formats.data import series
    from netc.formats.data.options import Options
    from netc.formats.data.picks import Wanted

    chosen = Options(**options | _reading(options))
    found = series.read(file, list(map(Wanted, columns)), chosen, required=bool(columns))
    for caution in found.account.cautions:
        click.echo(f"warning: {caution}", err=True)
    click.echo("\n".join(textwrap.fill(line, 100) for line in found.statement()))
    click.echo(f"\n{table(found.preview())}")


@click.command(cls=_Fit)
@click.argument("model")
@click.argument("data")
@click.option("--free", metavar="NAME...", multiple=True, required=True, help="What to estimate.")
@click.option("--observe", metavar="COLUMN=OUTPUT", multiple=True, help="What a column measures.")
@data_options
@click.option("--t0", metavar="TIME", help="When the model starts.")
@click.option("--time-unit", metavar="UNIT", help="The model's unit of time, such as days.")
@click.option(
    "--window",
    type=click.Choice(["end", "start"]),
    help="Which end of its window an incidence is dated by. By default, the end.",
)
@click.option(
    "--loss",
    type=click.Choice(["least_squares", "poisson", "negative_binomial"]),
    default="least_squares",
)
@click.option("--weight", "weights", metavar="COLUMN=W", multiple=True)
@click.option("--bounds", metavar="NAME=LOW..HIGH", multiple=True)
@click.option("--train", metavar="FIRST..LAST")
@click.option("--validate", metavar="FIRST..LAST")
@click.option("--starts", type=int, default=8, show_default=True, help="How many starting points.")
@click.option("--seed", type=int, default=0, show_default=True)
@set_option
@scenario_option
@click.option("--plot", metavar="FILE", help="Draw the data against the fit.")
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
def fit(
    model: str,
    data: str,
    settings: tuple[str, ...],
    plot: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Fit a model's ODE to a CSV, TSV or xlsx file."""
    from netc.report.findings import finite

    picture, loaded = output_path(plot, *PICTURES) if plot else None, netc.load(model)
    options |= {name: _span(f"--{name}", options[name]) for name in ("train", "validate")}
    options["observe"] = _pairs("--observe", options["observe"]) or None
    options["bounds"] = {
        name: _span("--bounds", text)
        for name, text in _pairs("--bounds", options["bounds"]).items()
    }
    options["weights"] = {
        name: click.FLOAT(text) for name, text in _pairs("--weight", options["weights"]).items()
    }
    options |= overrides(loaded, settings) | _reading(options)
    result = netc.fit(loaded, data, **options)
    if as_json:
        found = {
            name: getattr(result, name) for name in ("params", "intervals", "dispersion", "notes")
        }
        click.echo(
            json.dumps(
                finite(found | {"metrics": result.metrics.reset_index().to_dict("records")}),
                indent=2,
            )
        )
    else:
        click.echo(result)
    if picture:
        from netc.report.plot import save

        save(result, picture)
        click.echo(f"wrote {picture}", err=True)
