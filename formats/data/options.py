"""How a caller answers the questions that a file leaves open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from netc._errors import UsageError, unknown

TIME_FORMATS = (
    *("number", "year", "season", "quarter", "month", "week", "iso_week", "mmwr_week"),
    *("date", "dmy", "mdy", "ymd", "excel"),
)
REPEATED = ("replicates", "sum")

_OTHER_WORDS = {"iso": "iso_week", "isoweek": "iso_week", "day": "date"}
_OTHER_WORDS |= dict.fromkeys(("mmwr", "epiweek", "epi_week"), "mmwr_week")


@dataclass
class Options:
    time: str | Sequence[str] | None = None
    time_format: str | None = None
    where: Mapping[str, Any] | None = None
    repeated: str | None = None
    count: bool = False
    sheet: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise unknown("decimal mark", self.decimal, (".", ","))
        if self.repeated not in (None, *REPEATED):
            raise unknown("way to take repeated times", self.repeated, REPEATED)
        if self.where is not None and not isinstance(self.where, Mapping):
            raise UsageError(f"where is a dict of columns and values, not {self.where!r:.60}")
        if self.time_format is not None and "%" not in str(self.time_format):
            word = str(self.time_format).casefold().replace("-", "_").replace(" ", "_")
            word = _OTHER_WORDS.get(word, word.removesuffix("s"))
            if word not in TIME_FORMATS:
                raise unknown("time format", self.time_format, TIME_FORMATS)
            self.time_format = word

    @property
    def time_columns(self) -> list[Any]:
        if isinstance(self.time, list | tuple):
            return list(self.time)
        return [] if self.time is None else [self.time]
