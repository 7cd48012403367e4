"""The corrected sum of squares of one variable, in two sweeps on scalars.

`css` passes over the data a dozen times, which suits an accelerator. A CPU spends most
of a recursion waiting for the previous step, so here every sum rides along with one of
the two recursions, in registers. Unlike a Kalman filter's, their steps do not divide.

The symbols are those of `residuals`. A window of a series holds its values up to the
present, oldest first, so that only the last product of a sum waits for the last step.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.linalg import outer, pad_to
from .._core.loops import scan
from ..filters.presample import Presample
from ..filters.series import Series
from ..filters.terms import Terms
from ..process.params import Arma
from ..process.stationary import presample_cov, sum_diagonals, sum_diagonals_upward
from .kernel import Backward, Weight


def evaluate(
    arma: Arma, series: Series, rows: Int[Array, ""], digits: float
) -> tuple[Terms, Backward]:
    """`css.evaluate` on the first `rows` rows, which has no reverse derivative."""
    x, variance = series.x[:, 0], arma.cov[0, 0]
    ar, ma = -arma.ar[::-1, 0, 0], -arma.ma[::-1, 0, 0]
    (last, s, top), tape = _sweep(ar, ma, x, rows)

    # One step down a diagonal of S loses the last term of its sum.
    s, top, lost = s[::-1], top[::-1], last[:-1][::-1]
    lower = jnp.concatenate([top[1:, None], -outer(lost, lost)], axis=1)
    S = sum_diagonals_upward(jnp.concatenate([top[None], lower]), 1)
    P, pull_back_prior = presample_cov(arma)
    presample = Presample.of(P, s / variance, S / variance)
    d_S = -presample.cov / (2 * variance)
    d_steps = sum_diagonals(d_S, 1)
    d_top = jnp.concatenate([d_steps[0, :1], 2 * d_steps[0, 1:]])
    d_lost = -2 * jnp.sum(d_steps[1:, 1:] * lost[None], axis=1)

    end = last, pad_to(d_lost[::-1], len(last))
    sums, d_x = _sweep_back(
        ar, ma, presample.mean[::-1], d_top[::-1], end, (x, *tape), rows
    )
    squares, by_ar, by_ma, d_ma = sums
    count, quadratic = rows.astype(x.dtype), squares / variance

    def backward(weight: Weight) -> tuple[Arma, Array]:
        factor = weight / variance
        d_cov = ((weight * quadratic - count) / 2 - jnp.sum(d_S * S)) / variance
        own = (factor * by_ar)[::-1], (factor * by_ma - d_ma)[::-1], d_cov
        pairs = zip(own, pull_back_prior(presample.prior_score(weight)), strict=True)
        return Arma(*(a.reshape(b.shape) + b for a, b in pairs)), -factor * d_x[:, None]

    shocks = Terms(count, count * jnp.log(variance), quadratic)
    return presample.correct(shocks, digits), backward


def _sweep(ar: Array, ma: Array, x: Array, rows: Array) -> tuple[tuple, tuple]:
    """The last window of π, the sums Σ e* Π and Σ π Π over its windows Π, and a
    tape of e* and of the value that leaves Π.
    """
    r = max(len(ar), len(ma))

    def step(carry: tuple, x: Array) -> tuple[tuple, tuple]:
        xs, es, (pis, s, top) = carry
        e = _fold(_fold(x, ar, xs), ma, es)
        sums = s + e * pis, top + pis[-1] * pis
        following = _push(pis, jnp.sum(ma * pis[r - len(ma) :]))
        return (_push(xs, x), _push(es, e), (following, *sums)), (e, pis[0])

    zeros = jnp.zeros(r, x.dtype)
    sums = jnp.eye(r, dtype=x.dtype)[-1], zeros, zeros
    start = jnp.zeros_like(ar), jnp.zeros_like(ma), sums
    (*_, sums), tape = scan(step, start, x, scalars=True, rows=rows)
    return sums, tape


def _sweep_back(
    ar: Array, ma: Array, a: Array, d_top: Array, end: tuple, tape: tuple, rows: Array
) -> tuple[tuple, Array]:
    """Both adjoint recursions.

    With e = e* - a·Π and Θ'λ = e, the derivative of -Σ e² / 2 is Σ x[t] λ[t+i] in
    ar[i], Σ e[t] λ[t+j] in ma[j], and -Φ'λ in x. That of the determinant is carried
    back in Π's own derivative, by the steps of `_sweep` reversed.
    """
    p, q, r, minus_a = len(ar), len(ma), len(a), -a

    def step(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        (pis, d_pis), later, (squares, by_ar, by_ma, d_ma) = carry
        x, e, oldest = row
        pis, d_next = jnp.concatenate([oldest[None], pis[:-1]]), d_pis[-1]
        own = jnp.pad(jnp.sum(d_top * pis)[None], (r - 1, 0))
        d_pis = jnp.pad(d_pis[:-1], (1, 0)) + own + d_top * pis[-1]
        d_pis += jnp.pad(ma * d_next, (r - q, 0))
        e = _fold(e, minus_a, pis)
        adjoint = _fold(e, ma, later)
        sums = (
            squares + e * e,
            by_ar + x * later[r - p :],
            by_ma + e * later[r - q :],
            d_ma + d_next * pis[r - q :],
        )
        return ((pis, d_pis), _push(later, adjoint), sums), _fold(adjoint, ar, later)

    sums = jnp.zeros((), a.dtype), *map(jnp.zeros_like, (ar, ma, ma))
    start = end, jnp.zeros_like(a), sums
    (*_, sums), d_x = scan(step, start, tape, scalars=True, rows=rows, reverse=True)
    return sums, d_x


def _fold(first: Array, weights: Array, window: Array) -> Float[Array, ""]:
    """`first` plus the weighted sum of a window's newest values."""
    products = weights * window[len(window) - len(weights) :]
    return jnp.sum(jnp.concatenate([first[None], products]))


def _push(window: Array, newest: Array) -> Array:
    return jnp.concatenate([window, newest[None]])[1:]
