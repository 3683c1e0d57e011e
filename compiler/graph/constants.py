"""Works out formulas of numbers alone, by the same lowering and operations as a rate's."""

from netc.compiler.graph.lowering import Lowering
from netc.compiler.graph.nodes import FOLDS, Graph
from netc.compiler.graph.tapes import Function
from netc.compiler.model.expression import Call, Expr
from netc.compiler.model.network import Network

_NOTHING = Network("", "", (), (), (), ())
_MOST_KEPT = 20_000  # A graph keeps all its nodes, so a new one is begun after so many formulas.


class Constants:
    def __init__(self) -> None:
        self._begin()

    def _begin(self) -> None:
        graph = Graph()
        self._lowering = Lowering(_NOTHING, graph, (), graph.zero, takes_limits=False)
        self._known: dict[Expr, float] = {}

    def __call__(self, formula: Call) -> float:
        # One operation on two numbers, as in `a != b`, is folded without making its nodes.
        operator, parts = formula
        if len(parts) == 2 and operator in FOLDS and type(parts[0]) is type(parts[1]) is float:
            return float(FOLDS[operator](*parts))
        if (value := self._known.get(formula)) is None:
            if len(self._known) > _MOST_KEPT:
                self._begin()
            node = self._lowering(formula)
            if (value := node.literal) is None:
                value = float(Function(node.graph, [], [node])([])[0])
            self._known[formula] = value
        return value
