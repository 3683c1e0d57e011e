"""A frame of pandas, polars, pyarrow or xarray, or a dict of columns, as a grid."""

import sys
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import pandas as pd

from netc.grammar.tables import cells
from netc.grammar.tables.grids import Grid, Row

INDEX = "index"  # The header of a DataFrame's index that has no name.


def grid(source: Any) -> Grid:
    """Raises `ValueError` with the reason."""
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(source, xarray.DataArray):
        source = source.to_dataset(name="value" if source.name is None else source.name)
    if xarray and isinstance(source, xarray.Dataset):
        source = source.to_dataframe()
    if isinstance(source, Mapping | pd.Series | pd.DataFrame):
        return _of_pandas(pd.DataFrame(source))
    import narwhals.stable.v2 as narwhals

    frame = narwhals.from_native(source, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise ValueError(f"data is a DataFrame or a file's path, not {type(source).__name__}")
    return Grid(_rows(list(frame.columns), [frame[name].to_list() for name in frame.columns]))


def _rows(headers: Row, columns: list[Row]) -> dict[int, Row]:
    columns = [list(map(_plain, c)) if Decimal in set(map(type, c)) else c for c in columns]
    return dict(enumerate([headers, *map(list, zip(*columns, strict=True))]))


def _plain(cell: Any) -> Any:
    return None if cells.is_empty(cell) else float(cell) if isinstance(cell, Decimal) else cell


def _of_pandas(frame: pd.DataFrame) -> Grid:
    """The levels of the index become columns: first if they have names, and otherwise last."""
    headers: Row = [
        " ".join(map(str, h)).strip() if isinstance(h, tuple) else h for h in frame.columns
    ]
    columns = [frame.iloc[:, place].tolist() for place in range(len(headers))]
    index = None
    for level, name in reversed(list(enumerate(frame.index.names))):
        values = frame.index.get_level_values(level)
        if name is None and isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
            name = "date"
        if name is None:
            headers.append(INDEX if frame.index.nlevels == 1 else f"level_{level}")
            columns.append(values.tolist())
            index = headers[-1]
        elif name not in headers:
            headers.insert(0, name)
            columns.insert(0, values.tolist())
    rows = _rows(headers, columns)
    return Grid(rows, index=None if index is None else len(headers) - 1)
