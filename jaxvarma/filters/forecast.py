"""Moving a filter's state on: through data, over missing rows and into the future."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import at, matmul, matvec, outer, sandwich, symmetrize
from .._core.types import AnyArray, namespace
from ..process.balance import Factored
from ..process.blocks import place, with_identity
from ..process.conversion import as_state_space, transition_column
from ..process.params import FilterState, Params, mean_rows, to_arma
from ..process.polynomials import integrate
from ..process.semidefinite import is_diffuse, semidefinite_root
from ..process.statespace import Process, StateSpace, sizes
from ..process.stationary import advance, stack_blocks
from ..process.system import FirstState, to_system
from ..process.timing import time_window
from . import general
from .series import split_gaps
from .square_root import rebase


class Filtered(NamedTuple):
    """The end of a filter's run."""

    loglik: Float[Array, ""]
    cells: Float[Array, ""]  # observed, less those that a diffuse start absorbed
    state: FilterState
    ratio: Float[Array, ""]  # of variances, which says how many digits were lost


def advance_filter(
    model: StateSpace,
    y: Array,
    state: FilterState,
    rows: Array | int | None = None,
    parts: list[Factored] | None = None,
) -> Filtered:
    """Filter the first `rows` rows of y, or all, from the prediction for the first.

    Fields that vary in time have the rows of y. If the state's covariance is given in
    `parts`, the filter is that of `square_root`.
    """
    y, observed = split_gaps(y, sizes(model)["k"])
    if rows is not None:
        rows = jnp.asarray(rows, jnp.int32)
        observed &= lax.iota(jnp.int32, len(y))[:, None] < rows
    system, start, basis = to_system(model), _as_start(state), None
    if parts is None:
        belief, _ = general.begin(system, start)
    else:
        system, belief, y, bases = rebase(system, start, parts, y, observed)
        basis = at(bases, len(y) if rows is None else rows)
    (a, P), tape = general.run_filter(system, belief, y, observed, rows)
    if basis is not None:
        a, P = matmul(basis, a), sandwich(basis, P)
    terms, diffuse_state = general.conclude(tape, observed)
    free = matmul(a[:, 1:], diffuse_state.null)
    cov = symmetrize(P + sandwich(a[:, 1:], diffuse_state.cov))
    state = FilterState(matvec(a, diffuse_state.gls), cov, matmul(free, free.T))
    ratio = general.cancellation(tape, observed)
    return Filtered(terms.loglik, terms.count, state, ratio)


def continuation(process: Process, time: AnyArray | int, h: int) -> StateSpace:
    """The model of h rows from `time`, for a state that a filter left.

    That state includes a differenced process's trend, which therefore grows by the
    term c of the state equation: Φ(L) Δ(L) y = Φ(L) mean + Θ(L) e.
    """
    process = time_window(process, time, h)
    model = as_state_space(process, h)
    if not (isinstance(process, Params) and process.differences):
        return model
    mean = mean_rows(process, h)
    k = mean.shape[1]
    unit_roots = model.T[:, :k] - stack_blocks(to_arma(process).ar, len(model.T) // k)
    return dataclasses.replace(model, d=mean, c=matmul(mean, unit_roots.T))


def advance_on_host(
    params: Params, state: FilterState, y: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, FilterState]:
    """`advance_filter` in NumPy, for a batch with constant means and proper states.

    Args:
        params: The processes, along a leading axis.
        state: Their states.
        y: Shape (B, n, k).
        rows: How many of those rows each series takes.

    Returns:
        The log-likelihood of those rows, and the state after them.
    """
    (count, _, k), (a, P) = y.shape, (np.array(x) for x in state[:2])
    (ar, ma, cov), blocks = to_arma(params, (count,)), a.shape[1] // k
    column = transition_column(ar, params.differences, blocks)
    R, mean = stack_blocks(with_identity(ma), blocks), mean_rows(params, 1, (count,))[0]
    W, drift = R @ cov @ R.mT, (column - stack_blocks(ar, blocks)) @ mean[..., None]
    loglik = np.zeros(count, a.dtype)

    def shifted(own: np.ndarray | slice, x: Any) -> Any:
        return column[own] @ x[:, :k] + place(x[:, k:], x.shape[1], 1)

    for t in range(rows.max(initial=0)):
        own = slice(None) if t < rows.min() else np.flatnonzero(t < rows)
        x, V = a[own], P[own]
        for i in range(k):
            seen = ~np.isnan(y[own, t, i])
            F = np.where(seen, V[:, i, i], 1)
            v = np.where(seen, y[own, t, i] - mean[own, i] - x[:, i], 0)
            gain = np.where(seen[:, None], V[:, i] / F[:, None], 0)
            x, V = x + gain * v[:, None], V - outer(gain, V[:, i])
            loglik[own] -= np.where(seen, np.log(2 * np.pi * F) + v * v / F, 0) / 2
        a[own] = (shifted(own, x[..., None]) + drift[own])[..., 0]
        P[own] = symmetrize(shifted(own, shifted(own, V).mT) + W[own])
    return loglik, state._replace(mean=a, cov=P)


def predict(
    process: Process, state: FilterState, time: AnyArray | int, effect: Array
) -> tuple[Array, Array]:
    """The mean and covariance of as many rows from `time` as the regressors' `effect`.

    A variable that the diffuse part of the state reaches has a NaN mean and an infinite
    variance. A `Params` with a constant mean and a proper state may be given in NumPy
    arrays, with batch axes in front; nothing is then compiled.
    """
    batch = state.mean.shape[:-1]
    h, *row = effect.shape[len(batch) :]
    process = process if batch else time_window(process, time, h)
    moments = _arma_moments if isinstance(process, Params) else _general_moments
    mean, cov = moments(process, state, h)  # pyright: ignore[reportArgumentType]
    return mean.reshape(effect.shape) + effect, cov.reshape((*effect.shape, *row))


def _general_moments(
    model: StateSpace, state: FilterState, h: int
) -> tuple[Float[Array, "h k"], Float[Array, "h k k"]]:
    """By the state's own moments, at O(m³) a row."""
    system = to_system(model)

    def body(
        start: FirstState, varying: dict
    ) -> tuple[FirstState, tuple[Array, Array]]:
        (d, Z, S, c, T, W), (a, P, A) = system._replace(**varying), start
        moments = d + matvec(Z, a), symmetrize(sandwich(Z, P)) + S
        start = FirstState(c + matvec(T, a), sandwich(T, P) + W, matmul(T, A))
        return start, general.mark_diffuse(*moments, is_diffuse(Z, A))

    return lax.scan(body, _as_start(state), system.varying(), length=h)[1]


def _arma_moments(
    params: Params, state: FilterState, h: int
) -> tuple[Float[Array, "*batch h k"], Float[Array, "*batch h k k"]]:
    """By G = Z Tʲ, at O(k m²) a row.

    The state gives row j the mean G a and the covariance G P G', and the shock of each
    row between adds G R cov R' G'. The mean of the differences is integrated.
    """
    xp, (a, P, diffuse), differences = namespace(*state), state, params.differences
    batch = a.shape[:-1]
    arma = to_arma(params, batch)
    k = arma.cov.shape[-1]
    blocks = a.shape[-1] // k
    column = transition_column(arma.ar, differences, blocks)
    R = stack_blocks(with_identity(arma.ma), blocks)
    Z = xp.broadcast_to(xp.eye(k, blocks * k, dtype=a.dtype), R.mT.shape)
    unknown = semidefinite_root(diffuse) if differences and xp is jnp else None
    times, a = matmul if xp is jnp else xp.matmul, a[..., None]

    def step(carry: tuple, _: None = None) -> tuple[tuple, tuple[Array, Array]]:
        G, noise, A = carry
        row = times(G, a)[..., 0], times(times(G, P), G.mT) + noise
        if A is not None:
            # Testing G A instead would miss what a polynomial trend in G dwarfs.
            row, A = general.mark_diffuse(*row, is_diffuse(Z, A)), advance(column, A)
        response = times(G, R)
        noise = noise + times(times(response, arma.cov), response.mT)
        return (xp.concatenate([times(G, column), G[..., :-k]], -1), noise, A), row

    carry, rows = (Z, xp.zeros_like(arma.cov), unknown), []
    if xp is jnp:
        mean, cov = lax.scan(step, carry, length=h)[1]
    else:
        for _ in range(h):
            carry, row = step(carry)
            rows.append(row)
        mean, cov = map(xp.stack, zip(*rows, strict=True))
    mean += integrate(mean_rows(params, h, batch), differences)
    return xp.moveaxis(mean, 0, -2), xp.moveaxis(symmetrize(cov), 0, -3)


def _as_start(state: FilterState) -> FirstState:
    mean, cov, diffuse = map(jnp.asarray, state)
    return FirstState(mean, cov, semidefinite_root(diffuse))
