"""Reads each bracket: as a share, an eliminated state, or a sum to multiply out."""

from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property

from netc.compiler.checking.equations.meaning import Meaning
from netc.compiler.checking.equations.shares import shares
from netc.compiler.checking.terms import Term, combine, expand, sum_of, times
from netc.compiler.model.expression import Call, Expr, names, walk
from netc.compiler.model.network import family
from netc.compiler.model.printing import written


def is_sum(expression: Expr) -> bool:
    return isinstance(expression, Call) and expression.operator == "add"


def remainder_of(meaning: Meaning, bracket: Expr) -> frozenset[str]:
    """The states that a bracket takes from a total, as N - I - V does. Otherwise none."""
    if not meaning.states(bracket):
        return frozenset()
    totals, taken = [], set[str]()
    terms = list(combine(expand(meaning.inline(bracket))).values())
    if not _is_amount(meaning, terms):
        return frozenset()
    for term in terms:
        states = [(b, n) for b, n in term.powers if meaning.states(b) and n > 0]
        if len(states) > 1 or any(n != 1 or not isinstance(b, str) for b, n in states):
            return frozenset()
        if any(meaning.states(b) for b, n in term.powers if n < 0 and not isinstance(b, str)):
            return frozenset()
        if term.coefficient < 0:
            taken |= {str(base) for base, _ in states}
        else:
            totals += [str(base) for base, _ in states] or [""]
    # A total that is itself a state leaves at least two others, or else this is a plain difference.
    has_total = "" in totals or (len(set(totals) - taken) == 1 and len(taken) > 1)
    return frozenset(taken if has_total else ())


def _is_amount(meaning: Meaning, terms: list[Term]) -> bool:
    """Whether a sum is in the states' units or a share of 1, unlike the net rate b - g - b x."""
    scales = [set(meaning.constant(term).powers) for term in terms]
    shared = set.intersection(*scales) if scales else set()
    return any(scale == shared for scale in scales)


def _is_capacity(name: str) -> bool:
    return name[0] in "Kkκ" or "max" in name.lower()


class Brackets:
    def __init__(self, meaning: Meaning) -> None:
        self.meaning, self.network = meaning, meaning.network
        self.readings: dict[str, None] = {}

    def terms(self, state: str, value: Expr) -> list[Term]:
        """An equation's terms, with only those brackets opened that hold opposite flows."""
        pending, found = expand(value, lambda part: part is not value)[::-1], []
        while pending:
            term = pending.pop()
            parts = self._opened(state, term)
            if parts is None:
                found.append(term)
            else:
                pending += reversed(parts)
        return [term for term in found if term.coefficient]

    def _opened(self, state: str, term: Term) -> list[Term] | None:
        for base, power in term.powers:
            formula = self.meaning.formulas.get(base, base) if isinstance(base, str) else base
            if power != 1 or not is_sum(formula):
                continue
            rest = times(term, Term(Fraction(1), ((base, -1),)))
            parts = self.addends(formula)
            if not combine(parts):  # As m (X[j] - X[i]) is for j = i.
                return []
            if remainder_of(self.meaning, formula):
                if self._is_eliminated(state, base, rest):
                    if split := self._without_returns(base):
                        return [times(rest, part) for part in split]
                    continue
            elif (all(part.coefficient > 0 for part in parts) and rest.powers) or self._stays_whole(
                base, parts, rest
            ):
                continue
            return [
                times(part, rest) if not self.meaning.drivers(part) else times(rest, part)
                for part in parts
            ]
        return None

    @staticmethod
    def addends(formula: Expr) -> list[Term]:
        return expand(formula, lambda part: part is not formula)

    def _stays_whole(self, base: Expr, parts: list[Term], rest: Term) -> bool:
        """A share such as 1 - p, or any factor of a flow between two equations, is no two flows."""
        if isinstance(base, str) and not self.meaning.states(base):
            return True
        if not self.meaning.drivers(rest) and self.meaning.states(base):
            return False
        if parts[0] == Term(Fraction(1)) and all(part.coefficient < 0 for part in parts[1:]):
            return True
        return bool(self.meaning.drivers(rest)) and sum(base in used for used in self._brackets) > 1

    @cached_property
    def _brackets(self) -> list[set[Expr]]:
        return [set(walk(equation.value)) for equation in self.network.equations]

    def _without_returns(self, bracket: Expr) -> list[Term] | None:
        """N - I - (1 - s) V as the eliminated state N - I - V, and s V."""
        parts = expand(bracket) if is_sum(bracket) else []
        taken = {str(b) for t in parts if t.coefficient < 0 for b, _ in t.powers}
        returns = [t for t in parts if t.coefficient > 0 and self.meaning.drivers(t) & taken]
        kept = sum_of(part for part in parts if part not in returns)
        if not returns or not remainder_of(self.meaning, kept):
            return None
        return [Term(Fraction(1), ((kept, 1),)), *returns]

    def _uses(self, bracket: Expr) -> Iterator[tuple[str, Term]]:
        """Each equation's state and cofactor, wherever the bracket multiplies a term."""
        for equation in self.network.equations:
            for term in self.addends(equation.value):
                if (bracket, 1) in term.powers:
                    yield equation.name, times(term, Term(Fraction(1), ((bracket, -1),)))

    def _is_eliminated(self, state: str, bracket: Expr, rest: Term) -> bool:
        """The alternatives are logistic growth, r X (1 - X/K), and renewal, m (N - X)."""
        taken, drivers = remainder_of(self.meaning, bracket), self.meaning.drivers(rest)
        shown = written(bracket, gap="")
        if rest.coefficient < 0 or state not in taken or (drivers and state not in drivers):
            is_eliminated = bool(drivers) or state not in taken or len(taken) > 1
        elif not drivers:
            is_shared = any(self.meaning.drivers(other) for _, other in self._uses(bracket))
            is_eliminated = len(taken) > 1 or is_shared
            if not is_eliminated:
                return False
        else:
            is_eliminated = self._spreads(state, bracket)
            if not is_eliminated:
                self.readings[f"In d{state}/dt, {shown} is read as logistic growth."] = None
        if is_eliminated and not (self._without_returns(bracket) or self._is_share(bracket)):
            self.readings[f"{shown} is read as one state that the equations leave out."] = None
        return is_eliminated

    def _is_share(self, bracket: Expr) -> bool:
        """1 - v C and 1 - A/K stay whole too, but no one would call them states."""
        first, *others = self.addends(bracket)
        constants = [p for term in others for p in self.meaning.constant(term).powers]
        return first == Term(Fraction(1)) and any(
            power > 0 or _is_capacity(str(base)) for base, power in constants
        )

    def _spreads(self, state: str, bracket: Expr) -> bool:
        """b X (N - X) is an infection or a growth: only names and the rest of the model tell."""
        constants = (
            [n for n in names(bracket) if not self.meaning.states(n)] if is_sum(bracket) else []
        )
        if isinstance(bracket, str) and bracket[0] in "Ss":
            return True
        if any(map(_is_capacity, constants)):
            return False
        if self.network.diseases:
            return any(state in disease.states for disease in self.network.diseases.values())
        if any(family(name)[0] in "NnH" for name in constants):
            return True
        equation = next(e for e in self.network.equations if e.name == state)
        has_exit = any(term.coefficient < 0 for term in self.addends(equation.value))
        return has_exit and (state[0] in "Ii" or not constants)

    def pieces(self, state: str, term: Term) -> list[Term] | None:
        """The term with one more sum or name opened, if its parts all have its sign."""
        for base, power in term.powers:
            formula = self.meaning.formulas.get(base, base) if isinstance(base, str) else base
            is_name = formula is not base
            if power != 1 or not (is_sum(formula) or is_name):
                continue
            parts = shares(self.meaning, self.addends(formula), 1, self.meaning.drivers)
            if is_name and not any(map(is_sum, walk(self.meaning.inline(formula)))):
                continue
            rest = times(term, Term(Fraction(1), ((base, -1),)))
            if all(part.coefficient > 0 for part in parts) and not self.is_birth(state, term):
                return [
                    times(rest, p) if self.meaning.drivers(p) else times(p, rest) for p in parts
                ]
        return None

    def is_crowding(self, state: str, term: Term) -> bool:
        """A loss in proportion to the state and to a total that includes it, as c X N is."""
        others = tuple(pair for pair in term.powers if pair != (state, 1))
        each = Term(Fraction(1), others)
        is_total = len(self.meaning.drivers(each)) > 1
        return others != term.powers and is_total and self.is_birth(state, each)

    def is_birth(self, state: str, term: Term) -> bool:
        """A gain in proportion to a total that includes the state itself, as m N is."""
        if term.coefficient < 0:
            return False
        bases = [base for base, power in term.powers if power > 0 and self.meaning.states(base)]
        if len(bases) != 1 or state not in self.meaning.states(bases[0]):
            return False
        parts = expand(self.meaning.inline(bases[0]))
        return all(
            p.coefficient > 0 and len(self.meaning.drivers(p)) == 1 for p in parts
        ) and not any(
            self.meaning.states(base) for p in parts for base, power in p.powers if power < 0
        )
