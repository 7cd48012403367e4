"""A model within a larger one, described by arrays, so that one program fits both."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...likelihood.registry import Method
from .layout import ArmaLayout
from .problem import ArmaProblem, start_table
from .starts import default_count


class Member(NamedTuple):
    """The larger layout with some coefficients held. Every field may be traced.

    Attributes:
        free: Which coefficients are estimated. The others are the last lags of a
            factor, the mean, or regressors.
        pinned: Their values in data units, which are zero for lags.
        starts: Search coordinates. NaN takes the entry of the regression estimate.
        count: How many of the starts are real.
    """

    free: Bool[Array | np.ndarray, " h"]
    pinned: Float[Array | np.ndarray, " h"]
    starts: Float[Array | np.ndarray, "capacity h"]
    count: Int[Array | np.ndarray, ""]  # pyright: ignore[reportIncompatibleMethodOverride]

    @classmethod
    def of(
        cls,
        small: ArmaLayout,
        large: ArmaLayout,
        starts: int | None = None,
        capacity: int = 16,
    ) -> "Member":
        """A layout as a member of a larger one, with its own starts, in NumPy."""
        pairs = zip(small.parts.values(), large.parts.values(), strict=True)
        places = np.concatenate(
            [b.start + np.arange(a.stop - a.start) for a, b in pairs]
        )
        count, h = default_count(small) if starts is None else starts, len(large.names)
        free, pinned, table = np.zeros(h, bool), np.zeros(h), np.zeros((capacity, h))
        free[places], pinned[places] = small.free, small.pinned
        table[:count, places] = start_table(small, count)
        return cls(free, pinned, table, np.array(count, np.int32))

    def problem(
        self, layout: Any, y: Array, exog: Array, method: Method
    ) -> ArmaProblem:
        """The minimisation that fits this member of the layout."""
        return ArmaProblem(layout, y, exog, method, self.free, self.pinned, self.starts)
