"""Gauss and Newton's information for the sums of squares.

It is Shephard's (3), and chapter 6 of Ahrabi. In the symbols of `residuals`, the
shocks solve Θ e = Φ x - a, so along a direction

    Θ de = Φ dx + dΦ x - dΘ e - da,

which is the same recursion with another input. Between directions i and j,

    J = Σ_t de_i' Σ⁻¹ de_j - ds_i' C ds_j + n tr(Σ⁻¹ dΣ_i Σ⁻¹ dΣ_j) / 2,

with da = 0 and ds = Σ_t V[t]' Σ⁻¹ de. The middle term is the curvature that is lost
because the estimate of a, of covariance C, moves with the parameters. Costs
O(n h k (h + r k)) for h directions.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import (
    invert,
    invert_semidefinite,
    matmul,
    matvec,
    pad_to,
    sandwich,
    symmetrize,
)
from ..filters.series import Series
from ..process.convolution import convolve, transform, unwind
from ..process.params import Arma
from ..process.stationary import presample_cov
from .kernel import Tangents
from .profile import loadings
from .residuals import Residuals, given, moments, residuals


def conditional(
    arma: Arma, series: Series, tangents: Tangents, presample: str = "zero"
) -> Float[Array, "h h"]:
    """J where a = 0 and C = 0."""
    skip = len(arma.ar) if presample == "observed" else 0
    fit = residuals(arma, series, presample=False, skip=skip)
    return _given_presample(fit, tangents, shock_tangents(fit, tangents))


def corrected(arma: Arma, series: Series, tangents: Tangents) -> Float[Array, "h h"]:
    """J where C is the posterior covariance of a."""

    def posterior(S: Array) -> Array:
        P, _ = presample_cov(arma)
        return matmul(P, invert(jnp.eye(len(S), dtype=S.dtype) + matmul(S, P))[0])

    return _estimating_presample(arma, series, tangents, posterior)


def profiled(arma: Arma, series: Series, tangents: Tangents) -> Float[Array, "h h"]:
    """J where C is the covariance of the regression's estimate of a."""

    def regression(S: Array) -> Array:
        J = loadings(arma)
        return sandwich(J, invert_semidefinite(sandwich(J.T, S))[0])

    return _estimating_presample(arma, series, tangents, regression)


def shock_tangents(
    fit: Residuals, tangents: Tangents, d_a: Float[Array, "h m"] | None = None
) -> Float[Array, "h k 1 n"]:
    """de in each direction, by the recursion above."""
    (ar, ma, _), (k, _, n) = fit.arma, fit.x.shape

    def along(d: Arma, d_x: Array, d_a: Array | None) -> Array:
        d_x = d_x.T[:, None]
        w = d_x - convolve(ar, d_x) - convolve(d.ar, fit.x) - convolve(d.ma, fit.e)
        if d_a is not None:
            w -= pad_to(d_a.reshape(-1, k), n).T[:, None]
        return jnp.where(fit.live, unwind(ma, jnp.where(fit.live, w, 0)), 0)

    return jax.vmap(along)(*tangents, d_a)


def shock_information(
    precision: Float[Array, "k k"], de: Float[Array, "h k c n"]
) -> Float[Array, "h h"]:
    """Σ de_i' Σ⁻¹ de_j over columns and times."""
    weighted = jax.vmap(transform, (None, 0))(precision, de)
    return symmetrize(matmul(lax.collapse(de, 1), lax.collapse(weighted, 1).T))


def cov_information(
    precision: Float[Array, "m m"], d_cov: Float[Array, "h m m"]
) -> Float[Array, "h h"]:
    """tr(Σ⁻¹ dΣ_i Σ⁻¹ dΣ_j) / 2: what one Gaussian draw tells of its covariance."""
    relative = matmul(precision, d_cov)
    return matmul(lax.collapse(relative, 1), lax.collapse(relative.mT, 1).T) / 2


def _given_presample(fit: Residuals, tangents: Tangents, de: Array) -> Array:
    """The first and last terms of J."""
    noise = cov_information(fit.precision, tangents[0].cov)
    return fit.rows.astype(de.dtype) * noise + shock_information(fit.precision, de)


def _estimating_presample(
    arma: Arma, series: Series, tangents: Tangents, cov: Callable[[Array], Array]
) -> Array:
    """J, where `cov` gives C from the Gram matrix S."""
    if len(arma.ar) == len(arma.ma) == 0:
        return conditional(arma, series, tangents)
    fit = residuals(arma, series, presample=True)
    s, S = moments(fit)
    C = cov(S)
    de = shock_tangents(given(fit, matvec(C, s)), tangents)
    ds = jax.vmap(lambda de: moments(fit._replace(e=de))[0])(de)
    return _given_presample(fit, tangents, de) - symmetrize(sandwich(ds, C))
