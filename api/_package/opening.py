"""Importing a package."""

import functools
import pickle
import warnings
from contextlib import suppress
from pathlib import Path

import netc.compiler
import netc.formats
import netc.grammar
from netc._model import Model
from netc._package import record
from netc.compiler import cache
from netc.compiler.backend import packaged
from netc.compiler.model.source import Source
from netc.formats.reading import read_model

NETWORK = "network.pickle"


@functools.cache
def _code() -> str:
    folders = (Path(part.__path__[0]) for part in (netc.grammar, netc.compiler, netc.formats))
    return cache.digest(*(path.read_bytes() for f in folders for path in sorted(f.rglob("*.py"))))


def checker_of(source: Source) -> str:
    """A stored network is good only for its source, and for the code that checked it."""
    return cache.digest(Source("", source.text, source.tables).digest.encode(), _code().encode())


def open_package(init: str) -> Model:
    """Packages of every release call this, so its name and argument stay."""
    folder = Path(init).absolute().parent
    stored = record.read(folder)
    source, file = stored.source, stored.file(folder)
    if (text := record.edited_text(folder, stored)) is not None:
        source = Source(source.file, text, source.tables)
        _warn(
            f"{folder / record.TEXT} has been edited. The edit runs here, but a wheel would not "
            f"have it. Make it in {source.file}, and run 'netc compile --force'."
        )
    elif file and (change := record.change_of(stored, file)):
        _warn(
            f"the package {folder.name} is stale: {change} has changed since it was compiled, and "
            f"the earlier model runs. Run 'netc compile' on {file} again."
        )
    packaged.adopt_forms(folder)
    if packaged.manifest(folder).get("checker") == checker_of(source):
        with suppress(Exception):  # Another Python or NumPy may raise anything.
            return Model(source, pickle.loads(packaged.intact(folder, NETWORK) or b""), folder)
    return Model(*read_model(source), folder)


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=4)  # At the line that imports the package.
