"""Checks the `defaults` section against the options that `simulate` takes."""

from collections.abc import Sequence

from netc._errors import UsageError, did_you_mean
from netc.compiler.checking import indices
from netc.compiler.checking.scope import Scope
from netc.compiler.model.options import DEFAULTABLE, checked
from netc.grammar import tree
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Fault


def defaults(scope: Scope, entries: Sequence[tree.Declaration]) -> dict[str, float | str]:
    found: dict[str, float | str] = {}
    for target, syntax, *_ in entries:
        with scope:
            name = target.name
            if name not in DEFAULTABLE or target.subscripts:
                remedy = did_you_mean(name, DEFAULTABLE) or f"choose from {', '.join(DEFAULTABLE)}"
                raise Fault(Code.BAD_DEFAULT, target.at, f"'{name}' has no default", remedy)
            if name in found:
                raise Fault(Code.DUPLICATE, target.at, f"'{name}' already has a default")
            try:
                found[name] = checked(name, _plain(scope, syntax))
            except UsageError as error:
                raise Fault(Code.BAD_DEFAULT, syntax.at, str(error)) from None
    return found


def _plain(scope: Scope, syntax: tree.Syntax) -> float | str:
    if isinstance(syntax, tree.Name):
        return syntax.name
    value = syntax.text if isinstance(syntax, tree.Text) else indices.settle(scope, syntax, {})
    if value is None:
        raise UsageError("a default is one word, or a number")
    return value
