"""The rows and regressors that follow a fit's data, on its calendars."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.checks import holds_tables, is_table
from .._core.labels import Labels
from .._core.types import AnyArray, BatchData, Regressors
from ..fitting.padding import stack_padded
from .adapter import to_pandas
from .align import match, rows_reached
from .arrays import padded, widen
from .errors import TableError
from .layout import Roles, column, listing, names_columns
from .records import (
    PandasTable,
    Records,
    counts_rows,
    dated_columns,
    from_pandas,
    holds_dates,
    numbers,
    time_key,
)
from .regressors import observed_rows, shared_by_variables, shares_rows


def continuation(
    labels: Labels | None, y: Any, exog: Regressors | None, rows: int | None = None
) -> tuple[Any, Any]:
    """(y, exog) as arrays of the rows that follow a fit's data.

    Absent times in `y` become gaps, and columns are matched by name. With `y` None,
    `exog` must hold exactly the next `rows` times. An index that merely counts from
    zero means "the next rows".
    """
    y, exog = to_pandas(y), to_pandas(exog)
    if labels is None:
        return _plain(y), _plain(exog)
    if labels.series is not None and (_is_collection(y) or _is_collection(exog)):
        return _one_by_one(labels, y, exog, rows)
    if isinstance(y, Mapping):
        y = pd.DataFrame(y)
    if isinstance(exog, Mapping):
        exog = pd.DataFrame(exog)
    if isinstance(y, PandasTable):
        columns = y.columns if isinstance(y, pd.DataFrame) else ()
        names = [label for label in columns if str(label) in (labels.regressors or ())]
        if names_columns(exog) or (exog is None and names):
            exog = y
        y, rows = _later_rows(labels, y.drop(columns=names) if names else y)
    elif y is not None:
        shape = np.shape(y)[labels.last.ndim :]
        rows = shape[0] if len(shape) > _is_vector(labels) else 1
    if not isinstance(exog, PandasTable):
        return y, exog
    other = _following(labels, exog, labels.regressors)
    if other.time is None and other.id is None:
        return y, other.values
    other, rows = shared_by_variables(other, labels), rows or 0
    shared = shares_rows(other, labels, rows)
    found = match(other, labels[0] if shared else labels, 1, rows)
    found.require(True if y is None else observed_rows(y, labels, shared))
    if y is None:
        found.exhaust("The regressors", f"among the next {rows} times")
    values = found.take(other.values)
    return y, values.reshape(*(() if shared else labels.last.shape), rows, -1)


def future_values(labels: Labels | None, path: BatchData, h: int) -> np.ndarray:
    """A table of some variables at some of the next h times, as h whole rows."""
    path = to_pandas(path)
    if not (labels and labels.variables):
        return _plain(pd.DataFrame(path) if isinstance(path, Mapping) else path)
    if isinstance(path, Mapping):
        path = {name: pd.Series(values) for name, values in path.items()}
    path = pd.DataFrame(path)
    keys = {*labels.id_columns, *labels.time_columns}
    if not (labels.id_columns and keys <= {*path.columns, *path.index.names}):
        for label in path:
            known = label in keys or str(label) in labels.variables
            if not known and not holds_dates(column(path, label)):
                raise TableError(
                    f"The fit has no variable {label!r}, only "
                    f"{listing(labels.variables)}."
                )
        given = set(map(str, path.columns))
        path = path.assign(**{v: np.nan for v in labels.variables if v not in given})
    values, rows = _later_rows(labels, path)
    if rows > h:
        raise TableError(f"The given values reach {rows} steps ahead, but h is {h}.")
    axis = labels.last.ndim
    return padded(values.swapaxes(0, axis), h).swapaxes(0, axis)


def _is_collection(data: object) -> bool:
    return holds_tables(data) and not is_table(data)


def _one_by_one(
    labels: Labels, y: BatchData | None, exog: Regressors | None, rows: int | None
) -> tuple[AnyArray | None, AnyArray | None]:
    """A batch's later rows from a list or dict, with an item for each series."""
    names = list(map(str, labels.series or ()))

    def items(data: Any) -> list[Any]:
        if isinstance(data, list | tuple) and len(data) == len(names):
            own = [str(getattr(item, "name", None)) for item in data]
            if sorted(own) != sorted(names):
                return list(data)
            data = dict(zip(own, data, strict=True))
        if not isinstance(data, list | tuple | Mapping):
            return list(data) if np.ndim(data) == 3 else [data] * len(names)
        found = (
            {str(k): v for k, v in data.items()} if isinstance(data, Mapping) else {}
        )
        if sorted(found) != sorted(names):
            raise TableError(f"A batch needs an item for each of {listing(names)}.")
        return [found[name] for name in names]

    if not (y is None or _is_collection(y)):
        y = list(continuation(labels, y, None)[0])
    pairs = enumerate(zip(items(y), items(exog), strict=True))
    parts = [continuation(labels[i], *pair, rows) for i, pair in pairs]

    def stacked(arrays: tuple[ArrayLike | None, ...]) -> AnyArray | None:
        if arrays[0] is None:
            return None
        return stack_padded([np.atleast_1d(np.asarray(x, np.float64)) for x in arrays])

    y, exog = map(stacked, zip(*parts, strict=True))
    return y, exog


def _plain(data: Any) -> Any:
    """A table's numbers in the order of its times, for a fit that has no labels."""
    if isinstance(data, list) and holds_tables(data):
        return list(map(_plain, data))
    if not is_table(data):
        return data
    frame = pd.DataFrame(data)
    if dates := dated_columns(frame):
        frame = frame.set_index(dates[0])
    if holds_dates(frame.index):
        times = time_key(frame.index.to_frame(name="time"), ["time"])
        frame = frame.iloc[times.codes.argsort(kind="stable")]
    return numbers(frame)[:, 0] if isinstance(data, pd.Series) else numbers(frame)


def _is_vector(labels: Labels) -> bool:
    return len(labels.variables or ()) > 1


def _following(labels: Labels, data: PandasTable, names: tuple | None) -> Records:
    """The records of a later table, with the columns called `names` in that order."""
    ids, time, value = None, None, None
    if isinstance(data, pd.DataFrame):
        present = {*data.columns, *data.index.names}
        ids, time = (
            list(keys) if keys and set(keys) <= present else None
            for keys in (labels.id_columns, labels.time_columns)
        )
        columns = {str(label): label for label in data.columns}
        lacking = [name for name in names or () if str(name) not in columns]
        anonymous = names and names[0] == "x1" and len(columns) == len(names)
        if lacking and not anonymous:
            raise TableError(
                f"The columns do not line up: {lacking[0]!r} is not among "
                f"{listing(data.columns)}."
            )
        value = list(data) if lacking else [columns[str(n)] for n in names or ()]
    elif names and len(names) > 1:
        raise TableError(f"Got one column, but the fit has {listing(names)}.")
    records, layout = from_pandas(data, Roles(ids, time, value or None))
    counted = not layout.time and counts_rows(data.index)
    return records._replace(time=None) if counted else records


def _later_rows(labels: Labels, y: PandasTable) -> tuple[np.ndarray, int]:
    """New rows on the fit's calendars, and their number, which all series share."""
    keys = {*(y.columns if isinstance(y, pd.DataFrame) else ()), *y.index.names}
    long = bool(labels.id_columns) and set(labels.id_columns) <= keys
    names = labels.value_columns if long else labels.variables or labels.series
    vector = _is_vector(labels)
    if labels.series is not None and not long and not vector:
        names = labels.series
    records = _following(labels, y, names)
    if long and labels.series is None:
        records = widen(records)
        own = list(map(str, records.variables))
        if unknown := [name for name in own if name not in (labels.variables or own)]:
            raise TableError(f"The fit has no series {unknown[0]!r}.")
        values = pd.DataFrame(records.values, columns=pd.Index(own))
        records = records._replace(
            values=values.reindex(columns=labels.variables).values
        )
    elif (
        labels.series is not None and not vector and (not long or len(names or ()) > 1)
    ):
        records = _melted(records)
    rows = rows_reached(records, labels)
    found = match(records, labels, 1, rows)
    found.exhaust("The new rows", "a later time on the calendar of a fitted series")
    values = found.take(records.values)
    shape = *labels.last.shape, rows, *values.shape[1:] * vector
    return values.reshape(shape), rows


def _melted(records: Records) -> Records:
    """One record for each cell, in a series named as `arrange` names it."""
    n, k = records.values.shape
    names, codes = list(map(str, records.variables)), np.tile(np.arange(k), n)
    if records.id is not None:
        names = [f"{name}/{c}" for name in records.id.categories for c in names]
        codes += k * records.id.codes.astype(np.int64).repeat(k)
    return records._replace(
        id=pd.Categorical.from_codes(codes, pd.Index(names)),
        time=None if records.time is None else records.time.repeat(k),
        values=records.values.reshape(-1, 1),
    )
