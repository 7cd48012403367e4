"""Local times across a change of clocks, when an hour is absent or comes twice."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from ...tables.calendars import keeps_local_days, show
from ...tables.dates import at_one_hour
from ...tables.errors import TableError
from ...tables.notes import Notes
from ...tables.records import Records

# One zone for each of the common rules for changing clocks.
ZONES = (
    *("America/New_York", "Europe/Berlin", "Europe/London", "Europe/Athens"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Mexico_City"),
    *("America/Santiago", "America/Sao_Paulo", "Asia/Jerusalem", "Africa/Cairo"),
)
HOUR = pd.Timedelta(hours=1)


def in_zone(records: Records, zone: str | None, notes: Notes) -> Records:
    """Records with their local times in a zone, if one is given or is needed.

    One is needed if it accounts for every repeated time or, where none repeats, for
    every absent one. Of two rows with one time, the earlier is the one that the order
    of the table puts first.
    """
    if records.time is None:
        return records
    times: Any = records.time.categories
    if times.dtype.kind != "M" or len(times) < 2:
        return records
    if zone is None and (days := _local_days(times, notes)) is not None:
        return records._replace(time=records.time.rename_categories(days))
    if zone is not None and times.tz is None and keeps_local_days(times):
        times = times.tz_localize("UTC")
    if times.tz is not None:
        time = records.time.rename_categories(times.tz_convert(zone or times.tz))
        return records._replace(time=time)
    spacing = times[1:] - times[:-1]
    step = spacing.min()
    if zone is None and step > HOUR:
        return records
    codes, second = records.time.codes, _second_occurrences(records.id, records.time)
    repeated, breaks = codes[second], np.flatnonzero(spacing != step)
    if zone is None and not repeated.size:
        skips_hours = breaks.size and (spacing[breaks] == step + HOUR).all()
        if not skips_hours:
            return records
    # Meters stamp a reading with the end of its interval, and so change a step later.
    lags: tuple[Any, ...] = pd.Timedelta(0), min(step, HOUR)
    for lag, name in itertools.product(lags, [zone] if zone else ZONES):
        early, late = (_localized(times, name, lag, summer) for summer in (True, False))
        if early.hasnans or (early[repeated] == late[repeated]).any():
            continue
        if zone is None:
            closed = (early[breaks + 1] - early[breaks] == step).all()
            if not (repeated.size or closed):
                continue
            at = times[repeated[0]] if repeated.size else times[breaks[0]] + step
            event = "comes twice" if repeated.size else "is absent"
            notes.add(
                f"{show(at)} {event}, as when clocks change, so times are read as in "
                f"{name}. If the place is another, name it with --zone."
            )
        instants = early[codes].where(~second, late[codes])
        return records._replace(time=pd.Categorical(instants))
    if zone is not None:
        for time in times[_localized(times, zone, lags[0], True).isna()][:1]:
            raise TableError(f"{show(time)} does not exist in {zone}: clocks changed.")
    return records


def _local_days(times: pd.DatetimeIndex, notes: Notes) -> pd.DatetimeIndex | None:
    """Days that are written in UTC, on a local clock that gives all one time of day."""
    if not keeps_local_days(times):
        return None
    utc, found = times if times.tz else times.tz_localize("UTC"), []
    for name in ZONES:
        local: Any = at_one_hour(utc.tz_convert(name).tz_localize(None))
        if local is not None:
            found.append((local[0] - local[0].normalize(), name, local))
    if not found:
        return None
    _, name, local = min(found, key=lambda x: x[0] != pd.Timedelta(0))
    notes.add(
        f"The times move by an hour, as when clocks change, so they are days in "
        f"{name}. If the place is another, name it with --zone."
    )
    return local


def _second_occurrences(ids: pd.Categorical | None, time: pd.Categorical) -> np.ndarray:
    """Which rows repeat a time of their series, counting in the direction of time."""
    codes = time.codes.astype(np.int64)
    series = 0 if ids is None else ids.codes.astype(np.int64)
    key = series * len(time.categories) + codes
    if (key[1:] > key[:-1]).all():
        return np.zeros(len(key), bool)
    forwards = np.sign(np.diff(codes)).sum() >= 0
    return pd.Index(key).duplicated("first" if forwards else "last")


def _localized(
    times: pd.DatetimeIndex, zone: str, lag: pd.Timedelta, summer: bool
) -> pd.DatetimeIndex:
    """Times in a zone, taking those that come twice as summer or as winter time."""
    return (times - lag).tz_localize(zone, np.full(len(times), summer), "NaT") + lag
