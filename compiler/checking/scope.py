"""What the names of a model mean, and which labels its index variables stand for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from netc._errors import did_you_mean
from netc.compiler.graph.constants import Constants
from netc.compiler.model.network import Label, Network, family
from netc.compiler.model.source import Files, Source
from netc.grammar import tree
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Fault, Report

RESERVED = frozenset(("t", "time", "run", "if", "else", "and", "or", "not", "in", "for"))
MOST_TERMS = 10_000_000
MOST_ELEMENTS = 1_000_000  # Of one stratum, name, row or sum.


class Position(NamedTuple):
    """A place in a stratum: the label itself in `1..20`, and otherwise its rank from 1."""

    stratum: str
    number: int


Bound = Mapping[str, Position]


class Declared(NamedTuple):
    kind: str  # "state", "parameter", "definition", "observable", "measurement" or "stratum"
    at: int
    dimensions: tuple[str, ...] = ()


def is_number(label: Label) -> bool:
    return isinstance(label, int) or label.replace(".", "", 1).isdecimal()


def _one(kind: str) -> str:
    return f"{'an' if kind == 'observable' else 'a'} {kind}"


class Damaged(Exception):
    """Abandons a statement that rests on one whose fault is already reported."""


@dataclass
class Scope:
    report: Report
    files: Files
    damaged: frozenset[str] = frozenset()
    names: dict[str, Declared] = field(default_factory=dict)
    strata: dict[str, tuple[Label, ...]] = field(default_factory=dict)
    rows: dict[str, list[int]] = field(default_factory=dict)  # By name, and by element's name.
    row_dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    terms: int = 0
    sites: Iterator[int] = field(default_factory=count)  # Numbers for draws.
    value: Constants = field(default_factory=Constants)
    _numeric: dict[str, bool] = field(default_factory=dict)

    def __enter__(self) -> None:
        """`with scope:` checks one statement, and goes on to the next after a fault."""

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        return self.report.__exit__(kind, error, trace) or isinstance(error, Damaged)

    def declare(self, name: str, declared: Declared) -> None:
        if name in RESERVED:
            raise Fault(Code.RESERVED, declared.at, f"'{name}' is reserved", "choose another name")
        if name in self.names:
            first, second = sorted((self.names[name], declared), key=lambda entry: entry.at)
            line = self.report.line(first.at)
            message = f"'{name}' is already {_one(first.kind)}, on line {line}"
            raise Fault(Code.DUPLICATE, second.at, message, "rename or remove one of the two")
        self.names[name] = declared

    def lookup(self, name: str, at: int, *kinds: str) -> Declared:
        """The declaration of a name, which must be of one of `kinds`."""
        declared = self.names.get(name)
        if declared is None:
            raise self.unknown(name, at, *kinds)
        if declared.kind not in kinds:
            remedy = f"only {' or '.join(map(_one, kinds))} fits here"
            raise Fault(Code.WRONG_KIND, at, f"'{name}' is {_one(declared.kind)}", remedy)
        return declared

    def unknown(self, name: str, at: int, *kinds: str) -> Fault | Damaged:
        if name in self.damaged:
            return Damaged()
        choices = [known for known, declared in self.names.items() if declared.kind in kinds]
        sections = {"state": "'states'", "parameter": "'parameters'", "stratum": "'strata'"}
        places = " or ".join(sections[kind] for kind in kinds if kind in sections)
        remedy = did_you_mean(name, choices) or f"declare it in {places}"
        if name == "e" and self.report.text[at + 1 :].lstrip()[:2].startswith(("^", "**")):
            remedy = "write e^x as exp(x)"
        return Fault(Code.UNKNOWN_NAME, at, f"unknown name '{name}'", remedy)

    def spend(self, terms: int, at: int) -> None:
        """Counts what strata expand to, and gives up before that fills the memory."""
        self.terms += terms
        if terms > MOST_ELEMENTS:
            self._give_up(at, f"this has {terms:,} elements, and the limit is {MOST_ELEMENTS:,}")
        self.foresee(0, at)

    def foresee(self, terms: float, at: int) -> None:
        if self.terms + terms > MOST_TERMS:
            self._give_up(at, f"the model expands to more than {MOST_TERMS:,} terms")

    def _give_up(self, at: int, message: str) -> None:
        self.report.add(Code.LIMIT, at, message, "use fewer or smaller strata")
        self.report.raise_errors()

    def is_numeric(self, stratum: str) -> bool:
        if stratum not in self._numeric:
            self._numeric[stratum] = all(map(is_number, self.strata[stratum]))
        return self._numeric[stratum]

    def numbers(self, stratum: str) -> range:
        labels = self.strata[stratum]
        first = labels[0] if isinstance(labels[0], int) else 1
        return range(first, first + len(labels))

    def label(self, position: Position) -> Label:
        return self.strata[position.stratum][position.number - self.numbers(position.stratum)[0]]

    def add_stratum(self, stratum: tree.Stratum) -> None:
        self.spend(len(stratum.labels), stratum.at)
        labels: tuple[Label, ...] = tuple(stratum.labels)
        if not labels:
            message = f"the stratum '{stratum.name}' is empty"
            self.damaged |= {stratum.name}
            raise Fault(Code.BAD_VALUE, stratum.at, message, "a range runs from low to high")
        self.declare(stratum.name, Declared("stratum", stratum.at))
        self.strata[stratum.name] = labels
        if len(set(labels)) < len(labels):
            raise Fault(Code.DUPLICATE, stratum.at, f"'{stratum.name}' has the same label twice")
        if any(isinstance(label, str) and (not label or ", " in label) for label in labels):
            message = "a label cannot be empty, or hold a comma and a space"
            raise Fault(Code.BAD_VALUE, stratum.at, message, "that is how indices are separated")

    @classmethod
    def of(cls, network: Network, report: Report) -> "Scope":
        """The scope for one more expression about a model that is already checked."""
        scope = cls(report, Files(Source("", ""), None), strata=dict(network.strata))
        scope.names = dict.fromkeys(network.strata, Declared("stratum", 0))
        kinds = {
            "state": network.states,
            "parameter": network.parameters,
            "definition": network.definitions,
            "observable": network.observables,
        }
        for kind, quantities in kinds.items():
            for name in {family(quantity.name) for quantity in quantities}:
                scope.names[name] = Declared(kind, 0, network.dimensions.get(name, ()))
        scope.row_dimensions = dict(network.row_dimensions)
        for index, row in enumerate(network.transitions):
            for key in {row.name, family(row.name)} - {""}:
                scope.rows.setdefault(key, []).append(index)
        return scope
