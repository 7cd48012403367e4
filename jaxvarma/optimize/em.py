"""The curvature of Shephard's generalised EM algorithm.

The missing data are the values and shocks before the sample,

    z = (x[0], …, x[1-p], e[0], …, e[1-q]) ~ N(0, Ω),

which enter the shocks as e = e* - V M z, in the symbols of `likelihood.residuals`.
The E-step is a Bayesian regression: z | y ~ N(m, C), with C⁻¹ = Ω⁻¹ + M'S M and
m = C M's. Holding m and C fixed, the M-step is to raise

    Q = -(n log det Σ + Σ_t E e[t]' Σ⁻¹ e[t] + log det Ω + tr Ω⁻¹ (C + m m')) / 2.

The last two terms are the prior's. Shephard's (7) leaves them out, which is right
only for a pure MA of known variance. The slope of Q at the current parameters is the
score, so one Gauss-Newton step on Q is J⁻¹ score, with

    J = Σ_t E de_i' Σ⁻¹ de_j + n tr(Σ⁻¹ dΣ_i Σ⁻¹ dΣ_j) / 2 + tr(Ω⁻¹ dΩ_i Ω⁻¹ dΩ_j) / 2.

For an MA(1) that is his (8). Since de is linear in z, the expectation is a sum over
m and the columns of a root of C.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.linalg import (
    cholesky,
    diagonal,
    invert_semidefinite,
    matvec,
    pad_to,
    sandwich,
    solve_lower,
)
from ..likelihood.gauss_newton import cov_information, shock_information, shock_tangents
from ..likelihood.information.matrices import information, linearize_series
from ..likelihood.registry import Method
from ..likelihood.residuals import given, moments, residuals
from ..process.blocks import join, take
from ..process.params import Arma, Params
from ..process.stationary import lyapunov


def check_method(method: Method) -> None:
    """Raise ValueError unless the method is the likelihood that EM maximises."""
    if not method.algorithm.exact:
        raise ValueError(
            f"EM maximises the exact likelihood, which method={method.name!r} is not. "
            "Use method='css', or scoring instead of EM."
        )


def check_gaps(gaps: int) -> None:
    """Raise ValueError if there are gaps."""
    if gaps:
        raise ValueError(
            f"EM cannot take gaps, and y has {gaps} missing inner values. Every other "
            "optimiser can, with method 'auto', 'kalman', 'cholesky' or 'parallel'."
        )


def complete_information(
    params: Params, directions: Params, y: Array, least: float = 0.0
) -> tuple[Float[Array, "h h"], Bool[Array, ""]]:
    """J between h directions, and whether the prior is regular.

    It is not if the rest of z explains an entry to rounding, or to within the share
    `least` of its variance. That happens where AR and MA roots cancel, or the last
    coefficients of both vanish. J then has z = 0 and no prior, like Shephard's first
    iteration.
    """
    if len(params.ar) == len(params.ma) == 0:
        plain = information(params, directions, y, Method("conditional"))
        return plain, jnp.array(True)
    arma, series, (d_arma, d_x) = linearize_series(params, directions, y)
    (M, Omega), push = jax.linearize(_presample, arma)
    d_M, d_Omega = jax.vmap(push)(d_arma)
    prior, _, kept = invert_semidefinite(Omega)
    regular = jnp.all(kept & (least * diagonal(prior) * diagonal(Omega) < 1))

    fit = residuals(arma, series, presample=True)
    s, S = moments(fit)
    identity = jnp.eye(len(Omega), dtype=Omega.dtype)
    precision = jnp.where(regular, prior + sandwich(M.T, S), identity)
    root = jnp.where(regular, solve_lower(cholesky(precision), identity), 0)
    mean = matvec(root.T, matvec(root, matvec(M.T, s)))

    def tangents(z: Array, data: Array) -> Array:
        part = given(fit._replace(x=data * fit.x, e=data * fit.e), matvec(M, z))
        return shock_tangents(part, (d_arma, data * d_x), matvec(d_M, z))[:, :, 0]

    # The data belong to the column of the mean alone.
    columns, data = jnp.concatenate([mean[None], root]), jnp.arange(len(root) + 1) == 0
    de = jax.vmap(tangents, out_axes=2)(columns, data.astype(s.dtype))
    return (
        shock_information(fit.precision, de)
        + fit.rows.astype(s.dtype) * cov_information(fit.precision, d_arma.cov)
        + cov_information(jnp.where(regular, prior, 0), d_Omega)
    ), regular


def _presample(arma: Arma) -> tuple[Float[Array, "m z"], Float[Array, "z z"]]:
    """M and Ω. As time passes, z obeys z ← T z + R e."""
    (p, k, _), q, dtype = arma.ar.shape, len(arma.ma), arma.cov.dtype
    r = max(p, q)

    def hankel(blocks: Array) -> Array:
        return join(take(blocks, np.add.outer(np.arange(r), np.arange(len(blocks)))))

    M = jnp.concatenate([hankel(arma.ar), hankel(arma.ma)], axis=1)
    shift = np.eye((p + q) * k, k=-k)
    shift[p * k : (p + 1) * k] = 0
    T = jnp.asarray(shift, dtype) + pad_to(M[: k if p else 0], len(shift))
    R = jnp.asarray(np.vstack([np.eye(p * k, k), np.eye(q * k, k)]), dtype)
    return M, lyapunov(T, sandwich(R, arma.cov))
