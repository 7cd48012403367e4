"""Tables with a series in each row, as in the M4 competition and at the World Bank."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .arrays import positions, widen
from .calendars import Freq
from .dates import is_date, month_number, one_frequency
from .errors import TableError
from .layout import ColumnKind, Roles, column, column_kinds, listed, listing, names_time
from .notes import Notes
from .numerals import is_number
from .records import Records, numbers, taken, time_key
from .years import SEASONS, are_years, is_unnamed

# Three dates in a heading are an axis of time. Numbered headings such as x1, x2, x3
# are usually variables, and the shortest rows of the M4 competition have six values.
FEWEST_DATES, FEWEST_NUMBERS = 3, 6
# Neighbours in time are closer than neighbouring series. Steps this many times smaller
# in one direction than in the other show which is time.
SMOOTHER = 2.0
# The rows and columns that are enough to compare the two directions, and the columns
# at each side among which names are sought.
SAMPLE, SIDE = 200, 30

_DECORATION = re.compile(r"^X(?=\d)|\s*\[.*\]$")  # X2020.01 from R; 1990 [YR1990]
_NUMBERED = re.compile(r"(\D*?)[ _.]?(\d+)")


class Across(NamedTuple):
    """The columns of a table that has a series in each row.

    Attributes:
        labels: Those that describe the series.
        columns: Those that hold its values.
        times: The time of each of `columns`, as text.
        dated: Whether those are dates. Otherwise they count from each series' start,
            and a series ends with its last value.
    """

    labels: list[Any]
    columns: list[Any]
    times: list[str]
    dated: bool

    def split(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """The labels and the values of each row."""
        return frame.loc[:, self.labels], numbers(frame, self.columns)


def find_across(
    frame: pd.DataFrame, roles: Roles, direction: str | None, notes: Notes | None
) -> Across | None:
    """The layout of a table if each row is a series, and otherwise None.

    That is so if no column holds times, and the headings are dates; or if they are
    numbered, each row has a name, and the values do not say otherwise.

    Args:
        frame: The table, or its first rows.
        roles: What the caller said. Naming a column of times or values settles it.
        direction: "rows" or "columns", if the caller said where the series are.
        notes: Hears of any doubt. Without it, a doubtful table is read by columns.
    """
    forced = direction == "rows"
    named = any(label in frame.columns for label in listed(roles.value))
    if direction == "columns" or frame.columns.has_duplicates or not len(frame):
        return None
    down = is_date(str(frame.iloc[0, 0])) and frame.iloc[:SAMPLE, 0].is_unique
    if not forced and (roles.time or named or down):
        return None
    stem, axis = _axis(frame.columns)
    if not forced and len(axis) < FEWEST_DATES:
        return None
    inner = set(frame.columns[SIDE:-SIDE]).intersection(axis)
    kinds = column_kinds(frame.iloc[:SAMPLE][[c for c in frame if c not in inner]])
    keys = {c for c, kind in kinds.items() if kind in ("text", "date")}
    keys |= {label for label in frame.columns[:1] if kinds[label] == "time"}
    keys |= {*listed(roles.id), *listed(roles.time)}
    axis = {label: time for label, time in axis.items() if label not in keys}
    dated = len(axis) >= FEWEST_DATES and _are_dates(list(axis.values()))
    if not dated:
        axis = _counted(axis, stem)
    if forced and not axis:
        numeric = [c for c in frame if kinds.get(c, "number") == "number"]
        numeric = [c for c in numeric if c not in keys]
        axis = {label: str(i) for i, label in enumerate(numeric, 1)}
    if not axis:
        return None
    if not set(listed(roles.id)) <= set(frame.columns):
        return None
    first = frame.columns.isin(list(axis)).argmax()
    labels = [
        label
        for j, label in enumerate(frame.columns)
        if label not in axis and (j < first or kinds.get(label, "number") != "number")
    ]
    across = Across(listed(roles.id) or labels, [*axis], [*axis.values()], dated)
    times = [
        label for label in labels if _holds_times(column(frame, label), kinds, dated)
    ]
    if forced:
        grid = not dated and len(axis) in SEASONS.values()
        years = roles.time or any(kinds[label] == "time" for label in times)
        return None if grid and years else across
    if times:
        return None
    # A first column that has no name and counts the rows does not describe them.
    labels = [c for c in across.labels if kinds.get(c) != "counter" or _is_named(c)]
    if dated:
        return across if labels or not are_years(_whole(across.times)) else None
    return across if _reads_across(frame, across, labels, kinds, stem, notes) else None


def from_rows(
    parts: Iterable[tuple[pd.DataFrame, np.ndarray]],
    across: Across,
    roles: Roles,
    notes: Notes,
    day_first: bool | None = None,
    freq: Freq = None,
) -> tuple[Records, list[Any]]:
    """The records of a table with a series in each row, and the columns that name them.

    Args:
        parts: For each block of rows, their labels and their values.
        across: The table's layout.
        roles: Here `value` and `exog` name series, and `id` columns.
        notes: Hears of rows with no values, and of times that are left out.
        day_first, freq: How to read the times.
    """
    keys, lengths, values = [], [], []
    width = len(across.columns)
    for labels, block in parts:
        seen = ~np.isnan(block)
        length = width if across.dated else width - seen[:, ::-1].argmax(1)
        keys.append(labels.astype(object))
        lengths.append(length * seen.any(1))
        values.append(block[np.arange(width) < lengths[-1][:, None]])
    lengths, values = np.concatenate(lengths), np.concatenate(values)
    names, columns = row_names(pd.concat(keys), lengths > 0, bool(roles.id))
    notes.skip(names[lengths == 0], "with no values")
    names, lengths = names[lengths > 0], lengths[lengths > 0]
    if not len(names):
        raise TableError("No row holds a number.")
    cells = pd.Index(across.times[: lengths.max()])
    if np.ptp(lengths):
        time = _times(cells, day_first, freq)[positions(lengths)]
        records = end_to_end(names, lengths, values, time)
    else:
        values = values.reshape(len(names), -1).T
        cells, advice = one_frequency(cells, freq)
        if advice:
            kept = np.asarray(cells != "")
            notes.add(f"Left out {(~kept).sum()} columns of other periods. {advice}")
            values, cells = values[kept], cells[kept]
        time = _times(cells, day_first, freq)
        # A download has columns for years that no series has reached.
        reached = time.codes[~np.isnan(values).all(1)]
        records = Records(None, time, values, list(names), values[:, :0], [])
        if reached.size and np.ptp(reached) + 1 < len(time):
            inside = (time.codes >= reached.min()) & (time.codes <= reached.max())
            records = taken(records, inside)
    return chosen(records, roles), columns


def row_names(
    keys: pd.DataFrame, wanted: np.ndarray, given: bool
) -> tuple[pd.Index, list[Any]]:
    """A name for each row, from the fewest columns that tell the `wanted` rows apart.

    Words are preferred to numbers. If the columns are `given`, all are used.
    """
    if not keys.shape[1]:
        return pd.Index([f"row{i}" for i in keys.index]), []
    keys = keys.where(keys.notna(), "").astype(str)
    rows, columns = keys.loc[wanted], list(keys.columns)
    if not given:
        numeric = {c for c in columns if all(map(is_number, rows[c].head(SAMPLE)))}
        words = [label for label in columns if label not in numeric]
        unique = [c for c in words if rows[c].is_unique and (rows[c] != "").all()]
        columns, repeats = unique[:1], len(rows) - 1
        for label in [] if unique else sorted(keys, key=numeric.__contains__):
            if (now := rows.duplicated([*columns, label]).sum()) < repeats:
                columns, repeats = [*columns, label], now
        columns = columns or list(keys.columns[:1])
    names = pd.Index(["/".join(filter(None, row)) for row in keys[columns].to_numpy()])
    for name in names[wanted][names[wanted].duplicated()][:1]:
        raise TableError(f"Two rows are called {name!r}. Rename or remove one.")
    return names, columns


def end_to_end(
    names: pd.Index,
    lengths: np.ndarray,
    values: np.ndarray,
    time: pd.Categorical,
) -> Records:
    """The records of series whose values follow one another."""
    codes = np.arange(len(names), dtype=np.int32).repeat(lengths)
    ids, values = pd.Categorical.from_codes(codes, names), values[:, None]
    return Records(ids, time, values, ["value"], values[:, :0], [])


def chosen(records: Records, roles: Roles) -> Records:
    """The series that `roles` name as values and regressors, or else all of them."""
    value, exog = listed(roles.value), listed(roles.exog)
    names = records.variables if records.id is None else list(records.id.categories)
    for name in {*value, *exog}.difference(names):
        raise TableError(f"There is no series {name!r}; the rows are {listing(names)}.")
    if records.id is not None and (value or exog):
        records = (
            taken(records, records.id.isin(np.array(value + exog, object)))
            if value
            else records
        )
        records = widen(records) if exog else records
    if records.id is None and (value or exog):
        value = value or [name for name in records.variables if name not in exog]
        at = pd.Index(records.variables).get_indexer
        y, x = (records.values[:, at(pd.Index(names))] for names in (value, exog))
        records = Records(None, records.time, y, value, x, exog)
    return records._replace(time=None) if roles.time is False else records


def _axis(labels: pd.Index) -> tuple[str, dict[Hashable, str]]:
    """The largest family of dated or numbered headings: its stem, and their times."""
    families: dict[str, dict[Any, str]] = defaultdict(dict)
    is_month: dict[str, bool] = {}
    for label in labels:
        text = _DECORATION.sub("", str(label))
        stem, time = (
            found.groups() if (found := _NUMBERED.fullmatch(text)) else ("", "")
        )
        if stem not in is_month:
            is_month[stem] = bool(stem) and is_date(text)
        if time and not is_month[stem]:
            families[stem][label] = time
        elif month := month_number(text):
            families["month"][label] = str(month)
        elif is_date(text) or re.fullmatch(r"[12]\d{3}\.\d+", text):
            families[""][label] = text
    return max(families.items(), key=lambda item: len(item[1]), default=("", {}))


def _whole(times: list[str]) -> np.ndarray:
    """The times as numbers, or none at all unless each is a whole number."""
    return np.array(times if all(map(str.isdecimal, times)) else [], np.float64)


def _are_dates(times: list[str]) -> bool:
    whole = _whole(times)
    return not whole.size or any(are_years(whole // s) for s in (1, 100, 10_000))


def _counted(axis: dict[Hashable, str], stem: str) -> dict[Hashable, str]:
    """Headings in order if they count by one, and otherwise none."""
    counts = _whole(list(axis.values()))
    if len(counts) < FEWEST_NUMBERS or (np.diff(np.sort(counts)) != 1).any():
        return {}
    labels = sorted(axis, key=lambda label: int(axis[label]))
    # V2 is the number of a column, not of a time.
    first = 1 if stem and is_unnamed(labels[0]) else int(counts.min())
    return {label: str(i) for i, label in enumerate(labels, first)}


def _holds_times(
    cells: pd.Series, kinds: dict[Hashable, ColumnKind], dated: bool
) -> bool:
    """Whether time runs down a column. Under dates, it may just describe the rows."""
    kind = kinds.get(cells.name)
    if kind not in ("date", "clock", "time"):
        return False
    words = kind == "time" and not is_number(str(cells.iloc[0]))
    return not dated or (len(cells) > 1 and cells.is_unique and not words)


def _reads_across(
    frame: pd.DataFrame,
    across: Across,
    labels: list[Any],
    kinds: dict[Hashable, ColumnKind],
    stem: str,
    notes: Notes | None,
) -> bool:
    """Weigh the evidence on a table whose headings are merely numbered."""
    sample = frame.iloc[:SAMPLE]
    if labels and sample.duplicated(labels).any():
        return False
    # Rows called "Week 1" or "January" are times, though they are not read as dates.
    word = re.sub(r"[\W\d_]+$", "", str(sample[labels[0]].iloc[0])) if labels else ""
    if names_time(word) or month_number(word):
        return False
    if labels and stem != "t" and (names_time(stem) or stem.lower() in ("d", "w")):
        return True
    ratio = _roughness(sample[across.columns[:SAMPLE]])
    if labels and ratio > SMOOTHER:
        return True
    worded = any(kinds.get(label) == "text" for label in labels)
    rows = worded and ratio > 1 / SMOOTHER
    if notes and (worded or ratio > SMOOTHER):
        own, other = ("row", "column") if rows else ("column", "row")
        notes.add(
            f"With no dates to go by, each {own} is taken as a series. If each {other} "
            f"is one, pass --series-in {other}s."
        )
    return rows and notes is not None


def _roughness(sample: pd.DataFrame) -> float:
    """The mean step down the columns, as a multiple of that along the rows."""
    cells = pd.Series(sample.to_numpy().ravel()).astype(str).str.replace(",", ".")
    values = np.array(pd.to_numeric(cells, errors="coerce"), np.float64)
    values[np.isinf(values)] = np.nan
    down, along = (
        pd.Series(abs(np.diff(values.reshape(sample.shape), axis=axis)).ravel()).mean()
        for axis in (0, 1)
    )
    if len(sample) == 1:
        return np.inf
    return float(down / along) if along > 0 and down >= 0 else 1.0


def _times(cells: pd.Index, day_first: bool | None, freq: Freq) -> pd.Categorical:
    frame = pd.DataFrame({"heading": cells}, pd.Index(["of headings"] * len(cells)))
    return time_key(frame, ["heading"], day_first, freq)


def _is_named(label: Hashable) -> bool:
    return not (is_unnamed(label) or str(label).startswith("index"))
