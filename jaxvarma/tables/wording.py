"""Calendars and spans of time, in words."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._core.labels import Calendar, Labels
from .calendars import YEARS, show
from .cycles import SAME_STEP, days_per_row
from .ticks import to_times

_NAMES = {
    365.25: "annual",
    365.25 / 2: "half-yearly",
    365.25 / 4: "quarterly",
    365.25 / 12: "monthly",
    365.25 / 24: "twice a month",
    7: "weekly",
    7 / 5: "Monday to Friday",
    1: "daily",
    1 / 24: "hourly",
}
_UNITS = {"year": 365.25, "month": 365.25 / 12, "day": 1, "hour": 1 / 24}
_UNITS |= {"minute": 1 / 1440, "second": 1 / 86_400}


def counted(number: int | np.integer, noun: str) -> str:
    """Such as "no gaps", "1 gap" or "1,200 gaps"."""
    plural = "" if number == 1 or noun == "series" else "s"
    return f"{f'{number:,}' if number else 'no'} {noun}{plural}"


def calendar_name(calendar: Calendar, tick: int) -> str:
    """Such as "monthly" or "every 15 minutes", for the rows around `tick`."""
    if calendar.unit == "integer" and not YEARS[0] <= tick <= YEARS[1]:
        return "numbered" + f" in steps of {calendar.step}" * (calendar.step > 1)
    if calendar.unit == "offset":
        return f"at frequency {calendar.anchor[0]}"
    if calendar.unit == "weekday" and calendar.anchor[1:] != ("1111100",):
        return "on working days"
    days = days_per_row(calendar, tick)
    for length, name in _NAMES.items():
        if abs(days / length - 1) < SAME_STEP:
            return name
    for unit, length in _UNITS.items():
        count = days / length
        if round(count) and abs(count - round(count)) < SAME_STEP / 2:
            return f"every {counted(round(count), unit)}"
    return f"every {pd.Timedelta(days=days).total_seconds():g} seconds"


def span(labels: Labels, rows: int | np.ndarray) -> str:
    """The calendars of series with this many rows, and their first and last times."""
    if not labels.calendars:
        return "with no dates"
    first = labels.last - (np.maximum(rows, 1) - 1) * labels.step
    spans = {}
    for i in np.unique(labels.calendar):
        calendar, own = labels.calendars[i], labels.calendar == i
        ticks = np.array([first[own].min(), labels.last[own].max()])
        name = calendar_name(calendar, ticks[0])
        spans.setdefault(name, []).extend(to_times(calendar, ticks))
    return " and ".join(
        f"{name} from {show(min(ends, key=_order))} to {show(max(ends, key=_order))}"
        for name, ends in spans.items()
    )


def _order(time: Hashable) -> tuple[str, str, Any]:
    """Series of one batch may have different kinds of time, which do not compare."""
    return str(type(time)), str(getattr(time, "tz", None)), time
