"""The spectral density of a process, and its raw estimate from data."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._core.linalg import outer
from .._core.precision import as_array
from .._core.types import AnyArray, Data
from ..process.params import Params, to_arma
from ..process.responses import axes, state_density, to_dynamics
from ..process.spectrum import density
from ..process.statespace import Process
from .calls import center, on_data, on_process, read_data
from .processes import check_stationary


class Periodogram(NamedTuple):
    """A periodogram, on the scale of `spectrum`.

    Attributes:
        frequencies: 2π j / n for j = 1, …, n // 2, in radians per time step.
        density: A real number for each frequency, or a Hermitian (k, k) matrix.
    """

    frequencies: AnyArray
    density: AnyArray


def spectrum(params: Process, frequencies: ArrayLike) -> AnyArray:
    """The spectral density Σ_j Cov(y[t], y[t-j]) exp(-ijλ) / 2π.

    Its integral over (-π, π) is the variance. A differenced process gives that of its
    differences.

    Args:
        params: A `Params` or a stationary `StateSpace`, or a batch of them.
        frequencies: λ in radians per time step, of any shape; a batch shares them.

    Returns:
        A real number for each frequency, or a Hermitian (k, k) matrix.

    Raises:
        ValueError: In a concrete call on one process that is invalid or not
            stationary; otherwise it gives NaN.
    """
    frequencies = as_array(frequencies, "frequencies")
    return check_stationary(
        params, on_process(_spectrum, params, shared=(frequencies,))
    )


def periodogram(y: Data, *, batch: bool = False) -> Periodogram:
    """d d* / 2πn, where d = Σ_t (y[t] - mean) exp(-itλ), at the Fourier frequencies.

    Missing values are left out of the sum and of n, so this is the transform of the
    sample `autocovariance`. Gaps keep the total variance but flatten the peaks.

    Args:
        y: Data with NaN for missing values.
        batch: Whether two-dimensional data are (B, n) and not (n, k).
    """
    return on_data(_periodogram, *read_data(y, batch))


def _spectrum(process: Process, frequencies: Array) -> Array:
    if isinstance(process, Params):
        f = density(to_arma(process), frequencies.ravel())
    else:
        f = state_density(to_dynamics(process), frequencies.ravel())
    row = axes(process)[0]
    return (f if row else f.real).reshape(frequencies.shape + row * 2)


def _periodogram(y: Array) -> Periodogram:
    x, seen = center(y)
    x /= jnp.sqrt(2 * np.pi * seen.sum(0, keepdims=True).astype(x.dtype))
    d = jnp.fft.rfft(x, axis=0)[1:]
    power = outer(d, d.conj())
    frequencies = 2 * np.pi / len(y) * jnp.arange(1, len(d) + 1, dtype=x.dtype)
    return Periodogram(frequencies, power if y.ndim > 1 else power[:, 0, 0].real)
