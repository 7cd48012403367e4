"""The exact likelihood by a block-band Cholesky factorisation.

After Jonasson and Ferrando. Let w = Λx keep the first p rows and apply the AR filter
to the rest. Λ has determinant 1, and Ω = Cov w is a band: its block (i, j), i ≥ j, is

    Cov(x[i], x[j]) if i < p,    Cov(u[i], x[j]) if j < p ≤ i,    else Cov(u[i], u[j]),

where u is the moving average. For a pure VAR the last part is block diagonal and is
factorised once.

Each of M gaps is a regressor, the indicator of its cell, whose coefficient δ is
integrated out under a flat prior. With E the (differenced) indicators and
A = E'Λ'Ω⁻¹ΛE, this fills the gaps by generalised least squares and adds log det A to
the determinant. It equals the paper's Sherman-Morrison-Woodbury correction.

Costs O(p³ k⁶ + n k² (p + q² k)), and O(n k M (M + pk + qk) + M³) more with gaps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import invert_definite, invert_semidefinite, matmul, matvec, pad_to
from .._core.memory import Need
from ..filters.series import Series, span
from ..filters.terms import Terms
from ..process.autocovariance import (
    cross_covariances,
    impulse_responses,
    solve_yule_walker,
    two_sided,
)
from ..process.blocks import join, split, sum_by_lag, take
from ..process.convolution import convolve, correlate, transform
from ..process.factorization import ma_covariances, pull_back_covariances
from ..process.params import Arma
from ..process.polynomials import difference
from .band import (
    Band,
    BandFactor,
    Columns,
    band_score,
    decompose,
    substitute_back,
    substitute_forward,
    toeplitz_band,
)
from .footprints import Footprint, Workload
from .kernel import Backward, Weight


class GapRegression(NamedTuple):
    """The generalised least-squares fit of the gaps' coefficients δ."""

    factor: BandFactor
    columns: Columns  # x + Eδ, then E
    whitened: Columns  # L⁻¹Λ times them
    shift: Float[Array, " M"]  # δ
    information: Float[Array, "M M"]  # A
    cov: Float[Array, "M M"]  # its inverse, zero where a regressor was dropped
    logdet: Float[Array, ""]  # of A
    rank: Array


def evaluate(arma: Arma, series: Series, max_gaps: int) -> tuple[Terms, Backward]:
    """The likelihood's terms and their derivative; NaN with over `max_gaps` gaps.

    With w = Λ(x + Eδ, E) and W = diag(weight, A⁻¹), and since δ is optimal, the
    objective varies as -(log det Ω + tr(W w'Ω⁻¹w)) / 2 does with δ and W fixed.
    Its derivative is -Ω⁻¹w W in w, and `band_score` gives the one in Ω.
    """
    differences, (p, k, _) = series.differences, arma.ar.shape
    gaps, rows = find_gaps(series.observed)
    rows = jnp.maximum(rows - sum(differences), 0)
    x, pull_back_x = jax.vjp(lambda x: difference(x, differences), series.x)
    E = difference(indicators(gaps, max_gaps, x.dtype), differences)
    band, pull_back_band = build_band(arma)
    fit = regress(arma.ar, band, x, E, rows, full_rank=not differences)

    def backward(weight: Weight) -> tuple[Arma, Array]:
        U = substitute_back(fit.factor, fit.whitened)
        V = jnp.concatenate([weight * U[:, :1], matmul(fit.cov, U[:, 1:])], axis=1)
        d = pull_back_band(band_score(fit.factor, U, V))
        _, tail = _split(V, p)
        d_x = convolve(arma.ar.mT, tail[:, :1], ahead=True) - V[:, :1]
        d_ar = d.ar + correlate(tail, fit.columns, p)
        return Arma(d_ar, d.ma, d.cov), pull_back_x(d_x[:, 0, : len(x)].T)[0]

    refused = jnp.where(gaps.sum() > max_gaps, jnp.nan, 0).astype(x.dtype)
    terms = Terms(
        count=(rows * k).astype(x.dtype) - fit.rank.astype(x.dtype),
        logdet=fit.factor.logdet + fit.logdet + refused,
        quadratic=jnp.sum(fit.whitened[:, 0] ** 2),
    )
    return terms, backward


def footprint(work: Workload) -> Footprint:
    """The Yule-Walker system, the band's factor, and a regressor for each gap."""
    (k, p, q, *_), n = work.structure, work.n
    columns = min(work.gaps or 0, n * k)
    regressors = Need(
        3 * columns * (n * k + columns),
        f"a column for each of up to {columns:,} gaps",
        "use method='kalman'",
    )
    matrix = (p * k * k) ** 2 // 4 + work.structure.states**2
    return Footprint(matrix, k * k * (q + 1) if q else 0, (regressors,))


def find_gaps(observed: Bool[Array, "n k"]) -> tuple[Bool[Array, "n k"], Array]:
    """The missing cells up to the last row that holds a value, and that many rows."""
    times, rows = lax.iota(jnp.int32, len(observed)), span(observed)
    return ~observed & (times < rows)[:, None], rows


def indicators(
    gaps: Bool[Array, "n k"], count: int, dtype: np.dtype
) -> Float[Array, "n M k"]:
    """A column for each of the first `count` gaps, and zero columns if they run out."""
    number = jnp.cumsum(gaps.ravel(), dtype=jnp.int32).reshape(gaps.shape)
    slots = 1 + lax.iota(jnp.int32, min(count, gaps.size))
    return (jnp.where(gaps, number, 0)[:, None] == slots[None, :, None]).astype(dtype)


def build_band(arma: Arma) -> tuple[Band, Callable[[Band], Arma]]:
    """Ω, and the map from a derivative in it to one in the process.

    Each block of Ω is one of three kinds of covariance at some lag, so the derivative
    in that covariance is the sum of those in its blocks.
    """
    (ar, ma, cov), (p, k, _), q = arma, arma.ar.shape, len(arma.ma)
    W = ma_covariances(ma, cov)

    def through_tail(d: Band) -> Arma:
        return Arma(jnp.zeros_like(ar), *pull_back_covariances(ma, cov, d.diagonals))

    if not p:
        return toeplitz_band(W), through_tail
    G, pull_back_G = cross_covariances(arma)
    S, pull_back_S = solve_yule_walker(arma, G)
    lags = np.subtract.outer(np.arange(p + q), np.arange(p))

    def pull_back(d: Band) -> Arma:
        # S[j] lies below the diagonal and, transposed, above it; S[0] counts once.
        d_S = sum_by_lag(split(d.head + d.head.T, k), lags[:p], p + 1)
        d_ar, d_G = pull_back_S(jnp.concatenate([d_S[:1] / 2, d_S[1:]]))
        d_G += sum_by_lag(split(d.link, k), lags[p:], q + 1)
        total = Arma(*map(jnp.add, through_tail(d), pull_back_G(d_G)))
        return total._replace(ar=total.ar + d_ar)

    head, link = take(two_sided(S), lags[:p] + p), take(G, lags[p:])
    return Band(join(head), join(link), W), pull_back


def regress(
    ar: Float[Array, "p k k"],
    band: Band,
    x: Float[Array, "n k"],
    E: Float[Array, "n M k"],
    rows: Array,
    full_rank: bool,
) -> GapRegression:
    """Minimise the quadratic form of the first `rows` rows of x + Eδ.

    Unless the nonzero columns of E are known to have `full_rank`, those that earlier
    ones explain are dropped.
    """
    p, M = len(ar), E.shape[1]
    columns = pad_to(jnp.concatenate([x[:, None], E], axis=1), max(len(x), p)).T
    factor = decompose(band, columns.shape[-1], rows)
    z = substitute_forward(factor, columns - _split(convolve(ar, columns), p)[1])
    gram = matmul(z[:, 1:], z.mT).sum(0)
    A = gram[:, 1:]
    if full_rank and M:
        kept = (E != 0).any((0, 2))
        cov, logdet = invert_definite(A + jnp.diag((~kept).astype(A.dtype)))
        cov = jnp.where(kept[None], cov, 0)
    else:
        cov, logdet, kept = invert_semidefinite(A)
    shift = -matvec(cov, gram[:, 0])

    def fill(a: Columns) -> Columns:
        filled = a[:, :1] + matmul(shift[None], a[:, 1:])
        return jnp.concatenate([filled, a[:, 1:]], axis=1)

    return GapRegression(
        factor, fill(columns), fill(z), shift, A, cov, logdet, kept.sum()
    )


def expected_shocks(arma: Arma, fit: GapRegression) -> Float[Array, "n k"]:
    """E[e | data] = Cov(e, w) Ω⁻¹w, with the gaps filled.

    Cov(w[t+j], e[t]) is ψ[j] cov in the first p rows, and ma[j] cov after them.
    """
    p = len(arma.ar)
    head, tail = _split(substitute_back(fit.factor, fit.whitened[:, :1]), p)
    early = convolve(impulse_responses(arma, p).mT, head, start=0, ahead=True)
    late = tail + convolve(arma.ma.mT, tail, ahead=True)
    return transform(arma.cov, early + late)[:, 0].T


def _split(x: Columns, p: int) -> tuple[Columns, Columns]:
    """The first p times and the others, each in place among zeros."""
    early = lax.broadcasted_iota(jnp.int32, x.shape, 2) < p
    return jnp.where(early, x, 0), jnp.where(early, 0, x)
