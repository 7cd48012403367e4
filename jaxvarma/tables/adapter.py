"""Frames of any library as pandas objects, which is all that the rest knows."""

import importlib.util
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.checks import holds_tables, is_table
from .layout import names_time
from .records import PandasTable, holds_dates

if TYPE_CHECKING:
    import narwhals as nw


def to_pandas(data: object) -> Any:
    """A table, or each table in a list or dict, in pandas; anything else as it is."""
    if isinstance(data, PandasTable):
        return data
    if is_table(data):
        return _from_xarray(data) if hasattr(data, "coords") else _from_frame(data)
    if isinstance(data, Mapping):
        return {name: to_pandas(item) for name, item in data.items()}
    if isinstance(data, list | tuple) and holds_tables(data):
        return list(map(to_pandas, data))
    return data


def _from_frame(data: Any) -> PandasTable:
    import narwhals as nw

    frame: Any = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame | nw.Series):
        if hasattr(data, "to_pandas"):
            return data.to_pandas()
        return importlib.import_module("pyarrow").table(data).to_pandas()
    if isinstance(frame, nw.Series):
        return _column(frame).rename(frame.name or None)
    if importlib.util.find_spec("pyarrow"):
        return frame.to_pandas()
    return pd.DataFrame({name: _column(frame[name]) for name in frame.columns})


def _column(column: "nw.Series") -> pd.Series:
    """A column by way of NumPy, since Polars needs pyarrow to reach pandas itself."""
    values = pd.Series(column.to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.Series(pd.to_datetime(values, utc=True)).dt.tz_convert(zone)
    return values


def _from_xarray(data: Any) -> PandasTable | np.ndarray:
    """Time runs down the rows, whichever dimension it is.

    The last of an array's other dimensions makes the columns, and the rest are ids.
    """
    if not data.dims:
        return data.to_numpy()
    for name, coordinate in data.coords.items():
        if coordinate.ndim == 1 and coordinate.size and name not in data.dims:
            dimension = coordinate.dims[0]
            if dimension not in data.indexes and holds_dates(coordinate.to_series()):
                data = data.swap_dims({dimension: name})
    data = data.reset_coords(drop=True)

    def likelihood_of_time(name: Hashable) -> tuple[bool, bool, bool]:
        index = data.indexes.get(name)
        dated = index is not None and holds_dates(index)
        return dated, names_time(name), index is None

    time = max(data.dims, key=likelihood_of_time)
    others = [name for name in data.dims if name != time]
    if hasattr(data, "data_vars"):
        table = data.to_dataframe([*others, time])
    elif len(others) < 2:
        table = data.transpose(time, *others).to_pandas()
    else:
        *ids, columns = others
        table = data.to_dataset(columns).to_dataframe([*ids, time])
    counted = table.index.nlevels == 1 and time not in data.indexes
    return table.rename_axis(None) if counted else table
