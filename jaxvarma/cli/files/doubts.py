"""Things in a table that may be mistakes: a note on each, and what its option does."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...tables.calendars import ROWS_FOR_OWN_CALENDAR, Freq, show, strays
from ...tables.layout import listing
from ...tables.notes import EXAMPLES, Notes
from ...tables.numerals import is_number
from ...tables.records import Records, taken
from ...tables.wording import calendar_name, counted

# What instruments and agencies write for a missing value: nines, and the ends of the
# ranges of their types. Small positive nines are too often prices.
_NINES = [
    float(f"{'9' * i}.{'9' * j}0") for i in range(8) for j in range(5) if i + j > 1
]
SENTINELS = (
    *(-value for value in _NINES),
    *(value for value in _NINES if value > 99),
    *(-32768.0, 32767.0, 1e20, -1e20, 1e30, -1e30),
)
# Among this many series that reach such a value, a real sentinel will have shown.
SUSPECTS = 1000
# A series needs this many other values before one can be said to stand apart.
FEWEST_OTHERS = 3


def without_values(records: Records, missing: Sequence[str]) -> Records:
    """Records with gaps for the numbers in `missing`, however the file spells them."""
    numbers: Any = pd.to_numeric([*filter(is_number, missing)], errors="coerce")
    if not len(numbers):
        return records
    values, exog = (
        np.where(np.isin(x, numbers), np.nan, x) for x in (records.values, records.exog)
    )
    return records._replace(values=values, exog=exog)


def note_sentinels(
    values: np.ndarray, lengths: np.ndarray, names: Sequence[Hashable], notes: Notes
) -> None:
    """Note extremes that stand apart from the rest of their series.

    That is by more than the range of the rest, or as its only negative value. Such a
    value must be repeated, unless it is a usual marker such as -99.99.

    Args:
        values: The series, end to end.
        lengths: The length of each.
        names: The name of each.
        notes: Hears of each such value once.
    """
    starts, found = lengths.cumsum() - lengths, set()
    for extreme in np.fmin, np.fmax:
        ends = extreme.reduceat(values, starts)
        same = values == ends.repeat(lengths)
        repeated = np.add.reduceat(same, starts, dtype=int) > 1
        others = np.where(same, np.nan, values)
        low, high = (x.reduceat(others, starts) for x in (np.fmin, np.fmax))
        with np.errstate(all="ignore"):
            apart = np.fmin(abs(low - ends), abs(high - ends)) > high - low
        apart |= (ends < 0) & (low >= 0)
        suspects = np.flatnonzero(apart & (repeated | np.isin(ends, SENTINELS)))
        for i in suspects[:SUSPECTS].tolist():
            own, value = values[starts[i] : starts[i] + lengths[i]], ends[i]
            rest = own[np.isfinite(own) & (own != value)]
            if value in found or len(np.unique(rest)) < FEWEST_OTHERS:
                continue
            found.add(value)
            count = counted((own == value).sum(), "value")
            notes.add(
                f"{str(names[i])!r} has {count} of {value:.12g}, far from its "
                f"others. If that marks a gap, pass --missing={value:.12g}."
            )
            if len(found) >= EXAMPLES:
                return


def are_attributes(records: Records) -> np.ndarray:
    """Which columns are empty, or have one value for all the rows of each series."""
    series = (
        np.zeros(len(records.values), int) if records.id is None else records.id.codes
    )
    if len(records.variables) < 2 or np.bincount(series).max() < FEWEST_OTHERS:
        return np.zeros(len(records.variables), bool)
    groups: Any = pd.DataFrame(records.values).groupby(series)
    return ~(groups.max() > groups.min()).to_numpy().any(0)


def with_ids_checked(records: Records, merge: bool, notes: Notes) -> Records:
    """Note ids that differ only in case or spaces, or give them the usual spelling."""
    if records.id is None:
        return records
    names = records.id.categories
    plain = names.astype(str)
    if not "".join(plain.tolist()).isascii():
        # Unicode has several codes for some letters.
        plain = plain.str.normalize("NFKC")
    plain = plain.str.lower().str.replace("[ \t_]+", "", regex=True)
    if plain.is_unique:
        return records
    group, _ = plain.factorize()
    order = np.argsort(-np.bincount(records.id.codes), kind="stable")
    usual = order[np.unique(group[order], return_index=True)[1]]
    if merge:
        ids = pd.Categorical.from_codes(group[records.id.codes], names[usual])
        return records._replace(id=ids)
    others = np.setdiff1d(np.arange(len(names)), usual)
    pairs = [f"{names[usual[group[i]]]!r} and {names[i]!r}" for i in others[:EXAMPLES]]
    more = f" ({len(others)} pairs in all)" * (len(others) > EXAMPLES)
    notes.add(
        f"The ids {'; '.join(pairs)}{more} differ only in case or spacing, and are "
        "taken as different series. If they are the same, pass --merge-ids."
    )
    return records


def note_lone_rows(
    lengths: np.ndarray, names: Sequence[Hashable], notes: Notes
) -> None:
    """Note series of one row among long ones, which a mistyped id makes."""
    lone = np.flatnonzero(lengths == 1).tolist()
    if lone and np.median(lengths) >= ROWS_FOR_OWN_CALENDAR:
        notes.add(
            f"Only one row has the id {listing([names[i] for i in lone], EXAMPLES)}. "
            "If that is mistyped, the row is missing from another series."
        )


def without_strays(records: Records, freq: Freq, notes: Notes) -> Records:
    """Records without the rows that are off the calendar of the rest, or off `freq`."""
    if records.time is None:
        return records
    off = strays(records.time.categories, freq)[0][records.time.codes]
    notes.skip([show(time) for time in records.time[off]], "off the calendar")
    return taken(records, ~off) if off.any() else records


def note_strays(times: pd.Index, notes: Notes) -> None:
    """Note the few times that keep a table from a calendar with far fewer gaps."""
    off, calendar, tick = strays(times)
    if off.any():
        days = [
            f"{time.day_name()} {show(time)}"
            if hasattr(time, "day_name")
            else show(time)
            for time in times[off][:EXAMPLES]
        ]
        notes.add(
            f"The calendar has its gaps because of {counted(off.sum(), 'stray time')} "
            f"({', '.join(days)}); the others are {calendar_name(calendar, tick)}. To "
            "skip the strays, pass --drop-strays."
        )
