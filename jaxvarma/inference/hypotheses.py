"""Wald and likelihood-ratio tests of restrictions on coefficients."""

import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float

from .._core.linalg import invert_semidefinite, matvec, sandwich
from .._core.types import AnyArray

# A restricted fit may beat the full one by this much through convergence error.
_SLACK = 1e-6


class ChiSquared(NamedTuple):
    """A statistic that is chi-squared in large samples if the hypothesis holds."""

    statistic: AnyArray
    df: AnyArray
    pvalue: AnyArray


@jax.jit
def wald(
    coef: Float[Array, "*b h"],
    cov: Float[Array, "*b h h"],
    R: Float[Array, "j h"],
    r: Float[Array, " j"],
) -> ChiSquared:
    """(R coef - r)' (R cov R')⁻¹ (R coef - r), for the hypothesis R coef = r.

    NaN if it involves a coefficient whose variance is NaN.
    """

    def statistic(coef: Array, cov: Array) -> Array:
        unknown = jnp.isnan(cov)
        inverse, _, kept = invert_semidefinite(sandwich(R, jnp.where(unknown, 0, cov)))
        excess = matvec(R, coef) - r
        sound = kept.all() & ~jnp.any((R != 0).any(0) & jnp.diagonal(unknown))
        return jnp.where(sound, jnp.sum(excess * matvec(inverse, excess)), jnp.nan)

    statistics = jnp.vectorize(statistic, signature="(h),(h,h)->()")(coef, cov)
    return chi_squared(statistics, len(R))


@jax.jit
def likelihood_ratio(full: Array, restricted: Array, df: Array | int) -> ChiSquared:
    """2 (full - restricted); NaN if the restricted log-likelihood is the higher."""
    slack = jnp.maximum(_SLACK, 100 * jnp.finfo(full.dtype).eps * jnp.abs(full))
    gain = full - restricted
    return chi_squared(jnp.where(gain > -slack, 2 * jnp.maximum(gain, 0), jnp.nan), df)


def chi_squared(statistic: Array, df: Array | int) -> ChiSquared:
    """A statistic with its p-value, which is NaN if no degree of freedom is left."""
    df = jnp.full(statistic.shape, df, jnp.int32)
    pvalue = gammaincc(df.astype(statistic.dtype) / 2, statistic / 2)
    return ChiSquared(statistic, df, jnp.where(df > 0, pvalue, jnp.nan))


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of a central interval."""
    if np.ndim(level) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
    return statistics.NormalDist().inv_cdf((1 + level) / 2)
