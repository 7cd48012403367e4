"""Conditional residuals and their dependence on the time before the sample.

This is the ground that the conditional, profile and corrected sums of squares
share (Shephard, "The relationship between the conditional sum of squares and the
exact likelihood for autoregressive moving average models"). With Φ and Θ the lag
polynomials applied from a zero past, the shocks are

    e = e* - V a,    e* = Θ⁻¹ Φ x,    V[t] = (π[t], π[t-1], ..., π[t-r+1]),

where a is the presample state of `process.stationary`, r = max(p, q), and π, the
impulse response of Θ⁻¹, is Shephard's r_t. Costs O(n r k³).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.lanes import wide
from .._core.linalg import invert_definite, matmul, pad_to, sandwich, symmetrize
from ..filters.series import Series
from ..filters.terms import Terms
from ..process.convolution import (
    convolve,
    correlate,
    impulse_response,
    inner,
    transform,
    unwind,
)
from ..process.params import Arma
from ..process.stationary import sum_diagonals, sum_diagonals_upward
from .kernel import Weight


class Residuals(NamedTuple):
    """The residuals of one series, with time as the last axis."""

    arma: Arma
    x: Float[Array, "k 1 n"]
    live: Bool[Array, "1 1 n"]  # the times that count
    e: Float[Array, "k 1 n"]
    pi: Float[Array, "k c n"]  # k columns, or none if the presample is not needed
    precision: Float[Array, "k k"]
    logdet: Float[Array, ""]  # of the noise covariance

    @property
    def rows(self) -> Array:
        return jnp.sum(self.live, dtype=jnp.int32)


def residuals(
    arma: Arma, series: Series, *, presample: bool, skip: int = 0
) -> Residuals:
    """e*, and π if the `presample` matters. The first `skip` shocks are zero."""
    n, k = series.x.shape
    x, time = series.x.T[:, None], lax.iota(jnp.int32, n)[None, None]
    live = series.observed[:, 0][None, None] & (time >= skip)
    w = jnp.where(live, x - convolve(arma.ar, x), 0)
    columns = k if presample else 0
    if wide.value and len(arma.ma):
        e, pi = unwind(arma.ma, w), impulse_response(arma.ma, n)[:, :columns]
    else:
        # In one loop, each recursion runs while the other waits for its last step.
        unit = jnp.eye(k, columns, dtype=x.dtype)[..., None]
        both = unwind(arma.ma, jnp.concatenate([w, jnp.where(time == 0, unit, 0)], 1))
        e, pi = both[:, :1], both[:, 1:]
    e, pi = jnp.where(live, e, 0), jnp.where(live, pi, 0)
    return Residuals(arma, x, live, e, pi, *invert_definite(arma.cov))


def moments(fit: Residuals) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """s = Σ V[t]' Σ⁻¹ e*[t] and S = Σ V[t]' Σ⁻¹ V[t].

    Only the first block row of S is a sum over time: one step down a diagonal
    loses the last term of the sum.
    """
    k, r = len(fit.x), _order(fit)
    s, top = (
        correlate(_swap(transform(fit.precision, z)), _swap(fit.pi), r, start=0)
        for z in (fit.e, fit.pi)
    )
    top = top.transpose(1, 0, 2).reshape(k, r * k)
    lost = sandwich(_last_row(fit).T, fit.precision)
    steps = jnp.concatenate([top, jnp.concatenate([top[:, k:].T, -lost], axis=1)])
    return s.reshape(r * k), sum_diagonals_upward(steps, k)


def given(fit: Residuals, a: Float[Array, " m"]) -> Residuals:
    """The residuals if the presample state was a."""
    shift = convolve(a.reshape(-1, 1, len(fit.x)), _swap(fit.pi), start=0)
    return fit._replace(e=jnp.where(fit.live, fit.e - _swap(shift), 0))


def terms(fit: Residuals) -> Terms:
    """The log-density of the residuals as independent shocks."""
    rows = fit.rows.astype(fit.e.dtype)
    quadratic = jnp.sum(fit.e * transform(fit.precision, fit.e))
    return Terms(rows * len(fit.x), rows * fit.logdet, quadratic)


def pull_back(
    fit: Residuals, weight: Weight, d_S: Float[Array, "m m"] | None = None
) -> tuple[Arma, Float[Array, "n k"], Float[Array, "n k"]]:
    """The derivative of -(logdet + weight · quadratic) / 2 + tr(d_S S), at fixed a.

    Both e and π solve Θ z = input. So if z̄ is the derivative in z, one backward
    recursion Θ'λ = z̄ gives the derivative λ in the input, and -Σ λ[t] z[t-j]' in
    ma[j]. The objective is a quadratic form in z weighted by Σ⁻¹, which makes its
    derivative in Σ equal to -Σ z̄ (Σ⁻¹ z)' / 2.

    Returns the derivatives in the process, in x, and in the input Φ x - a.
    """
    ar, ma, _ = fit.arma
    zs, d_zs = [fit.e], [-weight * fit.e]
    if d_S is not None:
        zs, d_zs = [*zs, fit.pi], [*d_zs, _pull_back_gram(fit, d_S)]
    rows = fit.rows.astype(fit.e.dtype)
    products = functools.reduce(jnp.add, map(inner, d_zs, zs))
    d_cov = -(sandwich(fit.precision, products) + rows * fit.precision) / 2
    adjoint = unwind(ma.mT, transform(fit.precision, jnp.hstack(d_zs)), ahead=True)
    pairs = zip((adjoint[:, :1], adjoint[:, 1:]), zs, strict=False)
    d_ma = functools.reduce(jnp.add, (correlate(*x, len(ma)) for x in pairs))
    # The adjoint is zero after the data. Only rows that are skipped need the mask.
    d_w = jnp.where(fit.live, adjoint, 0) if d_S is None else adjoint[:, :1]
    d_arma = Arma(-correlate(d_w, fit.x, len(ar)), -d_ma, symmetrize(d_cov))
    d_x = d_w - convolve(ar.mT, d_w, ahead=True)
    return d_arma, d_x[:, 0].T, d_w[:, 0].T


def _pull_back_gram(fit: Residuals, d_S: Array) -> Float[Array, "k k n"]:
    """Σ times the derivative of tr(d_S S) in π: the steps of `moments` reversed."""
    k, r, n = len(fit.x), _order(fit), fit.x.shape[-1]
    d_steps = sum_diagonals(d_S, k)
    blocks = d_steps[:k].reshape(k, r, k).transpose(1, 0, 2)
    pi = _swap(fit.pi)
    d_pi = convolve(blocks, pi, start=0) + convolve(blocks[1:].mT, pi, ahead=True)
    d_last = -matmul(_last_row(fit), d_steps[k:, k:])
    d_last = d_last.reshape(k, r - 1, k).transpose(0, 2, 1)[..., ::-1]
    return 2 * jnp.where(fit.live, _swap(d_pi) + _at_the_end(d_last, fit.rows, n), 0)


def _at_the_end(values: Array, rows: Array, n: int) -> Array:
    """n times of zeros, with these values at the last of the first `rows`."""
    size = values.shape[-1]
    if not wide.value:
        zeros = jnp.zeros((*values.shape[:-1], n + size), values.dtype)
        return lax.dynamic_update_slice_in_dim(zeros, values, rows, -1)[..., size:]
    # In lanes that would be a scatter, which fuses with nothing.
    places = lax.iota(jnp.int32, n) - (rows - size)
    return jnp.take(
        pad_to(values, *values.shape[:-1], size + 1),
        jnp.where(places < 0, size, places),
        -1,
        mode="clip",
    )


def _last_row(fit: Residuals) -> Float[Array, "k lagged"]:
    """V at the last time, without its last block."""
    k, lags = len(fit.x), _order(fit) - 1
    times = fit.rows - lags + lax.iota(jnp.int32, lags)
    window = jnp.where(
        times[None, None] < 0, 0, jnp.take(fit.pi, times, -1, mode="clip")
    )
    return window[..., ::-1].transpose(0, 2, 1).reshape(k, lags * k)


def _order(fit: Residuals) -> int:
    return max(len(fit.arma.ar), len(fit.arma.ma))


def _swap(x: Array) -> Array:
    return x.swapaxes(0, 1)
