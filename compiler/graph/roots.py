"""Square roots of the covariance as graph nodes, for the SDE's kernel and `model.diffusion`."""

from collections.abc import Iterable, Sequence

from netc._errors import SimulationError
from netc.compiler.derivation import cholesky
from netc.compiler.graph.lowering import Lowering
from netc.compiler.graph.nodes import Graph, Node, Operand
from netc.compiler.graph.streamline import collect
from netc.compiler.model.network import Network

_ROUND_OFF = 1e-14
_TINY = 1e-300  # Keeps 1 / pivot finite. Where the pivot is 0, so are the entries beside it.


class NodeAlgebra:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._rounded: set[Node] = set()

    def _node(self, value: Operand) -> Node:
        return value if isinstance(value, Node) else self.graph.number(value)

    def combination(self, terms: Iterable[tuple[float, Operand]]) -> Node:
        return collect(self.graph, ((weight, self._node(term)) for weight, term in terms))

    def named(self, letter: str, indices: tuple[int, ...], value: Operand) -> Node:
        return self._node(value)

    def ratio(self, entry: Node, pivot: Node) -> Node:
        inverse = 1.0 / (pivot + _TINY)
        # Beside a pivot that was rounded to 0, an entry may hold round-off of its own.
        return entry * (
            inverse if pivot not in self._rounded else (pivot > 0.0).select(inverse, 0.0)
        )

    def significant(self, pivot: Node, variance: Node) -> Node:
        rounded = (pivot > _ROUND_OFF * variance).select(pivot, 0.0)
        self._rounded.add(rounded)
        return rounded


def columns(
    network: Network, graph: Graph, rates: Sequence[Node], root: str | None
) -> tuple[str, list[cholesky.Column]]:
    """The demographic noise by the `cholesky` or `transitions` root, and which of them it is.

    With no root named, it is `cholesky` unless that is too dense. Both give the same process.
    """
    changes = network.tallied_changes
    if root != "transitions":
        size = len(network.states) + len(network.tallies)
        try:
            factor = cholesky.factorise(changes, rates, size, NodeAlgebra(graph))
            return "cholesky", [
                c._replace(weights={c.state: graph.one} | c.weights) for c in factor
            ]
        except cholesky.TooDense:
            if root:
                raise too_dense() from None
    return "transitions", [
        cholesky.Column(row, rate, {state: graph.number(n) for state, n in change.items()})
        for row, (change, rate) in enumerate(zip(changes, rates, strict=True))
    ]


def too_dense() -> SimulationError:
    return SimulationError(
        f"the Cholesky factor of this model has more than {cholesky.MOST_TERMS:,} terms. "
        "Use root='transitions', which gives the same process."
    )


def covariance(point: Lowering, noise: str) -> dict[tuple[int, int], Node]:
    """The entries that are not always zero, tallies included."""
    entries: dict[tuple[int, int], Node] = {}
    if noise != "environmental":
        changes = point.network.tallied_changes
        matrix = cholesky.covariance(changes, point.rates, NodeAlgebra(point.graph))
        entries = {(i, j): entry for i, row in matrix.items() for j, entry in row.items()}
    for column in point.noise_columns if noise != "demographic" else ():
        for i in column:
            for j in column:
                term = column[min(i, j)] * column[max(i, j)]
                entries[i, j] = entries.get((i, j), point.graph.zero) + term
    return entries
