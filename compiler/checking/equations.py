"""The `equations` section: audited against the table, or turned into one if there is none."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from netc.compiler.expression import TIME, Call, Expr, substitute, walk
from netc.compiler.network import Network, Transition
from netc.compiler.numeric import Numeric
from netc.compiler.printing import written
from netc.compiler.terms import Term, combine, expand, sum_of
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Report

Entry = tuple[str, Term]  # A term of one state's equation.

_LARGEST_STOICHIOMETRY = 4
_LARGEST_INLINED = 500


def _shares(network: Network) -> Callable[[Call], bool]:
    """A factor such as (1 - p) is one share of a flow, not two flows in opposite directions."""

    def is_share(part: Call) -> bool:
        first, *rest = part.arguments
        is_difference = all(isinstance(term, Call) and term.operator == "neg" for term in rest)
        used = network.needed_by([part]) if is_difference and first == 1.0 else [TIME]
        return TIME not in used and network.state_index.keys().isdisjoint(used)

    return is_share


def _shown(term: Term) -> str:
    return "+" * (term.coefficient > 0) + written(term.expression, gap="")


def audit(numeric: Numeric, report: Report) -> None:
    """Warns of each term on which an equation and the table's drift differ."""
    network = numeric.network
    keep = _shares(network)
    given: dict[str, list[tuple[int, Term]]] = {equation.name: [] for equation in network.equations}
    for index, row in enumerate(network.transitions):
        for state, amount in row.change.items():
            if state in given:
                given[state] += [
                    (index, t(t.coefficient * Fraction(repr(amount))))
                    for t in expand(row.rate, keep)
                ]
    reported = set()
    for equation in network.equations:
        if equation.at in reported:
            continue  # One element speaks for a stratified equation.
        ours = combine(term for _, term in given[equation.name])
        theirs = combine(expand(equation.value, keep))
        excess = combine([*theirs.values(), *(term(-term.coefficient) for term in ours.values())])
        for order, key in enumerate(_real_differences(numeric, excess)):
            if key not in ours:
                claim = f"has {_shown(theirs[key])}, which no transition gives"
            elif key in theirs:
                claim = f"has {_shown(theirs[key])}, where the table gives {_shown(ours[key])}"
            else:
                source = next(index for index, term in given[equation.name] if term.key == key)
                claim = f"lacks {_shown(ours[key])}, which {network.describe_row(source)} gives"
            report.add(
                Code.EQUATION_DIFFERS, equation.at, f"d{equation.name}/dt {claim}", order=order
            )
            reported.add(equation.at)


def _real_differences(numeric: Numeric, excess: dict[object, Term]) -> list[object]:
    """Leaves out terms that differ only in spelling, as when one side writes a definition out."""
    network = numeric.network
    if not excess or _vanishes(numeric, list(excess.values())):
        return []
    formulas: dict[str, Expr] = {}
    for name in network.needed_by([sum_of(excess.values())]):
        quantity = network.quantities.get(name)
        if quantity and name not in network.state_index and not isinstance(quantity.value, float):
            formula = substitute(quantity.value, formulas)
            if sum(1 for _ in walk(formula)) <= _LARGEST_INLINED:
                formulas[name] = formula
    pieces = {key: combine(expand(substitute(t.expression, formulas))) for key, t in excess.items()}
    left = combine(term for piece in pieces.values() for term in piece.values())
    return [key for key, piece in pieces.items() if not left.keys().isdisjoint(piece)]


def _vanishes(numeric: Numeric, terms: Sequence[Term]) -> bool:
    """Whether a sum is zero at several random values of everything."""
    count = len(numeric.network.parameters)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (len(numeric.declared), 12))
    points[:count][np.isnan(numeric.declared[:count])] = np.nan
    points[count:] *= np.logspace(0, 4, 12)
    values = numeric.function([numeric.at(term.expression) for term in terms])(points)
    values = values[:, np.isfinite(values).all(axis=0)]
    return bool(values.size) and bool(
        (abs(values.sum(axis=0)) <= 1e-12 * abs(values).sum(axis=0)).all()
    )


def infer(network: Network) -> Network:
    """The network with a table whose drift is its equations."""
    keep = _shares(network)
    groups: dict[object, list[Entry]] = {}
    for equation in network.equations:
        for term in expand(equation.value, keep):
            if term.coefficient:
                groups.setdefault(term.key, []).append((equation.name, term))
    rows: list[tuple[dict[str, Fraction], Term]] = []
    loose: list[Entry] = []
    for entries in groups.values():
        rows += _pair(network, entries, loose)
    rows += _pair_shares(loose)
    rows += [
        ({state: Fraction(1 if t.coefficient > 0 else -1)}, t(abs(t.coefficient)))
        for state, t in loose
    ]
    places = {equation.name: equation.at for equation in network.equations}
    table = [
        Transition(
            "",
            tuple((state, float(-n)) for state, n in change.items() if n < 0),
            tuple((state, float(n)) for state, n in change.items() if n > 0),
            rate.expression,
            at=places[min(change, key=lambda state: change[state])],
        )
        for change, rate in rows
    ]
    return replace(
        network, transitions=tuple(sorted(table, key=lambda row: row.at)), is_inferred=True
    )


def _pair(
    network: Network, entries: list[Entry], loose: list[Entry]
) -> Iterator[tuple[dict[str, Fraction], Term]]:
    """Rows from like terms. What finds no partner goes to `loose`."""
    term = entries[0][1]
    has_constant = any(base in network.parameter_index for base, _ in term.powers)
    amounts = [(state, entry.coefficient) for state, entry in entries]
    for is_last_try in (False, True):
        sizes = dict(amounts)
        out = {state: -n for state, n in sizes.items() if n < 0}
        into = {state: n for state, n in sizes.items() if n > 0}
        if out and into and len(sizes) == len(amounts):
            if len(out) == 1 and sum(sizes.values()) == 0:  # One flow, shared out.
                yield from (
                    ({min(out): Fraction(-1), to: Fraction(1)}, term(n)) for to, n in into.items()
                )
                return
            unit = min(map(abs, sizes.values()))
            change = {state: n / unit for state, n in sizes.items()}
            if has_constant and all(
                n.denominator == 1 and abs(n) <= _LARGEST_STOICHIOMETRY for n in change.values()
            ):
                yield change, term(unit)  # One reaction, as 2 A + B -> C.
                return
        for size in [] if is_last_try else [abs(n) for _, n in amounts]:
            same = {state: n for state, n in amounts if abs(n) == size}
            if len(set(same.values())) == 2:
                yield {state: n / size for state, n in same.items()}, term(size)
                for pair in same.items():
                    amounts.remove(pair)
    loose += [(state, term(n)) for state, n in amounts]


def _pair_shares(loose: list[Entry]) -> Iterator[tuple[dict[str, Fraction], Term]]:
    """Pairs an outflow with inflows that add up to it, as p x and (1 - p) x do to x."""
    for source, outflow in [entry for entry in loose if entry[1].coefficient < 0]:
        key = outflow.key
        parts = [(s, t) for s, t in loose if t.coefficient > 0 and s != source and key <= t.key]
        if parts and not combine(expand(sum_of([outflow, *(term for _, term in parts)]))):
            yield from (({source: Fraction(-1), to: Fraction(1)}, term) for to, term in parts)
            for entry in [(source, outflow), *parts]:
                loose.remove(entry)


def list_unpaired(network: Network, report: Report) -> None:
    for order, row in enumerate(network.transitions):
        if len(row.change) == 1:
            ((state, amount),) = row.change.items()
            term = f"{'+' if amount > 0 else '-'}{written(row.rate, gap='')}"
            message = (
                f"d{state}/dt has {term}, with no partner, so it is a "
                f"{'birth' if amount > 0 else 'death'}"
            )
            report.add(Code.UNPAIRED, row.at, message, order=order)
