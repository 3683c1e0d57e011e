"""Keeps kernels and parser tables between runs, safely under concurrent and interrupted builds."""

import atexit
import hashlib
import os
import re
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from netc._errors import BuildError
from netc.compiler.backend.toolchain import NATIVE, SUFFIX, Toolchain

LARGEST_CACHE = 200 * 2**20

_OURS = re.compile(r"(kernel|parser)_[0-9a-f]{24}[.-].*")
_ABANDONED_SECONDS = 24 * 3600


def location() -> Path:
    chosen = os.environ.get("NETC_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else user_cache_path("netc")


def _hash(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:24]


@cache
def _headers() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(NATIVE.glob("*.[hp]*")))


def source_key(source: str) -> str:
    """Names what a kernel computes, whatever builds it."""
    return _hash(source.encode(), _headers(), SUFFIX.encode())


def is_intact(path: Path) -> bool:
    """A kernel's name holds the hash of its bytes, because loading a damaged one could crash."""
    try:
        return path.name.split(".")[1] == _hash(path.read_bytes())
    except OSError:
        return False


def kernel(source: str, target: str) -> Path:
    """The built kernel, from the cache if it is there."""
    toolchain = Toolchain.find(target)
    name = "kernel_" + _hash(source_key(source).encode(), toolchain.identity.encode())
    if found := _find(location(), name):
        return found
    from filelock import FileLock

    folder = _writable(location())
    try:
        with FileLock(folder / f"{name}.lock"):
            return _find(folder, name) or _build(toolchain, source, name, folder)
    except OSError as error:
        raise BuildError(
            f"cannot write a kernel in {folder}: {error.strerror or error}. "
            "Free some space, or set NETC_CACHE to another folder."
        ) from None


def parser_tables(identity: str, make: Callable[[], bytes]) -> bytes:
    """From the cache if they are there. A cache that does not work only costs time."""
    folder, name = location(), f"parser_{_hash(identity.encode())}"
    with suppress(OSError):
        if found := _find(folder, name, ".pickle"):
            return found.read_bytes()
    tables = make()
    with suppress(OSError):
        _make(folder)
        with tempfile.TemporaryDirectory(prefix=f"{name}-", dir=folder) as private:
            Path(private, name).write_bytes(tables)
            _publish(Path(private, name), folder, name, ".pickle")
    return tables


def _is_private(path: Path) -> bool:
    """Kernels and pickles are code, so one that another user could have written is not run."""
    status = path.stat()
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & 0o022


def _require_own(folder: Path) -> None:
    """Whoever can rename in the folder could swap a file after it has been checked."""
    status = folder.stat()
    if status.st_uid not in (os.geteuid(), 0) or status.st_mode & 0o1002 == 0o002:
        raise PermissionError("other users can change it")


def _make(folder: Path) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _require_own(folder)


def _find(folder: Path, name: str, suffix: str = SUFFIX) -> Path | None:
    with suppress(OSError):
        _require_own(folder)
        for path in folder.glob(f"{name}.*{suffix}"):
            if _is_private(path) and is_intact(path):
                with suppress(OSError):
                    os.utime(path)  # The least recently used go first.
                return path
    return None


@cache
def _temporary() -> Path:
    folder, owner = tempfile.mkdtemp(prefix="netc-"), os.getpid()
    # A forked child must not remove what its parent still uses.
    atexit.register(lambda: _remove(Path(folder)) if os.getpid() == owner else None)
    return Path(folder)


def _writable(folder: Path) -> Path:
    try:
        _make(folder)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    except OSError as error:
        reason = error.strerror or error
    warnings.warn(
        f"the cache {folder} cannot be used ({reason}), so kernels are built again each time. "
        "Set NETC_CACHE to another folder.",
        stacklevel=2,
    )
    return _temporary()


def _build(toolchain: Toolchain, source: str, name: str, folder: Path) -> Path:
    with tempfile.TemporaryDirectory(prefix=f"{name}-", dir=folder) as private:
        published = _publish(toolchain.build(source, name, Path(private)), folder, name, SUFFIX)
    _trim(folder, name)
    return published


def _publish(draft: Path, folder: Path, name: str, suffix: str) -> Path:
    draft.chmod(0o700)
    return draft.replace(folder / f"{name}.{_hash(draft.read_bytes())}{suffix}")


def entries(folder: Path) -> list[Path]:
    """What netc wrote in a folder. Nothing else there is ever touched."""
    return [path for path in folder.glob("*_*") if _OURS.fullmatch(path.name)]


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _trim(folder: Path, newest: str) -> None:
    with suppress(OSError):  # Another process may be trimming too.
        size = 0
        for path in sorted(entries(folder), key=lambda path: -path.stat().st_mtime):
            status = path.stat()
            if path.name.endswith((".so", ".pickle")):
                size += status.st_size
                is_spare = size > LARGEST_CACHE and not path.name.startswith(newest)
            else:
                is_leftover = path.name.startswith(f"{newest}-")
                is_spare = is_leftover or time.time() - status.st_mtime > _ABANDONED_SECONDS
            if is_spare:
                _remove(path)


def clear() -> None:
    for path in entries(location()):
        _remove(path)
