"""`netc.load` and `netc.loads`."""

import os
from pathlib import Path

from netc._errors import UsageError, did_you_mean
from netc._model import Model
from netc.compiler.model.source import Source
from netc.formats.reading import read_model
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Diagnostic, ModelError
from netc.grammar.files import read_text
from netc.networks import bundled


class MissingFile(UsageError, FileNotFoundError):
    """Neither a file nor a bundled model."""


def load(path: str | os.PathLike[str]) -> Model:
    """Reads a model from a .net, SBML or BioNetGen file, or a bundled model by its name.

    Raises `ModelError` with every fault that the model has.
    """
    file = _locate(path)
    try:
        text = read_text(file)
    except OSError as error:
        raise UsageError(f"cannot read {file}: {error.strerror}") from None
    except ValueError as error:
        remedy = "save it as plain text, in UTF-8"
        message = f"cannot read this file: {error}"
        raise ModelError(
            [Diagnostic(Code.UNREADABLE.code, str(file), 1, 1, message, remedy)]
        ) from None
    shown = file.name if file in bundled().values() else str(file)
    return Model(*read_model(Source(shown, text), file.parent))


def loads(text: str) -> Model:
    """Reads a model from its text. Files that it names are at or below the current folder."""
    if not isinstance(text, str):
        raise UsageError(
            f"loads takes a model's text, not {type(text).__name__}; for a file, use load"
        )
    return Model(*read_model(Source("<model>", text), Path()))


def _locate(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"load takes a path or a bundled name, not {type(path).__name__}")
    name = os.fspath(path)
    if "\n" in name:
        raise UsageError("load takes a path; for a model's text, use loads")
    file = Path(os.path.expanduser(name))
    # A folder of this name is most likely the package that `netc compile` wrote.
    if os.path.exists(file) and not os.path.isdir(file):
        return file
    if name in bundled():
        return bundled()[name]
    neighbours = (
        [str(other) for other in file.parent.glob("*.net")] if os.path.isdir(file.parent) else []
    )
    advice = did_you_mean(name, [*neighbours, *bundled()]) or "'netc list' shows the bundled ones"
    raise MissingFile(f"there is no model file or bundled model '{name}'; {advice}")
