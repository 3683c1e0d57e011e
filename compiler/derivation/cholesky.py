"""The covariance as L D Lᵀ: sparse, in minimum-degree order, and valid where it is singular.

The factor is a sequence of terms, each built from earlier ones, so its size grows with the fill
and not with the depth.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from netc._errors import SimulationError
from netc.compiler.derivation.moments import Algebra, Changes, Term, covariance
from netc.compiler.model.conservation import dependent_states

MOST_TERMS = 100_000


class Column(NamedTuple):
    """sqrt(pivot) times one normal draw moves `state`, and each other state by its weight."""

    state: int
    pivot: Term
    weights: dict[int, Term]


class TooDense(Exception):
    """The factor would have too many terms."""


def too_dense() -> SimulationError:
    return SimulationError(
        f"the Cholesky factor of this model has more than {MOST_TERMS:,} terms. "
        "Use root='transitions', which gives the same process."
    )


def is_compartmental(changes: Changes) -> bool:
    """Whether every row adds, removes or moves one individual."""
    return all(sorted(change.values()) in ([], [-1], [1], [-1, 1]) for change in changes)


def factorise(changes: Changes, rates: Sequence[Term], size: int, algebra: Algebra) -> list[Column]:
    if is_compartmental(changes):
        return _compartmental(changes, rates, algebra)
    return _general(changes, rates, size, algebra)


def has_at_most(terms: int, changes: Changes) -> bool:
    """Whether the factor is that short, found without working it out."""
    neighbours: dict[int, set[int]] = {}
    for change in changes:
        for state in change:
            neighbours.setdefault(state, set()).update(change)
    try:
        _order(neighbours, terms)
    except TooDense:
        return False
    return True


def _order(neighbours: Mapping[int, Iterable[int]], most_terms: int = MOST_TERMS) -> list[int]:
    """Eliminating the state with the fewest neighbours first keeps the factor sparse."""
    left = {state: set(others) - {state} for state, others in neighbours.items()}
    order, terms = [], 0
    while left:
        state = min(left, key=lambda state: (len(left[state]), state))
        clique = left.pop(state)
        terms += (len(clique) + 1) ** 2 // 2
        if terms > most_terms:
            raise TooDense
        for other in clique:
            left[other] = (left[other] | clique) - {other, state}
        order.append(state)
    return order


_OUTSIDE = -1


def _compartmental(changes: Changes, rates: Sequence[Term], algebra: Algebra) -> list[Column]:
    """When every row moves one individual, each pivot is a sum of flows, so nothing cancels.

    The idea is that of Grassmann, Taksar and Heyman (1985), doi:10.1287/opre.33.5.1107.
    """
    flows: dict[int, dict[int, Term]] = {}  # Between two states, in either direction.

    def connect(i: int, j: int, flow: Term) -> None:
        total = flows.setdefault(i, {})[j] + flow if j in flows.get(i, ()) else flow
        flows.setdefault(i, {})[j] = flows.setdefault(j, {})[i] = total

    pairs: dict[tuple[int, ...], list[tuple[float, Term]]] = {}
    for change, rate in zip(changes, rates, strict=True):
        if change:
            pairs.setdefault((*sorted(change), _OUTSIDE)[:2], []).append((1.0, rate))
    for (i, j), terms in pairs.items():
        connect(i, j, algebra.combination(terms))
    columns = []
    for k in _order({i: set(row) - {_OUTSIDE} for i, row in flows.items() if i != _OUTSIDE}):
        links = {j: algebra.named("w", (k, j), flow) for j, flow in flows.pop(k).items()}
        if not links:
            continue  # The last state of a closed population.
        for j in links:
            del flows[j][k]
        pivot = algebra.named(
            "d", (k,), algebra.combination((1.0, flow) for flow in links.values())
        )
        shares = {
            j: algebra.named("l", (j, k), algebra.ratio(flow, pivot) if len(links) > 1 else 1)
            for j, flow in links.items()
            if j != _OUTSIDE
        }
        for i, share in shares.items():
            for j in links:
                if j < i:
                    connect(i, j, share * links[j])
        columns.append(Column(k, pivot, {j: -share for j, share in shares.items()}))
    return columns


def _general(changes: Changes, rates: Sequence[Term], size: int, algebra: Algebra) -> list[Column]:
    """Factorises the independent states. The others follow, so totals are kept to round-off."""
    dependent = dependent_states(changes, size)
    free = [{i: n for i, n in change.items() if i not in dependent} for change in changes]
    matrix = covariance(free, rates, algebra)
    variances = {i: row[i] for i, row in matrix.items()}
    followers: dict[int, list[tuple[int, float]]] = {i: [] for i in matrix}
    for state, leaders in dependent.items():
        for leader, weight in leaders.items():
            followers[leader].append((state, float(weight)))
    columns = []
    for k in _order(matrix):
        row = matrix.pop(k)
        rest = row.pop(k)
        pivot = algebra.named(
            "d", (k,), rest if rest is variances[k] else algebra.significant(rest, variances[k])
        )
        row = {j: algebra.named("w", (k, j), entry) for j, entry in row.items()}
        weights = {j: algebra.named("l", (j, k), algebra.ratio(w, pivot)) for j, w in row.items()}
        for i in row:
            del matrix[i][k]
            for j in row:
                if j <= i:
                    matrix[i][j] = matrix[j][i] = matrix[i].get(j, 0) - weights[i] * row[j]
        terms: dict[int, list[tuple[float, Term]]] = {}
        for leader, weight in {k: 1, **weights}.items():
            for state, share in followers[leader]:
                terms.setdefault(state, []).append((share, weight))
        weights |= {state: algebra.combination(parts) for state, parts in terms.items()}
        columns.append(Column(k, pivot, weights))
    return columns
