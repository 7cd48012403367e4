"""Ahrabi's frequency-domain likelihood (his chapter 4) and its information.

It is Whittle's, with Q = H + H* and H = W[0] / 2 + Σ_j W[j] zʲ for the covariances W.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._core.linalg import invert_definite
from ...filters.series import Series
from ...filters.terms import Terms
from ...process.blocks import with_identity
from ...process.spectrum import adjoint, from_circle, on_circle
from ..fourier import fourier_grid
from ..kernel import Weight
from ..whittle import (
    Density,
    circulant,
    circulant_information,
    circulant_mean_information,
)
from .params import Moments


def evaluate(moments: Moments, series: Series) -> tuple[Terms, Callable]:
    """The likelihood's terms and their derivative; Q̄ in Q gives 2 Q̄ in H."""
    density = _density(moments, len(series.x), series.observed.any(1).sum())
    terms, back = circulant(density, series.x)

    def backward(weight: Weight) -> tuple[Moments, Array]:
        d_Phi, d_Q, d_x = back(weight)
        d_ar = -from_circle(d_Phi, density.grid.z[1 : len(moments.ar) + 1])
        d_H = from_circle(2 * d_Q, density.grid.z[: len(moments.covariances)])
        return Moments(d_ar, _halve_first(d_H)), d_x

    return terms, backward


def information(
    moments: Moments, directions: Moments, n: int, rows: Array
) -> tuple[Float[Array, "h h"], Float[Array, "k k"]]:
    """The information of the first `rows` of n, in h directions and in the mean."""
    density, k = _density(moments, n, rows), moments.ar.shape[-1]
    z = density.grid.z
    d_Phi = jax.vmap(lambda d: on_circle(-d, z[1:]))(directions.ar)
    d_H = jax.vmap(lambda d: on_circle(_halve_first(d), z))(directions.covariances)
    constants = jnp.broadcast_to(jnp.eye(k, dtype=moments.ar.dtype)[:, None], (k, n, k))
    process = circulant_information(density, d_Phi, d_H)
    return process, circulant_mean_information(density, constants)


def _density(moments: Moments, n: int, rows: Array) -> Density:
    ar, W = moments
    grid = fourier_grid(n, rows, max(len(ar) + 1, len(W)), W.dtype)
    H = on_circle(_halve_first(W), grid.z)
    precision, logdet = jax.vmap(_invert_hermitian)(H + adjoint(H))
    return Density(grid, on_circle(with_identity(-ar), grid.z), precision, logdet)


def _invert_hermitian(Q: Complex[Array, "k k"]) -> tuple[Array, Array]:
    """The inverse and log-determinant, not finite unless Q is positive definite."""
    k = len(Q)
    # This real matrix acts as Q does, and has each of its eigenvalues twice.
    inverse, logdet = invert_definite(jnp.block([[Q.real, -Q.imag], [Q.imag, Q.real]]))
    return lax.complex(inverse[:k, :k], inverse[k:, :k]), logdet / 2


def _halve_first(W: Array) -> Array:
    return jnp.concatenate([W[:1] / 2, W[1:]])
