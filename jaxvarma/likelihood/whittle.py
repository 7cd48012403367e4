"""Whittle's likelihood: the Gaussian density of the series wrapped into a circle.

With X the unitary Fourier transform of x, and 2π times the spectral density written
Φ⁻¹ Q Φ⁻*, where Φ = I - Σ ar[j] zʲ and Q is the moving average's part,

    logdet = Σ_λ log det Q - 2 log |det Φ|,    quadratic = Σ_λ (ΦX)* Q⁻¹ (ΦX),

over all Fourier frequencies, zero included (Ahrabi, "Maximum likelihood estimation of
the autoregressive coefficients and moving average covariances of vector
autoregressive moving average models", chapter 4). Costs O(n k (log n + pk + qk + k²)).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._core.linalg import invert, invert_definite, matmul, matvec, outer, symmetrize
from ..filters.series import Series
from ..filters.terms import Terms
from ..process.blocks import with_identity
from ..process.params import Arma
from ..process.spectrum import adjoint, from_circle, on_circle
from .footprints import Footprint, Workload
from .fourier import Grid, fourier_grid, fourier_transform
from .kernel import Backward, Tangents, Weight

REFUSAL = (
    "the spectral density is singular at a Fourier frequency, as when an MA root lies "
    "on the unit circle; use an exact method"
)


class Density(NamedTuple):
    """The spectral density on a grid, in its two parts."""

    grid: Grid
    Phi: Complex[Array, "f k k"]
    precision: Complex[Array, "f k k"]  # Q⁻¹
    logdet: Float[Array, " f"]  # of Q


def evaluate(arma: Arma, series: Series) -> tuple[Terms, Backward]:
    """The likelihood's terms and their derivative.

    Q = Θ cov Θ*, so a derivative Q̄ in Q gives 2 Q̄ Θ cov in Θ and Re Σ_λ Θ*Q̄Θ in cov.
    """
    density, Theta = _density(arma, len(series.x), series.observed.any(1).sum())
    terms, back = circulant(density, series.x)

    def backward(weight: Weight) -> tuple[Arma, Array]:
        d_Phi, d_Q, d_x = back(weight)
        z, d_Theta = density.grid.z, matmul(d_Q, Theta)
        d_ar = -from_circle(d_Phi, z[1 : len(arma.ar) + 1])
        d_B = from_circle(d_Theta, z[: len(arma.ma) + 1])
        d_cov = symmetrize(matmul(with_identity(arma.ma).mT, d_B).sum(0))
        return Arma(d_ar, 2 * matmul(d_B[1:], arma.cov), d_cov), d_x

    return terms, backward


def footprint(work: Workload) -> Footprint:
    """Φ and Q⁻¹: two complex matrices at each of n / 2 frequencies."""
    return Footprint(0, 2 * work.structure.k**2)


def spectral_information(
    arma: Arma, series: Series, tangents: Tangents
) -> Float[Array, "h h"]:
    """The information between directions in the process and the data together."""
    rows, (d_arma, d_x) = series.observed.any(1).sum(), tangents
    process = information(arma, d_arma, len(series.x), rows)
    return process + mean_information(arma, d_x, rows)


def information(
    arma: Arma, directions: Arma, n: int, rows: Array
) -> Float[Array, "h h"]:
    """The Fisher information between h directions, stacked on each field's first axis.

    It is that of the first `rows` of n rows; `rows` may be traced.
    """
    density, Theta = _density(arma, n, rows)
    z = density.grid.z

    def vary(d: Arma) -> tuple[Array, Array]:
        half = on_circle(matmul(d.ma, arma.cov), z[1:])
        half += on_circle(matmul(with_identity(arma.ma), d.cov) / 2, z)
        return on_circle(-d.ar, z[1:]), matmul(half, adjoint(Theta))

    return circulant_information(density, *jax.vmap(vary)(directions))


def mean_information(
    arma: Arma, directions: Float[Array, "h n k"], rows: Array
) -> Float[Array, "h h"]:
    """The information between h directions in the mean; that with the process is zero.

    Only the first `rows` rows count.
    """
    n = directions.shape[1]
    density, _ = _density(arma, n, rows)
    return circulant_mean_information(density, directions)


def circulant(
    density: Density, x: Float[Array, "n k"]
) -> tuple[Terms, Callable[[Array | float], tuple[Array, Array, Array]]]:
    """The terms, and the derivatives of -(logdet + w · quadratic) / 2 in Φ, Q and x.

    With u = Q⁻¹ΦX, and Ā defined by d objective = Σ_λ Re tr(Ā* dA),

        Φ̄ = Φ⁻* - w u X*,    Q̄ = (w u u* - Q⁻¹) / 2,    X̄ = -w Φ*u.

    Ahrabi's score omits the term Φ⁻*, whose sum vanishes only as n grows.
    """
    grid, Phi, precision, logdet = density
    X, transpose = jax.vjp(lambda x: fourier_transform(x, grid), x)
    e = matvec(Phi, X)
    u = matvec(precision, e)
    Phi_inverse, log_Phi = jax.vmap(invert)(Phi)

    def backward(weight: Weight) -> tuple[Array, Array, Array]:
        times = grid.weights.astype(u.dtype)[:, None, None]
        wu = u * (weight * grid.weights).astype(u.dtype)[:, None]
        d_Phi = times * adjoint(Phi_inverse) - outer(wu, X.conj())
        d_Q = (outer(wu, u.conj()) - times * precision) / 2
        return d_Phi, d_Q, transpose(-matvec(adjoint(Phi), wu).conj())[0]

    terms = Terms(
        count=grid.weights.sum() * x.shape[1],
        logdet=jnp.sum(grid.weights * (logdet - 2 * log_Phi)),
        quadratic=jnp.sum(grid.weights[:, None] * (e.conj() * u).real),
    )
    return terms, backward


def circulant_information(
    density: Density, d_Phi: Complex[Array, "h f k k"], d_H: Complex[Array, "h f k k"]
) -> Float[Array, "h h"]:
    """Σ_λ tr(f⁻¹ df f⁻¹ df) / 2 between directions in Φ and in Q, with dQ = dH + dH*.

    f⁻¹df is similar to Q⁻¹ (dQ - dΦ Φ⁻¹ Q - Q Φ⁻* dΦ*).
    """
    grid, Phi, precision, _ = density
    Q, _ = jax.vmap(invert)(precision)
    half = d_H - matmul(d_Phi, matmul(jax.vmap(invert)(Phi)[0], Q))
    relative = matmul(precision, half + adjoint(half))
    return _weighted_gram(grid, relative, relative.mT) / 2


def circulant_mean_information(
    density: Density, directions: Float[Array, "h n k"]
) -> Float[Array, "h h"]:
    """The quadratic form between directions in x."""
    grid, Phi, precision, _ = density
    e = matvec(Phi, jax.vmap(fourier_transform, (0, None))(directions, grid))[..., None]
    return _weighted_gram(grid, e.conj(), matmul(precision, e))


def _density(arma: Arma, n: int, rows: Array) -> tuple[Density, Array]:
    """The density, and Θ."""
    lags = 1 + max(len(arma.ar), len(arma.ma))
    grid = fourier_grid(n, rows, lags, arma.cov.dtype)
    Phi, Theta = (on_circle(with_identity(a), grid.z) for a in (-arma.ar, arma.ma))
    # Inverting Θ rather than Q keeps twice the digits near an MA unit root.
    inverse, log_Theta = jax.vmap(invert)(Theta)
    noise, log_cov = invert_definite(arma.cov)
    precision = matmul(adjoint(inverse), matmul(noise.astype(Phi.dtype), inverse))
    return Density(grid, Phi, precision, log_cov + 2 * log_Theta), Theta


def _weighted_gram(grid: Grid, a: Array, b: Array) -> Array:
    """Re Σ a[i] b[j] over frequencies and entries, for all i and j."""
    a = a * grid.weights.astype(a.dtype)[None, :, None, None]
    shape = len(a), math.prod(a.shape[1:])
    return symmetrize(matmul(a.reshape(shape), b.reshape(shape).T).real)
