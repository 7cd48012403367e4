"""Sines and cosines, as regressors for long, fractional and multiple seasons."""

import contextlib
import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_count
from .._core.labels import Labels
from .errors import TableError

if TYPE_CHECKING:
    import pandas as pd

    from .calendars import Freq

# A function, a harmonic and a period.
Wave = tuple[np.ufunc, int, float]

# Enough times for their calendar to be recognised.
_SAMPLE = 60


def fourier(
    rows: "int | ArrayLike | pd.Index",
    period: float | Sequence[float],
    terms: int | Sequence[int],
    *,
    h: int | None = None,
    freq: "Freq" = None,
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

    Returns:
        An array with a row for each t or, for an index, a pandas frame.

    Examples:
        >>> import jaxvarma as jv
        >>> jv.fourier(100, 52.18, 3).shape, jv.fourier(100, 52.18, 3, h=8).shape
        ((100, 6), (8, 6))
    """
    waves = _waves(period, terms)
    h = h if h is None else check_count(h, "The horizon h", 1)
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(rows, pandas.Index):
        t, index = _times(cast("pd.Index", rows), h, freq)
        return pandas.DataFrame(_columns(t, waves), index, list(waves))
    t = (
        np.arange(check_count(rows, "rows", 1))
        if np.ndim(rows) == 0
        else np.asarray(rows)
    )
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
    waves = {}
    for length, count in zip(periods, counts, strict=True):
        if not (isinstance(length, int | float) and 2 <= length < math.inf):
            raise ValueError(f"A period must be at least 2 rows; got {length!r}.")
        if 2 * check_count(count, "terms", 1) > length:
            raise ValueError(
                f"A period of {length:g} has at most {int(length // 2)} terms; "
                f"got {count}."
            )
        for j in range(1, count + 1):
            if any(
                math.isclose(j / length, i / other) for _, i, other in waves.values()
            ):
                continue
            for function in (np.sin, np.cos)[2 * j == length :]:
                waves[f"{function.__name__}{j}_{length:g}"] = function, j, length
    return waves


def _columns(t: np.ndarray, waves: dict[str, Wave]) -> np.ndarray:
    # The remainder first, so that a large t keeps its phase.
    columns = [
        f(2 * np.pi * j * (t % length) / length) for f, j, length in waves.values()
    ]
    return np.stack(columns, 1)


def _times(
    index: "pd.Index", h: int | None, freq: "Freq"
) -> tuple[np.ndarray, "pd.Index"]:
    """t for each entry of an index, or for the h times after it, and their index."""
    import pandas as pd

    from .frames import future_times

    places, labels = _on_calendar(index, freq)
    last = _last_row(labels) if labels.calendars else len(index) - 1
    if h is not None:
        t, times = last + np.arange(1, h + 1), future_times(labels, h)
        return t, pd.RangeIndex(t[0], t[-1] + 1) if times is None else times
    # Absent times are NaN, which sorts last.
    return last - len(places) + 1 + np.argsort(places)[: len(index)], index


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
