"""Splits a reversible law into a propensity for each direction, where its form shows them."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from netc.compiler.checking.terms import sum_of
from netc.compiler.model.expression import Call, Expr, walk
from netc.compiler.model.network import Network, Transition
from netc.formats.sbml.differences import Differences, Sides
from netc.formats.sbml.signs import Signs

Boundary = tuple[set[str], set[str]]  # The reactants and the products that a row leaves out.


def split(
    network: Network, reversible: Mapping[str, Boundary], fresh: Callable[[str], str]
) -> Network:
    """Each row named in `reversible` stays, becomes two, or is marked as signed."""
    differences = Differences(network, Signs(network))
    rows: list[Transition] = []
    for row in network.transitions:
        if row.name not in reversible:
            rows.append(row)
            continue
        forward, *backward = _rates(row, _sides(row, reversible[row.name]), differences)
        rows.append(replace(row, rate=forward))
        for rate in backward:
            name = fresh(f"{row.name}_reverse")
            rows.append(
                Transition(name, row.products, row.reactants, rate, row.description, row.at)
            )
    return replace(network, transitions=tuple(rows))


def _sides(row: Transition, boundary: Boundary) -> Sides:
    left, right = boundary
    return Sides(
        frozenset({*dict(row.reactants), *left}),
        frozenset({*dict(row.products), *right}),
        frozenset({state for state, n in row.change.items() if n < 0} | (left - right)),
        frozenset({state for state, n in row.change.items() if n > 0} | (right - left)),
    )


def _rates(row: Transition, sides: Sides, differences: Differences) -> list[Expr]:
    signs = differences.signs
    signs.brakes, signs.doubts = set(), set()
    differences.find_brakes(row.rate, sides)
    is_positive = signs(row.rate) > 0
    # (b - d) X is births and deaths, if the way back stops when there is nothing to take back.
    if any(map(signs.is_difference, walk(row.rate))):
        forward, backward = signs.terms(row.rate, lambda part: not signs.is_difference(part))
        made = {state for state, amount in row.change.items() if amount > 0}
        if backward and all(
            made <= differences.reads([term])
            and (not is_positive or differences.is_reverse(term, sides))
            for term in backward
        ):
            return [sum_of(forward), sum_of(backward)]
    if is_positive:
        return [row.rate]
    forward, backward = signs.terms(row.rate)
    if backward and all(differences.is_reverse(term, sides) for term in backward):
        return [sum_of(forward), sum_of(backward)]
    return [Call("signed", (row.rate,))]
