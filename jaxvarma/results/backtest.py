"""`Backtest`: forecasts from rolling origins, beside what then happened."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._core.labels import Labels
from .._core.status import Status
from .._core.text import to_text
from .._core.types import AnyArray, Index
from .forecast import Forecast

if TYPE_CHECKING:
    import pandas as pd

SCORES = "mase", "rmse", "coverage", "naive_mase", "naive_rmse"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts from rolling origins, the oldest first, and how good they were.

    Shapes are given for one series of one variable. A batch adds a leading axis, and
    `result[i]` or `result["name"]` is one series; several variables add a last axis.
    Scores leave out each value that is missing or was not forecast, for the seasonal
    naive forecast too.

    Attributes:
        forecast: Every window's `Forecast`, of shape (windows, h).
        actual: The values that were to be forecast, of shape (windows, h).
        naive: The seasonal naive forecast: the last value seen in the same season.
        scale: MASE's unit for each window, which is the mean absolute change over one
            season in that window's own rows.
        status: The `Status` of each window's fit.
        rows: The number of rows of the data up to each window's cutoff.
        step: The rows from one cutoff to the next.
        period: The rows in a season.
        level: The probability that the intervals claim.
        labels: The names and dates of the data, if they came from a table.
    """

    forecast: Forecast
    actual: np.ndarray
    naive: np.ndarray
    scale: np.ndarray
    status: np.ndarray
    rows: np.ndarray
    step: int
    period: int
    level: float
    labels: Labels | None = None

    @property
    def mean(self) -> AnyArray:
        """The point forecasts, of shape (windows, h)."""
        return self.forecast.mean

    @property
    def stderr(self) -> AnyArray:
        """Their standard errors."""
        return self.forecast.stderr

    @property
    def errors(self) -> AnyArray:
        """The actual values less the forecasts."""
        return self.actual - self.mean

    @property
    def mase(self) -> np.ndarray:
        """The mean over windows of |error| / `scale`, for each step ahead."""
        return self.score("mase", self._window_axis)

    @property
    def rmse(self) -> np.ndarray:
        """The root mean squared error over windows, for each step ahead."""
        return self.score("rmse", self._window_axis)

    @property
    def coverage(self) -> np.ndarray:
        """The share of windows whose interval held the value, for each step ahead."""
        return self.score("coverage", self._window_axis)

    @property
    def naive_mase(self) -> np.ndarray:
        """`mase` for the seasonal naive forecast."""
        return self.score("naive_mase", self._window_axis)

    @property
    def naive_rmse(self) -> np.ndarray:
        """`rmse` for the seasonal naive forecast."""
        return self.score("naive_rmse", self._window_axis)

    def interval(self, level: float | None = None) -> tuple[AnyArray, AnyArray]:
        """The lower and upper ends of the prediction intervals.

        Args:
            level: The probability between them; by default the backtest's own.
        """
        return self.forecast.interval(self.level if level is None else level)

    def score(self, name: str, axis: int | tuple[int, ...] | None = None) -> Any:
        """One score as an array, NaN where there is nothing to average.

        Args:
            name: "mase", "rmse", "coverage", "naive_mase" or "naive_rmse".
            axis: The axes of `mean` to average over; by default all.
        """
        if name not in SCORES:
            raise ValueError(f"name must be one of {SCORES}; got {name!r}.")
        errors = self.actual - self.naive if "naive" in name else self.errors
        if name == "coverage":
            lower, upper = self.interval()
            terms = (lower <= self.actual) & (self.actual <= upper)
        elif "mase" in name:
            scale = np.expand_dims(self.scale, self._window_axis + 1)
            terms = np.abs(errors) / np.where(scale > 0, scale, np.nan)
        else:
            terms = errors**2
        counted = np.isfinite(np.asarray(self.errors)) & ~np.isnan(np.asarray(terms))
        with np.errstate(invalid="ignore"):
            mean = np.sum(terms, axis, where=counted) / np.sum(counted, axis)
        return np.sqrt(mean) if "rmse" in name else mean

    def scores(self, by: str | Sequence[str] = ("series", "step")) -> "pd.DataFrame":
        """A pandas table of MASE, RMSE and coverage, beside the naive forecast's.

        Args:
            by: What has a row of its own: any of "series", "window" and "step". The
                rest is averaged over. Several variables always have their own rows.
        """
        from ..tables.backtests import scores_frame

        return scores_frame(self, [by] if isinstance(by, str) else list(by), SCORES)

    def to_frame(self, level: float | None = None) -> "pd.DataFrame":
        """A tidy pandas table with a row for each series, variable, cutoff and step.

        `cutoff` is the last time that a window saw, as in statsforecast. Data without
        times have row numbers, counted from zero.

        Args:
            level: The probability between the columns lower and upper; by default the
                backtest's own.
        """
        from ..tables.backtests import backtest_frame

        return backtest_frame(self, level)

    def summary(self) -> str:
        """The scores for each step ahead and for all, and any windows that failed."""
        steps = self._window_axis + 1
        others = tuple(axis for axis in range(self.mean.ndim) if axis != steps)
        # Series and variables differ in their units, which only RMSE depends on.
        names = [x for x in SCORES if len(others) == 1 or "rmse" not in x]
        columns = [np.append(self.score(x, others), self.score(x)) for x in names]
        table = [["step", *names]]
        for step, *values in zip(
            [*range(1, len(columns[0])), "all"], *columns, strict=True
        ):
            table.append([str(step), *(f"{x:.4g}" for x in values)])
        failures = Counter(self.status[self.status > Status.BOUNDARY].tolist())
        notes = [
            f"{count} of {self.status.size} windows: {Status(code).message}."
            for code, count in failures.most_common()
        ]
        title = (
            f"{self._extent}; {100 * self.level:g}% intervals; "
            f"naive forecasts of period {self.period}"
        )
        return "\n".join([title, "", to_text(table), *notes])

    def __len__(self) -> int:
        if not self._window_axis:
            raise TypeError("The backtest of one series has no length or index.")
        return len(self.status)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Index | str) -> "Backtest":
        """One series by position or name, or several by a slice, mask or positions."""
        positions = np.arange(len(self))
        index = positions[(self.labels or Labels()).positions(index)]
        names = "forecast", "actual", "naive", "scale", "status", "rows"
        parts = jax.tree.map(lambda x: x[index], {x: getattr(self, x) for x in names})
        labels = self.labels and self.labels[index]
        return dataclasses.replace(self, **parts, labels=labels)

    def __repr__(self) -> str:
        return f"Backtest({self._extent}, MASE {self.score('mase'):.3f})"

    @property
    def _window_axis(self) -> int:
        return self.status.ndim - 1

    @property
    def _extent(self) -> str:
        *batch, windows, h = self.mean.shape[: self._window_axis + 2]
        series = f"{batch[0]} series, " if batch else ""
        return f"{series}{windows} window{'s' * (windows > 1)}, h = {h}"
