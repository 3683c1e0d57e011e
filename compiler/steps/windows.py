"""Outputs that use an incidence. They belong to a window of time, and not to its end."""

from collections.abc import Sequence
from dataclasses import dataclass

from netc.compiler.graph.lowering import Lowering
from netc.compiler.graph.nodes import PIECE, Node, replace
from netc.compiler.model.expression import Expr
from netc.compiler.steps.workspace import Workspace
from netc.runtime._core import Slot


def margin(time: Node, span: Node, share: float = 1e-10) -> Node:
    """A switch this near to the edge of a window or a step is on it."""
    return 1e-14 * time.call("abs") + share * span


@dataclass(eq=False)
class Windowed(Lowering):
    """Reads tests of time and `steps` series at `piece`, which lies inside the window."""

    accrues: bool = False  # `marks` are the incidences themselves.

    @classmethod
    def of(cls, space: Workspace, marks: Sequence[Node], *, accrues: bool = False) -> "Windowed":
        time, piece = space.control[Slot.TIME], space.control[Slot.PIECE]
        method = space.variant.method
        where = space.network, space.graph, space.state, time, piece, method, marks
        return cls(*where, rounds_shares=method.is_stochastic, accrues=accrues)

    def _call(self, operator: str, parts: tuple[Expr, ...]) -> Node:
        if operator == "incidence" and self.accrues:
            return self.marks[self.network.tallies.index(parts)]
        if operator == "mod":  # Outside a test, it runs on with time as `t` does.
            dividend, divisor = map(self, parts)
            return dividend - divisor * (dividend / divisor).call("floor")
        return super()._call(operator, parts)


def at_close(space: Workspace, nodes: Sequence[Node]) -> list[Node]:
    """Nodes of `Windowed`, for the window that closes at TIME."""
    time = space.control[Slot.TIME]
    inside = time - margin(time, space.control[Slot.SPAN])
    return replace(nodes, {space.control[Slot.PIECE]: inside}, PIECE)
