"""Writes files by rename, so that a failure never damages what was there."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from netc._errors import Error, UsageError


def require_writable(path: Path) -> None:
    """Fails before a long run would."""
    if path.is_dir():
        raise UsageError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise UsageError(f"cannot write {path}: there is no folder {path.parent}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to. It becomes `path` once the block has ended well."""
    require_writable(path)
    target = path.resolve()  # Through a link, not over it.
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
