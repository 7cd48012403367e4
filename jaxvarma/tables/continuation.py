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
from .align import check_reach, is_new, match, rows_reached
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
    taken,
    time_key,
)
from .regressors import observed_rows, shared_by_variables, shares_rows


def later_rows(
    labels: Labels | None,
    y: Any,
    exog: Regressors | None,
    h: int | None = None,
    strict: bool = True,
    had: np.ndarray | None = None,
) -> tuple[Any, Any, np.ndarray | None]:
    """(y, exog) as arrays, and if y is a table, the rows that each series takes.

    Absent times in `y` become gaps, and columns are matched by name. With `y` None,
    `exog` must hold exactly the next h times. An index that merely counts from zero
    means "the next rows". Unless `strict`, other ids and earlier times are passed over,
    and regressors that the future lacks are NaN. A jump in time is judged by the rows
    that each series has `had`.
    """
    y, exog, rows = to_pandas(y), to_pandas(exog), None
    if labels is None:
        return _plain(y), _plain(exog), None
    if labels.series is not None and (_is_collection(y) or _is_collection(exog)):
        return _one_by_one(labels, y, exog, h, strict, had)
    if isinstance(y, Mapping):
        y = pd.DataFrame(y)
    if isinstance(exog, Mapping):
        exog = pd.DataFrame(exog)
    if isinstance(y, PandasTable):
        columns = y.columns if isinstance(y, pd.DataFrame) else ()
        names = [label for label in columns if str(label) in (labels.regressors or ())]
        if names_columns(exog) or (exog is None and names):
            exog = y
        y = y.drop(columns=names) if names else y
        y, rows = _later_values(labels, y, strict, had)
        h = int(rows.max())
    elif y is not None:
        shape = np.shape(y)[labels.last.ndim :]
        h = shape[0] if len(shape) > _is_vector(labels) else 1
    if not isinstance(exog, PandasTable) or not h:
        return y, exog, rows
    other = _following(labels, exog, labels.regressors)
    if other.time is None and other.id is None:
        return y, other.values, rows
    other = shared_by_variables(other, labels)
    other = other if strict else _unseen(other, labels)
    shared = shares_rows(other, labels, h)
    found = match(other, labels[0] if shared else labels, 1, h)
    if y is not None:
        found.require(observed_rows(y, labels, shared))
    elif strict:
        found.require()
        found.exhaust("The regressors", f"among the next {h} times")
    values = found.take(other.values)
    return y, values.reshape(*(() if shared else labels.last.shape), h, -1), rows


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
    values, rows = _later_values(labels, path, True, np.full(labels.last.shape, 2 * h))
    if (rows := rows.max()) > h:
        raise TableError(f"The given values reach {rows} steps ahead, but h is {h}.")
    axis = labels.last.ndim
    return padded(values.swapaxes(0, axis), h).swapaxes(0, axis)


def _is_collection(data: object) -> bool:
    return holds_tables(data) and not is_table(data)


def _one_by_one(
    labels: Labels,
    y: Any,
    exog: Regressors | None,
    h: int | None,
    strict: bool,
    had: Any,
) -> tuple[AnyArray | None, AnyArray | None, np.ndarray | None]:
    """A batch's later rows from a list or dict, with an item for each series."""
    names, rows = list(map(str, labels.series or ())), None
    none = np.zeros((0, len(labels.variables or ())) if _is_vector(labels) else 0)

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
        if (strict or not found) and sorted(found) != sorted(names):
            raise TableError(f"A batch needs an item for each of {listing(names)}.")
        return [found.get(name, none) for name in names]

    if not (y is None or _is_collection(y)):
        y, _, rows = later_rows(labels, y, None, strict=strict, had=had)
        y = list(y)
    pairs = enumerate(zip(items(y), items(exog), strict=True))
    parts = [
        later_rows(labels[i], *pair, h, strict, had if had is None else had[i])[:2]
        for i, pair in pairs
    ]
    if rows is None and y is not None:
        rows = np.array([len(np.atleast_1d(own)) for own, _ in parts])

    def stacked(arrays: tuple[ArrayLike | None, ...]) -> AnyArray | None:
        if arrays[0] is None:
            return None
        return stack_padded([np.atleast_1d(np.asarray(x, np.float64)) for x in arrays])

    y, exog = map(stacked, zip(*parts, strict=True))
    return y, exog, rows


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


def _later_values(
    labels: Labels, y: PandasTable, strict: bool, had: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """New rows on the fit's calendars, and how many of them each series takes."""
    keys = {*(y.columns if isinstance(y, pd.DataFrame) else ()), *y.index.names}
    long = bool(labels.id_columns) and set(labels.id_columns) <= keys
    names = labels.value_columns if long else labels.variables or labels.series
    vector = _is_vector(labels)
    if labels.series is not None and not long and not vector:
        names = labels.series
    if not (strict or long) and names is labels.series and isinstance(y, pd.DataFrame):
        absent = sorted({*map(str, names or ())} - {*map(str, y.columns)})
        y = y.reindex(columns=[*y.columns, *absent])
    records = _following(labels, y, names)
    if long and labels.series is None:
        records = widen(records)
        own = list(map(str, records.variables))
        unknown = [name for name in own if name not in (labels.variables or own)]
        if unknown and strict:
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
    check_reach(records, labels, rows, np.zeros_like(rows) if had is None else had)
    records = records if strict else _unseen(records, labels)
    found = match(records, labels, 1, int(rows.max()))
    found.exhaust("The new rows", "a later time on the calendar of a fitted series")
    values = found.take(records.values)
    return values.reshape(*rows.shape, rows.max(), *values.shape[1:] * vector), rows


def _unseen(records: Records, labels: Labels) -> Records:
    """Those of known series and later times. A repeat of a whole row is dropped."""
    keys = [key.codes for key in records[:2] if key is not None]
    wanted = is_new(records, labels)
    if records.time is not None:
        wanted &= ~pd.DataFrame(np.column_stack([*keys, records.values])).duplicated()
    return taken(records, np.asarray(wanted))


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
        exog=records.exog.repeat(k, 0),
    )
