"""Pairs the equations' gains with their losses.

First come terms that are spelled alike. Then each gain is looked for among what is left of some
state's losses, by its meaning. What remains either rides along with a row, or stands alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from netc.compiler.checking.equations.brackets import Brackets, is_sum
from netc.compiler.checking.equations.meaning import Polynomial, factored, leading
from netc.compiler.checking.equations.shares import gathered
from netc.compiler.checking.terms import Key, Term, combine, sum_of, whole
from netc.compiler.model.expression import total
from netc.compiler.model.printing import written

_LARGEST_STOICHIOMETRY = 4


class Entry(NamedTuple):
    """A term of one state's equation."""

    state: str
    term: Term


@dataclass
class Flow:
    change: dict[str, Fraction]
    term: Term  # Its rate.
    rivals: tuple[str, ...] = ()  # Other states from which it could have come.
    is_guess: bool = False  # Only the sizes of two numbers suggest it.
    is_newborn: bool = False  # It is a part of some state's births.


class Pairing:
    def __init__(self, brackets: Brackets) -> None:
        self.brackets, self.meaning = brackets, brackets.meaning
        self.flows: list[Flow] = []
        groups: dict[Key, list[Entry]] = {}
        equations = {e.name: brackets.terms(e.name, e.value) for e in brackets.network.equations}
        for state, terms in gathered(self.meaning, equations).items():
            for term in terms:
                groups.setdefault(term.key, []).append(Entry(state, term))
        loose = [entry for entries in groups.values() for entry in self._pair_alike(entries)]
        losses = [Entry(s, t(-t.coefficient)) for s, t in loose if t.coefficient < 0]
        gains = [entry for entry in loose if entry.term.coefficient > 0]
        self._pools: dict[str, Polynomial] = {}
        self._touched: set[str] = set()
        if gains and any(self.meaning.drivers(term) for _, term in gains):
            for state, term in losses:
                self._take(state, term(-term.coefficient))
            self._touched.clear()
            gains = self._pair_by_meaning(gains)
        deaths = self._deaths(losses)
        for sign, entries in ((1, gains), (-1, deaths)):
            for state, term in entries:
                self._place(state, sign, term)
        self._divert_births()

    def _divert_births(self) -> None:
        """In S' = L - p b I, the infected offspring are never born into S, so none leave it."""
        births = {
            state: (flow, [flow.term])
            for flow in reversed(self.flows)
            for state in flow.change
            if flow.change == {state: 1}
            and (not self.meaning.drivers(flow.term) or self.brackets.is_birth(state, flow.term))
        }
        for flow in self.flows:
            if sorted(flow.change.values()) != [-1, 1]:
                continue
            source, target = sorted(flow.change, key=flow.change.__getitem__)
            parents = self.meaning.drivers(flow.term)
            if source in births and source not in parents and parents & self._fates(target):
                del flow.change[source]
                birth, parts = births[source]
                parts.append(flow.term(-flow.term.coefficient))
                birth.term = whole(sum_of(parts))
                birth.is_newborn = flow.is_newborn = True
                shown = written(flow.term.expression, gap="")
                reading = f"In d{source}/dt, -{shown} is read as births that go to {target}."
                self.brackets.readings[reading] = None

    def _fates(self, state: str) -> set[str]:
        """The state, and all that it can turn into."""
        found, count = {state}, 0
        while count != len(found):
            count = len(found)
            for flow in self.flows:
                if any(n < 0 and name in found for name, n in flow.change.items()):
                    found.update(name for name, n in flow.change.items() if n > 0)
        return found

    def _pair_alike(self, entries: list[Entry]) -> list[Entry]:
        """Adds the flows among like terms, and returns the terms that find no partner."""
        term, network = entries[0].term, self.brackets.network
        has_constant = bool(self.meaning.constant(term).powers)
        has_constant |= any(base in network.parameter_index for base, _ in term.powers)
        kept = [entry for entry in entries if len(term.powers) > 1 and self._is_total_birth(entry)]
        amounts = [(e.state, e.term.coefficient) for e in entries if e not in kept]
        if not self.meaning.drivers(term) and not term.powers:
            return entries if len(amounts) != 2 else self._pair_sizes(amounts, term)
        for is_last_try in (False, True):
            sizes = dict(amounts)
            out = {state: -n for state, n in sizes.items() if n < 0}
            into = {state: n for state, n in sizes.items() if n > 0}
            if out and into and len(sizes) == len(amounts):
                if len(out) == 1 and sum(sizes.values()) == 0:  # One flow, shared out.
                    for to, n in into.items():
                        self.flows.append(Flow({min(out): Fraction(-1), to: Fraction(1)}, term(n)))
                    return kept
                unit = min(map(abs, sizes.values()))
                change = {state: n / unit for state, n in sizes.items()}
                is_small = all(
                    n.denominator == 1 and abs(n) <= _LARGEST_STOICHIOMETRY for n in change.values()
                )
                is_part = len(change) == 2 and unit < 1 and unit == min(into.values())
                if has_constant and is_small and not is_part:
                    self.flows.append(Flow(change, term(unit)))  # One reaction, as 2 A + B -> C.
                    return kept
            if not is_last_try:
                amounts = [(s, t.coefficient) for s, t in self._pair_sizes(amounts, term)]
        return [*kept, *(Entry(state, term(n)) for state, n in amounts)]

    def _is_total_birth(self, entry: Entry) -> bool:
        is_total = any(len(self.meaning.states(base)) > 1 for base, n in entry.term.powers if n > 0)
        return is_total and self.brackets.is_birth(*entry)

    def _pair_sizes(self, amounts: list[tuple[str, Fraction]], term: Term) -> list[Entry]:
        left = list(amounts)
        for size in [abs(n) for _, n in amounts]:
            same = {state: n for state, n in left if abs(n) == size}
            if len(set(same.values())) == 2:
                self.flows.append(Flow({state: n / size for state, n in same.items()}, term(size)))
                for pair in same.items():
                    left.remove(pair)
        return [Entry(state, term(n)) for state, n in left]

    def _take(self, state: str, term: Term) -> None:
        """Takes a flow out of what is left of a state's losses."""
        taken = self.meaning.polynomial(term(-term.coefficient))
        self._pools[state] = combine([*self._pools.get(state, {}).values(), *taken.values()])
        self._touched.add(state)

    def _pair_by_meaning(self, gains: list[Entry]) -> list[Entry]:
        """Returns the gains that are part of no loss. A mere fraction of one is the last choice."""
        read = self.meaning.states(total(e.value for e in self.brackets.network.equations))
        gains = sorted(gains, key=lambda entry: entry.state not in read)
        for takes_fractions in (False, True):
            count = -1
            while count != len(self.flows):
                count = len(self.flows)
                gains = [left for gain in gains for left in self._draw(gain, takes_fractions)]
        return gains

    def _draw(self, gain: Entry, takes_fractions: bool) -> list[Entry]:
        """Pairs as much of a gain as possible, opening it no further than that needs."""
        if self._is_total_birth(gain) or not self.meaning.drivers(gain.term):
            return [gain]
        wanted = self.meaning.polynomial(gain.term)
        sources = [
            s for s in self._pools if s != gain.state and self._holds(s, wanted, takes_fractions)
        ]
        if sources:
            drivers = self.meaning.drivers(gain.term)
            source, *rivals = [s for s in sources if s in drivers] or sources
            parts = self._related(source, wanted)
            is_guess = all(self.meaning.states(base) for part in parts for base, _ in part.powers)
            change = {source: Fraction(-1), gain.state: Fraction(1)}
            self._take(source, gain.term)
            is_guess &= bool(self._related(source, wanted))
            self.flows.append(Flow(change, gain.term, tuple(rivals), is_guess))
            return []
        count, pieces = len(self.flows), self.brackets.pieces(*gain) or []
        left = [
            e for piece in pieces for e in self._draw(Entry(gain.state, piece), takes_fractions)
        ]
        return left if len(self.flows) > count else [gain]

    def _related(self, source: str, wanted: Polynomial) -> list[Term]:
        """The terms of a pool that differ from a wanted one by constant factors alone."""

        def is_related(first: Key, second: Key) -> bool:
            is_nested = first <= second or second <= first
            return is_nested and not any(self.meaning.states(base) for base, _ in first ^ second)

        return [
            t for key, t in self._pools[source].items() if any(is_related(key, w) for w in wanted)
        ]

    def _holds(self, source: str, wanted: Polynomial, takes_fractions: bool) -> bool:
        pool = self._pools[source]
        if all(
            key in pool and pool[key].coefficient >= t.coefficient > 0 for key, t in wanted.items()
        ):
            return True
        related = self._related(source, wanted) if takes_fractions or len(wanted) > 1 else []
        for key in leading(wanted):
            is_there = key in pool and pool[key].coefficient > 0
            if not (is_there or (takes_fractions and any(t.key < key for t in related))):
                return False
        taken = [term(-term.coefficient) for term in wanted.values()]
        return bool(related) and self.meaning.is_never_negative([*related, *taken])

    def _deaths(self, losses: list[Entry]) -> list[Entry]:
        """What is left of the losses, in their own words as far as possible."""
        deaths = [loss for loss in losses if loss.state not in self._touched]
        for state in [state for state in self._pools if state in self._touched]:
            for loss in losses:
                deaths += self._left_of(loss) if loss.state == state else []
            pool = self._pools[state]
            while pool:
                key = leading(pool)[0]
                parts = [pool.pop(other) for other in list(pool) if key <= other]
                rate = factored(parts)
                deaths.append(Entry(state, parts[0] if len(parts) == 1 else whole(rate)))
        return deaths

    def _left_of(self, loss: Entry) -> Iterator[Entry]:
        pool, wanted = self._pools[loss.state], self.meaning.polynomial(loss.term)
        has_debts = any(
            t.coefficient < 0 and k not in wanted
            for k, t in pool.items()
            if any(w < k for w in wanted)
        )
        if not has_debts and all(
            k in pool and pool[k].coefficient / t.coefficient >= 1 for k, t in wanted.items()
        ):
            self._take(*loss)
            yield loss
            return
        for piece in self.brackets.pieces(loss.state, loss.term(-loss.term.coefficient)) or ():
            yield from self._left_of(Entry(loss.state, piece(-piece.coefficient)))

    def _place(self, state: str, sign: int, term: Term) -> None:
        """A term with no partner joins a row that has its rate, or is a birth or a death."""
        if sign < 0 and self.brackets.is_crowding(state, term):
            self.flows.append(Flow({state: Fraction(sign)}, term))
            return
        is_birth = sign > 0 and self._is_total_birth(Entry(state, term))
        if self.meaning.drivers(term) and not is_birth and self._joins(state, sign, term):
            return
        pieces = self.brackets.pieces(state, term(sign * term.coefficient))
        is_spelled_out = any(is_sum(base) for base, power in term.powers if power == 1)
        if pieces and (is_spelled_out or self._hosts(state, sign, term)):
            for piece in pieces:
                self._place(state, sign, piece(abs(piece.coefficient)))
        else:
            self.flows.append(Flow({state: Fraction(sign)}, term))

    def _hosts(self, state: str, sign: int, term: Term) -> list[Flow]:
        drivers, wanted = self.meaning.drivers(term), self.meaning.polynomial(term).keys()
        return [
            flow
            for flow in self.flows
            if state not in flow.change
            and (len(flow.change) > 1 or sign * min(flow.change.values()) > 0)
            and drivers & self.meaning.drivers(flow.term)
            and not wanted.isdisjoint(self.meaning.polynomial(flow.term))
        ]

    def _joins(self, state: str, sign: int, term: Term) -> bool:
        """As a count of cases joins infection. The row is cut up if only a part of it is meant."""
        wanted = self.meaning.polynomial(term)
        if all(self.meaning.states(base) for part in wanted.values() for base, _ in part.powers):
            return False  # With no constant in common, equal rates are a coincidence.
        hosts = self._hosts(state, sign, term)
        whole = combine(p for flow in hosts for p in self.meaning.polynomial(flow.term).values())
        for group in [*([flow] for flow in hosts), hosts]:
            rate = whole if group is hosts else self.meaning.polynomial(group[0].term)
            ratios = {wanted[k].coefficient / rate[k].coefficient for k in wanted if k in rate}
            if rate.keys() == wanted.keys() and len(ratios) == 1 and min(ratios) in (1, 2, 3, 4):
                for flow in group:
                    flow.change[state] = sign * min(ratios)
                return True
        for flow in hosts:
            is_larger = self.meaning.polynomial(flow.term).keys() > wanted.keys()
            if is_larger and (pieces := self.brackets.pieces("", flow.term)):
                place = self.flows.index(flow)
                self.flows[place : place + 1] = [Flow(dict(flow.change), piece) for piece in pieces]
                return self._joins(state, sign, term)
        return False
