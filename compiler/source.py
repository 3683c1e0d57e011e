"""A model as its user wrote it. Pickles and compiled packages carry this, so they always open."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Source:
    file: str  # As diagnostics show it. Its stem names a model that has no `model` line.
    text: str
    tables: Mapping[str, str] = field(default_factory=dict)  # What each `csv()` read.

    @property
    def digest(self) -> str:
        parts = [self.text, *(part for table in sorted(self.tables.items()) for part in table)]
        return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:16]
