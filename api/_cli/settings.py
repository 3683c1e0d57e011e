"""The options that several commands share: `--set` and `--scenario`."""

from typing import Any

import click

import netc

set_option = click.option(
    "--set",
    "settings",
    metavar="NAME=VALUE",
    multiple=True,
    help="Change a parameter or an initial value.",
)
scenario_option = click.option(
    "--scenario", metavar="NAME", help="Use one of the model's scenarios."
)


def overrides(model: "netc.Model", settings: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    """`params` and `initial`, from `beta=0.3`, `gamma=1/7`, `I[child]=5` or `S=[100, 200]`."""
    from netc._errors import unknown
    from netc.compiler.checking.reading import read_numbers
    from netc.compiler.model.network import family
    from netc.simulation.inputs import spelled

    found: dict[str, dict[str, Any]] = {"params": {}, "initial": {}}
    kinds = dict.fromkeys(model.parameters, "params") | dict.fromkeys(model.initial, "initial")
    for setting in settings:
        left, equals, text = setting.partition("=")
        name = spelled(left.strip())
        if not equals:
            raise netc.UsageError(f"--set takes NAME=VALUE, not '{setting}'")
        if family(name) not in kinds:
            raise unknown("parameter or state", name, kinds)
        try:
            found[kinds[family(name)]][name] = read_numbers(text)
        except netc.ModelError as error:
            fault = error.diagnostics[0]
            advice = fault.remedy if fault.code == "E104" else "give a number"
            raise netc.UsageError(f"--set {setting}: {fault.message}; {advice}") from None
    return found
