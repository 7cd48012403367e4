"""Whatever tables a caller passes, as arrays and labels."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.labels import Labels
from .._core.types import BatchData
from .adapter import to_pandas
from .arrays import Arrays, NumpyRagged, arrange, padded, stack
from .calendars import Freq
from .errors import TableError
from .layout import Roles, TableLayout, names_columns
from .notes import Notes
from .records import (
    PandasTable,
    Records,
    from_pandas,
    holds_dates,
    time_key,
    with_index,
)
from .regressors import read_regressors, with_regressors
from .rows import end_to_end, find_across, from_rows


def tabulate(
    y: BatchData, exog: Any, roles: Roles, freq: Freq, batch: bool, vector: bool | None
) -> Arrays:
    """Arrays from a Series, a frame, or for a batch a list or dict of either.

    `vector` says whether the model has several variables; None leaves that to the
    table. `exog` names columns of `y`, or is a table or array of its own.
    """
    y, exog = to_pandas(y), to_pandas(exog)
    if not isinstance(y, PandasTable):
        return _from_collection(y, exog, roles, freq, batch, vector)
    if names_columns(exog):
        roles, exog = roles._replace(exog=exog), None
    records, layout = _by_rows(y, roles, freq) or from_pandas(y, roles, freq)
    if vector is None:
        several = records.id is not None and len(records.id.categories) > 1
        wide = len(records.variables) > 1
        vector = wide and records.id is not None if batch else wide or several
    other = None
    if exog is not None and np.ndim(exog) < 3:
        other = read_regressors(exog, layout, freq, y.index)
        if other.time is None and other.id is None:
            if len(other.values) != len(y):
                raise TableError(
                    f"The regressors do not line up: they have {len(other.values)} "
                    f"rows and no times, and the table has {len(y)} rows."
                )
            records = records._replace(exog=other.values, regressors=other.variables)
            exog = other = None
    y, own, labels = arrange(records, batch, vector, freq)
    labels = layout.recorded(labels)
    if other is not None:
        return with_regressors(y, other, labels)
    if exog is not None and not _in_order(records, y):
        raise TableError(
            "An array of regressors for each series needs a table that is sorted and "
            "has no absent times. Pass the regressors as a long table instead."
        )
    return Arrays(y, own if exog is None else exog, labels)


def rectangular(y: object, batch: bool) -> tuple[ArrayLike, Labels | None]:
    """A table as one array, for functions that have no keywords to describe it.

    Numbers alone can always be read, if need be in the order given. A frame keeps
    its axis of variables unless the one that it has stands beside a column of times.
    """
    table = to_pandas(y)
    frame = pd.DataFrame(table)
    dated = holds_dates(table.index)
    bare = table.index.nlevels == 1 and all(t.kind in "biuf" for t in frame.dtypes)
    if not len(table) or (bare and batch and not dated):
        return table, None
    try:
        values, _, labels = tabulate(table, None, Roles(), None, batch, None)
    except TableError as error:
        if not bare:
            raise
        warnings.warn(f"{error.cause} The rows are taken in order.", stacklevel=4)
        return table, None
    if isinstance(values, list):
        rows = max(map(len, values))
        values = np.stack([padded(x, rows) for x in values])
    keeps_axis = table.shape[1:] == (1,) and not batch and values.ndim == 1
    return values[:, None] if keeps_axis else values, labels


def _by_rows(
    y: PandasTable, roles: Roles, freq: Freq
) -> tuple[Records, TableLayout] | None:
    """The records of a frame that plainly has a series in each row, and no others."""
    said = roles.time is not None or roles.value is not None or roles.exog is not None
    if isinstance(y, pd.Series) or said or not len(y) or holds_dates(y.index):
        return None
    frame, _ = with_index(y)
    if not (across := find_across(frame, roles, None, None)):
        return None
    parts = [across.split(frame)]
    notes = Notes(lambda note: warnings.warn(note, stacklevel=2))
    records, _ = from_rows(parts, across, roles, notes, freq=freq)
    return records, TableLayout([], [], records.variables, [], [])


def _from_collection(
    y: Any, exog: object, roles: Roles, freq: Freq, batch: bool, vector: bool | None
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
    parts = []
    for name, item, own in zip(names, items, _for_each(exog, names), strict=True):
        if not isinstance(item, PandasTable):
            item = pd.DataFrame(item) if np.ndim(item) > 1 else pd.Series(item)
        try:
            parts.append(tabulate(item, own, roles, freq, False, vector))
        except TableError as error:
            raise TableError(f"In series {name!r}: {error}") from None
    return stack(names, parts)


def _for_each(exog: Any, names: list[Any]) -> Sequence[Any]:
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


def _together(names: list[Any], items: list[pd.Series], freq: Freq) -> Arrays:
    """Many Series as one long table, which costs far less than a table for each."""
    index, lengths = items[0].index, np.array([len(y) for y in items])
    times = pd.DataFrame({"index": index.append([y.index for y in items[1:]])})
    time = time_key(times, ["index"], freq=freq)
    values = np.concatenate([y.to_numpy(np.float64, na_value=np.nan) for y in items])
    records = end_to_end(pd.Index(names, tupleize_cols=False), lengths, values, time)
    if freq is None and isinstance(index, pd.DatetimeIndex) and index.freq:
        freq = index.freq if index.freq.n > 0 else None
    return arrange(records, True, False, freq)


def _in_order(records: Records, y: NumpyRagged) -> bool:
    """Whether the arrays hold the table's rows as they were given."""
    if records.id is not None:
        return False
    times = np.arange(len(y[0])) if records.time is None else records.time.codes
    return np.array_equal(times, np.arange(len(y[0])))
