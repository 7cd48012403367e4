"""The spectral density, and lag polynomials on the unit circle."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core.linalg import invert, matmul
from .blocks import with_identity
from .params import Arma
from .stationary import is_definite, is_stationary


def density(arma: Arma, frequencies: Float[Array, " f"]) -> Complex[Array, "f k k"]:
    """f(λ) = Φ⁻¹ Θ cov Θ* Φ⁻* / 2π, with Φ = I - Σ ar[j] zʲ and Θ = I + Σ ma[j] zʲ.

    NaN unless the process is stationary with a definite cov.
    """
    z = powers(frequencies, 1 + max(len(arma.ar), len(arma.ma)))
    inverse, _ = jax.vmap(invert)(on_circle(with_identity(-arma.ar), z))
    transfer = matmul(inverse, on_circle(with_identity(arma.ma), z))
    noise = (arma.cov / (2 * np.pi)).astype(z.dtype)
    f = matmul(matmul(transfer, noise), adjoint(transfer))
    return jnp.where(is_stationary(arma.ar) & is_definite(arma.cov), f, jnp.nan)


def powers(frequencies: Float[Array, " f"], count: int) -> Complex[Array, "count f"]:
    """zʲ for j < count, where z = exp(-iλ)."""
    z = lax.complex(jnp.cos(frequencies), -jnp.sin(frequencies))
    return lax.scan(lambda zj, _: (zj * z, zj), jnp.ones_like(z), length=count)[1]


def on_circle(
    coefficients: Float[Array, "r k k"], z: Complex[Array, "count f"]
) -> Complex[Array, "f k k"]:
    """Σ coefficients[j] zʲ, from at least r powers."""
    r, k, _ = coefficients.shape
    flat = coefficients.reshape(r, k * k).astype(z.dtype)
    return matmul(z[:r].T, flat).reshape(-1, k, k)


def from_circle(
    values: Complex[Array, "f k k"], z: Complex[Array, "r f"]
) -> Float[Array, "r k k"]:
    """Re Σ z̄ʲ values over frequencies: the adjoint of `on_circle`."""
    f, k, _ = values.shape
    return matmul(z.conj(), values.reshape(f, k * k)).real.reshape(len(z), k, k)


def adjoint(a: Complex[Array, "... k k"]) -> Complex[Array, "... k k"]:
    """The conjugate transpose."""
    return a.mT.conj()
