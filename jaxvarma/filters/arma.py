"""The Kalman filter of an ARMA process, with gaps in any cell.

The state s is that of `process.stationary`, with r = max(p + d, q) blocks:

    (x[t]; u) = (s[t]; 0) + (I; ma) e[t],    s[t+1] = u + ar x[t].

A step forms the mean and covariance of (x[t]; u), and eliminates the row's cells one
at a time. Take a cell with error v, variance F and covariances M with the rest, and
let g be its column of ar. The rest's mean a and covariance P become

    a + K v + g x,    P - K M' + N g',

with K = M / F and N = 0 if the cell is observed. In a gap x is zero, K = -g and
N = M + F g. So nothing is inverted, and only a gap multiplies a covariance by ar.

With d differences, ar includes their unit roots, and the unknown starting levels
are d·k more columns of the state's mean, integrated out as in `diffuse`.

Costs O(n k m²) for a state of size m, and stores O(n k m).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.entries import Operand
from .._core.linalg import (
    at,
    matmul,
    matvec,
    mirror,
    outer,
    pad_to,
    sandwich,
    symmetrize,
)
from .._core.loops import repeat, scan
from .._core.types import namespace
from ..process.blocks import with_identity
from ..process.conversion import starting_levels, transition_column
from ..process.params import Arma, FilterState, Params, mean_rows, to_arma
from ..process.polynomials import difference
from ..process.statespace import state_size
from ..process.stationary import presample_cov, split_blocks, stack_blocks
from .balanced import Posterior, Start, integrate_out, split_start
from .diffuse import DiffuseState, estimate
from .series import Series, detrend, first_row, prepare
from .terms import Terms, log_product


class ArmaSystem(NamedTuple):
    """The step, and the belief about the first state."""

    column: Float[Array, "m k"]  # ar, with any unit roots
    Q: Float[Array, "k+m k+m"]  # the covariance of (I; ma) e
    a: Float[Array, "m c"]
    P: Float[Array, "m m"]


class Tape(NamedTuple):
    """Each cell as it was eliminated. No covariance of the state is kept."""

    v: Operand  # (n, k, c) prediction errors
    w: Operand  # (n, k) their inverse variances, zero in a gap
    M: Operand  # (n, k, k + m) their covariances with (x; u)


def final_state(
    params: Params,
    y: Float[Array, "n k"],
    rows: Array,
    gaps: bool,
    careful: bool = False,
) -> tuple[Terms, FilterState]:
    """The terms, and the belief about the state that follows the first `rows` rows.

    Later rows must be missing. Under differencing the state includes the trend so
    far, so that the next value is its first block plus the mean of the differences.
    If `careful`, the filter starts as in `balanced`.
    """
    differences, d = params.differences, sum(params.differences)
    arma = to_arma(params)
    split = split_start(arma) if careful and len(arma.ar) else None
    system, _ = build_system(arma, differences, split)
    levels_end = 1 + d * len(arma.cov)
    mean, rows = mean_rows(params, len(y)), rows - first_row(~jnp.isnan(y))

    def state_after(levels: Float[Array, "d k"]) -> Array:
        """What the last d levels add to the state."""
        carried = difference(pad_to(levels, 2 * d), differences)
        return -matvec(system.a[:, 1:levels_end], carried.ravel())

    if not d:
        start, series, trend = system, prepare(y, mean, (), gaps), 0
    else:
        start, (series, path) = system, detrend(y, mean, differences)
        trend = state_after(lax.dynamic_slice_in_dim(path, rows - d, d))
    if d and not gaps:
        # The first d rows reveal the starting levels, which spares their columns.
        columns = state_after(series.x[:d])[:, None], system.a[:, levels_end:]
        start = system._replace(a=jnp.hstack(columns))
        series, rows = Series(series.x[d:], series.observed[d:]), rows - d
    a, P, tape = run_filter(start, series, until=rows)
    if split is None:
        terms, levels = conclude(series, tape)
    else:
        terms, levels, *_ = conclude_split(series, tape, split)
    unknown = matmul(a[:, 1:], levels.null)
    # The state that forecasts use holds the next shock too.
    m = state_size(params)
    cov = P + sandwich(a[:, 1:], levels.cov)
    state = FilterState(
        mean=pad_to(matvec(a, levels.gls) + trend, m),
        cov=symmetrize(pad_to(cov, m, m) + system.Q[:m, :m]),
        diffuse=pad_to(matmul(unknown, unknown.T), m, m),
    )
    return terms, state


def build_system(
    arma: Arma, differences: tuple[int, ...], split: Start | None = None
) -> tuple[ArmaSystem, Callable[[ArmaSystem], Arma]]:
    """The system, and the map from a derivative in it to one in the process.

    That map leaves out what the process does to the prior of a `split` start.
    """
    k, q, d = len(arma.cov), len(arma.ma), sum(differences)
    r = max(len(arma.ar) + d, q, 1)

    def autoregression(ar: Array) -> tuple[Array, Array]:
        constant = jnp.zeros((r * k, 1), ar.dtype)
        columns = [constant, *starting_levels(ar, differences, r)]
        columns += [pad_to(split.columns, r * k)] if split else []
        return transition_column(ar, differences, r), jnp.hstack(columns)

    (column, a), pull_back_ar = jax.vjp(autoregression, arma.ar)
    h = stack_blocks(with_identity(arma.ma), r + 1)
    if split is None:
        presample, pull_back_presample = presample_cov(arma)
    else:
        presample, pull_back_presample = split.P, lambda _: Arma(*(0 * x for x in arma))

    def pull_back(d: ArmaSystem) -> Arma:
        start = pull_back_presample(d.P[: len(presample), : len(presample)])
        dQ_h = matmul(d.Q, h)
        return Arma(
            start.ar + pull_back_ar((d.column, d.a))[0],
            start.ma + split_blocks(2 * matmul(dQ_h[k:], arma.cov), q),
            start.cov + matmul(h.T, dQ_h),
        )

    P = pad_to(presample, r * k, r * k)
    return ArmaSystem(column, sandwich(h, arma.cov), a, P), pull_back


def run_filter(
    system: ArmaSystem,
    series: Series,
    rows: Array | None = None,
    until: Array | None = None,
) -> tuple[Array, Array, Tape]:
    """The last prediction and the tape. Rows from `until` on do not advance it."""
    (n, k), (m, c) = series.x.shape, system.a.shape

    def step(constants: tuple, belief: tuple, row: tuple) -> tuple[tuple, Tape]:
        (column, Q), (a, P), (x, seen, live) = constants, belief, row

        def cell(joint: tuple, i: Array | int) -> tuple[tuple, Tape]:
            a, P = joint[0], mirror(joint[1])
            value, M = pad_to(at(x[:, None], i), c), at(P, i)
            v, w = value - at(a, i), at(seen, i) / at(M, i)
            g, K, N = gains(column, i, M, w, at(seen, i))
            a, P = a + outer(g, value) + outer(K, v), P + outer(N, g) - outer(K, M)
            return (a, P), Tape(v, w, M)

        (a, P), tape = repeat(cell, (pad_to(a, k + m), pad_to(P, k + m, k + m) + Q), k)
        after = a[k:], P[k:, k:]
        if live is not None:
            after = jax.tree.map(lambda x, y: live * x + (1 - live) * y, after, belief)
        return after, tape

    dtype = series.x.dtype
    live = None if until is None else (lax.iota(jnp.int32, n) < until).astype(dtype)
    data, small = (series.x, series.observed.astype(dtype), live), is_small(m, c, k)
    (a, P), tape = scan(step, system[:2], system[2:], data, scalars=small, rows=rows)
    return a, mirror(P), tape


def gains(
    column: Operand, i: Array | int, M: Operand, w: Operand, seen: Operand
) -> tuple[Operand, Operand, Operand]:
    """g, K and N for cell i. Their entries for cells up to i are never used."""
    g, gap = namespace(column).pad(at(column, i, 1), (column.shape[1], 0)), 1 - seen
    return g, M * w - gap * g, gap * (M + at(M, i) * g)


def is_small(states: int, columns: int, k: int) -> bool:
    """Whether a step has few enough operations to be compiled entry by entry."""
    return k * states * (states + 2 * columns) <= 24


def conclude(
    series: Series, tape: Tape, unit_scale: bool = False
) -> tuple[Terms, DiffuseState]:
    """The likelihood's terms, and the estimate of the starting levels."""
    v, w = tape.v.reshape(tape.w.size, -1), tape.w.ravel()
    levels = estimate(matmul((v[:, 1:] * w[:, None]).T, v))
    factors = jnp.where(series.observed, tape.w, 1).ravel()
    logs = log_product(factors) if unit_scale else jnp.sum(jnp.log(factors))
    terms = Terms(
        count=(series.observed.sum(dtype=jnp.int32) - levels.rank).astype(w.dtype),
        logdet=levels.logdet - logs,
        quadratic=jnp.sum(w * matvec(v, levels.gls) ** 2),
    )
    return terms, levels


def conclude_split(series: Series, tape: Tape, split: Start) -> Posterior:
    """`conclude` for a filter that began from a split start."""
    levels = conclude(series, tape._replace(v=tape.v[..., : -len(split.prior)]))
    return integrate_out(
        split, tape.v.reshape(tape.w.size, -1), tape.w.ravel(), *levels
    )
