"""Line up a second table, of regressors or of later rows, with labelled series."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.labels import Calendar, Labels
from .arrays import positions
from .calendars import LEAST_JUMP, check_distinct, check_jump, show, within
from .errors import TableError
from .records import Records
from .ticks import to_ticks, to_times


class Match(NamedTuple):
    """Wanted rows of B series, end to end, and the records that supply them.

    Attributes:
        id, time: Those of the records.
        series: The series of each wanted row.
        tick: Its time.
        record: Its position among the records, or -1 if none has it.
    """

    id: pd.Categorical | None
    time: pd.Categorical
    labels: Labels
    series: np.ndarray
    tick: np.ndarray
    record: np.ndarray

    def take(self, columns: np.ndarray) -> np.ndarray:
        """The wanted rows of columns of the records, with NaN for absent ones."""
        return np.vstack([columns, np.full(columns.shape[1], np.nan)])[self.record]

    def require(self, needed: bool | np.ndarray = True) -> None:
        """Raise, naming the first needed row that the regressors lack."""
        for i in np.flatnonzero(needed & (self.record < 0))[:1]:
            which = self.labels.calendar.flat[self.series[i]]
            time = to_times(self.labels.calendars[which], self.tick[i : i + 1])[0]
            raise TableError(
                f"The regressors do not line up: they have no row for {show(time)}"
                f"{within(self.labels.series, self.series[i])}."
            )

    def exhaust(self, subject: str, expected: str) -> None:
        """Raise, naming the first record that was not wanted."""
        unused = np.ones(len(self.time) + 1, bool)
        unused[self.record] = False
        for i in np.flatnonzero(unused[:-1])[:1]:
            batch = self.labels.series
            if self.id is not None and batch and self.labels.find([self.id[i]])[0] < 0:
                raise TableError(
                    f"There is no fit for the series {str(self.id[i])!r}.",
                    "Add it with refit or jv.concat, or pass strict=False.",
                    "Fit it first, or pass over it with --no-strict.",
                )
            raise TableError(
                f"{subject} do not line up: {show(self.time[i])}"
                f"{within(self.id, i)} is not {expected}.",
                "strict=False passes over rows that were seen before.",
                "--no-strict passes over rows that were seen before.",
            )


def match(
    records: Records, labels: Labels, first: int | np.ndarray, count: int | np.ndarray
) -> Match:
    """Find `count` rows of each series, from `first` steps after its last row.

    Records with no ids serve every series. If either side has no times, the records
    are taken in order.
    """
    time = records.time
    if time is None or not labels.calendars:
        time = pd.Categorical(_counted(records))
        labels = dataclasses.replace(
            labels, calendars=(Calendar(),), calendar=0, last=-np.asarray(first)
        )
    own = _positions(records, labels)
    if records.id is None:
        check_distinct(own, time, None)
    else:
        check_distinct(records.id.codes, time, records.id.categories)
    counts = np.full(labels.last.size, count)
    series = np.repeat(np.arange(len(counts)), counts)
    start, step = (labels.last + first * labels.step).ravel(), labels.step.ravel()
    tick = start[series] + positions(counts) * step[series]
    code = np.full(len(tick), -1)
    for i, calendar in enumerate(labels.calendars):
        ticks, exact = _ticks(calendar, time.categories)
        here = labels.calendar.ravel()[series] == i
        found = pd.Index(ticks[exact]).get_indexer(pd.Index(tick[here]))
        code[here] = np.append(np.flatnonzero(exact), -1)[found]
    # Code -1 falls on a slot of the previous series that no record has.
    size = len(time.categories) + 1
    wanted = code if records.id is None else series * size + code
    record = pd.Index(own * size + time.codes).get_indexer(pd.Index(wanted))
    return Match(records.id, time, labels, series, tick, record)


def rows_reached(records: Records, labels: Labels) -> np.ndarray:
    """The rows by which each series moves on: to the last time of the records.

    Without times, a series moves on by the records that it has.
    """
    if records.time is None or not labels.calendars:
        own, size = _positions(records, labels), labels.last.size
        counts = np.bincount(own, minlength=size)[:size]
        counts = counts if records.id is not None else np.full(size, len(own))
        return counts.reshape(labels.last.shape)
    latest, ends = records.time.categories[-1:], []
    for calendar in labels.calendars:
        tick, exact = _ticks(calendar, latest)
        ends.append(
            tick[0] - (not exact[0] and to_times(calendar, tick)[0] > latest[0])
        )
    return np.maximum((np.array(ends)[labels.calendar] - labels.last) // labels.step, 0)


def check_reach(
    records: Records, labels: Labels, rows: np.ndarray, had: np.ndarray
) -> None:
    """`check_jump` for later records, by the series that is furthest on already."""
    if records.time is None or not labels.calendars or rows.min() <= LEAST_JUMP:
        return
    i, times = int(rows.argmin()), records.time.categories
    calendar, last = labels.calendars[labels.calendar.flat[i]], labels.last.flat[i]
    steps = (_ticks(calendar, times)[0] - last) // calendar.step
    times = [to_times(calendar, np.array([last]))[0], *times[steps > 0]]
    row, earlier = np.append(0, steps[steps > 0]), max(int(had.flat[i]) - 1, 1)
    check_jump(row, np.arange(len(row)), pd.Index(times, object), "", earlier)


def _is_known(records: Records, labels: Labels) -> np.ndarray:
    """Which records belong to one of the labelled series."""
    return _positions(records, labels) < labels.last.size


def is_new(records: Records, labels: Labels) -> np.ndarray:
    """Which records lie after the last row of their series, or of any if shared."""
    if records.time is None or not labels.calendars:
        return _is_known(records, labels)
    ticks = np.stack([_ticks(x, records.time.categories)[0] for x in labels.calendars])
    calendar, last = labels.calendar.ravel(), labels.last.ravel()
    if records.id is None:
        firsts = [last[calendar == i].min(initial=x.max()) for i, x in enumerate(ticks)]
        return (ticks > np.array(firsts)[:, None]).any(0)[records.time.codes]
    own = np.minimum(_positions(records, labels), len(last) - 1)
    later = ticks[calendar[own], records.time.codes] > last[own]
    return later & _is_known(records, labels)


def _positions(records: Records, labels: Labels) -> np.ndarray:
    """Each record's series in the batch; unknown ones get numbers beyond it."""
    if records.id is None:
        return np.zeros(len(records.values), np.int64)
    names = records.id.categories.astype(str)
    found = pd.Index(map(str, labels.series or names[:1])).get_indexer(names)
    beyond = labels.last.size + np.arange(len(names))
    return np.where(found < 0, beyond, found)[records.id.codes]


def _counted(records: Records) -> np.ndarray:
    """Each record's place in its own series, in the order of time if it has one."""
    size = len(records.values)
    order = pd.Series(np.arange(size) if records.time is None else records.time.codes)
    series = np.zeros(size) if records.id is None else records.id.codes
    return order.groupby(series).rank("first").to_numpy(np.int64) - 1


def _ticks(calendar: Calendar, times: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    try:
        ticks, exact = to_ticks(calendar, times)
    except TypeError:
        example = to_times(calendar, np.zeros(1, np.int64))[0]
        raise TableError(
            f"The rows do not line up: {show(times[0])} is not the same kind of time "
            f"as those of the series, such as {show(example)}."
        ) from None
    for i in np.flatnonzero(pd.Index(ticks[exact]).duplicated())[:1]:
        raise TableError(f"Duplicate time: {show(times[exact][i])} repeats a period.")
    return ticks, exact
