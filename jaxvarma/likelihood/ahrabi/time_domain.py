"""Ahrabi's time-domain likelihood (his chapter 3) and its information.

It is the exact density of the moving average u = Φx, where the AR filter Φ starts
from zeros. Γ = Cov u is a block-Toeplitz band, and is never formed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.linalg import matmul, pad_to, sandwich, symmetrize
from ...filters.series import Series
from ...filters.terms import Terms
from ...process.convolution import convolve, correlate
from ...process.factorization import ma_covariances
from ...process.params import Arma
from .. import kernel
from ..band import (
    BandFactor,
    Columns,
    Panel,
    band_score,
    decompose,
    substitute_back,
    substitute_forward,
    toeplitz_band,
)
from .params import Moments


def evaluate(moments: Moments, series: Series) -> tuple[Terms, Callable]:
    """The likelihood's terms and their derivative.

    With v = weight · Γ⁻¹u, that is Σ v[t] x[t-i]' in ar[i], and -Φ'v in x.
    """
    ar, x = moments.ar, series.x.T[:, None]
    factor = _decompose(moments, len(series.x), series.observed.any(1).sum())
    z = _whiten(ar, factor, x)

    def backward(weight: kernel.Weight) -> tuple[Moments, Array]:
        U = substitute_back(factor, z)
        V = weight * U
        d = Moments(correlate(V, x, len(ar)), band_score(factor, U, V).diagonals)
        return d, (convolve(ar.mT, V, ahead=True) - V)[:, 0].T

    count = series.observed.sum().astype(x.dtype)
    return Terms(count, factor.logdet, jnp.sum(z**2)), backward


def information(
    moments: Moments, directions: Moments, n: int, rows: Array
) -> tuple[Float[Array, "h h"], Float[Array, "k k"]]:
    """The information of the first `rows` of n rows, in h directions and in the mean.

    The factorisation of Γ turns u into independent errors v[t] with variances F[t], so

        I[a, b] = Σ_t tr(F⁻¹ dF_a F⁻¹ dF_b) / 2 + E dv_a' F⁻¹ dv_b.

    With r the prediction of the next q rows of u, and K the factor's column over F,

        v = u - r[:k],          r ← shift r + K v,
        dv = du - dr[:k],       dr ← shift dr + dK v + K dv.

    So dv is linear in the state ξ = (p lags of x, r, dr in each direction), which is
    driven by v, and whose covariance P gives the expectation. This equals Ahrabi's
    traces of nk × nk matrices, in O(n h² (p + q)² k³) time.
    """
    (p, k, _), h = moments.ar.shape, len(directions.ar)
    m, dtype = (len(moments.covariances) - 1) * k, moments.ar.dtype
    ar = moments.ar.swapaxes(0, 1).reshape(k, p * k)
    d_ar = directions.ar.swapaxes(1, 2).reshape(h * k, p * k)
    d_column = directions.covariances.reshape(h, m + k, k)
    size = p * k + m + h * m

    def unpack(xi: Array) -> tuple[Array, Array, Array]:
        """Lags, r and dr from columns of states; r and dr gain a block of zeros."""
        c = xi.shape[1]
        lags, r, dr = jnp.split(xi, [p * k, p * k + m])
        return lags, pad_to(r, m + k), pad_to(dr.reshape(h, m, c), h, m + k)

    def d_errors(xi: Array) -> Array:
        lags, _, dr = unpack(xi)
        return -matmul(d_ar, lags) - dr[:, :k].reshape(h * k, xi.shape[1])

    def advance(xi: Array, K: Array) -> Array:
        """The next state where v = 0."""
        (lags, r, dr), c = unpack(xi), xi.shape[1]
        lags = jnp.concatenate([matmul(ar, lags) + r[:k], lags])[: p * k]
        dr = dr[:, k:] + matmul(K, d_errors(xi).reshape(h, k, c))
        return jnp.concatenate([lags, r[k:], dr.reshape(h * m, c)])

    def step(carry: tuple, row: tuple[Panel, Array]) -> tuple[tuple, None]:
        (d_taken, P, total), (panel, active) = carry, row
        K, inverse = matmul(panel.below, panel.root), matmul(panel.root.T, panel.root)
        # The band's step is taken ← shift taken + C F⁻¹ C', for the column (F; C).
        d_rest = d_column - pad_to(d_taken[:, :, :k], h, m + k, k)
        d_F, d_C = d_rest[:, :k], d_rest[:, k:]
        d_K = matmul(d_C - matmul(K, d_F), inverse)
        d_taken = pad_to(d_taken[:, k:, k:], h, m, m) - sandwich(K, d_F)
        d_taken += 2 * symmetrize(matmul(d_C, K.T))

        relative = sandwich(panel.root, d_F).reshape(h, k * k)
        moment = d_errors(d_errors(P).T).reshape(h, k, h, k)
        term = matmul(relative, relative.T) / 2
        term += jnp.sum(moment * inverse[None, :, None], axis=(1, 3))

        loading = [jnp.eye(p * k, k, dtype=dtype), K, d_K.reshape(h * m, k)]
        noise = matmul(jnp.concatenate(loading), panel.pivot)
        P = advance(advance(P, K).T, K) + matmul(noise, noise.T)
        return (d_taken, P, total + jnp.where(active, term, 0)), None

    factor = _decompose(moments, n, rows)
    panels = Panel(*(jnp.broadcast_to(a, (n, *a.shape[-2:])) for a in factor.tail))
    zeros = tuple(jnp.zeros(s, dtype) for s in [(h, m, m), (size, size), (h, h)])
    (_, _, total), _ = lax.scan(step, zeros, (panels, factor.active))
    constants = jnp.broadcast_to(jnp.eye(k, dtype=dtype)[..., None], (k, k, n))
    z = _whiten(moments.ar, factor, constants)
    return symmetrize(total), matmul(z, z.mT).sum(0)


def _decompose(moments: Moments, n: int, rows: Array) -> BandFactor:
    return decompose(toeplitz_band(moments.covariances), n, rows)


def _whiten(ar: Array, factor: BandFactor, x: Columns) -> Columns:
    return substitute_forward(factor, x - convolve(ar, x))


def evaluate_arma(arma: Arma, series: Series) -> tuple[Terms, kernel.Backward]:
    """`evaluate` as a kernel of the registry, in the MA matrices themselves."""
    W, pull_back = jax.vjp(ma_covariances, arma.ma, arma.cov)
    terms, back = evaluate(Moments(arma.ar, W), series)

    def backward(weight: kernel.Weight) -> tuple[Arma, Array]:
        d, d_x = back(weight)
        return Arma(d.ar, *pull_back(d.covariances)), d_x

    return terms, backward
