"""`netc check` and `netc compile`."""

import json
from dataclasses import asdict
from pathlib import Path

import click

import netc
from netc.grammar.codes import Code


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def warn(model: "netc.Model") -> None:
    """The audit says nothing about a run, and a run that rests on a doubtful row says so itself."""
    for diagnostic in model.warnings:
        if diagnostic.code not in (Code.EQUATION_DIFFERS.code, Code.UNPAIRED.code):
            click.echo(diagnostic, err=True)


@click.command()
@click.argument("model")
@click.option("--json", "as_json", is_flag=True, help="Print the diagnostics as JSON.")
@click.option("--strict", is_flag=True, help="Exit with 1 on warnings too.")
def check(model: str, as_json: bool, strict: bool) -> int:
    """List a model's errors and warnings."""
    try:
        loaded = netc.load(model)
        found, readings = loaded.warnings, loaded._network.readings
        rows = _count(len(loaded.transitions), "transition")
        verdict = f"{_count(len(loaded.states), 'state')}, {rows}"
    except netc.ModelError as error:
        found, readings, verdict = error.diagnostics, (), "not usable"
    errors = sum(diagnostic.severity == "error" for diagnostic in found)
    failed = bool(errors or (strict and found))
    if as_json:
        entries = [asdict(diagnostic) | {"severity": diagnostic.severity} for diagnostic in found]
        click.echo(
            json.dumps(
                {"ok": not failed, "diagnostics": entries}
                | ({"notes": readings} if readings else {}),
                indent=2,
            )
        )
    else:
        for diagnostic in found:
            click.echo(diagnostic, err=True)
        for reading in readings:
            click.echo(f"note: {reading}")
        counts = f"{_count(errors, 'error')}, {_count(len(found) - errors, 'warning')}"
        click.echo(f"{model}: {verdict}; {counts}")
    return int(failed)


@click.command("compile")
@click.argument("models", metavar="MODEL...", nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default=".",
    help="The folder to write packages in.",
)
@click.option("--portable", is_flag=True, help="Build for every CPU of this architecture.")
def compile_(models: tuple[str, ...], output: Path, portable: bool) -> None:
    """Write each model as a package that Python imports."""
    from netc._package import package_name, write_package

    loaded = [netc.load(model) for model in models]
    names = [package_name(model.name) for model in loaded]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise netc.UsageError(f"two models would be the package '{twice}'; rename one")
    for model in loaded:
        warn(model)
        folder = write_package(model, output, portable=portable)
        click.echo(f"wrote {folder}; use it with 'import {folder.name}'")
