"""Which columns of a table hold series names, times, values and regressors."""

import dataclasses
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.labels import Labels
from .dates import CLOCK, is_date, unix_unit
from .errors import TableError
from .numerals import is_missing, is_number
from .years import (
    LEADING_COLUMNS,
    LEADING_ROWS,
    REGULAR_SHARE,
    are_years,
    is_decimal_year,
    unnamed_date,
)

# The parts of a date that is spread over columns, and the words for each.
PARTS = {
    "year": "year yr yyyy jahr annee année año ano anno jaar",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month monat mois mes mese",
    "week": "week wk",
    "day": "day tag jour",
    "hour": "hour",
    "minute": "minute",
}
_PART = {word: part for part, words in PARTS.items() for word in words.split()}
_TIME = re.compile(
    r"(.*_)?(ds|date|datetime|timestamp|datum|fecha)|time|period|time_period|step|t"
    r"|\w*(?<!up)(?<!man)(?<!i)date"  # sasdate, but not update, mandate or candidate
    r"|(fiscal|calendar)_(year|quarter|month)|year_?month|yyyymm|weekday|day_of_week"
    r"|(unix|epoch)(_?(time|ms|s|seconds))?"
)
_ID = re.compile(r"(.*_)?(id|code|key)|id_.*|sku|zip")
_REMARK = re.compile(r"(.*_)?(flags?|status|(foot)?notes?|comments?)")
_NAME = re.compile(r"(.*_)?name|series|item|variable|ticker|symbol|group|unnamed_0|")

# A table is long if more than this share of its rows repeat a time. Fewer are mistakes.
LONG_SHARE = 0.25
# An id must tell apart this share of the rows. One that separates only a stray pair
# would hide a mistake.
SEPARATED_SHARE = 0.1
# The cells of a column that are enough to tell its kind.
SAMPLED_CELLS = 20
# Fewer distinct whole numbers than this may be consecutive by chance.
FEWEST_COUNTED = 4

Role = Hashable | list[Any]
ColumnKind = Literal["date", "clock", "time", "counter", "id", "text", "number"]


class Roles(NamedTuple):
    """What the caller said of the columns: a label or a list each, or None.

    `time=False` takes the rows in order.
    """

    id: Role = None
    time: Role = None
    value: Role = None
    exog: Role = None


class TableLayout(NamedTuple):
    """The labels of the columns in each role, and of those that were left out."""

    id: list[Any]
    time: list[Any]
    value: list[Any]
    exog: list[Any]
    ignored: list[Any]

    def recorded(self, labels: Labels) -> Labels:
        """The labels, with the columns by which later rows are to be read."""
        return dataclasses.replace(
            labels,
            id_columns=tuple(self.id),
            time_columns=tuple(self.time),
            value_columns=tuple(self.value) if self.id else (),
        )


def find_layout(frame: pd.DataFrame, roles: Roles, whole: bool = True) -> TableLayout:
    """Complete `roles` from the names and contents of a table.

    Columns may hold text or be typed. One that looks like a time or an id is a value
    only if the caller says so. If `whole` is false, the frame is only the first rows.
    """
    if frame.columns.has_duplicates:
        label = frame.columns[frame.columns.duplicated()][0]
        raise TableError(f"Two columns are called {label!r}. Rename one.")
    ids, time, value, exog = (_labels(frame, role) for role in roles)
    named = ids + time + value + exog
    if len(set(named)) < len(named):
        label = next(label for label in named if named.count(label) > 1)
        raise TableError(f"Column {label!r} is named twice; it can have one role.")
    kinds, taken = column_kinds(frame), set(named)
    free = {label: kind for label, kind in kinds.items() if label not in taken}
    if roles.time is None:
        time = _find_time(frame, free)
    free = {label: kind for label, kind in free.items() if label not in time}
    if roles.id is None:
        ids = _find_ids(frame, free, time, whole, bool(value))
    free = {label: kind for label, kind in free.items() if label not in ids}
    if value:
        return TableLayout(ids, time, value, exog, [])
    value = [label for label, kind in free.items() if kind == "number"]
    if ids and "y" in value and time == ["ds"]:
        value = ["y"]
    if not value:
        raise TableError(
            f"No column holds numbers to fit among {listing(frame.columns)}.",
            "Name one with value=.",
            "Name one with --columns, or check --delimiter.",
        )
    taken = set(value)
    return TableLayout(ids, time, value, exog, [c for c in free if c not in taken])


def column(frame: pd.DataFrame, label: Hashable) -> pd.Series:
    """`frame[label]`, which a type checker would take for either kind of table."""
    return cast(pd.Series, frame[label])


def listed(role: Role) -> list[Any]:
    """The labels that a role names."""
    if role is None or role is False:
        return []
    return list(role) if isinstance(role, list | pd.Index) else [role]


def listing(labels: Sequence[object] | pd.Index, limit: int = 12) -> str:
    """Labels for a message."""
    more = f" and {len(labels) - limit} more" if len(labels) > limit else ""
    return ", ".join(repr(str(label)) for label in labels[:limit]) + more


def date_part(label: Hashable) -> str | None:
    """The part of a date that a column's name suggests, such as "year"."""
    return _PART.get(_word(label))


def names_time(label: Hashable) -> bool:
    """Whether a column's name suggests a time. A capital T is a temperature."""
    return label != "T" and bool(date_part(label) or _TIME.fullmatch(_word(label)))


def names_columns(exog: object) -> bool:
    """Whether `exog` is one or more names of columns, and not data."""
    names = exog if isinstance(exog, list) else [exog]
    return bool(names) and all(isinstance(name, str) for name in names)


def _word(label: Hashable) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(label)).lower()
    return re.sub(r"[\W_]+", "_", words).strip("_")


def _labels(frame: pd.DataFrame, role: Role) -> list[Any]:
    labels = listed(role)
    for label in labels:
        if label not in frame.columns:
            raise TableError(
                f"There is no column {label!r}; the columns are "
                f"{listing(frame.columns)}."
            )
    return labels


def column_kinds(frame: pd.DataFrame) -> dict[Hashable, ColumnKind]:
    """Each column as "date", "clock", "time", "counter", "id", "text" or "number"."""
    kinds, first = {}, True
    textual = [dtype.kind in "OSU" for dtype in frame.dtypes]
    cells = iter(frame.iloc[:, textual].head(LEADING_ROWS).to_numpy(object).T)
    for (label, dtype), text in zip(frame.dtypes.items(), textual, strict=True):
        sample: Any = next(cells) if text else ()
        kind = _text_kind(sample) if text else "number"
        if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
            kind = "date"
        elif dtype.kind == "m":
            kind = "clock"
        elif kind == "text" and names_time(label):
            kind = "time"
        elif text and not str(sample[0]) and _REMARK.fullmatch(_word(label)):
            # A column of remarks may be empty for as far as it has been seen.
            kind = kind if "".join(map(str, sample)) else "text"
        elif kind == "number":
            whole = dtype.kind in "iu" or all(str(c).isdecimal() for c in sample[:3])
            keyed = names_time(label) or _ID.fullmatch(_word(label))
            if keyed or (whole and dtype.kind != "f" and frame.shape[1] > 1):
                kind = _number_kind(label, sample if text else frame[label], first)
        if kind == "number" and len(kinds) < LEADING_COLUMNS:
            kind = "time" if is_decimal_year(frame.iloc[:, len(kinds)]) else kind
        kinds[label] = kind
        first &= kind in ("text", "id")
    return kinds


def _text_kind(cells: Iterable[object]) -> ColumnKind:
    cells = [text for c in cells if not is_missing(text := str(c).strip())]
    cells = cells[:: 1 + len(cells) // SAMPLED_CELLS]
    numbers = [cell for cell in cells if is_number(cell)]
    dates = 0 if len(numbers) == len(cells) else sum(map(is_date, cells))
    # Annual figures may come before the quarterly and monthly ones.
    if dates > 1 and all(re.fullmatch(r"[12]\d{3}", cell) for cell in numbers):
        dates, numbers = dates + len(numbers), []
    # However many cells are bad, a column with some numbers must not go unnoticed.
    if 3 * len(numbers) >= len(cells):
        return "number"
    if 2 * dates >= len(cells):
        return "date"
    return "clock" if all(map(CLOCK.match, cells)) else "text"


def _number_kind(label: Hashable, cells: ArrayLike, first: bool) -> ColumnKind:
    """Tell years, row numbers and numeric ids from measurements."""
    values = pd.to_numeric(pd.Series(np.asarray(cells)[:LEADING_ROWS]), errors="coerce")
    values = np.asarray(values.dropna(), np.float64)  # pyright: ignore
    whole, steps = (values == values.round()).all(), np.diff(values)
    if names_time(label):
        return "time" if whole or first or (steps >= 0).all() else "number"
    if not whole or not values.size:
        return "number"
    if _ID.fullmatch(_word(label)):
        return "id"
    if first and unix_unit(values) and len(values) >= FEWEST_COUNTED:
        # Clocks tick evenly, or at whole hours. Amounts of that size do neither.
        even = np.mean(steps == np.median(steps)) > REGULAR_SHARE and np.median(steps)
        if even or (not (values % 3600).any() and steps.any()):
            return "time"
    distinct = np.unique(values)
    spacing = np.diff(distinct)
    if len(distinct) < FEWEST_COUNTED or (spacing == 1).mean() < REGULAR_SHARE:
        return "counter" if first and not _word(label) else "number"
    # A count moves by one and mostly in one direction, unlike a random walk.
    onward = max((steps > 0).mean(), (steps < 0).mean())
    counts = min((abs(steps) == 1).mean(), onward) > REGULAR_SHARE
    counts |= len(distinct) == len(values)
    if any(are_years(distinct // digits) for digits in (1, 100, 10**4, 10**6)):
        return "time" if counts or (steps >= 0).all() else "number"
    return "counter" if first and counts else "number"


def _find_time(frame: pd.DataFrame, kinds: dict[Hashable, ColumnKind]) -> list[Any]:
    def of_kind(kind: ColumnKind) -> list[Any]:
        return [label for label in kinds if kinds[label] == kind]

    if kinds.get("ds") in ("date", "time"):
        return ["ds"]
    parts = {date_part(label): label for label in reversed(of_kind("time"))}
    # One date for the whole table, such as that of a download, is not its time.
    dates = of_kind("date")
    stamps = [c for c in dates if not names_time(c) and column(frame, c).nunique() == 1]
    if any(column(frame, c).nunique() > 1 for c in dates + of_kind("time") if stamps):
        clocked = of_kind("clock") or {"hour", "minute"} & set(parts)
        dates = dates if clocked else [c for c in dates if c not in stamps]
    if dates:
        repeats = frame[dates[0]].duplicated().any()
        hours = [parts[part] for part in ("hour", "minute") if part in parts]
        return dates[:1] + (of_kind("clock")[:1] or hours if repeats else [])
    named = "year" in parts and {"month", "quarter", "week"} & set(parts)
    if not named and (unnamed := unnamed_date(frame, kinds)):
        return unnamed
    if "year" in parts:
        chains = ("month", "day", "hour", "minute"), ("quarter",), ("week",)
        chain = next((chain for chain in chains if chain[0] in parts), ())
        others = [c for c in kinds if _word(c) == "period" and kinds[c] == "time"]
        return [parts["year"], *([parts[p] for p in chain if p in parts] or others)]
    return (of_kind("time") or of_kind("clock") or of_kind("counter"))[:1]


def _find_ids(
    frame: pd.DataFrame,
    kinds: dict[Hashable, ColumnKind],
    time: list[Any],
    whole: bool,
    chosen: bool,
) -> list[Any]:
    if "unique_id" in kinds:
        return ["unique_id"]
    labels = [label for label, kind in kinds.items() if kind in ("id", "text")]
    if time and _is_long(frame, time):
        numbers = [label for label in kinds if kinds[label] == "number"]
        # A column with a new value in each row numbers the rows. But in the first rows
        # of a file that is sorted by time, each series has come only once.
        unique = [label for label in labels if frame[label].is_unique]
        others = [label for label in labels if label not in unique]
        ids = _separating(frame, others, numbers, time, chosen)
        if unique and not whole:
            once = frame.duplicated(time).sum() == len(frame) - 1
            named = once and any(_word(c) not in ("id", "row_id") for c in unique)
            if named or _is_long(frame, [*ids, *time]):
                ids = _separating(frame, labels, numbers, time, chosen)
        elif unique and frame.duplicated(time).sum() == len(frame) - 1:
            ids = unique[:1]
        return [label for label in kinds if label in ids]
    for label in labels:
        cells = column(frame, label)
        count = cells.nunique()
        if cells.isna().any() or (cells == "").any() or 2 * count > len(frame):
            continue
        blocks = count == (cells != cells.shift()).fillna(True).sum()
        named = kinds[label] == "id" or _ID.fullmatch(_word(label))
        named = named or _NAME.fullmatch(_word(label))
        # The first series of a large file may fill all the rows that were seen.
        if named or (not whole if count == 1 else blocks and not time):
            return [label]
    return []


def _is_long(frame: pd.DataFrame, keys: list[Any]) -> bool:
    return frame.duplicated(keys).mean() > LONG_SHARE


def _separating(
    frame: pd.DataFrame,
    labels: list[Any],
    numbers: list[Any],
    time: list[Any],
    chosen: bool,
) -> list[Any]:
    """The fewest columns that tell the rows of a long table apart.

    If `labels` do not, numbers that repeat may, whatever they are called. Unless the
    values have been `chosen`, the numbers that vary most are kept to be fitted.
    """
    if _is_long(frame, [*labels, *time]):
        sizes = {c: column(frame, c).nunique() for c in numbers[:LEADING_COLUMNS]}
        few = [
            c
            for c in sorted(sizes, key=sizes.__getitem__)
            if 2 * sizes[c] <= len(frame)
        ]
        labels = labels + (few if chosen else few[: len(numbers) - 1])
    repeats = {c: frame.duplicated([c, *time]).sum() for c in labels}
    ids, left = [], frame.duplicated(time).sum()
    for label in sorted(labels, key=repeats.__getitem__):
        now = frame.duplicated([*ids, label, *time]).sum()
        if now < left - int(SEPARATED_SHARE * len(frame)):
            ids, left = [*ids, label], now
    return ids
