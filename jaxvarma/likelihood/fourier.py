"""The Fourier transform of a padded real series, whose true length may be traced."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from ..linalg import pad_to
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


def transform(x: Float[Array, "n k"], grid: Grid) -> Complex[Array, "f k"]:
    """Σ_t x[t] exp(-iλt) / √length, leaving out the padding."""
    x = _trim(x, grid).astype(grid.z.dtype)
    return _dft(x, grid.length, len(x), len(grid.weights))


def transform_adjoint(
    X: Complex[Array, "f k"], grid: Grid, n: int
) -> Float[Array, "n k"]:
    """Re Σ_λ X[λ] exp(iλt) / √length, and zero in the padding."""
    return _trim(_dft(X.conj(), grid.length, n, n).real, grid)


def _trim(x: Array, grid: Grid) -> Array:
    return jnp.where((lax.iota(jnp.int32, len(x)) < grid.length)[:, None], x, 0)


def _dft(x: Array, length: Array, n: int, count: int) -> Array:
    """The first `count` terms of the unitary transform with period `length` ≤ n."""
    result = lax.cond(
        length == n,
        lambda: jnp.fft.fft(pad_to(x, n), axis=0)[:count],
        lambda: _bluestein(x, length, count),
    )
    return result * lax.rsqrt(length.astype(x.real.dtype)).astype(x.dtype)


def _bluestein(x: Array, length: Array, count: int) -> Array:
    """As 2jt = j² + t² - (j - t)², the transform is a convolution of any fixed size."""
    n = len(x)
    size = 1 << (n + count - 2).bit_length()
    chirp = _chirp(max(n, count), length, x.real.dtype)[:, None]
    kernel = jnp.concatenate([pad_to(chirp[:count], size - n + 1), chirp[1:n][::-1]])
    both = jnp.concatenate([kernel.conj(), pad_to(x * chirp[:n], size)], axis=1)
    both = jnp.fft.fft(both, axis=0)
    return chirp[:count] * jnp.fft.ifft(both[:, :1] * both[:, 1:], axis=0)[:count]


def _chirp(count: int, length: Array, dtype: np.dtype) -> Array:
    """exp(-iπt² / length) for t < count."""
    t, period = lax.iota(jnp.int32, count), 2 * length
    # t² must be reduced exactly, and overflows. Once a rough multiple of the period is
    # taken off, the remainder fits, and wrapping integer arithmetic gets it right.
    laps = (t.astype(dtype) ** 2 / period.astype(dtype)).astype(jnp.int32)
    angle = np.pi * ((t * t - laps * period) % period).astype(dtype)
    angle /= length.astype(dtype)
    return lax.complex(jnp.cos(angle), -jnp.sin(angle))
