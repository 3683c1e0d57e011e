"""What a compiled package holds to save time: derivations and kernels, listed in `model.json`.

Any of it may be missing, as in a wheel, or be another release's. It is then made anew.
"""

import json
import warnings
import zipimport
from contextlib import suppress
from pathlib import Path
from typing import Any

from netc._errors import BuildError
from netc.compiler import cache
from netc.compiler.backend import builds
from netc.compiler.derivation import forms
from netc.runtime import kernels
from netc.runtime._core import TARGETS

MANIFEST, FORMS = "model.json", "derivation.json"


def read(folder: Path, name: str) -> bytes | None:
    """None if there is no such file. The folder may lie in a zip."""
    with suppress(OSError, zipimport.ZipImportError):
        if folder.is_dir():
            return (folder / name).read_bytes()
        return zipimport.zipimporter(str(folder)).get_data(str(folder / name))
    return None


def manifest(folder: Path) -> dict[str, Any]:
    with suppress(ValueError, TypeError):
        return dict(json.loads(read(folder, MANIFEST) or b"{}"))
    return {}


def fingerprint(content: bytes) -> str:
    """The same whichever line breaks a checkout has."""
    return cache.digest(content if b"\0" in content else content.replace(b"\r\n", b"\n"))


def intact(folder: Path, name: str) -> bytes | None:
    """A file, if it is as it was written. Loading a damaged one could crash."""
    content = read(folder, name)
    is_intact = content and manifest(folder).get("files", {}).get(name) == fingerprint(content)
    return content if is_intact else None


def adopt_forms(folder: Path) -> None:
    forms.adopt(json.loads(intact(folder, FORMS) or b"{}"))


def kernel(folder: Path, source: str) -> int | None:
    """Its address, if the package has one that this machine runs."""
    about = manifest(folder)
    entry = about.get("kernels", {}).get(builds.source_key(source))
    if not isinstance(entry, dict) or read(folder, entry["file"]) is None:
        return None
    if about["target"] not in TARGETS:
        reason = f"was built for {about['target']}, which this CPU lacks"
    elif (content := intact(folder, entry["file"])) is None:
        reason = "has a damaged kernel, or one that is left from another build"
    else:
        try:
            # A process loads a path only once, and the package's may get another kernel.
            return kernels.load(builds.unpacked(entry["module"], content), entry["index"])
        except (OSError, ImportError, BuildError) as error:
            reason = f"cannot be loaded ({error})"
    warnings.warn(
        f"the package {folder.name} {reason}, so it runs from its source. "
        "Run 'netc compile' again, with --portable if it is for other machines.",
        stacklevel=2,
    )
    return None
