"""How long a calendar's rows are, and how many of them make a season."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.labels import Calendar, Labels
from .calendars import Freq
from .errors import TableError
from .ticks import to_times

# Months differ in length, but a step within this share of a month or a year is one.
SAME_STEP = 0.02
# The steps over which the length of one is averaged: whole weeks and whole years.
AVERAGED_STEPS = 60


def season(labels: Labels) -> int:
    """The rows in the natural cycle of the series' calendar, or 1 if it has none.

    That is 4 quarters, 12 months, 7 days, 5 weekdays or 24 hours. The 52.18 weeks of
    a year, and the cycles of finer data, are left to the user.
    """
    periods = set(map(_cycle, _row_days(labels)))
    if len(periods) > 1:
        raise TableError(
            f"The series have seasons of different lengths, {sorted(periods)}.",
            "Take each calendar separately, or give period=.",
            "Take each calendar separately, or give the season's length.",
        )
    return max(periods, default=1)


def days_per_row(calendar: Calendar, tick: int) -> float:
    """The mean length of a step after `tick`; bare numbers count as years."""
    times: Any = to_times(
        calendar, tick + calendar.step * np.array([0, AVERAGED_STEPS])
    )
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    bare = calendar.unit in ("decimal", "integer")
    day = 1 / 365.25 if bare else pd.Timedelta(days=1)
    return (times[1] - times[0]) / day / AVERAGED_STEPS


def frequency(labels: Labels) -> Freq:
    """The `freq` that names the calendar of all these series, if there is one."""
    names = set(map(_frequency, labels.calendars))
    return names.pop() if len(names) == 1 else None


def is_coarser(labels: Labels, other: Labels) -> bool:
    """Whether some series' rows are further apart than any of the other's."""
    if not labels.calendars:
        return False
    own, theirs = (max(_row_days(x)) for x in (labels, other))
    return own > (1 + SAME_STEP) * theirs


def _row_days(labels: Labels) -> list[float]:
    """`days_per_row` for each calendar in use."""
    used, first = np.unique(labels.calendar, return_index=True)
    pairs = zip(used, labels.last.ravel()[first], strict=True)
    return [days_per_row(labels.calendars[i], t) for i, t in pairs if labels.calendars]


def _frequency(calendar: Calendar) -> Freq:
    match calendar.unit:
        case "offset":
            return calendar.anchor[0]
        case "period" if calendar.step == 1:
            return calendar.anchor[0][0]
        case "integer":
            return calendar.step
        case "clock":
            step = np.timedelta64(calendar.step, calendar.resolution)  # pyright: ignore
            return "D" if step == np.timedelta64(1, "D") else None
    return None


def _cycle(days: float) -> int:
    cycles = {1 / 24: 24, 1: 7, 7 / 5: 5, 365.25 / 12: 12, 365.25 / 4: 4}
    return next((n for d, n in cycles.items() if abs(days / d - 1) < SAME_STEP), 1)
