"""`netc.load` and `netc.loads`."""

import os
from importlib.util import find_spec
from pathlib import Path

from netc._errors import Error, UsageError, did_you_mean
from netc._model import Model
from netc.compiler import collector, pipeline
from netc.compiler.model.source import Files, Source
from netc.formats.bionetgen import is_bionetgen, read_bionetgen
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Diagnostic, ModelError, Report
from netc.grammar.text import normalise, read_text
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
    return from_source(Source(shown, text), file.parent)


def loads(text: str) -> Model:
    """Reads a model from its text. Files that it names are at or below the current folder."""
    if not isinstance(text, str):
        raise UsageError(
            f"loads takes a model's text, not {type(text).__name__}; for a file, use load"
        )
    return from_source(Source("<model>", text), Path())


@collector.paused()
def from_source(source: Source, folder: Path | None = None, package: Path | None = None) -> Model:
    """The content decides the format, since BioNetGen's files end in .net too."""
    report = Report(source.file, normalise(source.text))
    if report.text.lstrip().startswith("<"):
        require_libsbml()
        from netc.formats.sbml.reader import read_sbml

        files = Files(source, folder)
        network = read_sbml(report, files.read)
        return Model(files.source, network, package)
    if is_bionetgen(report.text):
        return Model(source, read_bionetgen(report), package)
    return Model(*pipeline.read(source, folder), package)


def require_libsbml() -> None:
    if find_spec("libsbml") is None:
        raise Error("SBML needs python-libsbml: pip install python-libsbml")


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
