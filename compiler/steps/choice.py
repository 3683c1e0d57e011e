"""Picks the row that fires and applies its change, without a branch."""

from collections.abc import Mapping, Sequence

from netc.compiler.graph.nodes import Graph, Node
from netc.compiler.graph.streamline import collect

Change = Mapping[int, float]

_MOST_TO_REORDER = 300
_BLOCK = 4  # Rates are summed in blocks, so that a lone run does not wait on one long chain.


class Choice:
    """The rows' rates laid end to end. Rows with the same change lie together, as one."""

    def __init__(self, graph: Graph, changes: Sequence[Change], rates: Sequence[Node]) -> None:
        self._graph = graph
        groups: dict[frozenset[tuple[int, float]], list[int]] = {}
        for row, change in enumerate(changes):
            groups.setdefault(frozenset(change.items()), []).append(row)
        self._changes: list[Change] = []
        self._ends: list[Node] = []
        self._rates = rates
        self._groups: list[tuple[list[int], Node, Node]] = []  # With `block` and `within`.
        self.total = block = within = graph.zero
        for place, rows in enumerate(_neighbours_alike(list(groups.values()), changes)):
            if place % _BLOCK == 0:
                block, within = self.total, graph.zero
            self._groups.append((rows, block, within))
            within = within + self._sum(rows)
            self.total = block + within
            self._changes.append(changes[rows[0]])
            self._ends.append(self.total)

    def _sum(self, rows: list[int]) -> Node:
        return collect(self._graph, ((1.0, self._rates[row]) for row in rows))

    def apply(self, states: Sequence[Node], point: Node, *, may_miss: bool) -> list[Node]:
        """The states after the row whose stretch holds `point`, which may lie past them all.

        A state starts with the last row's change. Each boundary that lies beyond the point then
        corrects it by the difference between the changes on its two sides.
        """
        changes = [*self._changes, {}] if may_miss or not self._changes else self._changes
        result = [state + changes[-1].get(index, 0.0) for index, state in enumerate(states)]
        for end, change, following in zip(self._ends, changes, changes[1:], strict=False):
            for state, difference in _difference(change, following).items():
                result[state] = (point < end).call("add_if", result[state], difference)
        return result

    def row(self, point: Node) -> Node:
        """The number of the row that holds `point`, or -1."""
        chosen = self._graph.number(-1)
        for rows, block, within in reversed(self._groups):
            for count in range(len(rows), 0, -1):
                end = block + (within + self._sum(rows[:count]))
                chosen = (point < end).select(rows[count - 1], chosen)
        return chosen


def _difference(first: Change, second: Change) -> dict[int, float]:
    steps = {state: first.get(state, 0.0) - second.get(state, 0.0) for state in {**first, **second}}
    return {state: step for state, step in steps.items() if step}


def _neighbours_alike(groups: list[list[int]], changes: Sequence[Change]) -> list[list[int]]:
    """Greedily puts like changes side by side, since each difference costs an instruction."""
    if len(groups) > _MOST_TO_REORDER:
        return groups
    order, left = groups[:1], groups[1:]
    while left:
        last = changes[order[-1][0]]
        costs = [len(_difference(last, changes[rows[0]])) - len(changes[rows[0]]) for rows in left]
        order.append(left.pop(costs.index(min(costs))))
    return order
