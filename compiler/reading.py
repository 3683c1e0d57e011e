"""From a file or a text to its `Network`."""

import functools
import math
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

from netc.compiler import cache
from netc.compiler.checking.document import check
from netc.compiler.checking.expressions import Resolver
from netc.compiler.checking.scope import Scope
from netc.compiler.expression import Expr
from netc.compiler.network import Network
from netc.compiler.numeric import Numeric
from netc.compiler.source import Source
from netc.grammar import parser
from netc.grammar.diagnostics import Report
from netc.grammar.text import normalise, read_text
from netc.grammar.tree import Listing, Syntax


@functools.cache
def prepare_parser() -> None:
    """Building its tables takes longer than the rest of loading a model."""
    parser.prepare(cache.parser_tables(parser.IDENTITY, parser.tables))


def read_network(source: Source, folder: Path | None = None) -> tuple[Source, Network]:
    """The network, and the source with the tables that `csv()` found at or below `folder`."""
    tables = dict(source.tables)

    def read_table(name: str) -> str:
        if name not in tables:
            if folder is None:
                raise OSError("the model was not read from a file, so it has no folder")
            path = (folder / PureWindowsPath(name).as_posix()).resolve()
            if not path.is_relative_to(folder.resolve()):
                raise OSError("it lies outside the model's folder")
            tables[name] = read_text(path)
        return tables[name]

    report = Report(source.file, normalise(source.text))
    network = check(parser.parse(report), report, read_table)
    return replace(source, tables=tables), network


def read_expression(network: Network, text: str, label: str, *, observing: bool = False) -> Expr:
    """An expression of a network's states, parameters and definitions."""
    report = Report(f"<{label}>", normalise(text))
    scope = Scope.of(network, report)
    expression: Expr = 0.0
    with scope:
        expression = Resolver(scope, {}, observing=observing)(parser.parse_expression(report))
    report.raise_errors()
    return expression


def read_numbers(text: str) -> Any:
    """The value of `1/7` or `13.1%`, or the nested lists of `[1, 2]`."""
    report = Report("<value>", normalise(text))
    network = Network("", "", (), (), (), ())
    scope, numeric = Scope.of(network, report), Numeric(network)

    def value(syntax: Syntax) -> Any:
        if isinstance(syntax, Listing):
            return [value(item) for item in syntax.items]
        return float(numeric.function([numeric.at(Resolver(scope, {})(syntax))])([math.nan])[0])

    numbers = None
    with scope:
        numbers = value(parser.parse_expression(report))
    report.raise_errors()
    return numbers
