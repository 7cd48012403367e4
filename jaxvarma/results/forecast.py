"""`Forecast`: predictions with their intervals."""

import dataclasses
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np

from .._core.checks import check_choice, is_traced
from .._core.labels import Labels
from .._core.precision import as_array
from .._core.pytree import DETACHED, STATIC, pytree
from .._core.status import Status
from .._core.types import AnyArray, Data, PointForecast, namespace
from ..fitting.boxcox import BoxCox, invert, moments
from ..inference.hypotheses import normal_quantile


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """Predictions on the scale of the data, taking the coefficients as known.

    A value that the data say nothing about, such as a season never observed under
    seasonal differencing, has a NaN mean and an infinite variance.

    Attributes:
        mean: The point forecast, of shape (h,) or (h, k) after any batch axis. Under
            a Box-Cox transformation it is the median, unless `point` is "mean".
        cov: The variance at each step, shape (h,) or (h, k, k). Under a
            transformation the correlations are those of the transformed variables.
        labels: The names and dates of the data, if they came from a table.
        vector: Whether there is an axis of variables.
        transformed: The Gaussian forecast of the transformed data, if they were.
        boxcox: The power of that transformation.
        point: What `mean` holds: "mean" or "median".
        boxcox_offset: The transformation's offset, as in `Fit`.
        boxcox_scale: Its scale, likewise.
        status: Each series' `Status`, if the forecast is that of a concrete fit.
    """

    mean: AnyArray
    cov: AnyArray
    labels: Labels | None = dataclasses.field(default=None, metadata=DETACHED)
    vector: bool = dataclasses.field(default=False, metadata=STATIC, repr=False)
    transformed: "Forecast | None" = dataclasses.field(default=None, repr=False)
    boxcox: AnyArray | None = dataclasses.field(default=None, repr=False)
    point: PointForecast = dataclasses.field(default="mean", metadata=STATIC)
    boxcox_offset: AnyArray | None = dataclasses.field(default=None, repr=False)
    boxcox_scale: AnyArray | None = dataclasses.field(default=None, repr=False)
    status: AnyArray | None = dataclasses.field(
        default=None, metadata=DETACHED, repr=False
    )

    @property
    def stderr(self) -> AnyArray:
        """The standard errors, shaped like `mean`."""
        return (self.cov.diagonal(0, -2, -1) if self.vector else self.cov) ** 0.5

    def interval(self, level: float = 0.95) -> tuple[AnyArray, AnyArray]:
        """The lower and upper ends of the central prediction interval.

        Args:
            level: The probability between them.
        """
        form = BoxCox.of(self)
        if self.transformed is not None and form is not None:
            ends = self.transformed.interval(level)
            lower, upper = (invert(z, form, self._axes) for z in ends)
            return lower, upper
        half = normal_quantile(level) * self.stderr
        return self.mean - half, self.mean + half

    def to_frame(
        self, level: float | Sequence[float] = 0.95, *, like: Data | None = None
    ) -> Any:
        """A tidy table with one row for each series, variable and time.

        Args:
            level: The probability between the columns lower and upper. A list, such as
                [0.8, 0.95], gives lower_80, upper_80 and so on, and the status.
            like: A table like that of the data. The result is then of its library, has
                its id and time columns with their names and types, and has the status.
                Otherwise it is a pandas frame.
        """
        from ..tables.frames import forecast_frame
        from ..tables.likeness import restyled

        frame = forecast_frame(self, level, like is not None or bool(np.ndim(level)))
        return frame if like is None else restyled(frame, self.labels, like)

    def inverted(
        self, power: AnyArray | BoxCox | None, point: PointForecast = "median"
    ) -> "Forecast":
        """This forecast of Box-Cox transformed data, on the scale of the data.

        Args:
            power: The power for each series and variable, or a whole transformation;
                None changes nothing.
            point: Whether the point forecast is the "median" or the "mean".
        """
        check_choice("point", point, get_args(PointForecast))
        if power is None:
            return self
        form = power if isinstance(power, BoxCox) else BoxCox.usual(as_array(power))
        mean, stderr = moments(self.mean, self.stderr, form, self._axes)
        cov = stderr**2
        if self.vector:
            xp, known = namespace(stderr), self.stderr
            with np.errstate(invalid="ignore"):
                ratio = xp.where(
                    xp.isinf(known), 1, stderr / xp.where(known > 0, known, 1)
                )
                # The product of two ratios alone could overflow.
                cov = self.cov * ratio[..., :, None] * ratio[..., None, :]
                cov = cov / 2 + cov.mT / 2
        mean = mean if point == "mean" else invert(self.mean, form, self._axes)
        fields = mean, cov, self.labels, self.vector, self
        return Forecast(*fields, form.power, point, form.offset, form.scale)

    def _with_status(self, status: AnyArray, exog: AnyArray) -> "Forecast":
        """With that of its fits, unless a series lacked a regressor."""
        if is_traced(status, exog):
            return self
        if isinstance(exog, np.ndarray) and not np.isfinite(exog).all():
            lacking = ~np.isfinite(exog).all((-2, -1)) & (status <= Status.DEGENERATE)
            status = np.where(lacking, np.int32(Status.BAD_REGRESSOR), status)
        return dataclasses.replace(self, status=status)

    @property
    def _axes(self) -> int:
        """The number of batch axes."""
        return self.mean.ndim - 1 - self.vector
