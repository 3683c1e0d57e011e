"""Compiled packages: a model's source, its checked network and its kernels, in one folder.

Format 1. `__init__.py` calls `open_package`, and `model.json` with `model.net` is all that a later
release needs. The rest only saves time, and is ignored when it does not fit.
"""

import hashlib
import json
import keyword
import pickle
import re
import shutil
import sys
import tempfile
import unicodedata
from contextlib import suppress
from pathlib import Path

import netc.compiler
import netc.formats
import netc.grammar
from netc._errors import BuildError
from netc._model import Model
from netc._version import VERSION
from netc.compiler import pipeline
from netc.compiler.backend import engines
from netc.compiler.model.source import Source
from netc.formats.reading import read_model
from netc.runtime.kernels import best_target
from netc.simulation import limits

FORMAT = 1

_OURS = re.compile(
    r"__init__\.py|__pycache__|model\.(json|net)|network\.\w+\.pickle|kernels\.json|"
    r"kernel_\w+\..*\.so|forms_\w+\.\w+\.json"
)
_INIT = '''"""A model compiled by netc from model.net. Do not edit this folder: compile again."""

from netc._package import open_package as _open_package

model = _open_package(__file__)
simulate = model.simulate


def __getattr__(name):
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(model, name)
'''


def _network_file(source: Source) -> str:
    """A stored network is good only for its source, and for the code that checked it."""
    digest = hashlib.sha256(source.digest.encode())
    for package in (netc.grammar, netc.compiler, netc.formats):
        for path in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(path.read_bytes())
    return f"network.{digest.hexdigest()[:24]}.pickle"


def open_package(init: str) -> Model:
    """Packages of every release call this, so its name, place and argument stay."""
    folder = Path(init).absolute().parent
    try:
        about = json.loads((folder / "model.json").read_bytes())
        if about["format"] > FORMAT:
            raise BuildError(f"{folder} was compiled by netc {about['netc']}: upgrade netc")
        source = Source(
            about["file"], (folder / "model.net").read_bytes().decode(), about["tables"]
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise BuildError(f"{folder} is damaged ({error}): run 'netc compile' again") from None
    with suppress(Exception):  # Unpickling a damaged file can raise anything.
        return Model(source, pickle.loads((folder / _network_file(source)).read_bytes()), folder)
    return Model(*read_model(source), folder)


def package_name(name: str) -> str:
    """A name that `import` accepts, and that hides no other module."""
    from importlib.metadata import packages_distributions

    # Python applies NFKC to the name in an import statement.
    letters = unicodedata.normalize("NFKC", name)
    plain = "".join(c if f"a{c}".isidentifier() else "_" for c in letters).strip("_") or "model"
    plain = plain if plain.isidentifier() else f"model_{plain}"
    is_taken = keyword.iskeyword(plain) or plain in (
        *sys.stdlib_module_names,
        *packages_distributions(),
        "netc",
    )
    return f"{plain}_model" if is_taken else plain


def write_package(model: Model, parent: Path, *, portable: bool) -> Path:
    folder = parent / package_name(model.name)
    _require_ours(folder)
    target = "baseline" if portable else best_target()
    compiled = pipeline.build(model._network, target)
    source = model._source
    about = {
        "format": FORMAT,
        "netc": VERSION,
        "file": Path(source.file).name,
        "tables": source.tables,
    }
    names = {key: path.name for key, path in sorted(compiled.kernels.items())}
    files = {
        "__init__.py": _INIT.encode(),
        "model.net": source.text.encode(),
        "model.json": json.dumps(about).encode(),
        _network_file(source): pickle.dumps(model._network),
        engines.MANIFEST: json.dumps({"target": target, "kernels": names}).encode(),
    } | {path.name: path.read_bytes() for path in compiled.kernels.values()}
    files |= compiled.forms | limits.stored_forms(model._network)
    try:
        _publish(files, folder)
    except OSError as error:
        raise BuildError(f"cannot write {folder}: {error.strerror or error}") from None
    return folder


def _require_ours(folder: Path) -> None:
    if not folder.exists() and not folder.is_symlink():
        return
    if folder.is_dir() and not folder.is_symlink():
        names = sorted(path.name for path in folder.iterdir())
        strangers = [name for name in names if not _OURS.fullmatch(name) and name != ".DS_Store"]
        init = folder / "__init__.py"
        if not names or (
            not strangers and init.is_file() and b"netc._package" in init.read_bytes()
        ):
            return
    raise BuildError(
        f"{folder} holds something that netc did not write, so it is left alone. "
        "Move it, or choose another folder with -o."
    )


def _publish(files: dict[str, bytes], folder: Path) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    private = Path(tempfile.mkdtemp(prefix=".netc-", dir=folder.parent))
    new, old = private / "new", private / "old"
    try:
        new.mkdir()
        for name, content in files.items():
            (new / name).write_bytes(content)
        if folder.exists():
            folder.rename(old)
        new.rename(folder)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        shutil.rmtree(private, ignore_errors=True)
