"""BioNetGen's expressions: muParser's, with the functions and constants that bngsim adds."""

import math
import re
from collections.abc import Callable, Mapping

from netc.compiler.model.expression import TIME, Call, Expr, product, total, walk
from netc.compiler.model.functions import FUNCTIONS

_DEEPEST = 100
_LARGEST = 200_000  # Parts of one expression, once functions have repeated their arguments.
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\w+|[<>=!~]=|&&|\|\||\*\*|\S")

# From the loosest to the tightest.
_LEVELS = (
    {"||": "or", "or": "or"},
    {"&&": "and", "and": "and"},
    {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne", "~=": "ne"},
    {"+": "add", "-": "add"},
    {"*": "mul", "/": "mul", "%": "remainder"},
)
_BINARY = {sign: (n, name) for n, signs in enumerate(_LEVELS) for sign, name in signs.items()}


class Unreadable(Exception):
    """Says what is wrong with an expression."""


def _call(operator: str, *arguments: Expr) -> Call:
    return Call(operator, arguments)


def _over(above: Expr, below: Expr) -> Expr:
    return _call("mul", above, _call("inv", below))


def _minus(first: Expr, second: Expr) -> Expr:
    return _call("add", first, _call("neg", second))


def _sign(x: Expr) -> Expr:
    return _minus(_call("gt", x, 0.0), _call("lt", x, 0.0))


def _truncated(x: Expr) -> Expr:
    return _call("if", _call("lt", x, 0.0), _call("ceil", x), _call("floor", x))


def _remainder(a: Expr, b: Expr) -> Expr:
    return _minus(a, product([b, _truncated(_over(a, b))]))


def _angle(y: Expr, x: Expr) -> Expr:
    slope, half_turn = _call("atan", _over(y, x)), _call("pi")
    behind = _call("if", _call("lt", y, 0.0), _minus(slope, half_turn), total([slope, half_turn]))
    upright = product([0.5, half_turn, _sign(y)])
    return _call("if", _call("gt", x, 0.0), slope, _call("lt", x, 0.0), behind, upright)


def _plain(operator: str) -> Callable[..., Expr]:
    return lambda *parts: Call(operator, parts)


_CONSTANTS: dict[str, Expr] = {
    "_pi": _call("pi"),
    "_e": _call("exp", 1.0),
    "_NA": 6.02214076e23,
    "_kB": 1.380649e-23,
    "_R": 8.31446261815324,
    "_h": 6.62607015e-34,
    "_F": 96485.33212331001,
    "true": 1.0,
    "false": 0.0,
    "time": TIME,
    # Files by hand use these two without declaring them.
    "t": TIME,
    "pi": _call("pi"),
}
_ANY = -1  # One argument or more.
_FUNCTIONS: dict[str, tuple[int, Callable[..., Expr]]] = {
    **{name: (1, _plain(name)) for name in (*FUNCTIONS, "not")},
    "ln": (1, _plain("log")),
    "log2": (1, lambda x: _over(_call("log", x), math.log(2))),
    "logn": (2, lambda x, base: _over(_call("log", x), _call("log", base))),
    "pow": (2, _plain("pow")),
    "hypot": (2, lambda a, b: _call("sqrt", total([product([a, a]), product([b, b])]))),
    "atan2": (2, _angle),
    "cot": (1, lambda x: _over(1.0, _call("tan", x))),
    "sec": (1, lambda x: _over(1.0, _call("cos", x))),
    "csc": (1, lambda x: _over(1.0, _call("sin", x))),
    "sign": (1, _sign),
    "sgn": (1, _sign),
    # A half goes up in the first, and away from zero in the second.
    "rint": (1, lambda x: _call("floor", total([x, 0.5]))),
    "round": (1, lambda x: _truncated(total([x, product([0.5, _sign(x)])]))),
    "trunc": (1, _truncated),
    "frac": (1, lambda x: _minus(x, _truncated(x))),
    "mod": (2, _remainder),
    "clamp": (3, lambda low, x, high: _call("max", low, _call("min", x, high))),
    "if": (3, _plain("if")),
    "min": (_ANY, lambda *parts: Call("min", parts) if parts[1:] else parts[0]),
    "max": (_ANY, lambda *parts: Call("max", parts) if parts[1:] else parts[0]),
    "sum": (_ANY, lambda *parts: total(parts)),
    "avg": (_ANY, lambda *parts: _over(total(parts), float(len(parts)))),
}


def read(text: str, meanings: Mapping[str, Expr]) -> Expr:
    """`meanings` has the file's own names. Raises `Unreadable`.

    A word with arguments is a built-in function, and `time()` is the clock unless the file has a
    function under the key "time()". Otherwise the file's names come first.
    """
    parser = _Parser(text, meanings)
    expression = parser.choice(0)
    parser.expect("")
    if text.count("(") > 3 and not _is_small(expression):
        raise Unreadable(f"it expands to more than {_LARGEST:,} terms")
    return expression


def _is_small(expression: Expr) -> bool:
    return all(count < _LARGEST for count, _ in enumerate(walk(expression)))


class _Parser:
    def __init__(self, text: str, meanings: Mapping[str, Expr]) -> None:
        self.pending = ["", *reversed(_TOKEN.findall(text))]
        self.meanings = meanings

    def accept(self, *tokens: str) -> str:
        return self.pending.pop() if self.pending[-1] in tokens else ""

    def expect(self, token: str) -> None:
        if (found := self.pending.pop()) != token:
            raise _unexpected(found)

    def choice(self, depth: int) -> Expr:
        test = self.binary(0, depth + 1)
        if not self.accept("?"):
            return test
        then = self.choice(depth + 1)
        self.expect(":")
        return _call("if", test, then, self.choice(depth + 1))

    def binary(self, loosest: int, depth: int) -> Expr:
        left = self.signed(depth)
        while (found := _BINARY.get(self.pending[-1])) and found[0] >= loosest:
            sign, (level, operator) = self.pending.pop(), found
            right = self.binary(level + 1, depth)
            if inverse := {"-": "neg", "/": "inv"}.get(sign):
                right = _call(inverse, right)
            is_chain = operator in ("add", "mul", "and", "or")
            if is_chain and isinstance(left, Call) and left.operator == operator:
                left = _call(operator, *left.arguments, right)
            else:
                left = _remainder(left, right) if sign == "%" else _call(operator, left, right)
                depth += not is_chain
        return left

    def signed(self, depth: int) -> Expr:
        if depth > _DEEPEST:
            raise Unreadable(f"it nests more than {_DEEPEST} deep")
        if sign := self.accept("-", "+", "!", "~"):
            inner = self.signed(depth + 1)
            if sign == "-":
                return 0.0 - inner if isinstance(inner, float) else _call("neg", inner)
            return inner if sign == "+" else _call("not", inner)
        base = self.atom(depth)
        return _call("pow", base, self.signed(depth + 1)) if self.accept("^", "**") else base

    def atom(self, depth: int) -> Expr:
        token = self.pending.pop()
        if token == "(":
            inner = self.choice(depth)
            self.expect(")")
            return inner
        if token.lstrip(".")[:1].isdecimal():
            if not math.isfinite(value := float(token)):
                raise Unreadable(f"{token} is too large to hold")
            return value
        if not token.isidentifier():
            raise _unexpected(token)
        if not self.accept("("):
            return self.name(token)
        if self.accept(")"):
            return self.meanings.get("time()", TIME) if token == "time" else self.name(token)
        if token not in _FUNCTIONS:
            raise Unreadable(f"netc has no function '{token}' with arguments")
        arguments = [self.choice(depth)]
        while self.accept(","):
            arguments.append(self.choice(depth))
        self.expect(")")
        count, build = _FUNCTIONS[token]
        if count not in (_ANY, len(arguments)):
            raise Unreadable(f"'{token}' takes {count} argument{'s' * (count > 1)}")
        return build(*arguments)

    def name(self, word: str) -> Expr:
        meaning = self.meanings.get(word, _CONSTANTS.get(word))
        if meaning is None:
            raise Unreadable(f"'{word}' is not declared")
        return meaning


def _unexpected(token: str) -> Unreadable:
    return Unreadable(f"'{token}' is unexpected" if token else "it ends too soon")
