"""A table of results in the library of the caller's, with its keys and their types."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import is_table
from .._core.labels import Labels
from .adapter import to_pandas
from .errors import TableError
from .layout import column, date_part
from .records import PandasTable, id_key, with_index

# The forms in which times that came as text go out. The first to fit is taken.
_FORMS = "%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%Y-%m"
_FORMS += "%Y%m%d", "%Y%m", "%Y/%m/%d", "%d.%m.%Y", "%Y"


def restyled(frame: pd.DataFrame, labels: Labels | None, like: Any) -> Any:
    """A frame with the columns series and time, in the manner of the table `like`."""
    if not is_table(like):
        raise TableError(f"like must be a table; got {type(like).__name__}.")
    labels, (table, _) = labels or Labels(), with_index(pd.DataFrame(to_pandas(like)))
    for label in *labels.id_columns, *labels.time_columns:
        if label not in table and not str(label).startswith("index "):
            raise TableError(f"like has no column {label!r}, as the data had.")
    keys, name = {}, "series" if "series" in frame else "variable"
    if labels.id_columns and name in frame:
        keys |= _ids(frame.pop(name), table, list(labels.id_columns))
    times = [x for x in labels.time_columns if not str(x).startswith("index ")]
    if times and "time" in frame:
        keys |= _times(pd.Index(frame.pop("time")), table, times)
    frame = pd.concat([pd.DataFrame(keys, frame.index), frame], axis=1)
    frame = frame.reindex(columns=sorted(frame, key=lambda x: x != "series"))
    native = not isinstance(like, PandasTable) and not hasattr(like, "coords")
    return _in_library(frame, like, list(keys)) if native else frame


def _ids(names: pd.Series, table: pd.DataFrame, columns: list[Any]) -> dict[Any, Any]:
    """The id columns, from the table's own cells where it has the series."""
    (codes, distinct), key = names.factorize(), id_key(table, columns)
    assert key is not None
    firsts = np.unique(key.codes, return_index=True)[1]
    found = key.categories.astype(str).get_indexer(distinct.astype(str))
    keys = {}
    for j, label in enumerate(columns):
        own = column(table, label)
        cells = own.iloc[firsts[found]].to_numpy(object, copy=True)
        for i in np.flatnonzero(found < 0):
            parts = str(distinct[i]).split("/", len(columns) - 1)
            cells[i] = type(cells[i])(parts[j])
        dtype = own.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            every = dtype.categories.append(pd.Index(cells.tolist())).unique()
            dtype = pd.CategoricalDtype(every, dtype.ordered)
        keys[label] = pd.Series(cells, dtype=object).astype(dtype).array.take(codes)
    return keys


def _times(times: Any, table: pd.DataFrame, columns: list[Any]) -> dict[Any, Any]:
    """The time columns. Times that those cannot hold keep their own type."""
    codes, times = times.factorize()
    stamps = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    dated = isinstance(stamps, pd.DatetimeIndex)
    if len(columns) > 1:
        parts = {label: date_part(label) for label in columns}
        if not dated or None in parts.values() or "week" in parts.values():
            return {"time": times[codes]}
        cells = {x: getattr(stamps, str(part)) for x, part in parts.items()}
        return {x: own.astype(table[x].dtype)[codes] for x, own in cells.items()}
    own = column(table, columns[0])
    sample = own.iloc[0]
    if type(sample) is datetime.date and dated:
        times = pd.Index(stamps.date)
    elif isinstance(sample, str | int | np.integer) and dated:
        forms = (x for x in _FORMS if _is_written(str(sample), x))
        times = (
            stamps.strftime(form) if (form := next(forms, None)) else times.astype(str)
        )
    elif own.dtype.kind == "M":
        times = stamps
    categorical = isinstance(own.dtype, pd.CategoricalDtype)
    times = pd.Categorical(times) if categorical else times.astype(own.dtype).array
    return {columns[0]: times.take(codes)}


def _is_written(text: str, form: str) -> bool:
    try:
        return datetime.datetime.strptime(text, form).strftime(form) == text
    except ValueError:
        return False


def _in_library(frame: Any, like: Any, keys: list[Any]) -> Any:
    """By way of NumPy, since Polars needs pyarrow to read pandas itself."""
    import narwhals as nw

    source: Any = nw.from_native(like, pass_through=True)
    if not isinstance(source, nw.DataFrame | nw.LazyFrame):
        return frame
    source = source.head(0).collect() if isinstance(source, nw.LazyFrame) else source
    columns = {}
    for label, cells in frame.items():
        zone = getattr(cells.dtype, "tz", None)
        cells = cells.dt.tz_convert(None) if zone else cells
        values = cells.astype(str) if cells.dtype.name.startswith("period") else cells
        values = values.to_numpy()
        values = values.astype("M8[ms]") if values.dtype == "M8[s]" else values
        values = values.tolist() if values.dtype == object else values
        own = nw.new_series(str(label), values, backend=source.implementation)
        own = own.dt.replace_time_zone("UTC") if zone else own
        dtype = source.schema.get(label) if label in keys else None
        if isinstance(dtype, nw.Enum):
            dtype = nw.Enum(list(dict.fromkeys([*dtype.categories, *own.unique()])))
        columns[str(label)] = own if dtype is None else own.cast(dtype)
    return nw.from_dict(columns, backend=source.implementation).to_native()
