"""The Kalman filter and smoother of a general state-space model, row by row.

With v = y - d - Z a, F = Z P Z' + S, and ω the inverse of F on the observed cells
(zero elsewhere), the filter and the smoother are

    J = T P Z' ω,  L = T - J Z,    a ← c + T a + J v,    P ← L P T' + W,
    u = ω v - J' r,                r ← Z' u + T' r,      N ← Z' ω Z + L' N L.

A diffuse start adds columns to a, v, u and r: their loadings on the unknown δ, which
is integrated out under a flat prior at the end (de Jong, "The diffuse Kalman
filter"). Unlike a recursion that switches on zero pivots, this is smooth in every
field, also where a loading passes through zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.care import variance_ratio
from .._core.linalg import (
    cholesky,
    diagonal,
    matmul,
    matvec,
    outer,
    pad_to,
    sandwich,
    solve_lower,
    symmetrize,
)
from ..process.conversion import first_parts
from ..process.semidefinite import reaches
from ..process.statespace import Process, StateSpace
from ..process.system import FirstState, System, to_start, to_system
from .diffuse import DiffuseState, estimate
from .terms import Terms

# A cell is a function of the others in its row if they explain all of its variance but
# this many roundings, which is about what the elimination itself leaves behind.
_PIVOT_ROUNDINGS = 16
# An entry is diffuse if the unidentified part of δ adds more than eps to this power of
# its variance. Rounding in a solve leaves well over eps where the true loading is zero.
_DIFFUSE_POWER = 2 / 3
# The noise that reaches y within this many rows sets the scale of δ. That is long
# enough for a shock to pass through a slope and a level, and too short for a trend to
# inflate it.
_NOISE_ROWS = 3


class Belief(NamedTuple):
    """A predicted state: N(a (1, δ), P) given δ."""

    a: Float[Array, "*n m c"]
    P: Float[Array, "*n m m"]


class Adjoint(NamedTuple):
    """What the rows from one on say about its state: the smoother's r and N."""

    r: Float[Array, "*n m c"]
    N: Float[Array, "*n m m"]


class Row(NamedTuple):
    """What the filter knows of a row. Stacked over time, it is the tape."""

    a: Float[Array, "*n m c"]
    P: Float[Array, "*n m m"]
    v: Float[Array, "*n k c"]
    F: Float[Array, "*n k k"]
    omega: Float[Array, "*n k k"]
    TPZ: Float[Array, "*n m k"]
    J: Float[Array, "*n m k"]
    z: Float[Array, "*n k c"]  # v whitened, zero in a gap
    pivots: Float[Array, "*n k"]  # the diagonal of F's factor, one in a gap
    sees: Bool[Array, "*n j"]  # which entries of δ reach an observed cell


def begin(system: System, start: FirstState) -> tuple[Belief, Float[Array, " j"]]:
    """The first belief, and the variances that it gives δ on top of the flat prior.

    A flat prior convolved with a proper one is the same flat prior, so no result
    depends on those variances. They keep F invertible when δ is all that is unknown
    about a cell, and are of the size of the noise so as to cost no digits.
    """
    widths = _widths(*lax.stop_gradient((system, start)))
    return _widened(start, widths), widths


def begin_process(
    process: Process, model: StateSpace, careful: bool
) -> tuple[Belief, Float[Array, " j"], Float[Array, " j"] | None]:
    """`begin` for a process in its state-space form, and the precisions of δ.

    If `careful`, all of the first covariance that exceeds the noise becomes more
    entries of δ, with a proper prior. No variance is then the difference of two large
    ones. The terms of `conclude` are not the likelihood's.
    """
    system, (a, P, A) = to_system(model), to_start(model)
    if not careful:
        return *begin(system, FirstState(a, P, A)), None
    root, flat = jnp.hstack([part.root for part in first_parts(process)]), A.shape[1]
    A, P = jnp.hstack([A, root]), jnp.where(jnp.isfinite(P), P, 0)
    start = FirstState(a, P - lax.stop_gradient(P), A)
    proper = lax.iota(jnp.int32, A.shape[1]) >= flat
    widths = _widths(*lax.stop_gradient((system, start)))
    widths = jnp.where(proper, jnp.minimum(widths, 1 / 2), widths)
    return _widened(start, widths), widths, jnp.where(proper, 1 / (1 - widths), 0)


def step(
    system: System, belief: Belief, y: Float[Array, " k"], observed: Bool[Array, " k"]
) -> tuple[Belief, Row]:
    """Condition on one row and predict the next; y must be finite in gaps too."""
    (d, Z, S, c, T, W), (a, P) = system, belief
    v = plus_constant(-matmul(Z, a), y - d)
    ZP = matmul(Z, P)
    F = symmetrize(matmul(ZP, Z.T)) + S
    root, pivots = whitener(F, observed)
    z, B = matmul(root, v), matmul(root, ZP)
    TPZ = matmul(T, ZP.T)
    J = matmul(matmul(TPZ, root.T), root)
    predicted = Belief(
        plus_constant(matmul(T, a) + matmul(J, v), c),
        symmetrize(sandwich(T, P - matmul(B.T, B))) + W,
    )
    sees = reaches(Z, a[:, 1:], v[:, 1:]) & observed[:, None]
    omega = matmul(root.T, root)
    return predicted, Row(a, P, v, F, omega, TPZ, J, z, pivots, sees.any(0))


def step_back(system: System, row: Row, later: Adjoint) -> tuple[Adjoint, Array]:
    """The adjoint at a row from that at the next, and the smoothing error u."""
    Z, L = system.Z, closed_loop(system, row)
    u = matmul(row.omega, row.v) - matmul(row.J.T, later.r)
    N = sandwich(Z.T, row.omega) + matmul(L.T, matmul(later.N, L))
    return Adjoint(matmul(Z.T, u) + matmul(system.T.T, later.r), symmetrize(N)), u


def run_filter(
    system: System,
    belief: Belief,
    y: Float[Array, "n k"],
    observed: Bool[Array, "n k"],
    rows: Array | int | None = None,
) -> tuple[Belief, Row]:
    """The belief after all rows, or after the first `rows`, and the tape."""

    def body(belief: Belief, data: tuple) -> tuple[Belief, Row]:
        t, varying, y, observed = data
        predicted, row = step(system._replace(**varying), belief, y, observed)
        if rows is not None:
            predicted = jax.tree.map(
                lambda new, old: jnp.where(t < rows, new, old), predicted, belief
            )
        return predicted, row

    times = lax.iota(jnp.int32, len(y))
    return lax.scan(body, belief, (times, system.varying(), y, observed))


def no_adjoint(tape: Row) -> Adjoint:
    """The adjoint after the last row."""
    return Adjoint(*(jnp.zeros(x.shape[1:], x.dtype) for x in (tape.a, tape.P)))


def closed_loop(system: System, row: Row) -> Float[Array, "m m"]:
    """L = T - J Z, which carries the error of one predicted state to the next."""
    return system.T - matmul(row.J, system.Z)


def plus_constant(columns: Array, constant: Array) -> Array:
    """Add to the first column, the one that does not multiply δ."""
    return columns + pad_to(constant[:, None], *columns.shape)


def whitener(
    F: Float[Array, "k k"], observed: Bool[Array, " k"]
) -> tuple[Array, Array]:
    """The inverse Cholesky factor of F on the observed cells, and its pivots.

    NaN if a cell is a function of the others, to within rounding.
    """
    identity = jnp.eye(len(F), dtype=F.dtype)
    F = jnp.where(observed[:, None] & observed[None, :], F, identity)
    factor = cholesky(F)
    pivots = diagonal(factor)
    floor = _PIVOT_ROUNDINGS * float(jnp.finfo(F.dtype).eps) * diagonal(F)
    root = solve_lower(factor, jnp.where(observed[None, :], identity, 0))
    return root, jnp.where(pivots**2 > floor, pivots, jnp.nan)


def cancellation(tape: Row, observed: Bool[Array, "n k"]) -> Float[Array, ""]:
    """The filter's `variance_ratio`, which is finite if the data have a density."""
    return variance_ratio(tape.F.diagonal(0, 1, 2), tape.pivots**2, observed)


def conclude(
    tape: Row, observed: Bool[Array, "n k"], precisions: Array | None = None
) -> tuple[Terms, DiffuseState]:
    """The likelihood's terms and the estimate of δ from a whole tape."""
    z = tape.z.reshape(observed.size, tape.z.shape[-1])
    diffuse_state = estimate(matmul(z[:, 1:].T, z), tape.sees.any(0), precisions)
    terms = Terms(
        count=(observed.sum(dtype=jnp.int32) - diffuse_state.rank).astype(z.dtype),
        logdet=diffuse_state.logdet + 2 * jnp.sum(jnp.log(tape.pivots)),
        quadratic=jnp.sum(matvec(z, diffuse_state.gls) ** 2),
    )
    return terms, diffuse_state


def marginalize(
    columns: Array, cov: Array, diffuse_state: DiffuseState, widths: Array, prior: Array
) -> tuple[Array, Array]:
    """The mean and covariance of N(columns (1, δ), cov), with δ integrated out.

    An entry is diffuse if the part of δ that no cell reveals, at the variances
    `widths`, moves it by more than rounding would, compared with `prior`.
    """
    loadings = columns[:, 1:]
    free = matvec(matmul(loadings, diffuse_state.null) ** 2, widths)
    eps = float(jnp.finfo(cov.dtype).eps)
    rounding = eps**_DIFFUSE_POWER * jnp.abs(diagonal(prior))
    cov = symmetrize(cov + sandwich(loadings, diffuse_state.cov))
    return mark_diffuse(matvec(columns, diffuse_state.gls), cov, free > rounding)


def mark_diffuse(mean: Array, cov: Array, diffuse: Array) -> tuple[Array, Array]:
    """Give diffuse entries a NaN mean, an infinite variance and NaN covariances."""
    undefined = jnp.where(jnp.eye(len(cov), dtype=bool), jnp.inf, jnp.nan)
    touched = diffuse[:, None] | diffuse[None, :]
    return jnp.where(diffuse, jnp.nan, mean), jnp.where(touched, undefined, cov)


def _widened(start: FirstState, widths: Float[Array, " j"]) -> Belief:
    a, P, A = start
    P += symmetrize(matmul(A * widths[None], A.T))
    return Belief(jnp.concatenate([a[:, None], A], axis=1), P)


def _widths(system: System, start: FirstState) -> Float[Array, " j"]:
    """For each entry of δ, a variance at which it moves y about as the noise does."""
    if not start.A.size or not all(x.size for x in system):
        return jnp.ones(start.A.shape[1], start.A.dtype)
    squares, S, W = (
        x.mean(0) if x.ndim == 3 else x for x in (system.Z**2, system.S, system.W)
    )
    T = system.first().T

    def spread(carry: tuple, t: Array) -> tuple[tuple, None]:
        A, P, load, noise = carry
        now = matmul(squares, A * A)
        now = jnp.where(reaches(jnp.sqrt(squares), A, jnp.sqrt(now)), now, 0)
        arrived = matvec(squares, diagonal(P)) + diagonal(S)
        noise = jnp.where((t < _NOISE_ROWS) | (noise <= 0), arrived, noise)
        return (matmul(T, A), sandwich(T, P) + W, jnp.maximum(load, now), noise), None

    lengths = outer(squares.sum(1), jnp.sum(start.A**2, 0))
    carry = start.A, start.P + W, jnp.zeros_like(lengths), jnp.zeros_like(S[0])
    (_, _, load, noise), _ = lax.scan(spread, carry, lax.iota(jnp.int32, len(T)))
    load = jnp.where((load > 0).any(0, keepdims=True), load, lengths)
    noisy = noise[:, None] > 0
    sharpest = jnp.where(noisy, load / jnp.where(noisy, noise[:, None], 1), 0).max(0)
    return 1 / jnp.where(sharpest > 0, sharpest, 1)
