"""Infers the table, and says what is doubtful in it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from netc.compiler.checking.equations.brackets import Brackets, remainder_of
from netc.compiler.checking.equations.meaning import Meaning, factored
from netc.compiler.checking.equations.pairing import Flow, Pairing
from netc.compiler.checking.terms import Term, combine, expand
from netc.compiler.graph.numeric import Numeric
from netc.compiler.model.expression import Expr, substitute, total
from netc.compiler.model.network import Doubt, Network, Transition
from netc.compiler.model.printing import written


def infer(network: Network) -> Network:
    """The network with a table whose drift is its equations."""
    brackets = Brackets(Meaning(network))
    flows = Pairing(brackets).flows
    places = {equation.name: equation.at for equation in network.equations}
    rows = [_row(flow.change, flow.term.expression, places) for flow in flows]
    inferred = replace(
        network,
        transitions=tuple(sorted(rows, key=lambda row: row.at)),
        is_inferred=True,
        readings=tuple(brackets.readings),
        doubts=tuple(_doubts(brackets, flows, places)),
    )
    inferred = replace(inferred, shorthand=frozenset(_mismatches(inferred)))
    changed = [name for event in network.events for name, _ in event.assignments]
    changed += [name for scenario in network.scenarios.values() for name, _ in scenario.values]
    changed += [name for process in network.noise for name, _ in process.sizes]
    return pinned(inferred, [*changed, *(p.name for p in network.parameters if p.bounds)])


def _row(change: dict[str, Fraction], rate: Expr, places: dict[str, int]) -> Transition:
    return Transition(
        "",
        tuple((state, float(-n)) for state, n in change.items() if n < 0),
        tuple((state, float(n)) for state, n in change.items() if n > 0),
        rate,
        at=places[min(change, key=lambda state: change[state])],
    )


def _mismatches(network: Network) -> dict[str, list[str]]:
    """For each derived parameter, the equations that the table misses if it is given a value."""
    derived = [i for i, p in enumerate(network.parameters) if not isinstance(p.value, float)]
    if not derived:
        return {}
    numeric, rng = Numeric(network), np.random.default_rng(0)
    point = np.where(
        np.isnan(numeric.declared), np.nan, rng.uniform(0.1, 0.3, len(numeric.declared))
    )
    point[len(network.parameters) :] = rng.uniform(0.1, 0.3, numeric.size + 1)
    points = point[:, None].repeat(len(derived) + 1, axis=1)
    points[derived, range(len(derived))] = 1.37 * numeric.resolve(point)[derived] + 0.01
    drifts = (numeric.at.drift[network.state_index[e.name]] for e in network.equations)
    gaps = [numeric.at(e.value) - drift for e, drift in zip(network.equations, drifts, strict=True)]
    with np.errstate(all="ignore"):
        values = numeric.function(gaps)(points)
        sizes = np.nan_to_num(np.abs(numeric.rates(points))).max(axis=0, initial=0)
        differs = np.abs(values - values[:, -1:]) > 1e-11 * sizes
    return {
        network.parameters[index].name: [
            e.name for e, d in zip(network.equations, column, strict=True) if d
        ]
        for index, column in zip(derived, differs.T, strict=False)
        if column.any()
    }


def pinned(network: Network, names: Iterable[str]) -> Network:
    """The table for a call that gives its own value to shorthand which pairing looked through.

    With k = a + b, a state that loses k X and passes a X on then dies at the rate (k - a) X.
    """
    given = network.shorthand.intersection(names)
    if not given:
        return network
    affected = {state for name in given for state in _mismatches(network).get(name, ())}
    formulas: dict[str, Expr] = {}
    for name in network.needed_by(network.quantities):
        if name in network.shorthand - given or any(d.name == name for d in network.definitions):
            formulas[name] = substitute(network.quantities[name].value, formulas)
    rows = list(network.transitions)
    for state, value, *_, at in (e for e in network.equations if e.name in affected):
        rows = [row for row in rows if row.change != {state: -1}]
        parts = [term(-term.coefficient) for term in expand(substitute(value, formulas))]
        for row in rows:
            amount = Fraction(repr(row.change.get(state, 0.0)))
            parts += [
                t(amount * t.coefficient) for t in expand(substitute(row.rate, formulas)) if amount
            ]
        if left := list(combine(parts).values()):
            rows.append(Transition("", ((state, 1.0),), (), factored(left), at=at))
    changed = replace(network, transitions=tuple(sorted(rows, key=lambda row: row.at)))
    return replace(changed, shorthand=frozenset(_mismatches(changed)) - given)


def _doubts(brackets: Brackets, flows: list[Flow], places: dict[str, int]) -> Iterator[Doubt]:
    meaning = brackets.meaning
    read = meaning.states(total(equation.value for equation in brackets.network.equations))
    for flow in flows:
        made = [state for state, n in flow.change.items() if n > 0]
        taken = [state for state, n in flow.change.items() if n < 0]
        rate, message = written(flow.term.expression, gap=""), ""
        if flow.is_newborn:
            continue
        if not taken and (parents := _strange_parents(brackets, flow, flows)):
            message = (
                f"d{made[0]}/dt gains {rate}, with no matching loss from {' or '.join(parents)}, "
                "so it is read as production that uses nothing up"
            )
        elif flow.rivals:
            message = (
                f"d{made[0]}/dt gains {rate}, which is read as coming from {taken[0]}, but could "
                f"come from {' or '.join(flow.rivals)}"
            )
        elif flow.is_guess:
            message = (
                f"d{made[0]}/dt gains {rate}, which is read as a part of what {taken[0]} loses, "
                "but could be production"
            )
        elif len(taken) == 1 and len(read.intersection(made)) > 1 and not _splits(flow, flows):
            message = (
                f"d{taken[0]}/dt loses {rate}, which {' and '.join(made)} each gain in full, so "
                "one event is read as making both"
            )
        if message:
            yield Doubt(message, (*made, *taken), places[made[0]])
    for state in places:
        if _is_total(meaning, state, flows):
            message = (
                f"d{state}/dt repeats terms of other equations, so {state} may be their total, but "
                f"it is read as a state with births and deaths of its own (define {state} as a sum)"
            )
            yield Doubt(message, (state,), places[state])


def _is_total(meaning: Meaning, state: str, flows: list[Flow]) -> bool:
    """Whether a state divides some rate, and shares another state's births or deaths."""
    own = [flow for flow in flows if state in flow.change]
    births = {flow.term for flow in own if flow.change == {state: 1} and flow.term.powers}
    is_shared = any(
        flow.term in births and flow.change.keys() != {state} and min(flow.change.values()) > 0
        for flow in (flows if births else ())
    ) or any(
        len(flow.change) > 1
        and max(flow.change.values()) < 0
        and state not in meaning.drivers(flow.term)
        for flow in own
    )
    return is_shared and any(
        (state, -1) in part.powers
        for flow in flows
        for part in meaning.polynomial(flow.term).values()
    )


def _splits(flow: Flow, flows: list[Flow]) -> bool:
    """Whether it takes apart what another row has joined, as a complex is."""
    made = {state for state, n in flow.change.items() if n > 0}
    joiners = ({state for state, n in other.change.items() if n < 0} for other in flows)
    return any(len(parts) > 1 and parts & made for parts in joiners)


def _strange_parents(brackets: Brackets, birth: Flow, flows: list[Flow]) -> list[str]:
    """The states to which a birth is in proportion, unless it is an ordinary one."""
    meaning, made = brackets.meaning, birth.change.keys()
    drivers = meaning.drivers(birth.term)
    if drivers & made or any(remainder_of(meaning, base) for base, _ in birth.term.powers):
        return []

    def constants(term: Term) -> set[Expr]:
        return {
            base for base, _ in term.powers if isinstance(base, str) and not meaning.states(base)
        }

    # Offspring of several states share their birth rate with those of the state itself.
    for other in flows:
        is_own = other.change.keys() == made and meaning.drivers(other.term) & made
        if (
            is_own
            and min(other.change.values()) > 0
            and constants(other.term) & constants(birth.term)
        ):
            return []
    return sorted(drivers, key=brackets.network.state_index.__getitem__)


def described(network: Network, doubts: Iterable[Doubt]) -> str:
    """One warning for some doubts, with the table."""
    rows = [f"  {row.arrow} | {written(row.rate, gap='')}" for row in network.transitions]
    rows = rows if len(rows) <= 40 else [*rows[:40], f"  and {len(rows) - 40} more"]
    causes = "; ".join(doubt.message for doubt in list(doubts)[:5])
    return (
        f"The table is inferred from the equations, and in doubt: {causes}. To keep or mend it, "
        "write it out with 'netc convert'. It is:\n" + "\n".join(rows)
    )
