"""The Fourier transform of a padded real series, whose true length may be traced."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._core.lanes import anywhere
from .._core.linalg import pad_to
from ..process.spectrum import powers


class Grid(NamedTuple):
    """The frequencies λ = 2πj / length for j ≤ n / 2, where n rows hold the series."""

    length: Int[Array, ""]  # at least 1
    z: Complex[Array, "lags f"]  # the powers of exp(-iλ)
    weights: Float[Array, " f"]  # 2 if λ stands for -λ as well, and 0 beyond π


def fourier_grid(n: int, rows: Array | int, lags: int, dtype: np.dtype) -> Grid:
    """The grid for the first `rows` of n rows, with `lags` powers of z."""
    rows = jnp.asarray(rows).astype(jnp.int32)
    j, length = lax.iota(jnp.int32, n // 2 + 1), jnp.maximum(rows, 1)
    weights = (2 * j < rows).astype(dtype) + ((j > 0) & (2 * j <= rows)).astype(dtype)
    frequencies = 2 * np.pi * j.astype(dtype) / length.astype(dtype)
    return Grid(length, powers(frequencies, lags), weights)


def fourier_transform(x: Float[Array, "n k"], grid: Grid) -> Complex[Array, "f k"]:
    """Σ_t x[t] exp(-iλt) / √length, leaving out the padding."""
    n, count, length = len(x), len(grid.weights), grid.length
    x = jnp.where((lax.iota(jnp.int32, n) < length)[:, None], x, 0)
    x = (x * lax.rsqrt(length.astype(x.dtype))).astype(grid.z.dtype)
    return lax.cond(
        anywhere(length != n),
        lambda x: _bluestein(x, length, count),
        lambda x: jnp.fft.fft(x, axis=0)[:count],
        x,
    )


def _bluestein(x: Array, length: Array, count: int) -> Array:
    """As 2jt = j² + t² - (j - t)², the transform is a convolution of any fixed size."""
    n = len(x)
    size = min(c << ((n + count - 2) // c).bit_length() for c in (1, 3, 5))
    chirp = _chirp(n, length, x.real.dtype)[:, None]
    kernel = jnp.concatenate([pad_to(chirp[:count], size - n + 1), chirp[:0:-1]])
    product = jnp.fft.fft(kernel.conj(), axis=0) * jnp.fft.fft(x * chirp, size, axis=0)
    return chirp[:count] * jnp.fft.ifft(product, axis=0)[:count]


def _chirp(count: int, length: Array, dtype: np.dtype) -> Array:
    """exp(-iπt² / length) for t < count."""
    t, period = lax.iota(jnp.int32, count), 2 * length
    # t² must be reduced exactly, and overflows. Once a rough multiple of the period is
    # taken off, the remainder fits, and wrapping integer arithmetic gets it right.
    laps = (t.astype(dtype) ** 2 / period.astype(dtype)).astype(jnp.int32)
    angle = np.pi * ((t * t - laps * period) % period).astype(dtype)
    angle /= length.astype(dtype)
    return lax.complex(jnp.cos(angle), -jnp.sin(angle))
