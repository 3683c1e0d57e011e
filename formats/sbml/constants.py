"""What stays the same throughout a run."""

from netc.compiler.graph.numeric import Numeric
from netc.compiler.model.expression import TIME, Expr, names
from netc.compiler.model.network import Network


class Constants:
    def __init__(self, network: Network) -> None:
        self.numeric = Numeric(network)
        assigned = (name for event in network.events for name, _ in event.assignments)
        self.moving = {TIME, *network.state_index, *assigned}
        for name in network.needed_by(network.quantities):
            if name not in self.moving and network.quantities[name].value not in self:
                self.moving.add(name)

    def __contains__(self, expression: Expr) -> bool:
        return self.moving.isdisjoint(names(expression))

    def value(self, expression: Expr) -> float:
        """At the start of a run."""
        if isinstance(expression, float):
            return expression
        numeric = self.numeric
        return float(numeric.function([numeric.start(expression)])(numeric.declared)[0])
