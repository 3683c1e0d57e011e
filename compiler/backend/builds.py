"""Builds each kernel once, and finds it in the cache from then on."""

import functools
import tempfile
from contextlib import suppress
from pathlib import Path

from netc._errors import BuildError
from netc.compiler import cache
from netc.compiler.backend.toolchain import NATIVE, SUFFIX, Toolchain


@functools.cache
def _headers() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(NATIVE.glob("*.[hp]*")))


def source_key(source: str) -> str:
    """Names what a kernel computes, whatever builds it."""
    return cache.digest(source.encode(), _headers(), SUFFIX.encode())


def _name(source: str, toolchain: Toolchain) -> str:
    return "kernel_" + cache.digest(source_key(source).encode(), toolchain.identity.encode())


def cached(source: str, target: str) -> Path | None:
    """Raises if there is no compiler."""
    return cache.find(cache.location(), _name(source, Toolchain.find(target)), SUFFIX)


def kernel(source: str, target: str) -> Path:
    if found := cached(source, target):
        return found
    toolchain = Toolchain.find(target)
    name = _name(source, toolchain)
    from filelock import FileLock

    folder = cache.writable(cache.location())
    try:
        with FileLock(folder / f"{name}.lock"):
            return cache.find(folder, name, SUFFIX) or _build(toolchain, source, name, folder)
    except OSError as error:
        raise BuildError(
            f"cannot write a kernel in {folder}: {error.strerror or error}. "
            "Free some space, or set NETC_CACHE to another folder."
        ) from None


def _build(toolchain: Toolchain, source: str, name: str, folder: Path) -> Path:
    with tempfile.TemporaryDirectory(prefix=f"{name}-", dir=folder) as private:
        built = toolchain.build(source, name, Path(private))
        published = cache.publish(built, folder, name, SUFFIX)
    cache.trim(folder, name)
    return published


def unpacked(name: str, content: bytes) -> Path:
    """A module that was built elsewhere, as a file whose name stands for its bytes."""
    for folder in (cache.location(), None):
        with suppress(OSError):
            return cache.holding(folder or cache.temporary(), name, SUFFIX, content)
    raise BuildError("neither the cache nor the temporary folder can be written")
