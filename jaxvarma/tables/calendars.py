"""Recognise the calendar of a table's times, and give each row its place on it."""

import contextlib
import dataclasses
import datetime
import re
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, SupportsInt

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.tseries.frequencies import to_offset

from .._core.labels import Calendar
from .errors import TableError
from .ticks import to_ticks

# A frequency of pandas, or for numbered rows their step. None leaves it to the times.
Freq = str | int | pd.offsets.BaseOffset | None
Names = Sequence[Hashable] | pd.Index | pd.Categorical

# The step is the shortest spacing with at least this share. One stray date then does
# not turn a weekly series into a daily one, yet two rows in three may be absent.
USUAL_SHARE = 0.3
# A shorter series may skip every other date of its table by chance.
ROWS_FOR_OWN_CALENDAR = 12
# Gaps that stretch a series this many times come from a mistyped date.
MAX_STRETCH = 20
# Gaps may stretch a short series further without a mistake, by up to this many rows.
SPARE_ROWS = 1000
# A jump of more rows than this and than half the series is suspect, if at most this
# share of the series lies beyond it.
LEAST_JUMP, BEYOND_JUMP = 24, 1 / 8
# Times are regular if they fill this share of their calendar.
REGULAR_SHARE = 0.5
# Strays are at most this share of a table's times, and each must account for this many
# gaps: a weekend has two, so a weekend that is really there is never taken for strays.
STRAY_SHARE, GAPS_PER_STRAY = 0.05, 3
# Spacings within this share are one, since a February is a tenth shorter than a March.
SAME_SPACING = 0.2
# Decimal years of two or three digits give a month's or a week's width this closely.
ROUNDED_WIDTH = 0.06
# Whole numbers in this range may be years.
YEARS = 1600, 2200


class RowPositions(NamedTuple):
    """Where N rows fall in B series.

    Attributes:
        row: (N,) The position of each in its own series.
        length: (B,) The length of each series, gaps included.
        calendars, calendar, last: As in `Labels`.
        in_order: Whether the rows are known to be sorted by series and time.
    """

    row: np.ndarray
    length: np.ndarray
    calendars: tuple[Calendar, ...]
    calendar: np.ndarray
    last: np.ndarray
    in_order: bool = False


def show(time: object) -> str:
    """A time as a message gives it."""
    time = round(time, 3) if isinstance(time, float) else time
    return str(time).removesuffix(" 00:00:00")


def within(names: Names | None, i: SupportsInt) -> str:
    """The words that say which series a message is about, if there are several."""
    return "" if names is None else f" in series {str(names[int(i)])!r}"


def place(
    series: np.ndarray, time: pd.Categorical, names: pd.Index | None, freq: Freq
) -> RowPositions:
    """Place rows in any order on regular calendars, leaving gaps for absent times.

    The longest series suggests a calendar, and every series that follows it takes
    it; the rest repeat this. A table therefore costs one inference per calendar.

    Args:
        series: (N,) The series of each row, from 0 to B - 1.
        time: A Categorical of each row's time, with sorted categories.
        names: The names of the series for messages, or None.
        freq: A pandas frequency or an integer step that all series must follow.

    Raises:
        TableError: Naming the first time that is repeated or off the calendar.
    """
    times = time.categories
    order = check_distinct(series, time, names)
    in_order = isinstance(order, slice)
    code, count = time.codes[order], np.bincount(series)
    start = count.cumsum() - count
    end = start + count - 1
    row = np.zeros(len(code), np.int64)
    calendars, which, last = [], np.full(len(count), -1), np.zeros_like(count)
    pending = np.ones(len(count), bool)
    for leader in np.argsort(-count, kind="stable"):
        if not pending[leader]:
            continue
        own = times[code[start[leader] : end[leader] + 1]]
        try:
            calendar = _calendar(own, times, freq, within(names, leader), in_order)
        except TableError:
            if which[leader] < 0:
                raise
            continue
        tick, exact = (x[code] for x in to_ticks(calendar, times))
        spacing = np.diff(tick, append=0)
        spacing[end] = 0
        follows = exact & (spacing % calendar.step == 0)
        spacing[end] = np.iinfo(np.int64).max
        closest = np.minimum.reduceat(spacing, start)
        follows = pending & np.logical_and.reduceat(follows, start) & (closest > 0)
        which[follows], last[follows] = len(calendars), tick[end][follows]
        calendars.append(calendar)
        tick -= np.repeat(tick[start], count)
        np.floor_divide(tick, calendar.step, out=row, where=np.repeat(follows, count))
        # A quarterly series follows a monthly calendar too, but has one of its own.
        coarser = (closest > calendar.step) & (count >= ROWS_FOR_OWN_CALENDAR)
        if freq is None and coarser.any():
            even = spacing < (1 + SAME_SPACING) * np.repeat(closest, count)
            follows &= ~(coarser & (2 * np.add.reduceat(even, start) >= count))
        pending &= ~follows
    length = row[end] + 1
    if freq is None:
        for i in np.flatnonzero(length - count > LEAST_JUMP):
            own = slice(start[i], end[i] + 1)
            check_jump(row[own], code[own], times, within(names, i))
    if not in_order:
        row[order] = row.copy()
    return RowPositions(row, length, tuple(calendars), which, last, in_order)


def check_jump(
    row: np.ndarray, code: np.ndarray, times: pd.Index, where: str, earlier: int = 0
) -> None:
    """Refuse a gap that only a mistyped time explains, and warn of one that it may.

    Args:
        row: The place of each of a series' values on its calendar, in order.
        code: The place of its time among `times`, which are those of the whole table.
        times: Those times.
        where: The words that name the series.
        earlier: The rows that a fit has had before the first of these.
    """
    count, length = earlier + len(row), earlier + row[-1] - row[0] + 1
    gaps = np.diff(row) - 1
    at = int(gaps.argmax())
    jump = f"Time jumps from {show(times[code[at]])} to {show(times[code[at + 1]])}"
    jump += f"{where}, so that {count} rows would become {length}."
    if length > MAX_STRETCH * count + SPARE_ROWS:
        if earlier:
            raise TableError(
                f"{jump} Correct it, or give the gap as rows without values."
            )
        raise TableError(
            jump,
            "Correct the time, or confirm the calendar with freq=.",
            "Correct the time, or if the gap is real confirm the calendar with --freq.",
        )
    # A series may well be absent for a while from a table that goes on.
    alone = code[at + 1] == code[at] + 1 and 2 * gaps[at] > gaps.sum()
    few = min(earlier + at + 1, len(row) - at - 1) <= max(count * BEYOND_JUMP, 1)
    if alone and few and gaps[at] > max(LEAST_JUMP, count / 2):
        warnings.warn(f"{jump} Is one of those times mistyped?", stacklevel=2)


def is_regular(times: pd.Index) -> bool:
    """Whether some calendar holds all of the times, and they fill much of it."""
    times = times.unique().sort_values()
    trials = (_trial(calendar, times, False) for calendar in _candidates(times))
    return any(
        not off.any() and len(times) > REGULAR_SHARE * (span + 1)
        for _, off, span in trials
    )


def strays(times: pd.Index, freq: Freq = None) -> tuple[np.ndarray, Calendar, int]:
    """The few sorted times that are off the calendar of the rest, or far from them.

    Returns:
        Their mask, that calendar, and its first tick. Under `freq` the mask has all
        times that are off it, however many.
    """
    few = max(STRAY_SHARE * len(times), 1)

    def cost(trial: tuple[Calendar, np.ndarray, int]) -> tuple[bool, int]:
        count = trial[1].sum()
        return count > few, trial[2] + (1 + GAPS_PER_STRAY) * count

    candidates = _candidates(times) if freq is None else [_declared(times, freq)]
    trials = (_trial(calendar, times, freq is not None) for calendar in candidates)
    calendar, off, _ = min(trials, key=cost)
    ticks = to_ticks(calendar, times)[0]
    if freq is None:
        for i in np.flatnonzero(np.diff(ticks) > len(times) * calendar.step):
            off[: i + 1] |= i < STRAY_SHARE * len(times) - 1
            off[i + 1 :] |= len(times) - i - 1 < STRAY_SHARE * len(times)
        off &= off.sum() <= few
    return off, calendar, int(ticks[0])


def keeps_local_days(times: pd.DatetimeIndex) -> bool:
    """Whether sorted times are whole days apart, but for an hour's change of clocks."""
    hours = np.asarray((times[1:] - times[:-1]) / pd.Timedelta(hours=1))
    changes = (hours + 1) % 24 - 1
    slight = (
        np.isin(changes, (-1, 0, 1)).all()
        and np.ptp(np.append(0, changes.cumsum())) == 1
    )
    return bool(slight and hours.min() > 1)


def check_distinct(
    series: np.ndarray, time: pd.Categorical, names: pd.Index | None
) -> slice | np.ndarray:
    """Raise if a series repeats a time; else give the order by series and time."""
    key = series.astype(np.int64) * len(time.categories) + time.codes
    if (key[1:] > key[:-1]).all():
        return slice(None)
    order = np.argsort(key, kind="stable")
    key = key[order]
    repeats = order[1:][key[1:] == key[:-1]]
    if repeats.size:
        i = repeats.min()
        raise TableError(
            f"Duplicate time: {show(time[i])} appears more than once"
            f"{within(names, series[i])}.",
            "Remove the repeat, name the columns that tell rows apart with id= and "
            "time=, or pass time=False to take the rows in order.",
            "Remove the repeat, or name the columns that tell rows apart with --id "
            "and --time.",
        )
    return order


def _calendar(
    own: pd.Index, times: pd.Index, freq: Freq, where: str, in_order: bool
) -> Calendar:
    """The calendar that holds one series' sorted times in the fewest rows."""
    if freq is not None:
        candidates = [_declared(times, freq)]
    else:
        with contextlib.suppress(TableError):
            if isinstance(times, pd.DatetimeIndex) and times.freq is not None:
                return _calendar(own, times, times.freq, where, in_order)
        candidates = _candidates(own)
    trials = []
    for calendar in candidates:
        trials.append(trial := _trial(calendar, own, freq is not None))
        if not trial[1].any() and trial[2] < len(own):
            break
    calendar, off, _ = min(trials, key=lambda trial: (trial[1].sum(), trial[2]))
    if off.any():
        i = int(off.argmax())
        after = f", which follows {show(own[i - 1])}," if i else ""
        raise TableError(
            f"Irregular spacing{where}: {show(own[i])}{after} is off the calendar "
            + ("of the other times." if freq is None else f"{freq!r}."),
            *_remedies(own, off, freq, in_order),
        )
    return calendar


def _remedies(
    times: pd.Index, off: np.ndarray, freq: Freq, in_order: bool
) -> list[str]:
    """What would read irregular times rightly, in Python and for the command."""
    if isinstance(times, pd.DatetimeIndex):
        if keeps_local_days(times):
            start = "If these are days on a clock that changes, name its zone with"
            return [f"{start} tz_convert.", f"{start} --zone."]
        for unit, word in ("Y", "year"), ("Q", "quarter"), ("M", "month"):
            periods = times.tz_localize(None).to_period(unit)  # pyright: ignore
            if periods.is_unique and is_regular(periods):
                start = f"If each date stands for its {word}, pass"
                return [f'{start} freq="{unit}".', f"{start} --freq {unit}."]
    python = "Correct it, or name the calendar with freq=."
    if freq is not None or off.sum() <= max(STRAY_SHARE * len(times), 1):
        return [python, "Correct it, or skip such rows with --drop-strays."]
    command = "Correct it, or name the calendar with --freq."
    even = " To take the rows as evenly spaced, pass {}." * in_order
    return [python + even.format("time=False"), command + even.format("--no-time")]


def _trial(
    calendar: Calendar, times: pd.Index, declared: bool
) -> tuple[Calendar, np.ndarray, int]:
    """The calendar with the step that `times` take, those off it, and their span."""
    ticks, exact = to_ticks(calendar, times)
    spacing = np.diff(ticks)
    off = ~exact
    off[1:] |= (spacing <= 0) & exact[:-1]
    sizes, counts = np.unique(spacing[spacing > 0], return_counts=True)
    if sizes.size and not declared:
        usual = counts >= USUAL_SHARE * counts.sum()
        step = sizes[usual.argmax() if usual.any() else counts.argmax()]
        calendar = dataclasses.replace(calendar, step=int(step))
        if not usual.any():
            off[1:] |= spacing != step
    phase = ticks % calendar.step
    off |= phase != _commonest(phase)
    return calendar, off, (ticks[-1] - ticks[0]) // calendar.step


def _candidates(times: pd.Index) -> Iterator[Calendar]:
    """Calendars that sorted times might follow; the earlier one wins a tie."""
    if isinstance(times, pd.PeriodIndex):
        yield Calendar("period", anchor=(times.freqstr,))
    elif isinstance(times, pd.TimedeltaIndex):
        yield Calendar("duration", resolution=times.unit)  # pyright: ignore
    elif isinstance(times, pd.DatetimeIndex):
        yield from _dated_candidates(times)
    elif times.dtype.kind == "f":
        width = float(np.quantile(np.diff(times), 0.25)) if len(times) > 1 else 1.0
        near = (1 / n for n in (12, 52) if abs(width * n - 1) < ROUNDED_WIDTH)
        width = next(near, width)
        yield Calendar("decimal", anchor=(float(times[0]), width))
    else:
        yield Calendar("integer")


def _dated_candidates(times: pd.DatetimeIndex) -> Iterator[Calendar]:
    local = times.tz_localize(None)
    clock = _commonest((local - local.normalize()).asi8)
    day = int(np.timedelta64(1, "D") / np.timedelta64(1, times.unit))
    usual = np.median(np.diff(times.asi8)) if len(times) > 1 else 0
    usual /= day
    if usual > 28 * (1 - SAME_SPACING):
        days = (31, ""), (_commonest(local.day), ""), (31, "backward"), (1, "forward")
        for anchor in days:
            yield _dated(times, "month", (clock, *anchor))
    # Across a change of clocks, hours are absolute and days are local.
    units = ["elapsed", "clock"] if 0 < usual < 23 / 24 else ["clock", "elapsed"]
    for unit in units if times.tz else ["clock"]:
        daily = unit == "clock" and times.tz and clock and usual > 23 / 24
        yield _dated(times, unit, (clock,) if daily else (), day)
    yield _dated(times, "weekday", (clock, "1111100"))
    if 13 < usual < 17:  # Half a month.
        yield from (_declared(times, freq) for freq in ("SMS", "SME"))


def _declared(times: pd.Index, freq: Freq) -> Calendar:
    """The calendar that a caller or an index names."""
    if not isinstance(times, pd.DatetimeIndex):
        calendar = next(_candidates(times))
        if calendar.unit == "period" and str(freq)[:1] == calendar.anchor[0][0]:
            return calendar
        if calendar.unit == "integer" and freq in ("Y", "A"):
            return calendar
        if not str(freq).isdecimal() or int(str(freq)) == 0:
            raise TableError(f"Times such as {times[0]} step by a count, not {freq!r}.")
        return dataclasses.replace(calendar, step=int(str(freq)))
    if type(freq) is pd.offsets.CustomBusinessDay:
        week: Any = freq.calendar  # pyright: ignore
        local = times.tz_localize(None)
        clock = _commonest((local - local.normalize()).asi8)  # pyright: ignore
        mask = "".join(str(int(day)) for day in week.weekmask)
        anchor = (clock, mask, *map(str, week.holidays))
        return _dated(times, "weekday", anchor, freq.n)
    with contextlib.suppress(ValueError, TypeError):
        offset = to_offset(freq)  # pyright: ignore
        if to_offset(offset.freqstr) == offset:
            return _dated(times, "offset", (offset.freqstr, str(times[0])))
    raise TableError(f"{freq!r} is not a frequency such as 'D', 'B', 'h', 'MS' or 'M'.")


def _dated(
    times: pd.DatetimeIndex, unit: str, anchor: tuple = (), step: int = 1
) -> Calendar:
    return Calendar(unit, step, anchor, _zone(times), times.unit)


def _zone(times: pd.DatetimeIndex) -> str | None:
    """The name by which pandas finds the time zone again."""
    if times.tz is None:
        return None
    name = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(times.tz))
    return (
        str(datetime.timezone(next(iter(times)).utcoffset())) if "(" in name else name
    )


def _commonest(values: ArrayLike) -> int:
    distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
    return int(distinct[np.lexsort((first, -counts))[0]])
