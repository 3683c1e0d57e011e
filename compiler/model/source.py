"""A model as its user wrote it. Pickles and compiled packages carry this, so they always open."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath

from netc.grammar.files import read_text


@dataclass(frozen=True)
class Source:
    file: str  # As diagnostics show it. Its stem names a model that has no `model` line.
    text: str
    tables: Mapping[str, str] = field(default_factory=dict)  # The files that it names.

    @property
    def digest(self) -> str:
        parts = [self.text, *(part for table in sorted(self.tables.items()) for part in table)]
        return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:16]


class Files:
    """Reads the files that a model names: those that its source carries, or else in its folder."""

    def __init__(self, source: Source, folder: Path | None) -> None:
        self._source, self._folder, self._texts = source, folder, dict(source.tables)

    def read(self, name: str) -> str:
        """Raises `OSError`, or `ValueError` for what is not text."""
        if name not in self._texts:
            if self._folder is None:
                raise OSError("the model was not read from a file, so it has no folder")
            path = (self._folder / PureWindowsPath(name).as_posix()).resolve()
            if not path.is_relative_to(self._folder.resolve()):
                raise OSError("it lies outside the model's folder")
            self._texts[name] = read_text(path)
        return self._texts[name]

    @property
    def source(self) -> Source:
        """With every file that has been read."""
        return replace(self._source, tables=self._texts)
