"""A small model inside a large one, so that one program fits many models.

The small model is the large one with some coefficients fixed, most of them at zero.
Which ones is data to the program. Complete series may be differenced beforehand, so
that the large model serves every order of differencing too. All of this is NumPy, and
nothing is compiled for the small model.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..process.polynomials import difference
from .layout import Layout


class Restriction(NamedTuple):
    """What reduces the large model to the small one. Every field may be traced.

    Attributes:
        free: Which coefficients are estimated.
        fixed_values: Those of the others, in data units.
        starts: The small model's starts, in the family's own form.
        count: How many of those are real.
        stop_early: Whether a decisive peak may call the later starts off.
        sizes: The mean squares of the regressors and variables, scaled up by any
            differencing. They tell what in the differences is only rounding.
        differences: The lags of those that the search is to take, with 0 for none, if
            the large model has them in its state.
    """

    free: Bool[Array | np.ndarray, " h"]
    fixed_values: Float[Array | np.ndarray, " h"]
    starts: PyTree
    count: Int[Array | np.ndarray, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    stop_early: Bool[Array | np.ndarray, ""]
    sizes: Float[Array | np.ndarray, " columns"]
    differences: Int[Array | np.ndarray, " lags"] | None = None


class Padding(NamedTuple):
    """How one layout sits in another.

    Attributes:
        small: The layout of the model that is wanted.
        large: That of the model that is compiled.
        restriction: The arrays that reduce the one to the other.
        differences: Those that the data undergo before the large model sees them.
        places: Where each coefficient is in the large layout.
        units: Its value there over its own. A drift becomes a mean of differences.
        states: Where the states of a `StateSpace` are among the large one's.
    """

    small: Layout
    large: Layout
    restriction: Restriction
    differences: tuple[int, ...]
    places: Int[np.ndarray, " h"]
    units: Float[np.ndarray, " h"]
    states: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, small: Layout, large: Layout, starts: PyTree, count: int, stop_early: bool
    ) -> "Padding":
        """The padding in which the data take the differences that `large` lacks."""
        differences = () if large.differences else small.differences
        places, units = positions(small, large), np.ones(len(small.names))
        units[small.linear.start : small.parts["exog"].start] = math.prod(differences)
        free, values = np.zeros(len(large.names), bool), np.zeros(len(large.names))
        free[places], values[places] = small.free, small.fixed_values * units
        flags = np.array(count, np.int32), np.array(stop_early)
        sizes = np.zeros(large.regressors + large.k)
        restriction = Restriction(free, values, starts, *flags, sizes)
        return cls(small, large, restriction, differences, places, units)

    def data(
        self, y: np.ndarray, exog: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A series and its regressors for the large model, and their `sizes`."""
        exog = np.pad(exog, ((0, 0), (0, self.large.regressors - exog.shape[1])))
        sizes = np.zeros(len(self.restriction.sizes), y.dtype)
        if not self.differences:
            return y, exog, sizes
        table = np.column_stack([exog, y])
        table = table[~np.isnan(table[:, -1])]
        sizes += 4 ** len(self.differences) * (table**2).sum(0) / max(len(table), 1)
        return (
            difference(y, self.differences),
            difference(exog, self.differences),
            sizes,
        )

    def embed(self, coef: Float[np.ndarray, " small"]) -> Float[np.ndarray, " large"]:
        """Coefficients in the large layout."""
        embedded = np.asarray(self.restriction.fixed_values, coef.dtype).copy()
        embedded[self.places] = coef * self.units
        return embedded

    def extract(self, coef: Float[np.ndarray, " large"]) -> Float[np.ndarray, " small"]:
        """The inverse of `embed`, in which a fixed value comes back exactly."""
        coef, small = coef[self.places] / self.units.astype(coef.dtype), self.small
        values = small.fixed_values.astype(coef.dtype)
        return np.where(small.free | np.isnan(coef), coef, values)


@functools.lru_cache(maxsize=1 << 16)
def positions(small: Layout, large: Layout) -> Int[np.ndarray, " h"]:
    """Where each coefficient is in the large layout: by name, or else by its block."""
    known = {name: i for i, name in enumerate(large.names)}
    return np.array(
        [
            known.get(name, large.parts[block].start + i)
            for block, names in small.blocks.items()
            for i, name in enumerate(names)
        ]
    )
