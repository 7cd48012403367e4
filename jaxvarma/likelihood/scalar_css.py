"""The corrected sum of squares of one variable, in two sweeps on scalars.

`css` passes over the data a dozen times, which suits an accelerator. A CPU spends most
of a recursion waiting for the previous step, so here every sum rides along with one of
the two recursions, in registers. Unlike a Kalman filter's, their steps do not divide.

The symbols are those of `residuals`. A window of a series holds its values up to the
present, oldest first, so that only the last product of a sum waits for the last step.

One stationary variable has the same density backwards, and is read from its last row to
its first. So padding comes before the data, where it is only zeros, and lanes of
unequal lengths end together.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._core.entries import Operand
from .._core.lanes import longest
from .._core.linalg import outer, pad_to
from .._core.loops import scan
from .._core.types import namespace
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
    count, rows = rows.astype(x.dtype), longest(rows)
    (last, s, top), tape = _sweep(ar, ma, x, count, rows)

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
    quadratic = squares / variance

    def backward(weight: Weight) -> tuple[Arma, Array]:
        factor = weight / variance
        d_cov = ((weight * quadratic - count) / 2 - jnp.sum(d_S * S)) / variance
        own = (factor * by_ar)[::-1], (factor * by_ma - d_ma)[::-1], d_cov
        pairs = zip(own, pull_back_prior(presample.prior_score(weight)), strict=True)
        return Arma(*(a.reshape(b.shape) + b for a, b in pairs)), -factor * d_x[:, None]

    shocks = Terms(count, count * jnp.log(variance), quadratic)
    return presample.correct(shocks, digits), backward


def _sweep(
    ar: Array, ma: Array, x: Array, count: Array, rows: Array
) -> tuple[tuple, tuple]:
    """The last window of π, the sums Σ e* Π and Σ π Π over its windows Π, and a
    tape of e* and of the value that leaves Π. π begins with the series' `count` rows.
    """
    r = max(len(ar), len(ma))

    def step(constants: tuple, carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        (ar, ma), (xs, es, (pis, s, top)), (x, impulse) = constants, carry, row
        e = _fold(_fold(x, ar, xs), ma, es)
        pis = _push(pis, _fold(impulse, ma, pis))
        sums = s + e * pis, top + pis[-1] * pis
        return (_push(xs, x), _push(es, e), (pis, *sums)), (e, pis[0])

    impulses = jnp.where(lax.iota(x.dtype, len(x)) == count - 1, jnp.ones_like(x), 0)
    start = jnp.zeros_like(ar), jnp.zeros_like(ma), (jnp.zeros(r, x.dtype),) * 3
    (*_, (pis, *sums)), tape = scan(
        step,
        (ar, ma),
        start,
        (x, impulses),
        scalars=True,
        rows=rows,
        short=True,
        reverse=True,
    )
    return (_push(pis, _fold(0, ma, pis)), *sums), tape


def _sweep_back(
    ar: Array, ma: Array, a: Array, d_top: Array, end: tuple, tape: tuple, rows: Array
) -> tuple[tuple, Array]:
    """Both adjoint recursions.

    With e = e* - a·Π and Θ'λ = e, the derivative of -Σ e² / 2 is Σ x[t] λ[t+i] in
    ar[i], Σ e[t] λ[t+j] in ma[j], and -Φ'λ in x. That of the determinant is carried
    back in Π's own derivative, by the steps of `_sweep` reversed.
    """
    p, q, r = len(ar), len(ma), len(a)

    def step(constants: tuple, carry: tuple, row: tuple) -> tuple[tuple, Operand]:
        (ar, ma, minus_a, d_top), (x, e, oldest) = constants, row
        (pis, d_pis), later, (squares, by_ar, by_ma, d_ma) = carry
        pad, d_next = namespace(pis).pad, d_pis[-1]
        pis = _push(pis[::-1], oldest)[::-1]
        own = _push(0 * pis, (d_top * pis).sum())
        d_pis = pad(d_pis[:-1], (1, 0)) + own + d_top * pis[-1]
        d_pis = d_pis + pad(ma * d_next, (r - q, 0))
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
    constants, start = (ar, ma, -a, d_top), (end, jnp.zeros_like(a), sums)
    (*_, sums), d_x = scan(
        step, constants, start, tape, scalars=True, rows=rows, short=True
    )
    return sums, d_x


def _fold(first: Operand, weights: Operand, window: Operand) -> Operand:
    """`first` plus the weighted sum of a window's newest values."""
    return sum(weights * window[len(window) - len(weights) :], first)


def _push(window: Operand, newest: Operand) -> Operand:
    return namespace(window).append(window, newest)[1:]
