"""A table reduced to what a fit needs: a series, a time and numbers for each row."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .calendars import Freq
from .dates import is_date, month_number, parse_times
from .errors import TableError
from .layout import (
    Roles,
    TableLayout,
    column,
    date_part,
    find_layout,
    listing,
    names_time,
)
from .numerals import MISSING, Numerals
from .years import are_quarters

PandasTable = pd.Series | pd.DataFrame

# A spreadsheet's day numbers from 1927, when they reach five digits, to 2119.
SERIAL_DAYS = 10_000, 80_000


class Records(NamedTuple):
    """N rows in the caller's order.

    Attributes:
        id: A Categorical of each row's series, or None.
        time: A Categorical of each row's time with sorted categories, or None.
        values: (N, k) float64.
        variables: The labels of those k columns.
        exog: (N, m) float64, where m may be zero.
        regressors: The labels of those m columns.
    """

    id: pd.Categorical | None
    time: pd.Categorical | None
    values: np.ndarray
    variables: list[Any]
    exog: np.ndarray
    regressors: list[Any]


def from_pandas(
    data: PandasTable, roles: Roles, freq: Freq = None, day_first: bool | None = None
) -> tuple[Records, TableLayout]:
    """The records of a Series or DataFrame, whose index may hold ids and times."""
    if isinstance(data, pd.Series):
        data = data.to_frame("y" if data.name is None else data.name)
        roles = roles._replace(value=list(data.columns))
    if not len(data):
        raise TableError("The table has no rows.")
    frame, levels = with_index(data)
    timed = [
        level
        for level in levels
        if holds_dates(column(frame, level)) or names_time(level)
    ]
    if len(levels) > 1 and roles.time is None:
        roles = roles._replace(time=timed or levels[-1:])
        others = [level for level in levels if level not in roles.time]
        roles = roles._replace(id=others) if roles.id is None else roles
    elif timed and roles.time is None and "ds" not in data.columns:
        roles = roles._replace(time=timed)
    layout = find_layout(frame, roles)
    layout = layout._replace(value=[c for c in layout.value if c not in levels])
    if ignored := [label for label in layout.ignored if label not in levels]:
        warnings.warn(
            f"Not fitted: {listing(ignored)}. Choose the columns with value=, and "
            "regressors with exog=.",
            stacklevel=5,
        )
    numbered = pd.api.types.is_numeric_dtype(data.index) and roles.time is None
    if len(levels) == 1 and layout.time == levels and _declares(data.index, freq):
        # With the index itself as categories, its frequency is not lost.
        time = pd.Categorical.from_codes(np.arange(len(data)), data.index)
    elif numbered and not layout.time and not layout.id:
        time = time_key(pd.DataFrame({"index": data.index}), ["index"])
    else:
        time = time_key(frame, layout.time, day_first, freq) if layout.time else None
    values, exog = numbers(frame, layout.value), numbers(frame, layout.exog)
    id_ = id_key(frame, layout.id)
    return Records(id_, time, values, layout.value, exog, layout.exog), layout


def taken(records: Records, rows: np.ndarray) -> Records:
    """The records that a mask picks out."""
    ids, time = (
        None if key is None else key[rows].remove_unused_categories()
        for key in (records.id, records.time)
    )
    values, exog = records.values[rows], records.exog[rows]
    return records._replace(id=ids, time=time, values=values, exog=exog)


def numbers(frame: pd.DataFrame, columns: list[Any] | None = None) -> np.ndarray:
    """Some or all columns as float64; TableError names the first cell that is not."""
    frame = frame if columns is None else cast(pd.DataFrame, frame[columns])
    if all(dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        return frame.to_numpy(np.float64, na_value=np.nan)
    cells = np.where(frame.isna(), "", frame.astype(object))
    text = np.frompyfunc(lambda c: str(+c if c is True or c is False else c), 1, 1)
    cells = np.asarray(np.frompyfunc(str.strip, 1, 1)(text(cells)))
    return Numerals().parse(cells, frame.index, frame.columns)


def id_key(frame: pd.DataFrame, columns: list[Any]) -> pd.Categorical | None:
    """The series of each row. Several columns make names such as "north/bread"."""
    if not columns:
        return None
    codes, parts = _distinct(frame, columns, [""], "series name")
    names = parts[0] if len(parts) == 1 else _joined(parts, "/")
    if names.has_duplicates:
        raise TableError(f"Two series are called {names[names.duplicated()][0]!r}.")
    return pd.Categorical.from_codes(codes, names)


def time_key(
    frame: pd.DataFrame,
    columns: list[Any],
    day_first: bool | None = None,
    freq: Freq = None,
) -> pd.Categorical:
    """The time of each row, from one column or from several, such as year and month."""
    codes, cells = time_cells(frame, columns)

    def place(i: int) -> str:
        row = (codes == i).argmax()
        cell = " ".join(str(column(frame, label).iloc[row]) for label in columns)
        return f"Row {frame.index[row]}, column {listing(columns)}: {cell!r}"

    times = _coarsened(
        _unserial(parse_times(cells, place, day_first), columns[0]), freq
    )
    order, distinct = times.factorize(sort=True)
    return pd.Categorical.from_codes(recoded(codes, order), distinct)


def time_cells(frame: pd.DataFrame, columns: list[Any]) -> tuple[np.ndarray, pd.Index]:
    """Each row's place among the distinct times, and those as they are written."""
    codes, parts = _distinct(frame, columns, MISSING, "time")
    return codes, parts[0] if len(parts) == 1 else _combined(parts, columns)


def recoded(codes: np.ndarray, new: np.ndarray) -> np.ndarray:
    """`new[codes]`, at no cost in the usual case that nothing changes."""
    same = (new == np.arange(len(new))).all()
    return codes if same else new.astype(codes.dtype)[codes]


def _factorize(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes, which are -1 for a missing cell, and the distinct cells in use."""
    if not isinstance(array := values.array, pd.Categorical):
        return values.factorize()
    codes, cells = array.codes, array.categories
    used = np.zeros(len(cells) + 1, bool)
    used[codes] = True
    if used[:-1].all():
        return codes, cells
    return np.append(used[:-1].cumsum() - 1, -1)[codes], cells[used[:-1]]


def with_index(data: pd.DataFrame) -> tuple[pd.DataFrame, list[Any]]:
    """The frame with its index in front as columns, unless that just counts rows."""
    index = data.index
    if index.names == [None] and pd.api.types.is_numeric_dtype(index):
        return data, []
    names = [
        f"index {i}" if name is None or name in data.columns else name
        for i, name in enumerate(index.names)
    ]
    name: Any = names if len(names) > 1 else names[0]
    keys = index.to_frame(index=False, name=name)
    frame = pd.concat([keys, data.reset_index(drop=True)], axis=1)
    return frame.set_axis(index.to_flat_index()), names


def holds_dates(cells: pd.Series | pd.Index) -> bool:
    """Whether there are cells, and they are dates or durations, typed or as text."""
    if not len(cells):
        return False
    dated = cells.dtype.kind in "mM" or is_date(str(next(iter(cells.take([0])))))
    return dated or isinstance(cells.dtype, pd.PeriodDtype)


def dated_columns(frame: pd.DataFrame) -> list[Any]:
    """The labels of the columns that hold dates."""
    return [label for label, cells in frame.items() if holds_dates(cells)]


def counts_rows(index: pd.Index) -> bool:
    """Whether an index is just the row numbers, from zero."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _declares(index: pd.Index, freq: Freq) -> bool:
    """Whether an index names its own calendar, and `freq` does not overrule it."""
    named = isinstance(index, pd.DatetimeIndex) and index.freq is not None
    return named and index.is_monotonic_increasing and freq is None


def _unserial(times: pd.Index, label: Hashable) -> pd.Index:
    """Five digits under a heading such as "date" are a spreadsheet's count of days."""
    dated = date_part(label) in ("quarter", "month") or "date" in str(label).lower()
    if not (dated and times.dtype.kind in "if"):
        return times
    days = times.to_numpy(np.float64)
    if not SERIAL_DAYS[0] <= days.min() <= days.max() < SERIAL_DAYS[1]:
        return times
    # The time of day is a fraction, of which too few digits are kept to be exact.
    seconds = np.rint(days * 86_400).astype(np.int64)
    return pd.to_datetime(seconds, unit="s", origin="1899-12-30")


def _coarsened(times: pd.Index, freq: Freq) -> pd.Index:
    """Under a monthly, quarterly or yearly `freq`, any day stands for its period."""
    if isinstance(times, pd.DatetimeIndex) and freq in ("M", "Q", "Y"):
        return times.tz_localize(None).to_period(freq)
    return times


def _distinct(
    frame: pd.DataFrame, columns: list[Any], blanks: Sequence[str], what: str
) -> tuple[np.ndarray, list[pd.Index]]:
    """Number the distinct rows of some columns, and give each column at those rows."""
    codes: Any = None
    parts: list[Any] = []
    for label in columns:
        own, cells = _factorize(column(frame, label))
        textual = pd.api.types.is_string_dtype(cells.dtype)
        empty = np.flatnonzero(cells.isin(list(blanks))) if textual else []
        if len(empty) or own.min() < 0:
            row = frame.index[np.isin(own, np.append(empty, -1)).argmax()]
            raise TableError(f"Row {row} has no {what} in column {label!r}.")
        if parts:
            own, pairs = pd.factorize(codes.astype(np.int64) * len(cells) + own)
            parts = [part[pairs // len(cells)] for part in parts]
            cells = cells[np.asarray(pairs) % len(cells)]
        codes, parts = own.astype(np.int32, copy=False), [*parts, cells]
    return codes, parts


def _joined(parts: list[pd.Index], separator: str) -> pd.Index:
    rows = zip(*(part.astype(str).tolist() for part in parts), strict=True)
    return pd.Index([separator.join(row) for row in rows])


def _combined(parts: list[pd.Index], columns: list[Any]) -> pd.Index:
    """One written date from its parts."""
    forms = {"quarter": "Q{}", "week": "W{}", "hour": "{}:00", "minute": "{:0>2}"}
    texts, usual = [], ["year", "month", "day", "hour", "minute"]
    # Columns that follow a year and do not say what they are come in the usual order.
    usual = usual if str(parts[0][0]).removesuffix(".0").isdecimal() else []
    for part, label in zip(parts, columns, strict=True):
        cells = [str(c).removesuffix(".0").removesuffix(" 00:00:00") for c in part]
        cells = [str(month_number(c) or c).removeprefix("0 days ") for c in cells]
        kind = date_part(label) or "".join(usual[len(texts) :][:1])
        if len(parts) == 2 and texts and not date_part(label):
            kind = "quarter" if are_quarters(parts[0], cells) else kind
        form = forms.get(kind, "{}")
        cells = [form.format(cell) if cell.isdecimal() else cell for cell in cells]
        if kind == "minute" and texts:
            hours = texts.pop()
            cells = [
                h.removesuffix("00") + c for h, c in zip(hours, cells, strict=True)
            ]
        texts.append(pd.Index(cells))
    return _joined(texts, " ")
