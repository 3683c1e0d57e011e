"""Assembles the `Program` that the runtime runs, for one network and one method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netc._errors import SimulationError
from netc.compiler import collector
from netc.compiler.backend import codegen
from netc.compiler.graph.lowering import Lowering, given
from netc.compiler.graph.nodes import STATE, STEP, below
from netc.compiler.model.network import Network
from netc.compiler.steps import (
    euler_maruyama,
    events,
    gillespie,
    inspection,
    leap_size,
    ode,
    sparse,
    switches,
    tau_leap,
)
from netc.compiler.steps.workspace import Step, Variant, Workspace
from netc.runtime._core import Slot
from netc.runtime.program import Labels, Program, Shape, Sparse

# From here on the sparse engine runs an ensemble faster. `benchmarks/scale.py` measures it.
FEWEST_SPARSE_ROWS = 100

_STEPS: dict[str, Callable[[Workspace], Step]] = {
    "direct": gillespie.step,
    "euler_maruyama": euler_maruyama.step,
    "leap": tau_leap.step,
}


@dataclass(frozen=True)
class Assembly:
    program: Program
    space: Workspace
    step: Step | None

    @property
    def step_size(self) -> int:
        """The operations in one step."""
        return sum(len(self.program.tapes.get(stage, ())) for stage in ("first", "second"))

    @cached_property
    def kernel_source(self) -> str:
        assert self.step is not None
        return codegen.kernel(self.step, self.space.frame)


@collector.paused()
def assemble(network: Network, variant: Variant) -> Assembly:
    if variant.method not in ("gillespie", "tau_leap") or variant.algorithm in ("direct", "leap"):
        return _assemble(network, variant)
    try:
        if variant.algorithm or len(network.transitions) >= FEWEST_SPARSE_ROWS:
            return _assemble(network, variant._replace(algorithm="sparse"))
    except sparse.Unsuited as reason:
        if variant.algorithm:
            raise SimulationError(
                f"{reason}, which the sparse engine cannot run: use auto."
            ) from None
    return _assemble(network, variant._replace(algorithm="direct"))


def _assemble(network: Network, variant: Variant) -> Assembly:
    space = Workspace(network, variant)
    frame, graph, time = space.frame, space.graph, space.control[Slot.TIME]
    tapes, step, tables, system = {}, None, None, None
    if variant.algorithm == "sparse":
        tables, factor_tapes = sparse.tables(space)
    elif variant.method == "ode":
        system = ode.System(space)
    else:
        # The kernel's slots come first, so that its source does not depend on the driver's tapes.
        step = _STEPS[variant.algorithm or variant.method](space)
        tapes["first"] = frame.tape(step.first)
        tapes["second"] = frame.tape([*step.second, (Slot.ATTENTION, step.attention)])

    marks = frame.inputs("mark", space.size - len(network.states), STEP)
    exact = Lowering(network, graph, space.state, time, None, variant.method, marks)
    exact.rounds_shares = variant.method != "ode"
    rates, conditions = space.now.rates, space.conditions(space.now)
    space.driver_tapes["rates"] = frame.assign("rate", rates)
    census = None
    if variant.method == "euler_maruyama":
        euler_maruyama.add_flows(space)
        census = inspection.add_tape(space)
    elif variant.method == "tau_leap" and variant.algorithm != "leap":
        leap_size.add_review(space)
    noise = [size for process in network.noise for _, size in process.sizes]
    sizes = list(map(space.now, noise)) if variant.method == "euler_maruyama" else []
    guards = system.guards if system else []
    watched = switches.find(space, [*rates, *sizes, *guards], conditions)
    switches.add_tapes(space, watched)
    actions = events.actions(space, exact, system.triggers() if system else None)
    output_slots = _add_outputs(space, exact)

    parameters = given(graph, network)
    under_switches = set(below(watched))
    parameter_slots = np.array([frame.slot(node) for node in parameters], np.intp)
    equations = system.equations() if system else None
    tapes |= {name: frame.tape(assignments) for name, assignments in space.driver_tapes.items()}
    template, tapes["constants"] = frame.finish()
    kept = [slot for name in ("state", "mark", "was_true") for slot in frame.blocks[name]]
    flow_changes, flows_by_state = _flow_matrices(space) if census else (None, None)
    program = Program(
        method=variant.method,
        algorithm=variant.algorithm or variant.method,
        template=template,
        tapes=tapes,
        blocks=frame.blocks,
        parameter_slots=parameter_slots,
        output_slots=output_slots,
        labels=_labels(network, system.surface_labels() if system else []),
        domains=space.domains,
        shape=step.shape if step else Shape(),
        events=actions,
        switch_parameters=frozenset(i for i, p in enumerate(parameters) if p in under_switches),
        switches_use_state=any(node.traits & STATE for node in watched),
        kept_slots=[*kept, *parameter_slots[network.assigned_parameters].tolist()],
        flow_changes=flow_changes,
        flows_by_state=flows_by_state,
        census=census,
        tables=tables and tables._replace(code=np.concatenate([tables.code, *factor_tapes])),
        ode=equations,
    )
    return Assembly(program, space, step)


def _flow_matrices(space: Workspace) -> tuple[Sparse, Sparse]:
    entries = [(k, i, n) for k, change in enumerate(space.flow_changes) for i, n in change.items()]
    flows, states, sizes = np.array(entries, float).reshape(-1, 3).T
    by_flow = Sparse.of(len(space.flow_changes), flows, states, sizes)
    return by_flow, Sparse.of(space.size, states, flows, sizes)


def _add_outputs(space: Workspace, exact: Lowering) -> dict[str, int]:
    """The slot of each state and observable."""
    network, frame = space.network, space.frame
    names = [*(observable.name for observable in network.observables), *space.variant.extra_outputs]
    observed = frame.assign("observed", [exact(name) for name in names])
    if extension := space.variant.extension:
        extended = extension.outputs(
            exact, [exact(name) for name in space.variant.extended_outputs]
        )
        observed = [*observed, *frame.assign("extended", extended)]
    if space.variant.method == "ode":
        space.driver_tapes["outputs"] = observed
    space.driver_tapes["observe"] = [
        *observed,
        *frame.assign("mark", space.state[len(network.states) :]),
    ]
    slots = dict(zip(network.state_index, frame.blocks["state"], strict=False))
    return slots | dict(zip(names, frame.blocks["observed"], strict=True))


def _labels(network: Network, surfaces: list[str]) -> Labels:
    return Labels(
        states=list(network.state_index),
        row=network.describe_row,
        events=[events.describe(event) for event in network.events],
        targets=[[name for name, _ in event.assignments] for event in network.events],
        surfaces=surfaces,
    )
