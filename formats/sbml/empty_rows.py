"""netc's rule that a rate is 0 where it is 0/0 for want of reactants, spelt out in the rate."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from netc.compiler.model.expression import TIME, Call, Expr, factors, walk
from netc.compiler.model.network import Network, Transition
from netc.compiler.model.printing import unwrap
from netc.formats.sbml.constants import Constants
from netc.formats.sbml.functions import call


def guarded(network: Network) -> Network:
    constants = Constants(network)
    rows = (replace(row, rate=_rate(network, row, constants)) for row in network.transitions)
    return replace(network, transitions=tuple(rows))


def _any(tests: Iterable[Expr]) -> Expr:
    parts = tuple(dict.fromkeys(tests))
    return Call("or", parts) if len(parts) > 1 else parts[0]


def _rate(network: Network, row: Transition, constants: Constants) -> Expr:
    """The test names the divisors, so that the slope at an empty state stays where it has one."""
    multipliers = [name for name in factors(row.rate) if name in network.state_index]
    others = [state for state, _ in row.reactants if state not in multipliers]
    used = (n for n in network.needed_by([row.rate]) if n != TIME and n not in network.state_index)
    formulas = (row.rate, *(network.quantities[name].value for name in used))
    poles = [
        test
        for formula in formulas
        for part in walk(formula)
        if isinstance(part, Call)
        for test in _poles(part, constants)
        if test not in constants or constants.value(test)
    ]
    if not poles or not (multipliers or others):
        return row.rate
    tests = [_any(poles), _any(call("le", state, 0.0) for state in (*multipliers, *others))]
    if others:  # Such a rate may have a value at a pole, as 1 + 1 / (1 + K / C) has.
        # Simulators differ on whether tests of NaN are all true or all false.
        below, above = call("lt", row.rate, 0.0), call("ge", row.rate, 0.0)
        tests.append(call("or", call("and", below, above), call("not", call("or", below, above))))
    return call("if", call("and", *tests), 0.0, row.rate)


def _poles(part: Call, constants: Constants) -> Iterator[Expr]:
    """Tests for where an operation has no finite value."""
    match part:
        case ("inv", [below]) | ("mod", [_, below]) if not _is_positive(below, constants):
            yield call("eq", below, 0.0)
        case ("log" | "log10", [value]) if not _is_positive(value, constants):
            yield call("le", value, 0.0)
        case ("sqrt", [value]) if not _is_positive(value, constants):
            yield call("lt", value, 0.0)
        case ("pow", [base, exponent]) if not _is_positive(base, constants):
            known = constants.value(exponent) if exponent in constants else None
            if known is None or known < 0:
                yield call("and", call("eq", base, 0.0), call("lt", exponent, 0.0))
            if known is None or not known.is_integer():
                is_fraction = call("ne", exponent, call("floor", exponent))
                yield call("and", call("lt", base, 0.0), is_fraction)


def _is_positive(value: Expr, constants: Constants) -> bool:
    """Whether it is a positive constant, or like K + S."""
    terms = value.arguments if isinstance(value, Call) and value.operator == "add" else (value,)
    return not any(unwrap(term, "neg")[0] for term in terms) and any(
        term in constants and constants.value(term) > 0 for term in terms
    )
