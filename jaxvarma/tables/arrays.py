"""From records to the arrays that the engine fits, with absent times as gaps."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.labels import Labels
from .calendars import Freq, RowPositions, check_distinct, place, show
from .errors import TableError
from .layout import listing
from .records import Records

# One NumPy array, or one for each series of a batch of unequal lengths.
NumpyRagged = np.ndarray | list[np.ndarray]


class Arrays(NamedTuple):
    """Data as the engine takes them, and their labels.

    In a batch of unequal lengths, `y` and `exog` are lists.
    """

    y: NumpyRagged
    exog: NumpyRagged | None
    labels: Labels


def arrange(records: Records, batch: bool, vector: bool, freq: Freq) -> Arrays:
    """Sort rows by series and time, and open a gap for each absent time.

    Args:
        records: A wide table (no ids) or a long one.
        batch: Whether the result has a leading axis of series.
        vector: Whether a series has an axis of variables. These are the value
            columns, or in a single fit to a long table of one such column, its ids.
        freq: The calendar, if it is not to be inferred.
    """
    ids = None if records.id is None else records.id.categories
    k = len(records.variables)
    if ids is not None and not batch:
        if len(ids) > 1 and (k > 1 or not vector):
            raise _several(ids)
        return arrange(widen(records), batch, vector, freq)
    if not batch and not vector and k > 1:
        raise _several(records.variables)
    if batch and vector and ids is None:
        raise TableError(
            "A batch of vector series needs a column that tells the series apart.",
            "Name it with id=, pass a list of frames, or fit one model with fit.",
        )
    rows = _placement(records, freq)
    y, exog = (_scatter(records, x, rows) for x in (records.values, records.exog))
    variables = tuple(map(str, records.variables))
    regressors = tuple(map(str, records.regressors)) or None
    if ids is None:
        dates = rows.calendars, rows.calendar[0], rows.last[0]
        exog = exog if regressors else None
        if batch:
            series = tuple(records.variables)
            return Arrays(y.T, exog, Labels(series, None, regressors, *dates))
        y = y if vector else y[:, 0]
        return Arrays(y, exog, Labels(None, variables, regressors, *dates))
    series = tuple(ids.tolist())
    exog = split(exog, rows.length) if regressors else None
    dates = rows.calendars, rows.calendar, rows.last
    if vector:
        y = split(y, rows.length)
        return Arrays(y, exog, Labels(series, variables, regressors, *dates))
    if k == 1:
        y = split(y[:, 0], rows.length)
        return Arrays(y, exog, Labels(series, None, regressors, *dates))
    series = tuple(f"{name}/{column}" for name in series for column in variables)
    y = [column for block in split(y, rows.length) for column in block.T]
    exog = None if exog is None else [block for block in exog for _ in range(k)]
    dates = rows.calendars, rows.calendar.repeat(k), rows.last.repeat(k)
    return Arrays(y, exog, Labels(series, None, regressors, *dates))


def stack(names: list[Any], parts: list[Arrays]) -> Arrays:
    """A batch of single series, each with its own calendar."""
    labels = [part.labels for part in parts]
    first, vector = labels[0], np.ndim(parts[0].y) > 1
    for name, own in zip(names, labels, strict=True):
        same = own.regressors == first.regressors
        if not same or (vector and own.variables != first.variables):
            raise TableError(f"Series {name!r} has other columns than {names[0]!r}.")
    own = [x.calendars[0] if x.calendars else None for x in labels]
    calendars = {} if None in own else {c: i for i, c in enumerate(dict.fromkeys(own))}
    labels = dataclasses.replace(
        first,
        series=tuple(names),
        variables=first.variables if vector else None,
        calendars=tuple(calendars),
        calendar=[calendars.get(calendar, 0) for calendar in own],
        last=[x.last for x in labels],
    )
    exog = None if parts[0].exog is None else [np.asarray(x.exog) for x in parts]
    return Arrays([np.asarray(part.y) for part in parts], exog, labels)


def split(rows: np.ndarray, lengths: np.ndarray) -> NumpyRagged:
    """Series laid end to end, as one array if they are equally long, or a list."""
    if (lengths == lengths[0]).all():
        return rows.reshape(len(lengths), lengths[0], *rows.shape[1:])
    ends = lengths.cumsum().tolist()
    return [rows[a:b] for a, b in zip([0, *ends], ends, strict=False)]


def positions(lengths: np.ndarray) -> np.ndarray:
    """The place of each value in its own series, for series laid end to end."""
    return np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths)


def padded(rows: np.ndarray, count: int) -> np.ndarray:
    """The rows, followed by as many of NaN as make `count`."""
    rest = np.full((count - len(rows), *rows.shape[1:]), np.nan)
    return np.concatenate([rows, rest])


def widen(records: Records) -> Records:
    """A long table with a column for each id; they must share their regressors."""
    if records.id is None:
        return records
    ids, time = records.id.categories, records.time
    if len(ids) == 1:
        variables = ids.tolist() if len(records.variables) == 1 else records.variables
        return records._replace(id=None, variables=variables)
    if time is None:
        row = _placement(records, None).row
    else:
        check_distinct(records.id.codes, time, ids)
        row = time.codes
        time = pd.Categorical.from_codes(np.arange(row.max() + 1), time.categories)
    values = np.full((row.max() + 1, len(ids)), np.nan)
    values[row, records.id.codes] = records.values[:, 0]
    exog = np.full((len(values), records.exog.shape[1]), np.nan)
    known = ~np.isnan(records.exog)
    i, j = known.nonzero()
    exog[row[i], j] = records.exog[i, j]
    for i, j in np.argwhere(known & (exog[row] != records.exog))[:1]:
        at = f"row {row[i]}" if records.time is None else show(records.time[i])
        raise TableError(
            f"Regressor {records.regressors[j]!r} differs between series at {at}, but "
            "the variables of one model share their regressors."
        )
    return Records(None, time, values, ids.tolist(), exog, records.regressors)


def _placement(records: Records, freq: Freq) -> RowPositions:
    if records.id is None:
        series, names = np.zeros(len(records.values), np.int8), None
    else:
        series, names = records.id.codes, records.id.categories
    if records.time is not None:
        return place(series, records.time, names, freq)
    length = np.bincount(series)
    row = pd.Series(series).groupby(series).cumcount().to_numpy()
    return RowPositions(row, length, (), np.zeros_like(length), length - 1)


def _scatter(records: Records, values: np.ndarray, rows: RowPositions) -> np.ndarray:
    """The rows of all series end to end, with NaN in gaps."""
    if rows.in_order and rows.length.sum() == len(values):
        return values.copy()
    result = np.full((rows.length.sum(), values.shape[1]), np.nan)
    if values.size:
        starts = rows.length.cumsum() - rows.length
        at = rows.row if records.id is None else starts[records.id.codes] + rows.row
        result[at] = values
    return result


def _several(names: Sequence[Hashable] | pd.Index) -> TableError:
    return TableError(
        f"The table holds {len(names)} series ({listing(names, 3)}).",
        "Fit each with fit_batch or select_batch, fit them jointly with a VARMA, or "
        "pass one.",
    )
