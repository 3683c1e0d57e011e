"""What the runtime is handed: a model as tapes over a frame of slots, and a request to run it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.intp]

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


class Labels(NamedTuple):
    """How error messages name the parts of a model."""

    states: Sequence[str] = ()
    rows: Sequence[str] = ()
    events: Sequence[str] = ()
    targets: Sequence[Sequence[str]] = ()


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


@dataclass(frozen=True, eq=False)
class Outcome:
    values: Floats  # By recorded slot, run and time.
    stop_times: Floats
    steps: int = 0
    corrections: int = 0
    jumps: Floats | None = None  # (run, time, row) for each.

    @classmethod
    def blank(cls, request: Request, stop_time: float) -> "Outcome":
        values = np.empty((len(request.recorded), request.runs, len(request.times)))
        return cls(values, np.full(request.runs, stop_time))

    @property
    def undone(self) -> list[int]:
        """The runs of the ODE that are left to SciPy, which a stop time of -infinity marks."""
        return [int(run) for run in np.flatnonzero(self.stop_times == -np.inf)]
