"""Times as whole ticks of a calendar, and back.

    unit      a tick is                        anchor
    integer   one
    decimal   a fixed width                    origin, width
    period    a pandas period                  its frequency
    duration  one unit of resolution
    elapsed   the same, since 1970 in UTC
    clock     the same, on the local clock     time of day, if not midnight in a zone
    weekday   a working day                    time of day, week mask, *holidays
    month     a month                          time of day, day, roll to a weekday
    offset    a step of a pandas offset        its frequency, origin

Any time has a nearby tick. It is on the calendar if that tick leads back to it.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.tseries.frequencies import to_offset

from .._core.labels import Calendar

_EPOCH = np.datetime64("1970-01-01")
# Decimal years are printed with few digits, so 1949.083 is February: this share of a
# step is forgiven.
ROUNDING = 0.05


def to_ticks(calendar: Calendar, times: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The tick of each time, and whether the time falls exactly on it."""
    if (comparable := _comparable(calendar, times)) is None:
        raise TypeError("The times are of another kind than the calendar's.")
    ticks = np.asarray(_nearby_ticks(calendar, comparable)).astype(np.int64)
    back = to_times(calendar, ticks)
    if calendar.unit == "decimal":
        return ticks, np.asarray(abs(back - comparable) < ROUNDING * calendar.anchor[1])
    return ticks, np.asarray(back == comparable)


def to_times(calendar: Calendar, ticks: np.ndarray) -> pd.Index:
    """The pandas index of the times at `ticks`."""
    anchor, zone = calendar.anchor, calendar.zone
    stamp, span = f"M8[{calendar.resolution}]", f"m8[{calendar.resolution}]"
    match calendar.unit:
        case "integer":
            return pd.Index(ticks)
        case "decimal":
            return pd.Index(anchor[0] + anchor[1] * ticks)
        case "period":
            return pd.PeriodIndex.from_ordinals(ticks, freq=anchor[0])
        case "duration":
            return pd.Index(ticks.astype(span))
        case "elapsed":
            return pd.DatetimeIndex(ticks.astype(stamp), tz="UTC").tz_convert(zone)
        case "offset":
            return _grid(calendar, periods=ticks.max() + 1)[ticks]
        case "clock":
            local = ticks.astype(stamp)
        case "weekday":
            days = np.busday_offset(_EPOCH, ticks, "forward", anchor[1], anchor[2:])
            local = days.astype(stamp) + np.array(anchor[0], span)
        case _:
            first, after = ((ticks + i).astype("M8[M]").astype("M8[D]") for i in (0, 1))
            one = np.timedelta64(1, "D")
            days = np.minimum(first + (anchor[1] - 1) * one, after - one)
            days = np.busday_offset(days, 0, anchor[2]) if anchor[2] else days
            local = days.astype(stamp) + np.array(anchor[0], span)
    return _localized(pd.DatetimeIndex(local), zone)


def _localized(local: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    return local.tz_localize(zone, np.ones(len(local), bool), "shift_forward")


def _nearby_ticks(calendar: Calendar, times: Any) -> ArrayLike:
    anchor = calendar.anchor
    match calendar.unit:
        case "integer":
            return times
        case "decimal":
            return np.rint((times - anchor[0]) / anchor[1])
        case "period":
            return times.asi8
        case "duration" | "elapsed":
            return times.as_unit(calendar.resolution).asi8
        case "offset":
            return _grid(calendar, end=times.max()).searchsorted(times)
    local = times.tz_localize(None).as_unit(calendar.resolution).to_numpy()
    if calendar.unit == "weekday":
        week = np.busdaycalendar(anchor[1], anchor[2:])
        origin = np.busday_offset(_EPOCH, 0, "forward", busdaycal=week)
        return np.busday_count(origin, local.astype("M8[D]"), busdaycal=week)
    if calendar.unit != "clock":
        return local.astype("M8[M]")
    if calendar.zone is None:
        return local
    # Where clocks skip the usual time of day, the first time after it stands in.
    usual = local.astype("M8[D]").astype(local.dtype).astype(np.int64) + sum(anchor)
    return np.where(to_times(calendar, usual) == times, usual, local.astype(np.int64))


def _grid(calendar: Calendar, **limit: Any) -> pd.DatetimeIndex:
    frequency, origin = calendar.anchor
    start = pd.Timestamp(origin)
    start = start.tz_convert(calendar.zone) if calendar.zone else start
    day = pd.Timestamp("2000-01-03")
    if not calendar.zone or day + to_offset(frequency) < day + pd.Timedelta(days=1):
        grid = pd.date_range(start, freq=frequency, **limit)
    else:
        # pandas refuses a range that holds a local time which does not exist.
        limit = {k: x.tz_localize(None) if k == "end" else x for k, x in limit.items()}
        local = pd.date_range(start.tz_localize(None), freq=frequency, **limit)
        grid = _localized(local, calendar.zone)
    return grid.as_unit(calendar.resolution)  # pyright: ignore


def _comparable(calendar: Calendar, times: pd.Index) -> pd.Index | None:
    """`times` in the calendar's kind of index, or None if they cannot be."""
    if calendar.unit in ("integer", "decimal"):
        return times if pd.api.types.is_numeric_dtype(times) else None
    if calendar.unit == "duration":
        return times if isinstance(times, pd.TimedeltaIndex) else None
    if calendar.unit == "period":
        if isinstance(times, pd.DatetimeIndex):
            return times.tz_localize(None).to_period(calendar.anchor[0])
        same = isinstance(times, pd.PeriodIndex) and times.freqstr == calendar.anchor[0]
        return times if same else None
    if not isinstance(times, pd.DatetimeIndex) or bool(times.tz) != bool(calendar.zone):
        return None
    return times.tz_convert(calendar.zone) if calendar.zone else times
