"""The score of every observation, in one forward pass.

After Nagakura, "Exact gradient vector of loglikelihood for linear Gaussian state
space model". His recursion carries the derivatives of the predicted mean and
covariance in all parameters beside the filter. Here it is written for one direction
with plain matrix products, and `vmap` takes the place of his Kronecker products. In
the notation of `filters.general`, with B = dT - J dZ:

    dF = dZ P Z' + Z P dZ' + Z dP Z' + dS
    dJ = (dT P Z' + T (dP Z' + P dZ') - J dF) ω
    dv = -dd - dZ a - Z da
    da ← dc + dT a + T da + dJ v + J dv
    dP ← L dP L' + B P L' + L P B' + J dS J' + dW

The last has no term in dJ because the gain minimises P. The pass starts from the
derivative of the first state, which for a stationary one is not zero.
Costs O(n h m³) for h directions.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ..._core.care import GAPS, is_benign
from ..._core.linalg import matmul, matvec, sandwich, symmetrize
from ..._core.memory import require_memory
from ..._core.types import Data
from ...filters.calls import analyze, known_gaps, read_series
from ...filters.diffuse import estimate
from ...filters.general import (
    Belief,
    Row,
    begin,
    cancellation,
    closed_loop,
    conclude,
    plus_constant,
    run_filter,
    step,
)
from ...filters.series import split_gaps
from ...process.conversion import as_state_space
from ...process.params import Params
from ...process.polynomials import difference
from ...process.statespace import Process, state_size
from ...process.system import System, to_start, to_system

# The directions that go through the filter together hold about this many numbers.
_BATCH_ENTRIES = 2**22


class Linearized(NamedTuple):
    """A process and its data as the filter takes them."""

    system: System
    belief: Belief
    y: Float[Array, "n k"]
    observed: Bool[Array, "n k"]
    push: Callable[[Process], tuple[System, Belief]]  # from a direction in the process


def observation_scores(process: Process, y: Data) -> Process:
    """The derivative of each row's log-density given the rows before it.

    Args:
        process: A `Params` or a `StateSpace`.
        y: Shape (n,) or (n, k), with NaN for missing values.

    Returns:
        A process whose every field has a leading axis of n, and which sums over that
        axis to `score(process, y)`. A missing row scores zero. A field that varies in
        time gets two time axes. NaN for an invalid process in a traced call.

    Raises:
        ValueError: For wrong shapes or a result too large for memory, and in a
            concrete call for an invalid process or unusable data.
    """
    y = read_series(process, y)
    entries = sum(map(np.size, jax.tree.leaves(process)))
    require_memory(
        3 * y.dtype.itemsize * len(y) * entries,
        f"Scoring {len(y)} rows in each of {entries} entries of the process",
        "use score for their sum",
    )
    differenced = isinstance(process, Params) and bool(process.differences)
    return analyze(_all_scores, process, y, differenced and known_gaps(y) != 0)


def directional_scores(
    process: Process, directions: Process, y: Array, gaps: bool = True
) -> Float[Array, "n h"]:
    """The score of each row along h directions, stacked on each field's first axis.

    Takes checked JAX arrays of one dtype; `gaps` is as for `linearize`.
    """
    problem = linearize(process, y, gaps)
    return jax.vmap(lambda direction: _scores(problem, direction)[0])(directions).T


def suits_tangents(process: Process, y: Array) -> Bool[Array, ""]:
    """Whether the forward recursions keep a few digits. They have no careful form."""
    model = as_state_space(process, len(y))
    system = to_system(model)
    y, observed = split_gaps(y, system.Z.shape[-2])
    _, tape = run_filter(system, begin(system, to_start(model))[0], y, observed)
    return is_benign(cancellation(tape, observed), GAPS)


def linearize(process: Process, y: Array, gaps: bool = True) -> Linearized:
    """The filter's inputs, with the map that carries directions to them.

    `gaps=False` promises that NaN lie only at the ends, so that a differenced process
    can be run on the differences, with a smaller state and no diffuse part.
    """
    differences = process.differences if isinstance(process, Params) else ()
    shortcut = bool(differences) and not gaps
    if shortcut:
        w = difference(y, differences)
        y = jnp.concatenate([jnp.full_like(y[: len(y) - len(w)], jnp.nan), w])

    def build(process: Process, centre: Array | None = None) -> tuple[System, Belief]:
        if shortcut:
            process = dataclasses.replace(process, differences=())
        model = as_state_space(process, len(y))
        system, start = to_system(model), to_start(model)
        if centre is not None:
            start = start._replace(a=start.a + matvec(start.A, centre))
        return system, begin(system, start)[0]

    system, belief = build(process)
    y, observed = split_gaps(y, system.Z.shape[-2])
    centre = None
    if belief.a.shape[1] > 1:
        # Measuring δ from its estimate changes no density, and saves the digits that
        # data far from zero would cancel.
        tape = run_filter(system, belief, y, observed)[1]
        centre = conclude(tape, observed)[1].gls[1:]
    (system, belief), push = jax.linearize(lambda p: build(p, centre), process)
    return Linearized(system, belief, y, observed, push)


def cov_tangent(
    system: System, row: Row, d: System, dP: Float[Array, "m m"]
) -> tuple[Array, Array, Array]:
    """dF and dJ at a row, and dP at the next."""
    Z, T, L = system.Z, system.T, closed_loop(system, row)
    PZ = matmul(row.P, Z.T)
    dPZ = matmul(dP, Z.T) + matmul(row.P, d.Z.T)
    dF = symmetrize(matmul(d.Z, PZ) + matmul(Z, dPZ)) + d.S
    dJ = matmul(matmul(d.T, PZ) + matmul(T, dPZ) - matmul(row.J, dF), row.omega)
    carried = matmul(L, dP) + 2 * matmul(closed_loop(d, row), row.P)
    return dF, dJ, symmetrize(matmul(carried, L.T)) + sandwich(row.J, d.S) + d.W


def mean_tangent(
    system: System, row: Row, d: System, dJ: Array, da: Float[Array, "m c"]
) -> tuple[Array, Array]:
    """dv at a row, and da at the next."""
    dv = -plus_constant(matmul(d.Z, row.a) + matmul(system.Z, da), d.d)
    moved = matmul(d.T, row.a) + matmul(system.T, da)
    return dv, plus_constant(moved + matmul(dJ, row.v) + matmul(row.J, dv), d.c)


def _scores(problem: Linearized, direction: Process) -> tuple[Array, Array]:
    """Each row's score along one direction, and the filter's pivots.

    With G = Σ v'ωv, the rows so far have the score -(Σ tr ω dF + tr M dG) / 2, where
    M is the mean of (1, δ)(1, δ)' given those rows. A row's score is the change in
    that, which without a diffuse start is -(tr ω dF + d(v'ωv)) / 2.
    """
    system, belief, y, observed, push = problem
    d_system, d_belief = push(direction)

    def body(carry: tuple, data: tuple) -> tuple[tuple, tuple[Array, Array]]:
        belief, (da, dP), G, seen, dG, M = carry
        now, d = system._replace(**data[0]), d_system._replace(**data[1])
        belief, row = step(now, belief, *data[2:])
        dF, dJ, dP = cov_tangent(now, row, d, dP)
        dv, da = mean_tangent(now, row, d, dJ, da)
        p = matmul(row.omega, row.v)
        added = symmetrize(matmul(p.T, 2 * dv - matmul(dF, p)))
        G, seen = G + matmul(row.z[:, 1:].T, row.z), seen | row.sees
        updated = estimate(G, seen).weigh(jnp.eye(len(M), dtype=M.dtype))
        change = jnp.sum(updated * added + (updated - M) * dG)
        score = -(jnp.sum(row.omega * dF) + change) / 2
        carry = belief, Belief(da, dP), G, seen, dG + added, updated
        return carry, (score, row.pivots)

    zero = jnp.zeros((belief.a.shape[1],) * 2, y.dtype)
    carry = belief, d_belief, zero[1:], jnp.zeros(len(zero) - 1, bool), zero, zero
    return lax.scan(body, carry, (system.varying(), d_system.varying(), y, observed))[1]


def _all_scores(process: Process, y: Array, gaps: bool) -> tuple[Process, Array]:
    problem = linearize(process, y, gaps)
    entries, unravel = ravel_pytree(process)
    indices = lax.iota(jnp.int32, len(entries))

    def along(i: Array) -> tuple[Array, Array]:
        scores, pivots = _scores(problem, unravel((indices == i).astype(y.dtype)))
        return scores, pivots.min(initial=1)

    batch = max(1, _BATCH_ENTRIES // (state_size(process) ** 2 + len(entries)))
    if batch >= len(entries) or not len(y):
        scores, pivots = jax.vmap(along)(indices)
    else:
        scores, pivots = lax.map(along, indices, batch_size=batch)
    return jax.vmap(unravel)(scores.T), pivots
