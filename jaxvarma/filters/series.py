"""From data with NaN to the `Series` that kernels take."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import at, pad_to
from .._core.pytree import STATIC, pytree
from .._core.types import AnyArray, namespace
from ..process.polynomials import difference, integrate


@pytree
@dataclasses.dataclass(frozen=True)
class Series:
    """One series as kernels take it.

    Attributes:
        x: The data less their mean, zero where not observed. Padding at the front
            has been moved to the back.
        observed: Which cells count.
        differences: Differencing still to be done. Only a kernel that takes gaps
            ever sees any, and integrates the starting levels out under a flat prior.
    """

    x: Float[Array, "n k"]
    observed: Bool[Array, "n k"]
    differences: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)


def count_gaps(observed: Bool[AnyArray, "*batch n k"]) -> Int[Array, "*batch"]:
    """The missing cells between the first and last rows that hold a value.

    Takes a NumPy or JAX mask of shape (..., n, k).
    """
    xp = namespace(observed)
    n, k = observed.shape[-2:]
    if n == 0:
        return xp.sum(observed, (-2, -1))
    rows = observed.any(-1)
    inner = n - rows.argmax(-1) - rows[..., ::-1].argmax(-1)
    return xp.where(rows.any(-1), inner * k - observed.sum((-2, -1)), 0)


def span(observed: Bool[AnyArray, "*batch n k"]) -> Int[Array, "*batch"]:
    """The number of rows up to the last that holds a value; in NumPy for its arrays."""
    xp = namespace(observed)
    counts = xp.arange(observed.shape[-2], dtype=xp.int32) + 1
    counts = counts.reshape((1,) * (observed.ndim - 2) + (len(counts), 1))
    return xp.max(xp.where(observed, counts, 0), axis=(-2, -1), initial=0)


def split_gaps(y: Array, k: int) -> tuple[Float[Array, "n k"], Bool[Array, "n k"]]:
    """The data as rows with zeros in the gaps, and which cells are observed."""
    y = jnp.reshape(y, (len(y), k))
    return jnp.where(jnp.isnan(y), 0, y), ~jnp.isnan(y)


def first_row(observed: Bool[Array, "n k"]) -> Int[Array, ""]:
    """The first row that holds a value, or 0 if none does."""
    return lax.argmax(pad_to(observed.any(1), len(observed) + 1), 0, jnp.int32)


def drop_front(x: Array, count: Array) -> Array:
    """Remove the first `count` rows, and append as many rows of zeros."""
    return lax.dynamic_slice_in_dim(pad_to(x, 2 * len(x)), count, len(x))


def prepare(
    y: Float[Array, "n k"],
    mean: Float[Array, "n k"],
    differences: tuple[int, ...],
    gaps: bool,
) -> Series:
    """Centre, difference and mask a series; `mean` is that of the differences.

    A series that may have gaps stays in levels, since differencing would lose the
    neighbours of each gap. The result has at least one row.
    """
    if gaps and differences:
        return detrend(y, mean, differences)[0]
    d = sum(differences)
    y, mean, observed = align(y, mean, d + 1)
    x = difference(y, differences) - mean[d:]
    return Series(jnp.where(observed[d:], x, 0), observed[d:])


def detrend(
    y: Float[Array, "n k"], mean: Float[Array, "n k"], differences: tuple[int, ...]
) -> tuple[Series, Float[Array, "n k"]]:
    """The series in levels less a path whose differences are `mean`, and that path."""
    d = sum(differences)
    y, mean, observed = align(y, mean, d + 1)
    # A common offset does not change the likelihood, but would cost it digits.
    starts = lax.argmax(observed, 0, jnp.int32)
    offset = jnp.stack([at(y[:, i], starts[i]) for i in range(y.shape[1])])
    offset = lax.stop_gradient(offset)[None]
    trend = integrate(jnp.pad(mean[d:], ((d, 0), (0, 0))), differences)
    x = jnp.where(observed, y - offset - trend, 0)
    return Series(x, observed, differences), offset + trend


def align(y: Array, mean: Array, rows: int) -> tuple[Array, Array, Array]:
    """y, the mean and the mask from the first value on, with at least `rows` rows."""
    n = max(len(y), rows)
    observed = pad_to(~jnp.isnan(y), n)
    first = first_row(observed)
    y, mean = jnp.where(observed, pad_to(y, n), 0), pad_to(mean, n)
    return drop_front(y, first), drop_front(mean, first), drop_front(observed, first)
