"""`Forecast`: predictions with their intervals."""

import dataclasses
from typing import TYPE_CHECKING, get_args

import numpy as np

from .._core.checks import check_choice
from .._core.labels import Labels
from .._core.precision import as_array
from .._core.pytree import DETACHED, STATIC, pytree
from .._core.types import AnyArray, PointForecast, namespace
from ..fitting.boxcox import BoxCox, invert, moments
from ..inference.hypotheses import normal_quantile

if TYPE_CHECKING:
    import pandas as pd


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

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A tidy pandas table with one row for each series, variable and time.

        Args:
            level: The probability between the columns lower and upper.
        """
        from ..tables.frames import forecast_frame

        return forecast_frame(self, level)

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

    @property
    def _axes(self) -> int:
        """The number of batch axes."""
        return self.mean.ndim - 1 - self.vector
