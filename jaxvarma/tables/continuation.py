"""The rows and regressors that follow a fit's data, on its calendars."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import is_table
from .._core.labels import Labels
from .align import match, rows_reached
from .arrays import widen
from .errors import TableError
from .layout import Roles, listing, names_columns
from .records import Records, counts_rows, from_pandas, numbers
from .regressors import observed_rows, shared_by_variables, shares_rows


def continuation(labels: Labels | None, y: Any, exog: Any, rows: Any = None) -> Any:
    """(y, exog) as arrays of the rows that follow a fit's data.

    Absent times in `y` become gaps, and columns are matched by name. With `y` None,
    `exog` must hold exactly the next `rows` times. An index that merely counts from
    zero means "the next rows".
    """
    if labels is None:
        return _plain(y), _plain(exog)
    if is_table(y):
        columns = y.columns if isinstance(y, pd.DataFrame) else ()
        names = [label for label in columns if str(label) in (labels.regressors or ())]
        if names_columns(exog) or (exog is None and names):
            exog = y
        y, rows = _later_rows(labels, y.drop(columns=names) if names else y)
    elif y is not None:
        shape = np.shape(y)[labels.last.ndim :]
        rows = shape[0] if len(shape) > _is_vector(labels) else 1
    if not is_table(exog):
        return y, exog
    other = _following(labels, exog, labels.regressors)
    if other.time is None and other.id is None:
        return y, other.values
    other = shared_by_variables(other, labels)
    shared = shares_rows(other, labels, rows)
    found = match(other, labels[0] if shared else labels, 1, rows)
    found.require(True if y is None else observed_rows(y, labels, shared))
    if y is None:
        found.exhaust("The regressors", f"among the next {rows} times")
    values = found.take(other.values)
    return y, values.reshape(*(() if shared else labels.last.shape), rows, -1)


def _plain(data: Any) -> Any:
    if isinstance(data, pd.Series):
        return numbers(data.to_frame())[:, 0]
    return numbers(data) if isinstance(data, pd.DataFrame) else data


def _is_vector(labels: Labels) -> bool:
    return len(labels.variables or ()) > 1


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
    counted = not layout.time and counts_rows(data.index)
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
