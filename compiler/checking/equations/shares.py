"""Puts shares together again that were printed multiplied out: b V I - e b V I is one flow."""

from collections.abc import Callable

from netc.compiler.checking.equations.meaning import Meaning, factored
from netc.compiler.checking.terms import Key, Term, whole


def gathered(meaning: Meaning, equations: dict[str, list[Term]]) -> dict[str, list[Term]]:
    """Gains come first: what looks like a part of a loss may be another state's loss."""

    def of(state: str, terms: list[Term], sign: int, paired: set[Key]) -> list[Term]:
        def may_join(term: Term) -> bool:
            # Terms in the state alone are its births and deaths, whatever their sizes.
            is_free = sign * term.coefficient > 0 or term.key not in paired
            has_constant = bool(meaning.constant(term).powers)
            return is_free and has_constant and bool(meaning.drivers(term) - {state})

        return shares(meaning, terms, sign, may_join)

    gains = {state: of(state, terms, 1, set()) for state, terms in equations.items()}
    lost = {term.key for terms in gains.values() for term in terms if term.coefficient < 0}
    return {state: of(state, terms, -1, lost) for state, terms in gains.items()}


def shares(
    meaning: Meaning, terms: list[Term], sign: int, may_join: Callable[[Term], object]
) -> list[Term]:
    """The terms, with each of one sign taking in its smaller multiples of the other."""
    alike: dict[Key, list[Term]] = {}
    for term in filter(may_join, terms):
        alike.setdefault(term.key - meaning.constant(term).key, []).append(term)
    kept = list(terms)
    for group in alike.values():
        for base in (term for term in group if sign * term.coefficient > 0):
            parts = [
                t for t in group if sign * t.coefficient < 0 and base.key <= t.key and t in kept
            ]
            signed = [term(sign * term.coefficient) for term in (base, *parts)]
            if parts and meaning.is_never_negative([meaning.constant(term) for term in signed]):
                share = whole(factored(signed))
                kept[kept.index(base)] = share(sign * share.coefficient)
                for part in parts:
                    kept.remove(part)
    return kept
