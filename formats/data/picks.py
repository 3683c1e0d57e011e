"""Finds the cells of each wanted series: a column, the rows with a label, or a count of rows."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from netc.compiler.model.network import element
from netc.formats.data import layout
from netc.formats.data.account import Account, some
from netc.formats.data.layout import Timed
from netc.formats.data.options import Options
from netc.grammar.tables import cells

_IDENTIFIER = re.compile(
    r"|index|#|no\.?|n[or]|unnamed: 0|case( no\.?| number)?|(.* |case|patient)?id"
)
_VALUE = re.compile(r"(obs )?value|count|number|n|wert|valeur|valor")


class Wanted(NamedTuple):
    name: str
    strata: Mapping[str, Sequence[Any]] = {}  # Those that its output runs over, with their labels.
    is_incidence: bool = True


class Pick(NamedTuple):
    wanted: str
    place: int | None  # The column of its values, or None if its rows are counted.
    rows: list[int]
    labels: Mapping[str, Any] = {}

    @property
    def name(self) -> str:
        return element(self.wanted, self.labels.values())


def _others(found: Timed) -> list[int]:
    table = found.table
    return [p for p in range(len(table.headers)) if p not in (*found.places, table.grid.index)]


def _measured(found: Timed) -> list[int]:
    """The columns of numbers, but for those that number the rows."""
    table = found.table
    if table.across:
        return [len(table.headers) - 1]
    places = (p for p in _others(found) if not _IDENTIFIER.fullmatch(cells.key(table.headers[p])))
    return [place for place in places if table.holds(place, _is_measure)]


def _is_measure(cell: Any) -> bool:
    return cells.is_number(cell) or (cells.is_value(cell) and not str(cell).strip()[0].isdigit())


def is_line_list(found: Timed) -> bool:
    """Whether its rows can only be cases: they share dates, and no column could hold a value."""
    table = found.table
    is_empty = (all(map(cells.is_missing, table.column(place))) for place in _others(found))
    return bool(_if_cases(found)) and not _measured(found) and not any(is_empty)


def is_counted(found: Timed, wanted: Sequence[Wanted], options: Options, *, required: bool) -> bool:
    """Whether each row is a case."""
    places = [found.table.find(one.name) for one in wanted]
    is_own_time = required and any(place in found.places for place in places)
    return (
        options.count
        or (is_own_time and found.table.holds(found.places[0], layout.is_calendar))
        or (all(place is None for place in places) and is_line_list(found))
    )


def choose(
    found: Timed, wanted: Sequence[Wanted], options: Options, account: Account, *, required: bool
) -> list[Pick]:
    table = found.table
    every = list(range(len(table.rows)))
    if is_counted(found, wanted, options, required=required):
        picked = [Pick(_counted_as(wanted, required), None, every)]
    elif not wanted:
        picked = _all_series(found, options)
    else:
        picked = list(_named(found, wanted, options, account, required=required))
    if not picked:
        raise ValueError(
            f"none of its columns ({table.names}) is named after an output; say which is which "
            f"with observe= (--observe){_if_cases(found)}"
        )
    strata = {one.name: one.strata for one in wanted}
    picked = [part for p in picked for part in _by_strata(found, p, strata.get(p.wanted, {}))]
    if any(len(pick.rows) == len(every) for pick in picked):
        return picked
    used = {table.numbers[row] for pick in picked for row in pick.rows}
    account.leave_out(set(table.numbers) - used, "their labels are not among those observed")
    return picked


def _counted_as(wanted: Sequence[Wanted], required: bool) -> str:
    fitting = [one.name for one in wanted if one.is_incidence]
    if not wanted:
        return "count"
    if len(fitting) != 1 or (required and len(wanted) > 1):
        raise ValueError(
            "its rows are counted by their time, and that fits one incidence; name it as in "
            "observe={'count': 'incidence(onset)'} (--observe)"
        )
    return fitting[0]


def _all_series(found: Timed, options: Options) -> list[Pick]:
    table, every = found.table, list(range(len(found.table.rows)))
    chosen = {table.find(name) for name in options.where or ()}
    places = [place for place in _measured(found) if place not in chosen]
    places = places or [p for p in _others(found) if any(map(cells.is_number, table.column(p)))]
    if not places:
        raise ValueError(f"none of its columns ({table.names}) holds numbers beside the time")
    return [Pick(table.name(place), place, every) for place in places]


def _named(
    found: Timed, wanted: Sequence[Wanted], options: Options, account: Account, *, required: bool
) -> Iterator[Pick]:
    """A name is a header, or else a label of rows. The one value of a wide table takes any name."""
    table, every = found.table, list(range(len(found.table.rows)))
    places = _columns(found, wanted, account, required=required)
    has_headers = any(place not in (None, *found.places) for place in places.values())
    texts = [place for place in _others(found) if not table.holds(place, _is_measure)]
    labels = {p: list(table.labels(p).values()) for p in texts if required or not has_headers}
    names = {one.name for one in wanted}
    for name, place in places.items():
        spelt = {p: [known[i] for i in cells.matches(name, known)] for p, known in labels.items()}
        # A label that spells another name exactly belongs to that one.
        spelt = {p: [t for t in own if t == name or t not in names] for p, own in spelt.items()}
        holders = sorted(filter(spelt.get, spelt), key=lambda p: name not in spelt[p])
        if place is not None and place not in (*found.places, table.grid.index):
            if table.across and place != len(table.headers) - 1 and len(wanted) == 1:
                place = len(table.headers) - 1
            yield Pick(name, place, every)
        elif holders:
            rows = [r for r in every if cells.shown(table.rows[r][holders[0]]) in spelt[holders[0]]]
            yield Pick(name, _value_column(found, name), rows)
        elif required and table.across and len(wanted) == 1:
            account.remarks.append(f"The values under the times are taken for '{name}'.")
            yield Pick(name, len(table.headers) - 1, every)
        elif required and place is not None:
            raise ValueError(f"'{name}' is the time, so it cannot be observed")
        elif required:
            raise ValueError(table.lacks(name) + _if_cases(found))


def _columns(
    found: Timed, wanted: Sequence[Wanted], account: Account, *, required: bool
) -> dict[str, int | None]:
    """A header belongs to the name that it spells exactly, and to no other."""
    table = found.table
    places = {one.name: table.find(one.name) for one in wanted}
    headers = {name: table.name(place) for name, place in places.items() if place is not None}
    folded = {name: header for name, header in headers.items() if header != name}
    places |= {name: None for name, header in folded.items() if header in places}
    read = [name for name, place in places.items() if place not in (None, *found.places)]
    # The case of one letter is its meaning, as with n samples from a population of N.
    letters = [name for name in read if name in folded and len(name) == 1]
    if not required and len(letters) < len(read):
        for name in letters:
            places[name] = None
            account.remarks.append(f"The column '{folded[name]}' is not taken for '{name}'.")
    owners: dict[int, str] = {}
    for second, place in places.items():
        if (
            second in read
            and place is not None
            and (first := owners.setdefault(place, second)) != second
        ):
            raise ValueError(
                f"the column '{headers[first]}' may be '{first}' or '{second}'; say which as in "
                f"observe={{{headers[first]!r}: {first!r}}} (--observe)"
            )
    return places


def _if_cases(found: Timed) -> str:
    times = found.table.column(found.places[0])
    may_be_list = len(set(times)) < len(times) and found.table.holds(
        found.places[0], layout.is_calendar
    )
    return ". If each row is a case, say count=True (--count)" if may_be_list else ""


def _value_column(found: Timed, name: str) -> int:
    table, places = found.table, _measured(found)
    places = [
        place for place in places if _VALUE.fullmatch(cells.key(table.headers[place]))
    ] or places
    if len(places) != 1:
        raise ValueError(
            f"'{name}' labels rows, but it is not clear which of the columns "
            f"({some(map(table.name, places)) or table.names}) holds their values; observe that "
            "column, and choose the rows with where= (--where)"
        )
    return places[0]


def _by_strata(found: Timed, pick: Pick, strata: Mapping[str, Sequence[Any]]) -> Iterator[Pick]:
    """One series for each element that some row has."""
    if not strata:
        yield pick
        return
    table = found.table
    places = [_stratum_column(found, pick, stratum, labels) for stratum, labels in strata.items()]
    owners = [
        _owners(table.labels(place, pick.rows).values(), labels)
        for place, labels in zip(places, strata.values(), strict=True)
    ]
    for place, known, labels in zip(places, owners, strata.values(), strict=True):
        keys = Counter(map(cells.key, labels))
        for text in table.labels(place, pick.rows).values():
            # Left out, the rows of a misspelt label would lower a count unseen.
            if pick.place is None and text not in known and keys[cells.key(text)] == 1:
                raise ValueError(
                    f"'{table.name(place)}' holds '{text}' beside a label that differs only in "
                    "case or spacing; spell them alike, or leave it out with "
                    f"where={{{table.name(place)!r}: {f'not {text}'!r}}} (--where)"
                )
    groups: dict[tuple[Any, ...], list[int]] = {}
    for row in pick.rows:
        own = (
            known.get(cells.shown(table.rows[row][p]))
            for p, known in zip(places, owners, strict=True)
        )
        groups.setdefault(tuple(own), []).append(row)
    for labels in product(*strata.values()):
        rows = groups.get(labels, [])
        if rows:
            yield pick._replace(rows=rows, labels=dict(zip(strata, labels, strict=True)))


def _owners(texts: Collection[str], labels: Sequence[Any]) -> dict[str, Any]:
    """The label that each text means: its own, or else the only one in another case."""
    exact = {cells.shown(label): label for label in labels}
    keys, present = Counter(map(cells.key, labels)), set(texts)
    spare = {
        cells.key(t): label
        for t, label in exact.items()
        if t not in present and keys[cells.key(t)] == 1
    }
    found = {text: exact.get(text, spare.get(cells.key(text))) for text in texts}
    return {text: label for text, label in found.items() if label is not None}


def _stratum_column(found: Timed, pick: Pick, stratum: str, labels: Sequence[Any]) -> int:
    """It holds all of the labels, or nothing but labels and totals."""
    table = found.table
    fitting, nearest = [], None
    for place in (place for place in _others(found) if place != pick.place):
        texts = table.labels(place, pick.rows).values()
        known = _owners(texts, labels)
        strangers = [text for text in texts if text not in known]
        is_named = cells.key(table.headers[place]) == cells.key(stratum)
        has_all = set(labels) <= set(known.values()) and (
            is_named or not strangers or not table.holds(place, cells.is_number)
        )
        if known and (has_all or all(map(cells.is_total, strangers))):
            if is_named:
                return place
            fitting.append(place)
        elif known or is_named:
            nearest = f"'{table.name(place)}' also holds {some(strangers)}"
    if len(fitting) == 1:
        return fitting[0]
    problem = (
        f"{' and '.join(repr(table.name(place)) for place in fitting)} all do; name one '{stratum}'"
        if fitting
        else f"{nearest}; spell them as the model does, or choose rows with where= (--where)"
        if nearest
        else "none does; observe one element or a sum instead"
    )
    raise ValueError(
        f"'{pick.wanted}' is observed for each '{stratum}', so one column must hold its labels "
        f"({some(map(str, labels))}), but {problem}"
    )
