"""The exact likelihood by the Kalman filter, with gaps in any cell.

`filters.arma` is the forward pass. The score is one sweep back over its tape.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.care import GAPS, is_benign, variance_ratio
from .._core.entries import Operand
from .._core.lanes import longest
from .._core.linalg import at, dot, matmul, matvec, mirror, outer, pad_to
from .._core.loops import repeat, scan
from .._core.types import namespace
from ..filters.arma import (
    ArmaSystem,
    Tape,
    build_system,
    conclude,
    conclude_split,
    gains,
    is_small,
    run_filter,
)
from ..filters.balanced import split_start
from ..filters.series import Series
from ..filters.terms import Terms
from ..process.params import Arma
from .kernel import Backward, Weight


def evaluate(
    arma: Arma, series: Series, rows: Array | None = None
) -> tuple[Terms, Backward]:
    """The likelihood's terms and its backward sweep.

    `rows` is for a search, whose data have unit scale. It skips the padding after that
    many rows, at the price of reverse mode, and takes fewer logarithms.
    """
    system, pull_back = build_system(arma, series.differences)
    rows = None if rows is None else longest(rows)
    terms, sweep_back = from_system(system, series, rows)

    def backward(weight: Weight) -> tuple[Arma, Array]:
        d_system, d_x = sweep_back(weight)
        return pull_back(d_system), d_x

    return terms, backward


def from_system(
    system: ArmaSystem, series: Series, rows: Array | None
) -> tuple[Terms, Callable[[Weight], tuple[ArmaSystem, Array]]]:
    """The same for the filter's own step and start."""
    _, _, tape = run_filter(system, series, rows)
    terms, levels = conclude(series, tape, unit_scale=rows is not None)

    def backward(weight: Weight) -> tuple[ArmaSystem, Array]:
        # The objective depends on the errors through -Σ w v'Wv / 2.
        Wv = levels.weigh(tape.v.reshape(tape.w.size, -1), weight)
        return _sweep_back(system, series, tape, Wv.reshape(tape.v.shape), rows)

    return terms, backward


def balanced(arma: Arma, series: Series) -> tuple[Terms, Backward]:
    """The same near a unit root, from the start of `filters.balanced`.

    Refuses if a gap is so long that the filter loses its digits after it.
    """
    if not len(arma.ar):
        return evaluate(arma, series)
    split = split_start(arma)
    system, pull_back = build_system(arma, series.differences, split)
    _, _, tape = run_filter(system, series)
    terms, state, presample, errors = conclude_split(series, tape, split)

    def backward(weight: Weight) -> tuple[Arma, Array]:
        Wv = state.weigh(tape.v.reshape(tape.w.size, -1), 0.0)
        Wv = (Wv + weight * outer(errors, state.gls)).reshape(tape.v.shape)
        d_system, d_x = _sweep_back(system, series, tape, Wv, None)
        d_prior = split.pull_back(presample.prior_score(weight))
        return Arma(*map(jnp.add, pull_back(d_system), d_prior)), d_x

    ratio = variance_ratio(1 / tape.w, 1 / tape.w, series.observed)
    return terms.unless(~is_benign(ratio, GAPS)), backward


def _sweep_back(
    system: ArmaSystem, series: Series, tape: Tape, Wv: Array, rows: Array | None
) -> tuple[ArmaSystem, Array]:
    """Carry the derivatives ā and P̄ in the predicted state back through time.

    A cell's update and its term (log w - w v'Wv) / 2, where w is 1 / F or in a gap
    zero, give

        v̄ = ā'K - w W v,    F̄ = K'P̄K - w v·ā'K - w (1 - w v'Wv) / 2,
        M̄ = w ā v - 2 P̄ K,    ḡ = ā x̂ + 2 P̄ N,

    with x̂ the cell's value, or in a gap its prediction -v. The first three fill the
    cell's own row of ā and P̄. After k cells, P̄ is a share of Q's derivative too.

    In the smoother's notation ā = r, and 2 P̄ is r r' less the variance of r.
    """
    (m, k), c = system.column.shape, system.a.shape[1]
    units = np.eye(k, k + m, dtype=Wv.dtype)

    def step(column: Operand, d: tuple, row: tuple) -> tuple[tuple, Operand]:
        def cell(joint: tuple, i: Array | int) -> tuple[tuple, tuple]:
            (d_a, d_P), unit = joint, at(units, i)
            x, seen, (v, w, M), Wv = jax.tree.map(lambda x: at(x, i), row)
            g, K, N = gains(column, i, M, w, seen)
            aK, PK = matmul(K[None], d_a)[0], matvec(d_P, K)
            d_v = aK - w * Wv
            d_F = dot(K, PK) - w * (dot(v, aK + d_v) + 1) / 2
            half = matvec(d_a, v * w / 2) - PK
            value = pad_to(x, c) - (1 - seen) * v
            d_g = matvec(d_a[k:], value) + 2 * matvec(d_P[k:], N)
            d_x = d_v[0] + dot(g, d_a[:, 0])
            d_P = d_P + outer(unit, half + d_F * unit) + outer(half, unit)
            return (d_a - outer(unit, d_v), d_P), (d_g, d_x)

        (d_column, d_Q, d_a, d_P), pad = d, namespace(column).pad
        joint = pad(d_a, ((k, 0), (0, 0))), pad(mirror(d_P), (k, 0))
        (d_a, d_P), (d_g, d_x) = repeat(cell, joint, k, reverse=True)
        return (d_column + d_g, d_Q + d_P, d_a[:m], d_P[:m, :m]), d_x

    zeros = tuple(map(jnp.zeros_like, system._replace(column=system.column.T)))
    data = series.x[..., None], series.observed.astype(Wv.dtype), tape, Wv
    options = {"scalars": is_small(m, c, k), "rows": rows, "reverse": True}
    (d_column, d_Q, d_a, d_P), d_x = scan(step, system.column, zeros, data, **options)
    return ArmaSystem(d_column.T, mirror(d_Q), d_a, mirror(d_P)), d_x
