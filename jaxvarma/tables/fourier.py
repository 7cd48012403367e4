"""Sines and cosines, as regressors for long, fractional and multiple seasons."""

import contextlib
import math
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_count
from .._core.labels import Labels
from .._core.memory import require_values
from .errors import TableError

if TYPE_CHECKING:
    import pandas as pd

    from .calendars import Freq

# A function, a harmonic and a period.
Wave = tuple[np.ufunc, int, float]

# Enough times for their calendar to be recognised.
_SAMPLE = 60
# Frequencies are the same if they agree to so many digits.
_DIGITS = 9


def fourier(
    rows: "int | ArrayLike | pd.Index",
    period: float | Sequence[float],
    terms: int | Sequence[int],
    *,
    h: int | None = None,
    freq: "Freq" = None,
    local: bool | None = None,
) -> "np.ndarray | pd.DataFrame":
    """The sines and cosines of 2π j t / period, for j up to `terms`, as regressors.

    Columns that are zero or repeat another are left out: the sine at half the period,
    and the 7th harmonic of 168 beside a period of 24. For an index of times, t counts
    rows from a fixed date, so any later index on the same calendar continues it.

    Args:
        rows: A number of rows, for t = 0, 1 and so on; the values of t, as a range or
            an array; or a pandas index.
        period: The rows in a season, such as 52.18, or a list such as [24, 168].
        terms: The number of harmonics, at most half the period; or one for each period.
        h: If given, the result is for the h rows that follow, to forecast with.
        freq: The calendar of an index, as in `fit`.
        local: For hours or minutes in a time zone, whether the waves follow the local
            clock when it changes, as people's habits do, or keep to elapsed time, as
            the sun does. By default they keep to it, with a notice if that matters.

    Returns:
        An array with a row for each t or, for an index, a pandas frame.

    Examples:
        >>> import jaxvarma as jv
        >>> jv.fourier(100, 52.18, 3).shape, jv.fourier(100, 52.18, 3, h=8).shape
        ((100, 6), (8, 6))
    """
    waves = _waves(period, terms)
    h = h if h is None else check_count(h, "The horizon h", 1, "horizon")
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(rows, pandas.Index):
        t, index, shifts = _times(cast("pd.Index", rows), h, freq)
        # Clocks move by an hour, which shows how many rows a day has.
        days = np.ravel(period) / (24 * (np.ptp(shifts) or np.nan))
        if local is None and np.any((days % 1 == 0) | (1 / days % 1 == 0)):
            warnings.warn(
                "The clocks change within these times, and the waves keep to elapsed "
                "time. Pass local=True to follow the clock, or local=False.",
                stacklevel=2,
            )
        t = t + shifts if local else t
        return pandas.DataFrame(_columns(t, waves), index, list(waves))
    if np.ndim(rows) == 0:
        count = check_count(rows, "rows", 1, "rows")
        require_values((h or count) * len(waves), f"A table of {h or count:,} rows")
        rows = np.arange(count) if h is None else [count - 1]
    t = np.asarray(rows)
    if t.ndim != 1 or not t.size or t.dtype.kind not in "iuf":
        raise ValueError(
            "rows must be a count, a range of row numbers or a pandas index; got "
            f"{type(rows).__name__} of shape {t.shape} and type {t.dtype}."
        )
    return _columns(t if h is None else t.max() + np.arange(1, h + 1), waves)


def _waves(
    period: float | Sequence[float], terms: int | Sequence[int]
) -> dict[str, Wave]:
    """The function, harmonic and period of each column, by its name."""
    periods = np.ravel(period).tolist()
    counts = np.ravel(terms).tolist() * (len(periods) if np.ndim(terms) == 0 else 1)
    if not periods or len(counts) != len(periods):
        raise ValueError(
            f"terms must be one number, or one for each period; got {terms!r} for "
            f"{period!r}."
        )
    waves, seen = {}, set()
    for length, count in zip(periods, counts, strict=True):
        if not (isinstance(length, int | float) and 2 <= length < math.inf):
            raise ValueError(f"A period must be at least 2 rows; got {length!r}.")
        if 2 * check_count(count, "terms", 1, "terms") > length:
            raise ValueError(
                f"A period of {length:g} has at most {int(length // 2)} terms; "
                f"got {count}."
            )
        for j in range(1, count + 1):
            if (frequency := round(math.log(j / length), _DIGITS)) in seen:
                continue
            seen.add(frequency)
            for function in (np.sin, np.cos)[2 * j == length :]:
                waves[f"{function.__name__}{j}_{length:g}"] = function, j, length
    return waves


def _columns(t: np.ndarray, waves: dict[str, Wave]) -> np.ndarray:
    require_values(len(t) * len(waves), f"A table of {len(t):,} rows")
    # The remainder first, so that a large t keeps its phase.
    columns = [
        f(2 * np.pi * j * (t % length) / length) for f, j, length in waves.values()
    ]
    return np.stack(columns, 1)


def _times(
    index: "pd.Index", h: int | None, freq: "Freq"
) -> tuple[np.ndarray, "pd.Index", np.ndarray]:
    """t for an index or the h times after it, their index, and their clocks' lead."""
    import pandas as pd

    from .frames import future_times
    from .ticks import to_times

    places, labels = _on_calendar(index, freq)
    last = _last_row(labels) if labels.calendars else len(index) - 1
    if h is None:
        # Absent times are NaN, which sorts last.
        t = last - len(places) + 1 + np.argsort(places)[: len(index)]
    else:
        t, times = last + np.arange(1, h + 1), future_times(labels, h)
        index = pd.RangeIndex(t[0], t[-1] + 1) if times is None else times
    if not (isinstance(index, pd.DatetimeIndex) and index.tz):
        return t, index, np.zeros(1)
    ends = to_times(labels.calendars[0], labels.last + labels.step * np.arange(2))
    step, lead = ends[1] - ends[0], index.tz_localize(None) - index.tz_convert(None)
    return t, index, np.asarray(lead / step) * (step < pd.Timedelta(hours=23))


def _on_calendar(index: "pd.Index", freq: "Freq") -> tuple[np.ndarray, Labels]:
    """The position in the index of each row of its calendar, and that calendar."""
    import pandas as pd

    from .inputs import tabulate
    from .layout import Roles

    entries = pd.Series(np.arange(len(index), dtype=float), index)
    places, _, labels = tabulate(entries, None, Roles(), freq, False, False)
    return np.asarray(places), labels


def _last_row(labels: Labels) -> int:
    """t at the last time. Two kinds of calendar count from the data's first time."""
    import pandas as pd

    from .frames import future_times

    (calendar,), rows = labels.calendars, int(labels.last // labels.step)
    if calendar.unit == "decimal":
        return rows + round(calendar.anchor[0] / (calendar.anchor[1] * calendar.step))
    if calendar.unit == "offset":
        with contextlib.suppress(TableError):
            later = pd.DatetimeIndex(future_times(labels, _SAMPLE), freq=None)  # pyright: ignore
            _, plain = _on_calendar(later, None)
            return int(plain.last // plain.step) - _SAMPLE
    return rows
