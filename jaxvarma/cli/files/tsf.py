"""The .tsf files of the Monash Time Series Forecasting Archive.

    @attribute series_name string
    @attribute start_timestamp date
    @frequency monthly
    @data
    T1:2015-01-01 00-00-00:97.2,?,97.3

Each line holds a series: its attributes, and then its values, with ? for a gap.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...tables.arrays import positions
from ...tables.errors import TableError
from ...tables.layout import Roles, column, listed
from ...tables.notes import Notes
from ...tables.numerals import Numerals
from ...tables.records import Records
from ...tables.rows import chosen, end_to_end, row_names

_PERIODS = {"yearly": "Y", "quarterly": "Q", "monthly": "M"}
_STEPS = {"weekly": "7 days", "daily": "1 day", "hourly": "1 hour"}
_STEPS |= {"half_hourly": "30 minutes", "minutely": "1 minute"}


def is_tsf(head: str) -> bool:
    """Whether the first lines of a file declare attributes and then data."""
    return all(re.search(rf"(?mi)^@{word}\b", head) for word in ("attribute", "data"))


def read_tsf(
    blocks: Iterable[str], roles: Roles, missing: Sequence[str], notes: Notes
) -> tuple[Records, list[Any]]:
    """The records of a file, and the attributes that name its series."""
    attributes, frequency, keys, series = {}, "", {}, []
    numerals = Numerals(".", ("?", *missing))
    lines = (line for block in blocks for line in block.removesuffix("\n").split("\n"))
    for row, line in enumerate(map(str.strip, lines), 1):
        match line.split() if line.startswith("@") else None:
            case [word, name, kind] if word.lower() == "@attribute":
                attributes[name] = kind
            case [word, name] if word.lower() == "@frequency":
                frequency = name.lower()
            case None if line and not line.startswith("#"):
                *keys[row], values = _fields(line, row, len(attributes))
                series.append(_values(values, row, numerals))
    if not series:
        raise TableError("The file has a header but no data.")
    table = pd.DataFrame.from_dict(keys, "index", columns=list(attributes))
    dates = [name for name, kind in attributes.items() if kind == "date"]
    labels = table.drop(columns=dates)
    ids = listed(roles.id)
    if not set(ids) <= set(labels):
        raise TableError(f"The attributes that can name a series are {list(labels)}.")
    lengths = np.array([len(values) for values in series])
    names, columns = row_names(labels.loc[:, ids or [*labels]], lengths > 0, bool(ids))
    if dates and frequency:
        time = _times(column(table, dates[0]), frequency, lengths)
    else:
        time = pd.Categorical(positions(lengths) + 1)
        if frequency:
            notes.add(f"The series are {frequency} but undated, so imply no season.")
    records = end_to_end(names, lengths, np.concatenate(series), time)
    return chosen(records, roles), columns


def _fields(line: str, row: int, attributes: int) -> list[str]:
    fields = re.sub(r"( \d\d):(\d\d):(\d\d)(?=:)", r"\1-\2-\3", line).split(":")
    if len(fields) != attributes + 1:
        raise TableError(
            f"Row {row} has {len(fields) - 1} attributes before its values, but the "
            f"file declares {attributes}."
        )
    return fields


def _values(text: str, row: int, numerals: Numerals) -> np.ndarray:
    try:
        return np.array(text.replace("?", "nan").split(","), np.float64)
    except ValueError:
        cells = np.array([[cell.strip() for cell in text.split(",")]], object)
        return numerals.parse(cells, [row], range(1, cells.size + 1))[0]


def _times(cells: pd.Series, frequency: str, lengths: np.ndarray) -> pd.Categorical:
    """The time of every value, from the start of each series."""
    texts = cells.str.replace(r" (\d\d)-(\d\d)-(\d\d)$", r" \1:\2:\3", regex=True)
    starts = np.zeros(len(texts), "M8[s]")
    for i, (row, text) in enumerate(texts.items()):
        try:
            starts[i] = text or "?"
        except ValueError:
            raise TableError(f"Row {row}: {cells[row]!r} is not a date.") from None
    if unit := _PERIODS.get(frequency):
        first, step = pd.DatetimeIndex(starts).to_period(unit).asi8, 1
    else:
        first, step = starts.astype(np.int64), _seconds(frequency)
    ticks = first.repeat(lengths) + step * positions(lengths)
    codes, ticks = pd.factorize(ticks, sort=True)
    if unit:
        times = pd.PeriodIndex.from_ordinals(ticks, freq=unit)
    else:
        times = pd.DatetimeIndex(ticks.astype("M8[s]"))
    return pd.Categorical.from_codes(codes, times)


def _seconds(frequency: str) -> int:
    """The step of a frequency such as "hourly" or "10_minutes"."""
    try:
        step = pd.Timedelta(_STEPS.get(frequency, frequency.replace("_", " ")))
        return int(step.total_seconds())
    except ValueError:
        raise TableError(f"The file's frequency, {frequency!r}, is unknown.") from None
