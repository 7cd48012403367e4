"""The exact likelihood by the Kalman filter, with gaps in any cell.

The state has r = max(p + d, q + 1) blocks, of which the first is observed:

    x[t] = α[t][:k],    α[t+1] = T α[t] + h e[t+1],    h = (I; ma).

Cells enter one at a time, so nothing is inverted and a gap is a skipped update.
With d differences, T includes their unit roots, and the unknown starting levels
are d·k more columns of the state's mean, integrated out under a flat prior at the
end (de Jong, "The diffuse Kalman filter").

Costs O(n k m²) for a state of size m, and stores O(n k m).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..linalg import (
    invert_semidefinite,
    matmul,
    matvec,
    mirror,
    outer,
    pad_to,
    sandwich,
    symmetrize,
)
from ..loops import scan
from ..process.params import Arma, FilterState, Params, mean_rows, to_arma
from ..process.polynomials import difference, with_unit_roots
from ..process.stationary import (
    advance,
    presample_cov,
    retreat,
    split_blocks,
    stack_blocks,
)
from .path import Backward, Series, Terms
from .series import detrend, first_row, prepare


class System(NamedTuple):
    """The state equation and the belief about the first state."""

    column: Float[Array, "m k"]
    Q: Float[Array, "m m"]
    a: Float[Array, "m c"]
    P: Float[Array, "m m"]


class Tape(NamedTuple):
    """What the backward sweep needs of each step. No covariance is kept."""

    v: Float[Array, "n k c"]  # prediction errors
    w: Float[Array, "n k"]  # their inverse variances, zero in a gap
    K: Float[Array, "n k m"]  # gains
    a: Float[Array, "n k c"]  # the first block of the filtered mean
    TP: Float[Array, "n m k"] | None  # T P[:, :k] once filtered; zero without gaps


def evaluate(
    arma: Arma, series: Series, rows: Array | None = None, complete: bool = False
) -> tuple[Terms, Backward]:
    """The likelihood's terms and its backward sweep.

    `rows` skips the padding after that many rows, at the price of reverse mode.
    `complete` promises that there are no gaps, which halves the arithmetic.
    """
    system, pull_back = build_system(arma, series.differences)
    _, _, tape = _filter(system, series, rows, complete)
    levels = _estimate_levels(tape)

    def backward(weight: Array) -> tuple[Arma, Array]:
        # The objective depends on the errors through -Σ w v'Wv / 2.
        Wv = weight * outer(levels.errors, levels.mix[None])
        if series.differences:
            Wv += jnp.pad(matmul(tape.v[..., 1:], levels.cov), ((0, 0), (0, 0), (1, 0)))
        d_system, d_x = _sweep_back(system.column, tape, Wv, rows)
        return pull_back(d_system), d_x

    return _terms(series, tape, levels), backward


def final_state(
    params: Params, y: Float[Array, "n k"], rows: Array, gaps: bool
) -> tuple[Terms, FilterState]:
    """The terms, and the belief about the state that follows the first `rows` rows.

    Later rows must be missing. Under differencing the state includes the trend so
    far, so that the next value is its first block plus the mean of the differences.
    """
    differences, d = params.differences, sum(params.differences)
    system, _ = build_system(to_arma(params), differences)
    mean, rows = mean_rows(params, len(y)), rows - first_row(~jnp.isnan(y))

    def state_after(levels: Float[Array, "d k"]) -> Array:
        """What the last d levels add to the state."""
        carried = difference(pad_to(levels, 2 * d), differences)
        return -matvec(system.a[:, 1:], carried.ravel())

    if not d:
        start, series, trend = system, prepare(y, mean, (), gaps), 0
    else:
        start, (series, path) = system, detrend(y, mean, differences)
        trend = state_after(lax.dynamic_slice_in_dim(path, rows - d, d))
    if d and not gaps:
        # The first d rows reveal the starting levels, which spares their columns.
        start = system._replace(a=state_after(series.x[:d])[:, None])
        series, rows = Series(series.x[d:], series.observed[d:]), rows - d
    a, P, tape = _filter(start, series, hold=rows)
    levels = _estimate_levels(tape)
    unknown = matmul(a[:, 1:], levels.unidentified)
    state = FilterState(
        mean=matvec(a, levels.mix) + trend,
        cov=symmetrize(P + sandwich(a[:, 1:], levels.cov)),
        diffuse=matmul(unknown, unknown.T),
    )
    return _terms(series, tape, levels), state


def build_system(
    arma: Arma, differences: tuple[int, ...]
) -> tuple[System, Callable[[System], Arma]]:
    """The system, and the map from a derivative in it to one in the process."""
    k, q, d = len(arma.cov), len(arma.ma), sum(differences)
    r = max(len(arma.ar) + d, q + 1)
    identity = jnp.eye(k, dtype=arma.cov.dtype)[None]

    def autoregression(ar: Array) -> tuple[Array, Array]:
        # A starting level enters the state through a shifted copy of ar(L).
        phi = stack_blocks(jnp.concatenate([identity, -ar])[:r], r)
        shifted = [jnp.pad(phi[: (r - j) * k], ((j * k, 0), (0, 0))) for j in range(d)]
        a = jnp.concatenate([jnp.zeros_like(phi[:, :1]), *shifted], axis=1)
        return stack_blocks(with_unit_roots(ar, differences), r), a

    (column, a), pull_back_ar = jax.vjp(autoregression, arma.ar)
    h = stack_blocks(jnp.concatenate([identity, arma.ma]), r)
    Q = sandwich(h, arma.cov)
    presample, pull_back_presample = presample_cov(arma)

    def pull_back(d: System) -> Arma:
        start = pull_back_presample(d.P[: len(presample), : len(presample)])
        dQ_h = matmul(d.Q + d.P, h)
        return Arma(
            start.ar + pull_back_ar((d.column, d.a))[0],
            start.ma + split_blocks(2 * matmul(dQ_h[k:], arma.cov), q),
            start.cov + matmul(h.T, dQ_h),
        )

    return System(column, Q, a, Q + pad_to(presample, r * k, r * k)), pull_back


def _filter(
    system: System,
    series: Series,
    rows: Array | None = None,
    complete: bool = False,
    hold: Array | None = None,
) -> tuple[Array, Array, Tape]:
    """The last prediction and the tape. From row `hold` on, the prediction stays."""
    column, Q = system.column, system.Q
    n, k = series.x.shape

    def step(belief: tuple, row: tuple) -> tuple[tuple, Tape]:
        (a, P), (t, x, observed) = belief, row
        cells = []
        for i in range(k):
            P = mirror(P)
            v = pad_to(x[i : i + 1], a.shape[1]) - a[i]
            w = jnp.where(observed[i], 1 / P[i, i], 0)
            K = P[i] * w
            a, P = a + outer(K, v), P - outer(K, P[i])
            cells.append((v, w, K))
        P = mirror(P)
        if complete:  # Then the first block is known exactly.
            P = jnp.pad(P[k:, k:], ((k, 0), (k, 0)))
        TP = advance(column, P)
        predicted = advance(column, a), advance(column, TP.T) + Q
        if hold is not None:
            predicted = jax.tree.map(
                lambda new, old: jnp.where(t < hold, new, old), predicted, belief
            )
        v, w, K = map(jnp.stack, zip(*cells, strict=True))
        return predicted, Tape(v, w, K, a[:k], None if complete else TP[:, :k])

    data = lax.iota(jnp.int32, n), series.x, series.observed
    scalars = is_small(len(column), system.a.shape[1], k)
    (a, P), tape = scan(step, (system.a, system.P), data, scalars=scalars, rows=rows)
    return a, mirror(P), tape


def _sweep_back(
    column: Array, tape: Tape, Wv: Array, rows: Array | None
) -> tuple[System, Array]:
    """Carry the derivatives ā and P̄ in the predicted state back through time.

    The prediction a ← T a, P ← T P T' + Q adds ā a' + 2 P̄ T P to T's derivative
    and P̄ to Q's. A cell's update a ← a + K v', P ← P - w M M', where M = P[i],
    w = 1 / M[i] and K = w M, with its term (log w - w v'Wv) / 2, gives

        v̄ = ā'K - w W v,          M̄ = w ā v - 2 P̄ K,
        M̄[i] += K'P̄K - w v·ā'K - w (1 - w v'Wv) / 2.

    In the smoother's notation ā = r and P̄ = (r r' - N) / 2.
    """
    (m, k), c, dtype = column.shape, tape.v.shape[-1], column.dtype
    unit = np.eye(m, dtype=dtype)

    def step(d: System, row: tuple[Tape, Array]) -> tuple[System, Array]:
        (tape, Wv), d = row, d._replace(P=mirror(d.P))
        d_column = d.column + matmul(d.a, tape.a.T)
        if tape.TP is not None:
            d_column += matmul(d.P, 2 * tape.TP)
        d_a, d_P = retreat(column, d.a), retreat(column, retreat(column, d.P).T)
        d_x = []
        for i in reversed(range(k)):
            v, w, K, d_P = tape.v[i], tape.w[i], tape.K[i], mirror(d_P)
            aK, PK = matvec(d_a.T, K), matvec(d_P, K)
            d_v = aK - w * Wv[i]
            d_F = jnp.sum(K * PK) - w * (jnp.sum(v * (aK + d_v)) + 1) / 2
            half_d_M = matvec(d_a, v * w / 2) - PK + d_F / 2 * unit[i]
            d_a = d_a - outer(unit[i], d_v)
            d_P = d_P + outer(unit[i], half_d_M) + outer(half_d_M, unit[i])
            d_x.insert(0, d_v[0])
        return System(d_column, d.Q + d.P, d_a, d_P), jnp.stack(d_x)

    shapes = (m, k), (m, m), (m, c), (m, m)
    zeros = System(*(jnp.zeros(shape, dtype) for shape in shapes))
    d, d_x = scan(
        step, zeros, (tape, Wv), scalars=is_small(m, c, k), rows=rows, reverse=True
    )
    return d._replace(Q=mirror(d.Q), P=mirror(d.P)), d_x


def is_small(states: int, columns: int, k: int) -> bool:
    """Whether a step has few enough operations to be compiled on scalars."""
    return k * states * (states + 2 * columns) <= 64


class _Levels(NamedTuple):
    """The generalised least-squares estimate β of the starting levels."""

    mix: Float[Array, " c"]  # (1, β), which combines the columns
    errors: Float[Array, "n k"]  # the prediction errors at β
    cov: Float[Array, "c-1 c-1"]
    logdet: Float[Array, ""]  # of the information about β
    rank: Array
    unidentified: Float[Array, "c-1 c-1"]  # spans the levels that no cell reveals


def _estimate_levels(tape: Tape) -> _Levels:
    v = tape.v.reshape(tape.w.size, tape.v.shape[-1])
    gram = matmul((v[:, 1:] * tape.w.reshape(-1, 1)).T, v)
    cov, logdet, kept = invert_semidefinite(gram[:, 1:])
    mix = jnp.concatenate([jnp.ones(1, v.dtype), -matvec(cov, gram[:, 0])])
    null = jnp.eye(len(cov), dtype=v.dtype) - matmul(cov, gram[:, 1:])
    errors = matvec(tape.v, mix)
    return _Levels(mix, errors, cov, logdet, kept.sum(), jnp.where(kept[None], 0, null))


def _terms(series: Series, tape: Tape, levels: _Levels) -> Terms:
    return Terms(
        count=(series.observed.sum() - levels.rank).astype(tape.w.dtype),
        logdet=levels.logdet - jnp.sum(jnp.log(jnp.where(series.observed, tape.w, 1))),
        quadratic=jnp.sum(tape.w * levels.errors**2),
    )
