"""`Forecast`: predictions with their intervals."""

import dataclasses
from typing import Any

from .._core.pytree import DETACHED, STATIC, pytree
from ..inference.hypotheses import normal_quantile


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """Predictions on the scale of the data, taking the coefficients as known.

    A value that the data say nothing about, such as a season never observed under
    seasonal differencing, has a NaN mean and an infinite variance.

    Attributes:
        mean: Shape (h,) or (h, k), after any batch axis.
        cov: The variance at each step, shape (h,) or (h, k, k).
        labels: The names and dates of the data, if they came from a table.
    """

    mean: Any
    cov: Any
    labels: Any = dataclasses.field(default=None, metadata=DETACHED)
    vector: bool = dataclasses.field(default=False, metadata=STATIC, repr=False)

    @property
    def stderr(self) -> Any:
        """The standard errors, shaped like `mean`."""
        return (self.cov.diagonal(0, -2, -1) if self.vector else self.cov) ** 0.5

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of the central prediction interval."""
        half = normal_quantile(level) * self.stderr
        return self.mean - half, self.mean + half

    def to_frame(self, level: float = 0.95) -> Any:
        """A tidy pandas table with one row for each series, variable and time."""
        from ..tables.frames import forecast_frame

        return forecast_frame(self, level)
