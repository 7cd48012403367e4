"""Whatever pandas objects a caller passes, as arrays and labels."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..estimation.labels import Labels
from .align import match, rows_reached
from .arrays import Arrays, arrange, split, stack, widen
from .errors import TableError
from .layout import Layout, Roles, listing
from .records import Records, from_pandas, holds_dates, numbers, time_key

_PANDAS = pd.Series | pd.DataFrame


def tabulate(
    y: Any, exog: Any, roles: Roles, freq: Any, batch: bool, vector: bool | None
) -> Arrays:
    """Arrays from a Series, a frame, or for a batch a list or dict of either.

    `vector` says whether the model has several variables; None leaves that to the
    table. `exog` names columns of `y`, or is a table or array of its own.
    """
    if not isinstance(y, _PANDAS):
        return _from_collection(y, exog, roles, freq, batch, vector)
    if _names_columns(exog):
        roles, exog = roles._replace(exog=exog), None
    records, layout = from_pandas(y, roles, freq)
    if vector is None:
        several = records.id is not None and len(records.id.categories) > 1
        wide = len(records.variables) > 1
        vector = wide and records.id is not None if batch else wide or several
    other = None
    if exog is not None and np.ndim(exog) < 3:
        other = _regressors(exog, layout, freq, y.index)
        if other.time is None and other.id is None:
            if len(other.values) != len(y):
                raise TableError(
                    f"The regressors do not line up: they have {len(other.values)} "
                    f"rows and no times, and the table has {len(y)} rows."
                )
            records = records._replace(exog=other.values, regressors=other.variables)
            exog = other = None
    y, own, labels = arrange(records, batch, vector, freq)
    labels = dataclasses.replace(
        labels,
        id_columns=tuple(layout.id),
        time_columns=tuple(layout.time),
        value_columns=tuple(layout.value) if layout.id else (),
    )
    if other is not None:
        return _with_regressors(y, other, labels)
    if exog is not None and not _in_order(records, y):
        raise TableError(
            "An array of regressors for each series needs a table that is sorted and "
            "has no absent times. Pass the regressors as a long table instead."
        )
    return Arrays(y, own if exog is None else exog, labels)


def single(y: Any, exog: Any = None) -> Arrays:
    """One series and its regressors as arrays, for a method of a fit."""
    if isinstance(y, _PANDAS):
        return tabulate(y, exog, Roles(), None, batch=False, vector=None)
    return Arrays(y, _plain(exog), Labels())


def named_regressors(exog: Any, count: int | None) -> tuple[np.ndarray, Labels]:
    """A table of regressors for `count` series of an array: its rows pair in order."""
    frame = _as_frame(exog)
    series = None if count is None else tuple(range(count))
    return numbers(frame), Labels(series, regressors=tuple(map(str, frame.columns)))


def continuation(labels: Labels | None, y: Any, exog: Any, rows: Any = None) -> Any:
    """(y, exog) as arrays of the rows that follow a fit's data.

    Absent times in `y` become gaps, and columns are matched by name. With `y` None,
    `exog` must hold exactly the next `rows` times. An index that merely counts from
    zero means "the next rows".
    """
    if labels is None:
        return _plain(y), _plain(exog)
    if isinstance(y, _PANDAS):
        columns = y.columns if isinstance(y, pd.DataFrame) else ()
        names = [label for label in columns if str(label) in (labels.regressors or ())]
        if _names_columns(exog) or (exog is None and names):
            exog = y
        y, rows = _later_rows(labels, y.drop(columns=names) if names else y)
    elif y is not None:
        shape = np.shape(y)[labels.last.ndim :]
        rows = shape[0] if len(shape) > _is_vector(labels) else 1
    if not isinstance(exog, _PANDAS):
        return y, exog
    other = _following(labels, exog, labels.regressors)
    if other.time is None and other.id is None:
        return y, other.values
    other = _shared_by_variables(other, labels)
    shared = _shares(other, labels, rows)
    found = match(other, labels[0] if shared else labels, 1, rows)
    found.require(True if y is None else _observed(y, labels, shared))
    if y is None:
        found.exhaust("The regressors", f"among the next {rows} times")
    values = found.take(other.values)
    return y, values.reshape(*(() if shared else labels.last.shape), rows, -1)


def _from_collection(
    y: Any, exog: Any, roles: Roles, freq: Any, batch: bool, vector: bool | None
) -> Arrays:
    items = list(y.values() if isinstance(y, Mapping) else y)
    if not batch:
        raise TableError(
            f"Got a collection of {len(items)} series. Use fit_batch or select_batch, "
            "or make them the columns of one frame with pandas.concat(axis=1)."
        )
    if isinstance(y, Mapping):
        names = list(y)
    else:
        names = [item.name if isinstance(item, pd.Series) else None for item in items]
        if None in names or len(set(names)) < len(names):
            names = list(range(len(items)))
    if exog is None and not vector and roles == Roles() and _alike(items):
        # One by one below, a fault is named, or each series gets its own calendar.
        with contextlib.suppress(TableError):
            return _together(names, items, freq)
    parts, exog = [], _for_each(exog, names)
    for name, item, own in zip(names, items, exog, strict=True):
        if not isinstance(item, _PANDAS):
            item = pd.DataFrame(item) if np.ndim(item) > 1 else pd.Series(item)
        try:
            parts.append(tabulate(item, own, roles, freq, False, vector))
        except TableError as error:
            raise TableError(f"In series {name!r}: {error}") from None
    return stack(names, parts)


def _for_each(exog: Any, names: list[Any]) -> Any:
    """The regressors of each series of a collection."""
    if isinstance(exog, Mapping):
        return [exog.get(name) for name in names]
    listed = isinstance(exog, list | tuple) and all(map(np.ndim, exog))
    if not (listed or getattr(exog, "ndim", 0) == 3):
        return [exog] * len(names)
    if len(exog) != len(names):
        raise TableError(f"Got regressors for {len(exog)} of {len(names)} series.")
    return exog


def _alike(items: list[Any]) -> bool:
    """Whether these are Series of numbers that all have one kind of time."""
    if not all(
        isinstance(y, pd.Series) and y.dtype.kind in "biuf" and len(y) for y in items
    ):
        return False
    kinds = {(y.index.dtype, getattr(y.index, "freq", None)) for y in items}
    index = items[0].index
    return len(kinds) == 1 and (
        index.dtype.kind in "iM" or type(index) is pd.PeriodIndex
    )


def _together(names: list[Any], items: list[Any], freq: Any) -> Arrays:
    """Many Series as one long table, which costs far less than a table for each."""
    index, lengths = items[0].index, list(map(len, items))
    times = pd.DataFrame({"index": index.append([y.index for y in items[1:]])})
    time = time_key(times, ["index"], freq=freq)
    codes = np.repeat(np.arange(len(items)), lengths)
    ids = pd.Categorical.from_codes(codes, pd.Index(names, tupleize_cols=False))
    values = [y.to_numpy(np.float64, na_value=np.nan) for y in items]
    values = np.concatenate(values)[:, None]
    if freq is None and isinstance(index, pd.DatetimeIndex) and index.freq:
        freq = index.freq if index.freq.n > 0 else None
    return arrange(
        Records(ids, time, values, ["y"], values[:, :0], []), True, False, freq
    )


def _names_columns(exog: Any) -> bool:
    names = exog if isinstance(exog, list) else [exog]
    return bool(names) and all(isinstance(name, str) for name in names)


def _as_frame(exog: Any) -> Any:
    """Regressors with no names are x1, x2 and so on, as they are in an array."""
    frame = exog.to_frame() if isinstance(exog, pd.Series) else exog
    if frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        return frame.rename(columns=lambda j: f"x{j + 1}")
    return frame


def _plain(data: Any) -> Any:
    if isinstance(data, pd.Series):
        return numbers(data.to_frame())[:, 0]
    return numbers(data) if isinstance(data, pd.DataFrame) else data


def _in_order(records: Records, y: Any) -> bool:
    """Whether the arrays hold the table's rows as they were given."""
    if records.id is not None:
        return False
    times = np.arange(len(y[0])) if records.time is None else records.time.codes
    return np.array_equal(times, np.arange(len(y[0])))


def _regressors(exog: Any, layout: Layout, freq: Any, index: Any) -> Records:
    """Every column is a regressor, even a year or a trend, unless it is a key of y."""
    if not isinstance(exog, _PANDAS):
        values = np.ma.filled(np.ma.asarray(exog, np.float64), np.nan)
        values = values.reshape(len(values), -1)
        exog = pd.DataFrame(values)
        index = exog.index
    frame = _as_frame(exog)
    ids, time = (keys if set(keys) <= set(frame) else [] for keys in layout[:2])
    time = time or [label for label in frame if holds_dates(frame[label])][:1]
    value = [label for label in frame if label not in ids + time]
    if not time and frame.index.equals(index):
        values = numbers(frame[value])
        return Records(None, None, values, value, values[:, :0], [])
    flat = frame.index.nlevels == 1
    roles = Roles(ids or ([] if flat else None), time or None, value)
    records, _ = from_pandas(frame, roles, freq)
    dated = layout.time and not ids and not time and _counts_rows(frame.index)
    return records._replace(time=None) if dated else records


def _with_regressors(y: Any, other: Records, labels: Labels) -> Arrays:
    """Regressors for the rows of y. Those for other times are not needed."""
    labels = dataclasses.replace(labels, regressors=tuple(map(str, other.variables)))
    lengths = np.array(len(y) if labels.series is None else [len(row) for row in y])
    other = _shared_by_variables(other, labels)
    if not labels.calendars:
        raise TableError(
            "The regressors do not line up: they have times, and the data have none."
        )
    shared = _shares(other, labels, lengths)
    count = lengths[0] if shared else lengths
    found = match(other, labels[0] if shared else labels, 1 - count, count)
    found.require(_observed(y, labels, shared))
    values = found.take(other.values)
    one = shared or labels.series is None
    return Arrays(y, values if one else split(values, lengths), labels)


def _shared_by_variables(other: Records, labels: Labels) -> Records:
    """The regressors of a single fit, which a long table repeats for each variable."""
    if other.id is None or labels.series is not None:
        return other
    other = widen(other._replace(exog=other.values, regressors=other.variables))
    return other._replace(values=other.exog)


def _is_vector(labels: Labels) -> bool:
    return len(labels.variables or ()) > 1


def _shares(other: Records, labels: Labels, lengths: Any) -> bool:
    """Whether all series of a batch want the same rows of `other`."""
    alike = all(np.ptp(x) == 0 for x in (labels.last, labels.calendar, lengths))
    return labels.series is not None and other.id is None and alike


def _observed(y: Any, labels: Labels, shared: bool) -> np.ndarray:
    """Which rows hold a value: of the series end to end, or if shared, of any."""
    rows = np.concatenate(y, None) if isinstance(y, list) and labels.series else y
    k = len(labels.variables or "y")
    seen = ~np.isnan(np.asarray(rows, float)).reshape(-1, k).all(1)
    return seen.reshape(len(y), -1).any(0) if shared else seen


def _counts_rows(index: Any) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _following(labels: Labels, data: Any, names: tuple | None) -> Records:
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
    counted = not layout.time and _counts_rows(data.index)
    return records._replace(time=None) if counted else records


def _later_rows(labels: Labels, y: Any) -> tuple[np.ndarray, int]:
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
