"""Measurements among a program's outputs: their laws' arguments, and a particle's log weight."""

import math

from netc.compiler.graph import chance
from netc.compiler.graph.lowering import Lowering
from netc.compiler.graph.nodes import STEP, Node, below
from netc.compiler.model.expression import Expr
from netc.compiler.model.network import Network
from netc.compiler.steps import windows
from netc.compiler.steps.workspace import Workspace

WEIGHT = "<weight>"


def argument_names(network: Network, measurement: str) -> list[str]:
    """The outputs that hold the arguments of a measurement's law."""
    return [f"{measurement}~{n}" for n in range(len(network.measured[measurement].arguments))]


def formula_of(network: Network, output: str) -> Expr:
    name, _, number = output.rpartition("~")
    return network.measured[name].arguments[int(number)] if name in network.measured else output


def has_window(network: Network, output: str) -> bool:
    """Whether it uses an incidence, or is an argument of a measurement that does."""
    name = output.rpartition("~")[0]
    return bool(network.tallies) and network.is_incidence(
        name if name in network.measured else output
    )


def add_to_outputs(space: Workspace, exact: Lowering) -> dict[str, int]:
    """The slots of the weight and of each series' arguments, which are named by its number.

    The block "data" has each series' value, NaN if there is none, and then whether its next window
    opens here. Each series counts an incidence from marks of its own, in the block "since".
    """
    network, graph, frame = space.network, space.graph, space.frame
    tallies, count = space.state[len(network.states) :], len(space.variant.weighed)
    data = frame.inputs("data", 2 * count, STEP)
    weight = graph.zero
    outputs: dict[str, Node] = {}
    since: dict[Node, Node] = {}
    for series, name in enumerate(space.variant.weighed):
        marks = [graph.input(f"since {series}", tally, STEP) for tally in range(len(tallies))]
        _, law, formulas, _ = network.measured[name]
        point = windows.Windowed.of(space, marks) if network.is_incidence(name) else exact
        arguments = windows.at_close(space, list(map(point, formulas)))
        density = chance.log_density(law, arguments, data[series])
        weight = weight + data[series].call("isnan").select(0.0, density)
        outputs |= {f"{series}~{n}": argument for n, argument in enumerate(arguments)}
        read, opens = set(below(arguments)), data[count + series]
        since |= {m: opens.select(x, m) for m, x in zip(marks, tallies, strict=True) if m in read}
    # An infinite density could only come from a law that has collapsed onto the value.
    outputs[WEIGHT] = (weight < math.inf).select(weight, math.nan)
    frame.place("since", list(since))
    space.driver_tapes["observe"] = [
        *space.driver_tapes["observe"],
        *frame.assign("weighed", list(outputs.values())),
        *frame.assign("since", list(since.values())),
    ]
    return dict(zip(outputs, frame.blocks["weighed"], strict=True))
