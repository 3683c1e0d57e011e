"""Keeps kernels, derivations and parser tables, safely under concurrent and interrupted work."""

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

LARGEST_CACHE = 200 * 2**20

_OURS = re.compile(r"(kernel|parser|forms)_[0-9a-f]{24}[.-].*")
_LEAST_SIZE = 2**16  # What a small file counts as, which limits their number.
_ABANDONED_SECONDS = 24 * 3600


def location() -> Path:
    chosen = os.environ.get("NETC_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else user_cache_path("netc")


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:24]


def is_intact(path: Path) -> bool:
    """A file's name holds the hash of its bytes, because loading a damaged one could crash."""
    try:
        return path.name.split(".")[1] == digest(path.read_bytes())
    except OSError:
        return False


def name_of(kind: str, identity: str) -> str:
    return f"{kind}_{digest(identity.encode())}"


def stored(kind: str, identity: str, suffix: str, make: Callable[[], bytes]) -> bytes:
    """From the cache if it is there. A cache that does not work only costs time."""
    folder, name = location(), name_of(kind, identity)
    with suppress(OSError):
        if found := find(folder, name, suffix):
            return found.read_bytes()
    content = make()
    with suppress(OSError):
        holding(folder, name, suffix, content)
        if name.endswith("0"):  # One time in 16, since trimming reads the whole folder.
            trim(folder, name)
    return content


def holding(folder: Path, name: str, suffix: str, content: bytes) -> Path:
    """The file with this content, which is written unless it is there."""
    _make(folder)
    path = folder / f"{name}.{digest(content)}{suffix}"
    if is_intact(path) and _is_private(path):
        return path
    with tempfile.TemporaryDirectory(prefix=f"{name}-", dir=folder) as private:
        Path(private, name).write_bytes(content)
        return publish(Path(private, name), folder, name, suffix)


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


def find(folder: Path, name: str, suffix: str) -> Path | None:
    with suppress(OSError):
        _require_own(folder)
        for path in folder.glob(f"{name}.*{suffix}"):
            if _is_private(path) and is_intact(path):
                with suppress(OSError):
                    os.utime(path)  # The least recently used go first.
                return path
    return None


@cache
def temporary() -> Path:
    folder, owner = tempfile.mkdtemp(prefix="netc-"), os.getpid()
    # A forked child must not remove what its parent still uses.
    atexit.register(lambda: _remove(Path(folder)) if os.getpid() == owner else None)
    return Path(folder)


def writable(folder: Path) -> Path:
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
    return temporary()


def publish(draft: Path, folder: Path, name: str, suffix: str) -> Path:
    draft.chmod(0o700)
    return draft.replace(folder / f"{name}.{digest(draft.read_bytes())}{suffix}")


def entries(folder: Path) -> list[Path]:
    """What netc wrote in a folder. Nothing else there is ever touched."""
    return [path for path in folder.glob("*_*") if _OURS.fullmatch(path.name)]


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def trim(folder: Path, newest: str) -> None:
    with suppress(OSError):  # Another process may be trimming too.
        size = 0
        for path in sorted(entries(folder), key=lambda path: -path.stat().st_mtime):
            status = path.stat()
            if path.name.endswith((".so", ".pickle", ".json")):
                size += max(status.st_size, _LEAST_SIZE)
                is_spare = size > LARGEST_CACHE and not path.name.startswith(newest)
            else:
                is_leftover = path.name.startswith(f"{newest}-")
                is_spare = is_leftover or time.time() - status.st_mtime > _ABANDONED_SECONDS
            if is_spare:
                _remove(path)


def clear() -> None:
    for path in entries(location()):
        _remove(path)
