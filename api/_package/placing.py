"""Where a model's package goes, and what stands against putting it there."""

import keyword
import os
import re
import sys
import unicodedata
from importlib.machinery import all_suffixes
from importlib.util import find_spec
from pathlib import Path

from netc._errors import BuildError
from netc._model import Model
from netc._package import record
from netc.compiler.backend import packaged
from netc.compiler.model.printing import some_of
from netc.formats.reading import read_model

# What Python, a file browser or an earlier build leaves, and what format 1 has. None is edited.
_LEFT = re.compile(
    r"__pycache__|\.DS_Store|(model|derivation|kernels)\.json|network\.(\w+\.)?pickle|"
    r"kernel_\w+\..*\.so|\w+\.(avx512|avx2|baseline)\.so|forms_\w+\.\w+\.json"
)


def is_package(folder: Path) -> bool:
    return b"netc._package" in (packaged.read(folder, "__init__.py") or b"")


def package_name(name: str, parent: Path) -> str:
    """A name that `import` accepts, and that hides no other module."""
    # Python applies NFKC to the name in an import statement.
    letters = unicodedata.normalize("NFKC", name)
    plain = "".join(c if f"a{c}".isidentifier() else "_" for c in letters).strip("_") or "model"
    plain = plain if plain.isidentifier() else f"model_{plain}"
    # Programs already import a package that is there, so it keeps its name.
    while not is_package(parent / plain) and _is_taken(plain, parent):
        plain += "_model"
    return plain


def module_beside(folder: Path) -> Path | None:
    """A module of the same name, which a package in this folder hides."""
    paths = (Path(f"{folder}{suffix}") for suffix in all_suffixes())
    return next(filter(os.path.isfile, paths), None)


def _is_taken(name: str, parent: Path) -> bool:
    if keyword.iskeyword(name) or name in sys.stdlib_module_names:
        return True
    if module_beside(parent / name):
        return True
    if (spec := find_spec(name)) is None:
        return False
    places = [Path(place) for place in spec.submodule_search_locations or [spec.origin or ""]]
    # `python -m netc` sees the current folder too, and `netc` does not.
    near = parent.resolve(), Path.cwd().resolve()
    return any(place.resolve().parent not in near and not is_package(place) for place in places)


def origin_of(file: Path | None, folder: Path) -> str | None:
    if file is None:
        return None
    return Path(os.path.relpath(file.parent.resolve() / file.name, folder.resolve())).as_posix()


def strangers(folder: Path) -> list[str]:
    """The names in a folder that netc did not put there."""
    if not folder.is_dir():
        return []
    names = sorted(path.name for path in folder.iterdir())
    own = {"__init__.py", record.TEXT, record.SOURCE, *packaged.manifest(folder).get("files", ())}
    is_ours = is_package(folder)
    return [name for name in names if not (is_ours and (name in own or _LEFT.fullmatch(name)))]


def objection(folder: Path, model: Model, file: Path | None) -> str:
    """Why the folder is not simply the earlier package of this file, or nothing."""
    if not os.path.lexists(folder):
        return ""
    if not folder.is_dir():
        return "it is no folder, and netc did not write it"
    if others := strangers(folder):
        return f"it holds {some_of(others)}, which netc did not write"
    if not is_package(folder):
        return ""  # It is empty.
    try:
        stored = record.read(folder)
        if edits := _edits(folder, stored, model):
            return f"{some_of(edits)} in it has been edited"
    except BuildError:
        return "it is damaged or of a later netc, so netc cannot tell what it would lose"
    if stored.origin is None or _is_from(stored, folder, model, file):
        return ""
    earlier = stored.file(folder) if stored.format > 1 else None
    if not earlier and record.are_alike(stored.source, model._source):
        return ""  # Its file has been renamed.
    if not earlier and stored.format > 1:
        return f"it is the package of {stored.source.file}, which is gone, and may be its last copy"
    shown = os.path.relpath(earlier) if earlier else stored.source.file
    return f"it is the package of {shown}, and this model needs another name in its 'model' line"


def _is_from(stored: record.Record, folder: Path, model: Model, file: Path | None) -> bool:
    has_its_name = stored.source.file == Path(model._source.file).name
    if stored.format == 1:  # It knows only the name.
        return has_its_name
    earlier = stored.file(folder)
    return file is not None and (earlier.samefile(file) if earlier else has_its_name)


def _edits(folder: Path, stored: record.Record, model: Model) -> list[str]:
    if stored.format == 1:
        # It has no fingerprints, but netc wrote these two before the rest.
        times = {p.name: p.stat().st_mtime_ns for p in folder.iterdir() if p.is_file()}
        last = max((time for name, time in times.items() if _LEFT.fullmatch(name)), default=0)
        is_kept = stored.source.text == model._source.text
        return [n for n in ("__init__.py", *[record.TEXT] * (not is_kept)) if times[n] > last]
    return [
        name
        for name in packaged.manifest(folder).get("files", ())
        if not _LEFT.fullmatch(name)
        and packaged.read(folder, name)
        and not packaged.intact(folder, name)
        if name != record.TEXT or record.edited_text(folder, stored) is not None
    ]


def staleness(folder: Path, model: Model) -> str:
    """Why a folder is not the package of this model and its tables, or nothing."""
    if not is_package(folder):
        return "is missing"
    try:
        stored = record.read(folder)
        if stored.format > 1 and (edits := _edits(folder, stored, model)):
            return f"has an edited {some_of(edits)}, which only --force replaces"
    except BuildError:
        return "is damaged, or of a later netc"
    source = stored.source
    if stored.format == 1 and source.text == model._source.text:
        source = read_model(source)[0]  # It holds its tables whole.
    return "" if record.are_alike(source, model._source) else "is stale"
