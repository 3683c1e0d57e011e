"""The `__init__.py` of a package, written so that `help`, editors and mypy see its members."""

import textwrap
from functools import cached_property

import numpy as np

from netc._model import Model
from netc._package.record import literal
from netc.compiler.model.printing import table, written

_MOST_ROWS = 200

# Each is worked out when it is asked for, so that no caller can change it for the others.
_TYPES = {
    "name": "str",
    "title": "str",
    "states": "tuple[str, ...]",
    "parameters": "_Parameters",
    "derived": "tuple[str, ...]",
    "initial": "_Initial",
    "transitions": "tuple[_Transition, ...]",
    "scenarios": "tuple[str, ...]",
    "stoichiometry": "_NDArray[_typing.Any]",
    "warnings": "tuple[_Diagnostic, ...]",
    "symbolic": "_Symbolic",
}

_INIT = """\
{docstring}

from __future__ import annotations

import typing as _typing

from netc._package import open_package as _open_package

if _typing.TYPE_CHECKING:
    from netc import Diagnostic as _Diagnostic
    from netc import Model as _Model
    from netc.compiler.derivation.symbolic import Symbolic as _Symbolic
    from netc.compiler.model.network import Transition as _Transition
    from numpy import float64 as _float64
    from numpy.typing import NDArray as _NDArray

    _Parameters = _typing.TypedDict("_Parameters", {{{parameters}
    }})
    _Initial = _typing.TypedDict("_Initial", {{{initial}
    }})

model: _Model = _open_package(__file__)

{methods}

{attributes}

__all__ = {public!r}

# Hidden from type checkers, which would otherwise accept any name.
if not _typing.TYPE_CHECKING:

    def __getattr__(name):
        if name.startswith("_") or not hasattr(type(model), name):
            message = f"module {{__name__!r}} has no attribute {{name!r}}"
            raise AttributeError(message)
        return getattr(model, name)

    def __dir__():
        return {{*globals(), *(name for name in dir(model) if not name.startswith("_"))}}

    del annotations
"""


def init_of(model: Model) -> str:
    members = {name: member for name, member in vars(Model).items() if not name.startswith("_")}
    values = [n for n, member in members.items() if isinstance(member, property | cached_property)]
    methods = [name for name in members if name not in values]
    attributes = (
        f"{name}: {_TYPES[name]}\n{literal(members[name].__doc__ or name, '')}" for name in values
    )
    return _INIT.format(
        docstring=literal(_docstring(model), ""),
        parameters=_fields(model.parameters),
        initial=_fields(model.initial),
        methods="\n".join(f"{name} = model.{name}" for name in methods),
        attributes="\n".join(attributes),
        public=["model", *methods],
    )


def _fields(values: dict[str, object]) -> str:
    kinds = {name: "_NDArray[_float64]" if np.ndim(x) else "float" for name, x in values.items()}  # type: ignore[arg-type]
    return "".join(f"\n        {name!r}: {kind}," for name, kind in kinds.items())


def _docstring(model: Model) -> str:
    network = model._network
    parts = {
        "Transitions": [
            [
                f"{row.name}:" if row.name else "",
                row.arrow,
                f"| {written(row.rate)}",
                row.description,
            ]
            for row in network.transitions[: _MOST_ROWS + 1]
        ],
        **{
            title: [[q.name, f"= {written(q.value)}", q.description] for q in own[: _MOST_ROWS + 1]]
            for title, own in (
                ("States", network.states),
                ("Parameters", network.parameters),
                ("Definitions", network.formulas),
            )
        },
    }
    blocks = [
        f"The model {model.name}{f': {model.title}' if model.title else ''}, compiled by netc."
    ]
    for title, rows in parts.items():
        if rows:
            more = "\n..." if rows[_MOST_ROWS:] else ""
            lines = textwrap.dedent(table(rows[:_MOST_ROWS], "<<<<")) + more
            blocks.append(f"{title}:\n{textwrap.indent(lines, '    ')}")
    blocks.append(
        textwrap.fill(
            f"Besides its functions, it has {', '.join(_TYPES)}. model.net is its whole text. "
            "To change it, edit the file that it was compiled from, and compile that again.",
            88,
        )
    )
    return "\n\n".join(blocks) + "\n"
