"""The information that goes with each likelihood, between directions in a process.

The exact methods have Fisher's (`fisher`), and Whittle's has the spectral one. A sum
of squares has Gauss and Newton's: Shephard's (3), and chapter 6 of Ahrabi. In the
symbols of `residuals`, the shocks solve Θ e = Φ x - a, so along a direction

    Θ de = Φ dx + dΦ x - dΘ e - da,

which is the same recursion with another input. Between directions i and j,

    J = Σ_t de_i' Σ⁻¹ de_j - ds_i' C ds_j + n tr(Σ⁻¹ dΣ_i Σ⁻¹ dΣ_j) / 2,

with da = 0 and ds = Σ_t V[t]' Σ⁻¹ de. The middle term is the curvature that is lost
because the estimate of a, of covariance C, moves with the parameters. "conditional"
has a = 0 and C = 0. Costs O(n h k (h + r k)) for h directions.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.linalg import (
    diagonal,
    invert,
    invert_semidefinite,
    matmul,
    matvec,
    outer,
    pad_to,
    sandwich,
    symmetrize,
)
from ...filters.series import Series, prepare
from ...process.convolution import convolve, transform, unwind
from ...process.params import Arma, Params, dimension, mean_rows, to_arma
from ...process.statespace import Process
from ...process.stationary import presample_cov
from .. import profile, whittle
from ..registry import Method
from ..residuals import Residuals, given, moments, residuals
from .fisher import expected_information

Tangents = tuple[Arma, Float[Array, "h n k"]]  # of the process and of the centred data


def information(
    process: Process, directions: Process, y: Array, method: Method
) -> Float[Array, "h h"]:
    """The information between h directions, stacked on each field's first axis.

    Takes checked JAX arrays of one dtype. The result is positive semidefinite.
    """
    if method.name not in ("conditional", "profile", "css", "whittle"):
        return expected_information(process, directions, y, method.gap_limit != 0)
    assert isinstance(process, Params) and isinstance(directions, Params)
    arma, series, (d_arma, d_x) = linearize_series(process, directions, y)
    if method.name == "whittle":
        rows = series.observed.any(1).sum()
        spectral = whittle.information(arma, d_arma, len(series.x), rows)
        return spectral + whittle.mean_information(arma, d_x, rows)
    return _gauss_newton(arma, series, (d_arma, d_x), method)


def natural_units(params: Params) -> Params:
    """A change in each entry that means the same whatever the units of the data."""
    deviations = jnp.sqrt(diagonal(to_arma(params).cov))
    cov = outer(deviations, deviations).reshape(jnp.shape(params.cov))
    ratios = outer(deviations, 1 / deviations).reshape(1, *cov.shape)
    level = deviations if cov.ndim and jnp.ndim(params.mean) else deviations.min()
    return Params(
        jnp.broadcast_to(ratios, jnp.shape(params.ar)),
        jnp.broadcast_to(ratios, jnp.shape(params.ma)),
        cov=cov,
        mean=jnp.broadcast_to(level, jnp.shape(params.mean)),
        differences=params.differences,
    )


def linearize_series(
    params: Params, directions: Params, y: Array
) -> tuple[Arma, Series, Tangents]:
    """A kernel's inputs for data without gaps, and their change in each direction."""
    y = y.reshape(len(y), dimension(params))

    def inputs(params: Params) -> tuple[tuple[Arma, Array], Series]:
        series = prepare(y, mean_rows(params, len(y)), params.differences, gaps=False)
        return (to_arma(params), series.x), series

    (arma, _), push, series = jax.linearize(inputs, params, has_aux=True)
    return arma, series, jax.vmap(push)(directions)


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


def _gauss_newton(
    arma: Arma, series: Series, tangents: Tangents, method: Method
) -> Array:
    estimated = method.name != "conditional" and bool(len(arma.ar) or len(arma.ma))
    skip = len(arma.ar) if method.presample == "observed" else 0
    fit = residuals(arma, series, presample=estimated, skip=skip)
    rows = fit.rows.astype(fit.e.dtype)
    noise = rows * cov_information(fit.precision, tangents[0].cov)
    if not estimated:
        return noise + shock_information(fit.precision, shock_tangents(fit, tangents))
    s, S = moments(fit)
    C = _presample_spread(arma, S, method)
    de = shock_tangents(given(fit, matvec(C, s)), tangents)
    ds = jax.vmap(lambda de: moments(fit._replace(e=de))[0])(de)
    return noise + shock_information(fit.precision, de) - symmetrize(sandwich(ds, C))


def _presample_spread(arma: Arma, S: Array, method: Method) -> Float[Array, "m m"]:
    """C: the posterior covariance for "css", and that of the regression otherwise."""
    if method.name == "css":
        P, _ = presample_cov(arma)
        return matmul(P, invert(jnp.eye(len(S), dtype=S.dtype) + matmul(S, P))[0])
    J = profile.loadings(arma)
    return sandwich(J, invert_semidefinite(sandwich(J.T, S))[0])
