"""A level and a scale for each column of host data, to round them to float32 safely."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._core.checks import is_traced
from .._core.types import Precision, Ragged


def narrows(dtype: Precision | None, *data: object) -> bool:
    """Whether `dtype=` asks for host data in float32; ValueError if it cannot hold."""
    if dtype is None:
        return False
    if not any(dtype == x or dtype == x.__name__ for x in (np.float32, np.float64)):
        raise ValueError(f"dtype must be 'float32' or 'float64'; got {dtype!r}.")
    arrays = [x for x in jax.tree.leaves(data) if isinstance(x, jax.Array)]
    if any(x.dtype != np.dtype(dtype) for x in arrays):
        kind = "traced" if is_traced(arrays) else "JAX"
        raise ValueError(
            f"dtype is for data on the host. {kind.capitalize()} arrays compute in "
            f"their own type, here {arrays[0].dtype}; convert them, or leave dtype out."
        )
    return not arrays and np.dtype(dtype) == np.float32


class Units(NamedTuple):
    """x = level + scale · standardised x, for each series and column.

    Attributes:
        level: The mean, or zero.
        scale: A power of two near the largest standardised value, or one.
        counts: The finite values.
    """

    level: Float[np.ndarray, "B c"]
    scale: Float[np.ndarray, "B c"]
    counts: Int[np.ndarray, "B c"]

    @classmethod
    def of(cls, batch: Ragged, centres: bool, scales: bool) -> "Units":
        """Those of a batch, which is only centred or scaled where that is allowed."""
        if isinstance(batch, list):
            each = (cls.of(np.asarray(x)[None], centres, scales) for x in batch)
            return cls(*map(np.concatenate, zip(*each, strict=True)))
        x = np.atleast_3d(np.asarray(batch, float))
        finite = np.isfinite(x)
        counts = finite.sum(1)
        level = np.sum(x / np.maximum(counts, 1)[:, None], 1, where=finite) * centres
        largest = np.max(np.abs(x - level[:, None]), 1, where=finite, initial=0)
        return cls(level, np.ldexp(1.0, np.frexp(largest)[1] * scales), counts)

    @property
    def inverse(self) -> "Units":
        """Those in which the data are the standardised ones."""
        return Units(-self.level / self.scale, 1 / self.scale, self.counts)

    def standardized(self, batch: Ragged) -> Ragged:
        """The batch in these units, still in float64."""
        if isinstance(batch, list):
            triples = zip(batch, self.level, self.scale, strict=True)
            return [(x - level) / scale for x, level, scale in triples]
        x = (np.atleast_3d(batch) - self.level[:, None]) / self.scale[:, None]
        return x.reshape(batch.shape)
