"""Conserved totals: the weighted sums of states that no change alters. The arithmetic is exact."""

from collections.abc import Iterable, Mapping
from fractions import Fraction

Row = dict[int, Fraction]


def dependent_states(changes: Iterable[Mapping[int, float]], size: int) -> dict[int, Row]:
    """For each state that follows from earlier ones, their weights in its change.

    Each entry is a conserved total: that state, less the weighted others.
    """
    basis: dict[int, Row] = {}  # In reduced row echelon form, without the leading ones.
    for change in {tuple(sorted(change.items())): None for change in changes}:
        row = {state: Fraction(repr(amount)) for state, amount in change}
        for pivot in [state for state in row if state in basis]:
            _subtract(row, row.pop(pivot), basis[pivot])
        if row:
            pivot = min(row)
            scale = row.pop(pivot)
            row = {state: amount / scale for state, amount in row.items()}
            for other in basis.values():
                if pivot in other:
                    _subtract(other, other.pop(pivot), row)
            basis[pivot] = row
    weights: dict[int, Row] = {state: {} for state in range(size) if state not in basis}
    for pivot in sorted(basis):
        for state, weight in basis[pivot].items():
            weights[state][pivot] = weight
    return weights


def conserved_totals(changes: Iterable[Mapping[int, float]], size: int) -> list[Row]:
    """The weights of the states in each of a full set of independent totals."""
    return [
        {other: -weight for other, weight in weights.items()} | {state: Fraction(1)}
        for state, weights in dependent_states(changes, size).items()
    ]


def _subtract(row: Row, factor: Fraction, other: Row) -> None:
    for state, amount in other.items():
        if value := row.get(state, 0) - factor * amount:
            row[state] = value
        else:
            del row[state]
