"""Dates that columns of numbers hold, though no heading says so."""

import re
from collections.abc import Container, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .calendars import YEARS
from .dates import month_number

# Times come among the first columns of a table, and its first rows show them.
LEADING_COLUMNS, LEADING_ROWS = 8, 1000
# The share of a column's steps that must be regular, where rows may be absent and a
# long table starts again for each series.
REGULAR_SHARE = 0.8
# Printed with three decimals, a day is 0.002 or 0.003 of a year.
ROUNDED_STEP = 0.4
# Fewer rows than this may rise evenly by chance.
FEWEST_ROWS = 6
# The periods that divide a year, and their numbers.
SEASONS = {"M": 12, "Q": 4}
# The parts that may follow a year: how their names begin, and their ranges.
_PARTS = ("[mq]", 1, 12), ("d", 1, 31), ("h", 0, 23), ("m", 0, 59)


def is_unnamed(label: Hashable) -> bool:
    """Whether a column has only the number that a reader gave it."""
    return bool(re.fullmatch(r"(column_?|V|X|Unnamed: )?\d+", str(label)))


def are_years(values: np.ndarray) -> bool:
    """Whether there are numbers, and all lie where years do."""
    return bool(len(values) and ((values >= YEARS[0]) & (values <= YEARS[1])).all())


def are_quarters(years: Iterable[object], seasons: Iterable[object]) -> bool:
    """Whether the numbers that divide several years run from 1 to 4."""
    found = {str(season).removesuffix(".0").lstrip("0") for season in seasons}
    return len(set(years)) > 1 and found == set("1234")


def is_decimal_year(column: pd.Series) -> bool:
    """Whether a column rises evenly by fractions of a year, as 1958.208 does."""
    if len(column) < FEWEST_ROWS or not re.match(r"[12]\d{3}\b", str(column.iloc[0])):
        return False
    values = _numbers(column)
    steps = np.diff(values)
    step = np.median(steps)
    even = (abs(steps - step) < ROUNDED_STEP * step).mean() > REGULAR_SHARE
    return bool(are_years(values) and 0 < step <= 1 / 2 and even)


def unnamed_date(frame: pd.DataFrame, free: Container[Hashable]) -> list[Any]:
    """The columns of a year and its month or quarter, day and hour, if there are any.

    The parts follow the year, with no names or abbreviated ones. Each is taken only
    while the times still repeat, and the months only if they come round each year.

    Args:
        frame: The table, or its first rows.
        free: The labels of the columns that have no role yet.
    """
    frame = frame.iloc[:LEADING_ROWS, :LEADING_COLUMNS]
    labels = list(frame.columns)
    for j, year in enumerate(labels[:-2]):
        if year not in free or not _may_be(labels[j + 1], _PARTS[0][0]):
            continue
        years = _numbers(frame.iloc[:, j])
        if not are_years(years) or len(years) < FEWEST_ROWS or (years % 1).any():
            continue
        if np.mean(np.diff(years) == 0) < 1 / 2:
            continue
        time = [year]
        for label, (initial, low, high) in zip(
            labels[j + 1 : -1], _PARTS, strict=False
        ):
            repeats = frame.duplicated([*labels[:j], *time]).mean() > 1 / 2
            if not (repeats and label in free and _may_be(label, initial)):
                break
            if not np.isin(
                _numbers(frame.iloc[:, j + len(time)]), np.arange(low, high + 1)
            ).all():
                break
            time.append(label)
        if time[1:]:
            seasons = _numbers(frame.iloc[:, j + 1])
            whole_years = {1, 12} <= set(seasons) or are_quarters(years, seasons)
            return time if whole_years or len(set(years)) == 1 else []
    return []


def _may_be(label: Hashable, initial: str) -> bool:
    """Whether a column is unnamed, or has a name such as "mo" or "dd"."""
    short = re.fullmatch(rf"{initial}[a-z]{{0,2}}|month|day|hour", str(label).lower())
    return is_unnamed(label) or bool(short)


def _numbers(column: pd.Series) -> np.ndarray:
    """The first cells as numbers, months by theirs, and NaN for anything else."""
    cells = column.iloc[:LEADING_ROWS]
    if cells.dtype.kind not in "iuf":
        cells = pd.Series([month_number(str(cell)) or str(cell) for cell in cells])
    numbers: Any = pd.to_numeric(cells, errors="coerce")
    return numbers.to_numpy(np.float64, na_value=np.nan)
