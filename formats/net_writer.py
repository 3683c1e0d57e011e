"""Writes a network as a tidy `.net` file. Strata come out element by element, as `S_child`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from netc.compiler.checking.scope import RESERVED
from netc.compiler.model import support
from netc.compiler.model.expression import TIME, Call, Expr
from netc.compiler.model.network import Event, Network, Quantity, Random
from netc.compiler.model.printing import digits, plain_names, written
from netc.compiler.model.source import Source
from netc.formats.losses import Loss, Written, of_unit
from netc.formats.reading import read_model
from netc.grammar.diagnostics import ModelError
from netc.grammar.parser import LONGEST

_WIDEST_COLUMN = 50
_ROOM_FOR_SEAL = 100


def quoted(text: str) -> str:
    line = " ".join(text.split()).replace('"', '\\"')
    return f'"{line} "' if line.endswith("\\") else f'"{line}"'


def _aligned(rows: Sequence[Sequence[str]], separator: str) -> Iterator[str]:
    widths = [
        max((len(cell) for cell in column if len(cell) <= _WIDEST_COLUMN), default=0)
        for column in zip(*rows, strict=True)
    ]
    for row in rows:
        cells = [cell.ljust(size) for cell, size in zip(row, widths, strict=True)]
        yield separator.join(cells if row[-1] else cells[:-1]).rstrip()


class _Writer:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.names = plain_names([*network.quantities, *network.measured], RESERVED)
        wanted = {int(row) for tally in network.tallies for row in tally if isinstance(row, float)}
        wanted |= {row for disease in network.diseases.values() for row in disease.rows or ()}
        labels = {
            i: row.name or f"row{i + 1}"
            for i, row in enumerate(network.transitions)
            if row.name or i in wanted
        }
        spelled = plain_names(labels.values(), RESERVED)
        self.rows = {index: spelled[label] for index, label in labels.items()}
        self.special = {
            TIME: TIME,
            "<pi>": "3.141592653589793" if "pi" in self.names.values() else "pi",
        }
        self.special |= {f"<row {index}>": name for index, name in self.rows.items()}

    def formula(self, expression: Expr) -> str:
        return written(expression, lambda name: self.names.get(name) or self.special[name])

    def declarations(self, quantities: Sequence[Quantity]) -> Iterator[str]:
        def declared(quantity: Quantity) -> str:
            bounds = (
                f" in [{', '.join(map(self.formula, quantity.bounds))}]" if quantity.bounds else ""
            )
            return f"{self.names[quantity.name]} = {self.formula(quantity.value)}{bounds}"

        return _aligned(
            [[declared(q), q.description and quoted(q.description)] for q in quantities], "  "
        )

    def transitions(self) -> Iterator[str]:
        def side(terms: tuple[tuple[str, float], ...]) -> str:
            return " + ".join(
                ("" if n == 1 else f"{np.format_float_positional(n, trim='-')} ")
                + self.names[state]
                for state, n in terms
            )

        rows = []
        for index, row in enumerate(self.network.transitions):
            change = f"{side(row.reactants)} -> {side(row.products)}".strip()
            constant = row.mass_action_constant
            rate = (
                self.formula(row.rate)
                if constant is None
                else f"mass_action({self.formula(constant)})"
            )
            is_prose = re.fullmatch(r"[\w ,.;:()'/-]*", row.description)
            description = row.description if is_prose else quoted(row.description)
            rows.append(
                [
                    f"{self.rows[index]}: {change}" if index in self.rows else change,
                    rate,
                    description,
                ]
            )
        return _aligned(rows, " | ")

    def assignments(self, pairs: Iterable[tuple[str, Expr]]) -> str:
        return ", ".join(f"{self.names[name]} = {self.formula(value)}" for name, value in pairs)

    def event(self, event: Event) -> str:
        if event.condition is not None:
            words = [("when", event.condition), ("after", event.delay)]
        elif event.period is not None:
            words = [("every", event.period), ("from", event.start), ("until", event.end)]
        else:
            words = [("at", event.start)]
        trigger = " ".join(
            f"{word} {self.formula(value)}" for word, value in words if value is not None
        )
        trigger += f" with {', '.join(sorted(event.options))}" if event.options else ""
        if event.priority is not None:
            trigger += f" priority {self.formula(event.priority)}"
        named = []
        for draw in event.draws:
            site, taken = (
                self.formula(draw.arguments[0]),
                (*self.names.values(), *self.special.values()),
            )
            (name,) = plain_names([f"drawn{site}"], taken).values()
            self.special[f"<draw {site}>"] = name
            named.append(f"{name} = {self.formula(draw.arguments[1])}")
        where = ", ".join(named)
        action = self.assignments(event.assignments) or "stop"
        return f"{trigger}: {action} where {where}" if where else f"{trigger}: {action}"

    def about(self, name: str) -> str:
        description = self.network.description(name)
        return f"  {quoted(description)}" if description else ""

    def series(self) -> Iterator[str]:
        for series in self.network.series:
            times, values = (
                ", ".join(map(digits, a.tolist())) for a in (series.times, series.values)
            )
            about = self.about(series.name)
            yield f"{self.names[series.name]} = {series.kind}([{times}], [{values}]){about}"

    def randoms(self, randoms: Iterable[Random]) -> Iterator[str]:
        for name, law, arguments, _ in randoms:
            about = self.about(name) if name in self.network.measured else ""
            yield f"{self.names[name]} ~ {self.formula(Call(law, arguments))}{about}"

    def noise(self) -> Iterator[str]:
        for process in self.network.noise:
            if len(process.sizes) + len(process.rows) > 1:
                raise ValueError(
                    f"one noise acts on all of '{process.name}', which needs its strata"
                )
            for name, size in process.sizes:
                yield f"{self.names[name]} | {self.formula(size)}"
            for row in process.rows:
                yield f"{self.rows[row]} | gamma_noise({self.formula(process.sigma)})"

    def diseases(self) -> Iterator[str]:
        for name, (states, rows, into) in self.network.diseases.items():
            line = (
                f"{name if name.isidentifier() else quoted(name)}: "
                f"{', '.join(self.names[s] for s in states)}"
            )
            line += f" | into {', '.join(self.names[s] for s in into)}" if into else ""
            yield line + (f" | {', '.join(self.rows[row] for row in rows)}" if rows else "")

    def scenarios(self) -> Iterator[str]:
        for name, (description, values) in self.network.scenarios.items():
            if values:
                head = f"{name} {quoted(description)}" if description else name
                yield f"{head}: {self.assignments(values)}"


def written_events(network: Network) -> list[str]:
    return list(map(_Writer(network).event, network.events))


def write_net(network: Network) -> str:
    """Raises `ValueError` for what cannot be written without strata."""
    writer = _Writer(network)
    equations = () if network.is_inferred else network.equations
    sized = {"size": network.unit.size} if network.unit and network.unit.size else {}
    sections = {
        "states": writer.declarations(network.states),
        "parameters": writer.declarations(network.parameters),
        "series": writer.series(),
        "define": writer.declarations(network.formulas),
        "transitions": writer.transitions(),
        "noise": writer.noise(),
        "events": map(writer.event, network.events),
        "observe": writer.declarations(network.observables),
        "measurements": writer.randoms(network.measurements),
        "priors": writer.randoms(network.priors),
        "diseases": writer.diseases(),
        "equations": (f"d{writer.names[e.name]}/dt = {writer.formula(e.value)}" for e in equations),
        "scenarios": writer.scenarios(),
        "defaults": (
            f"{k} = {digits(v) if isinstance(v, float) else v}"
            for k, v in {**sized, **network.defaults}.items()
        ),
    }
    name = re.sub(r"[^\w.-]+", "_", network.name) or "model"
    parts = [f"model {name} {quoted(network.title) if network.title else ''}".rstrip()]
    for keyword, lines in sections.items():
        if body := "".join(f"\n  {line}" for line in lines):
            parts.append(keyword + body)
    return "\n\n".join(parts) + "\n"


def write_checked(network: Network) -> Written:
    """A text that netc has read back, and what it lacks. Raises `ValueError` if there is none."""
    support.require(network, "net")
    shared = [process for process in network.noise if len(process.sizes) + len(process.rows) > 1]
    losses = tuple(
        Loss(f"the one noise on all of '{process.name}' without its strata", "it is left out")
        for process in shared
    )
    text = write_net(replace(network, noise=tuple(p for p in network.noise if p not in shared)))
    if len(text) > LONGEST - _ROOM_FOR_SEAL:
        remedy = "long series in their CSV files" if network.series else "the model as it is"
        raise ValueError(
            f"it would have {len(text):,} characters, and netc reads at most {LONGEST:,}. "
            f"Keep {remedy}."
        )
    try:
        read_model(Source(text=text, file="<written>"))
    except ModelError as error:
        raise ValueError(f"netc would not read it back: {error.diagnostics[0].message}") from None
    empty = (name for name, scenario in network.scenarios.items() if not scenario.values)
    notes = tuple(f"The scenario '{name}' sets nothing, and is left out." for name in empty)
    return Written(text, (*losses, *of_unit(network)), notes)
