"""The syntax tree. Each record's `at` is its offset in the text."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias


class Number(NamedTuple):
    at: int
    value: float


class Text(NamedTuple):
    at: int
    text: str


class Name(NamedTuple):
    at: int
    name: str
    indices: tuple[Syntax, ...] = ()


class Operation(NamedTuple):
    """An operator. Sums and products are flat, with `neg` and `inv` marking their terms."""

    at: int
    operator: str
    arguments: tuple[Syntax, ...]


class Function(NamedTuple):
    at: int
    name: str
    arguments: tuple[Syntax, ...]
    loop: Loop | None = None


class Listing(NamedTuple):
    at: int
    items: tuple[Syntax, ...]


Syntax: TypeAlias = Number | Text | Name | Operation | Function | Listing


class Binding(NamedTuple):
    """`a in age`"""

    at: int
    variable: str
    stratum: Name


class Loop(NamedTuple):
    bindings: tuple[Binding, ...]
    condition: Syntax | None


class Target(NamedTuple):
    """A name being declared or assigned: `S`, `S[age]`, `S[a in age if a < senior]`."""

    at: int
    name: str
    subscripts: tuple[Binding | Syntax, ...] = ()
    condition: Syntax | None = None


class Declaration(NamedTuple):
    target: Target
    value: Syntax
    bounds: tuple[Syntax, Syntax] | None
    description: str


class Stratum(NamedTuple):
    at: int
    name: str
    labels: tuple[str, ...] | range


class Term(NamedTuple):
    coefficient: float
    state: Name
    multiple: Name | None = None  # An index in place of the coefficient, as in `i X`.


class Arrow(NamedTuple):
    at: int
    reactants: tuple[Term, ...]
    products: tuple[Term, ...]


class Vector(NamedTuple):
    at: int
    entries: tuple[float, ...]


class Row(NamedTuple):
    name: Target | None
    change: Arrow | Vector
    rate: Syntax
    description: str


class NoiseRow(NamedTuple):
    target: Target
    size: Syntax


class Scenario(NamedTuple):
    at: int
    name: str
    description: str
    assignments: tuple[Declaration, ...]


class Schedule(NamedTuple):
    """`at` and `every`."""

    start: Syntax
    period: Syntax | None = None
    end: Syntax | None = None


class Condition(NamedTuple):
    """`when`."""

    test: Syntax
    delay: Syntax | None
    options: frozenset[str]


class Event(NamedTuple):
    """An event without assignments stops the run."""

    at: int
    trigger: Schedule | Condition
    loop: Loop | None
    assignments: tuple[Declaration, ...]
    priority: Syntax | None = None
    named: tuple[Declaration, ...] = ()  # After `where`.


class Disease(NamedTuple):
    name: str
    states: tuple[Syntax, ...]
    rows: tuple[Syntax, ...] | None
    into: tuple[Syntax, ...] | None = None


@dataclass(frozen=True)
class Document:
    name: str = ""
    title: str = ""
    strata: tuple[Stratum, ...] = ()
    states: tuple[Declaration, ...] = ()
    parameters: tuple[Declaration, ...] = ()
    define: tuple[Declaration, ...] = ()
    transitions: tuple[Row, ...] = ()
    noise: tuple[NoiseRow, ...] = ()
    events: tuple[Event, ...] = ()
    observe: tuple[Declaration, ...] = ()
    diseases: tuple[Disease, ...] = ()
    equations: tuple[Declaration, ...] = ()
    scenarios: tuple[Scenario, ...] = ()
    defaults: tuple[Declaration, ...] = ()
    series: tuple[Declaration, ...] = ()
    measurements: tuple[Declaration, ...] = ()
    priors: tuple[Declaration, ...] = ()
    # Names on lines that did not parse. Their uses are not reported as unknown on top of that.
    damaged: frozenset[str] = frozenset()
