"""Decides whether a command may write a file, and writes by rename, so that nothing is lost."""

import hashlib
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from netc._errors import Error, UsageError
from netc.grammar.files import watcher

# The formats in which people go on editing what netc wrote, or that it writes unasked.
_COMMENT_SIGNS = {".net": b"#", ".tex": b"%", ".pdf": b"%"}
_SEAL = re.compile(rb"^[#%] Written by netc, which tells edits by this sum: (\w+)\n?", re.MULTILINE)


class Clash(Error):
    """One file in two roles. It is no `ValueError`, which a reader would take for a bad file."""


@dataclass
class Guard:
    """What one command reads and writes. It may learn of the two in either order."""

    is_forced: bool = False
    _read: list[Path] = field(default_factory=list)
    _claimed: list[Path] = field(default_factory=list)

    def note_read(self, path: Path) -> None:
        self._read.append(path)
        for output in self._claimed:
            _refuse_overlap(output, path)

    def claim(self, path: Path, objection: str = "") -> None:
        """A file or folder that the command is going to replace."""
        if any(_is_same(path, other) for other in self._claimed):
            raise Clash(f"{path} is named twice, and one output would replace the other")
        for source in self._read:
            _refuse_overlap(path, source)
        if path.is_file() and not path.stat().st_mode & 0o222:
            objection = objection or "it is read-only"
        if objection and not self.is_forced:
            raise Error(
                f"{path} is left alone, because {objection}. Move it, write elsewhere, or give "
                "--force."
            )
        self._claimed.append(path)


_guard: ContextVar[Guard] = ContextVar("guard")


@contextmanager
def guarded() -> Iterator[Guard]:
    """For the length of a command."""
    guard = Guard()
    tokens = _guard.set(guard), watcher.set(guard.note_read)
    try:
        yield guard
    finally:
        _guard.reset(tokens[0])
        watcher.reset(tokens[1])


def guard() -> Guard:
    return _guard.get(None) or Guard()


def _is_same(a: Path, b: Path) -> bool:
    with suppress(OSError):
        return a.samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)


def _refuse_overlap(output: Path, source: Path) -> None:
    if _is_same(output, source):
        raise Clash(f"{output} is read by this command, so it is left alone. Name another file.")
    if any(_is_same(output, folder) for folder in Path(os.path.realpath(source)).parents):
        raise Clash(
            f"{output} holds {source.name}, which this command reads, so it is left alone. "
            "Choose another folder with -o."
        )


def claim_named(path: Path) -> None:
    """The user asked for this file, so only their edits of netc's own work stand against it."""
    require_writable(path)
    is_edited = _is_as_sealed(path) is False
    guard().claim(path, "it has been edited since netc wrote it" if is_edited else "")


def claim_unnamed(path: Path, content: bytes) -> None:
    """A file that goes with a named one."""
    require_writable(path)
    is_ours = not os.path.lexists(path) or _is_as_sealed(path)
    is_ours = is_ours or (path.is_file() and path.read_bytes() == content)
    guard().claim(path, "" if is_ours else "netc did not write it, or it has been edited since")


def for_unfinished(path: Path) -> Path:
    """Where interrupted work goes: never over a file, which may hold finished work."""
    numbered = (f".interrupted{f'-{n}' if n > 1 else ''}{path.suffix}" for n in count(1))
    while os.path.lexists(found := path.with_suffix(next(numbered))) and os.path.lexists(path):
        pass
    return found if os.path.lexists(path) else path


def _sum(content: bytes) -> bytes:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:12].encode()


def _is_as_sealed(path: Path) -> bool | None:
    """None if it has no seal."""
    if path.suffix.lower() not in _COMMENT_SIGNS or not path.is_file():
        return None
    content = path.read_bytes().replace(b"\r\n", b"\n")
    seals = list(_SEAL.finditer(content))
    if not seals:
        return None
    return seals[-1].end() == len(content) and seals[-1][1] == _sum(content[: seals[-1].start()])


def write_sealed(path: Path, content: bytes) -> None:
    """With a last line by which netc knows it again, if its format has comments."""
    if sign := _COMMENT_SIGNS.get(path.suffix.lower()):
        content += b"" if content.endswith(b"\n") else b"\n"
        content += sign + b" Written by netc, which tells edits by this sum: %s\n" % _sum(content)
    with replacing(path) as draft:
        draft.write_bytes(content)


def require_writable(path: Path) -> None:
    """Fails before a long run would."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise UsageError(f"cannot write {path}: it is {'a folder' if path.is_dir() else 'no file'}")
    if not os.path.isdir(path.parent):
        raise UsageError(f"cannot write {path}: there is no folder {path.parent}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to. It becomes `path` once the block has ended well."""
    require_writable(path)
    target = Path(os.path.realpath(path))  # Through a link, not over it.
    draft = target.with_name(f".netc-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield draft
        if target.exists():
            draft.chmod(target.stat().st_mode & 0o777)
        os.replace(draft, target)
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


def replace_folder(folder: Path, files: Mapping[str, bytes], kept: Collection[str]) -> None:
    """All at once. Of what it held, the names in `kept` stay, unless `files` has them."""
    target = Path(os.path.realpath(folder))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".netc-", dir=target.parent) as private:
            new, old = Path(private, "new"), Path(private, "old")
            new.mkdir()
            for name in (name for name in kept if name not in files):
                if (target / name).is_dir() and not (target / name).is_symlink():
                    shutil.copytree(target / name, new / name, symlinks=True)
                else:
                    shutil.copy2(target / name, new / name, follow_symlinks=False)
            for name, content in files.items():
                (new / name).write_bytes(content)
            try:
                if target.exists():
                    target.rename(old)
                new.rename(target)
            finally:
                if old.exists() and not target.exists():
                    old.rename(target)
    except OSError as error:
        raise Error(f"cannot write {folder}: {error.strerror or error}") from None
