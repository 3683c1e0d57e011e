"""What the runtime is handed: a model as tapes over a frame of slots, and a request to run it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.intp]
Indices: TypeAlias = NDArray[np.int32]

# One row for each instruction: the operation, the slot of its result, and three of its arguments.
Tape: TypeAlias = NDArray[np.int32]


class Shape(NamedTuple):
    """What a kernel does around its two stages. It mirrors `netc_shape`."""

    draws: int = 0
    exponentials: int = 0
    uniforms: int = 0
    normals: int = 0
    interlude: int = 0
    interlude_slot: int = 0
    interlude_size: int = 0


class Action(NamedTuple):
    """One event. Its tape fills the block "value", which the driver copies to `targets`."""

    values: Tape
    targets: Sequence[int]
    domains: Sequence[int]
    timed: bool
    at_start: bool
    cancels: bool  # While it waits, if its condition turns false.
    snapshots: bool  # It assigns the values of the time at which it was triggered.
    sets_parameters: bool
    has_priority: bool


class Tables(NamedTuple):
    """A network for the sparse engine. The structs of `driver/sparse.pxi` name the columns."""

    variables: Tape
    factors: Tape
    leaves: Tape
    rows: Tape
    changes: Tape
    readers: Tape
    inputs: Tape
    users: Tape
    code: Tape


class Sparse(NamedTuple):
    """A matrix as compressed sparse rows."""

    starts: Indices
    columns: Indices
    values: Floats

    @classmethod
    def of(cls, size: int, rows: NDArray[Any], columns: NDArray[Any], values: Floats) -> "Sparse":
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(size + 1))
        return cls(starts.astype(np.int32), columns[order].astype(np.int32), values[order])


class Jacobian(NamedTuple):
    """Rows and columns count in the order of elimination."""

    tape: Tape  # On a frame of its own, which starts with the main frame's `inputs`.
    template: Floats
    inputs: Indices
    terms: Sparse  # By entry and slot.
    order: Indices
    starts: Indices
    columns: Indices
    factor_starts: Indices
    factor_diagonals: Indices
    factor_columns: Indices
    products: float  # In one factorisation.


class SurfaceFacts(NamedTuple):
    """The struct in `driver/ode/surfaces.pxi` explains these."""

    is_floor: bool
    is_kink: bool
    share: int
    state: int
    threshold: int


class Equations(NamedTuple):
    """The ODE."""

    tableau: Floats
    slots: Indices  # Of the unknowns.
    changes: Sparse  # By unknown and the slot of a flow.
    surfaces: Sequence[SurfaceFacts]
    jacobian: Callable[[], Jacobian]
    watched_states: int  # Those whose drift is watched for jumps.


class Tolerances(NamedTuple):
    relative: float
    absolute: float
    floor: float  # Where a state that sinks is held.
    is_check: bool  # Of whether a result depends on that.


class Labels(NamedTuple):
    """How error messages name the parts of a model."""

    row: Callable[[int], str]
    states: Sequence[str] = ()
    events: Sequence[str] = ()
    targets: Sequence[Sequence[str]] = ()
    surfaces: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Program:
    method: str
    template: Floats  # A frame with the literal numbers in their slots.
    tapes: Mapping[str, Tape]
    blocks: Mapping[str, range]
    parameter_slots: Integers
    output_slots: Mapping[str, int]
    labels: Labels
    domains: Sequence[int]
    shape: Shape = field(default_factory=Shape)
    events: Sequence[Action] = ()
    switch_parameters: frozenset[int] = frozenset()  # Those on which switches of time depend.
    switches_use_state: bool = False
    change_starts: Sequence[int] = ()
    change_states: Sequence[int] = ()
    change_sizes: Sequence[float] = ()
    tables: Tables | None = None  # With these, there is no kernel.
    ode: Equations | None = None  # Nor with these.


@dataclass(frozen=True, eq=False)
class Request:
    times: Floats
    runs: int
    recorded: Sequence[int]
    input_slots: Integers
    input_values: Floats
    varying_slots: Integers
    varying_values: Floats  # One row for each run.
    switches_are_shared: bool
    key: NDArray[np.uint64]
    first_run: int
    stream_period: int
    dt: float
    max_steps: int
    tolerances: Tolerances


@dataclass(frozen=True)
class Log:
    """What happened in some runs, besides their outputs. Those of an ensemble's parts add up."""

    steps: int = 0
    corrections: int = 0
    caution: str = ""  # The first reason to doubt the outputs.

    def __add__(self, other: "Log") -> "Log":
        steps, corrections = self.steps + other.steps, self.corrections + other.corrections
        return Log(steps, corrections, self.caution or other.caution)


@dataclass(eq=False)
class Outcome:
    values: Floats  # By recorded slot, run and time.
    stop_times: Floats
    log: Log = field(default_factory=Log)
    jumps: Floats | None = None  # (run, time, row) for each.
    sunk: Indices | None = None  # For each run of the ODE: a state that reached the floor, or -1.
    jumped_at: float = np.inf  # When a watched state's drift first jumped at a threshold.
    peaks: Floats | None = None  # Rows of peaks, their times, and total variations, by output.
