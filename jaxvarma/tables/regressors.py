"""Regressors that come as a table of their own, matched to the series by time."""

import dataclasses

import numpy as np
import pandas as pd

from .._core.labels import Labels
from .adapter import to_pandas
from .align import match
from .arrays import Arrays, NumpyRagged, split, widen
from .calendars import Freq
from .errors import TableError
from .layout import Roles, TableLayout
from .records import (
    PandasTable,
    Records,
    counts_rows,
    dated_columns,
    from_pandas,
    numbers,
)


def named_regressors(exog: object, count: int | None) -> tuple[np.ndarray, Labels]:
    """A table of regressors for `count` series of an array: its rows pair in order."""
    frame = _as_frame(to_pandas(exog))
    frame = frame.drop(columns=dated_columns(frame))
    series = None if count is None else tuple(range(count))
    return numbers(frame), Labels(series, regressors=tuple(map(str, frame.columns)))


def read_regressors(
    exog: object, layout: TableLayout, freq: Freq, index: pd.Index
) -> Records:
    """Every column is a regressor, even a year or a trend, unless it is a key of y."""
    if not isinstance(exog, PandasTable):
        values = np.ma.filled(np.ma.asarray(exog, np.float64), np.nan)
        values = values.reshape(len(values), -1)
        exog = pd.DataFrame(values)
        index = exog.index
    frame = _as_frame(exog)
    ids, time = (keys if set(keys) <= set(frame) else [] for keys in layout[:2])
    time = time or dated_columns(frame)[:1]
    value = [label for label in frame if label not in ids + time]
    if not time and frame.index.equals(index):
        values = numbers(frame, value)
        return Records(None, None, values, value, values[:, :0], [])
    flat = frame.index.nlevels == 1
    roles = Roles(ids or ([] if flat else None), time or None, value)
    records, _ = from_pandas(frame, roles, freq)
    dated = layout.time and not ids and not time and counts_rows(frame.index)
    return records._replace(time=None) if dated else records


def with_regressors(y: NumpyRagged, other: Records, labels: Labels) -> Arrays:
    """Regressors for the rows of y. Those for other times are not needed."""
    labels = dataclasses.replace(labels, regressors=tuple(map(str, other.variables)))
    lengths = np.array(len(y) if labels.series is None else [len(row) for row in y])
    other = shared_by_variables(other, labels)
    if not labels.calendars:
        raise TableError(
            "The regressors do not line up: they have times, and the data have none."
        )
    shared = shares_rows(other, labels, lengths)
    count = lengths[0] if shared else lengths
    found = match(other, labels[0] if shared else labels, 1 - count, count)
    found.require(observed_rows(y, labels, shared))
    values = found.take(other.values)
    one = shared or labels.series is None
    return Arrays(y, values if one else split(values, lengths), labels)


def shared_by_variables(other: Records, labels: Labels) -> Records:
    """The regressors of a single fit, which a long table repeats for each variable."""
    if other.id is None or labels.series is not None:
        return other
    other = widen(other._replace(exog=other.values, regressors=other.variables))
    return other._replace(values=other.exog)


def shares_rows(other: Records, labels: Labels, lengths: int | np.ndarray) -> bool:
    """Whether all series of a batch want the same rows of `other`."""
    alike = all(np.ptp(x) == 0 for x in (labels.last, labels.calendar, lengths))
    return labels.series is not None and other.id is None and alike


def observed_rows(y: NumpyRagged, labels: Labels, shared: bool) -> np.ndarray:
    """Which rows hold a value: of the series end to end, or if shared, of any."""
    rows = np.concatenate(y, None) if isinstance(y, list) and labels.series else y
    k = len(labels.variables or "y")
    seen = ~np.isnan(np.asarray(rows, float)).reshape(-1, k).all(1)
    return seen.reshape(len(y), -1).any(0) if shared else seen


def _as_frame(exog: PandasTable) -> pd.DataFrame:
    """Regressors with no names are x1, x2 and so on, as they are in an array."""
    frame = exog.to_frame() if isinstance(exog, pd.Series) else exog
    if frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        return frame.rename(columns=lambda j: f"x{j + 1}")
    return frame
