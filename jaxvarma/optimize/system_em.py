"""The EM step of a `StateSpace`, from its score and its smoothed states.

Each equation is a regression u = B x + R η on x = (1, α), with Cov η = Q, and the
states and the missing cells are the missing data. By Fisher's identity the score G is
the expected slope of that regression's log-density. So with M = Σ E x x' over its N
rows, the M-step of Shumway and Stoffer, "An approach to time series smoothing and
forecasting using the EM algorithm", is

    D = Q R' G_B M⁻¹,    B ← B + R D,    Q ← Q + (2 Q G_Q Q - D M D') / N.

No covariance is inverted, and a state without a shock keeps its equation. The first
state is one more such regression, on 1 alone. A stationary start depends on T and Q,
which the classical step ignores; here it is in G, so the fixed point is the maximum.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import invert_semidefinite, matmul, sandwich, symmetrize
from ..filters.smoother import run_smoother
from ..process.statespace import StateSpace, field, time_axes

# The intercept, the slopes and the covariance of each regression.
_EQUATIONS = ("d", "Z", "S"), ("c", "T", "Q"), ("a0", None, "P0")


def check_fields(model: StateSpace, free: tuple[str, ...]) -> None:
    """Raise ValueError if a free field's regression is weighted anew in each row."""
    varying = time_axes(model).keys()
    for moved, weights in (("d", "Z"), {"S"}), (("c", "T"), {"R", "Q"}):
        if (names := [x for x in moved if x in free]) and varying & weights:
            raise ValueError(
                f"EM cannot move {names[0]} while {min(varying & weights)} varies in "
                f"time. Add {names[0]!r} to fixed, or use scoring_step."
            )


def em_change(
    model: StateSpace, score: StateSpace, y: Array, free: tuple[str, ...]
) -> dict[str, Array]:
    """What the step adds to each free field, which must have its full shape."""
    smoothed, _ = run_smoother(model, y, states=True)
    assert smoothed.states is not None and smoothed.state_cov is not None
    x = jnp.pad(smoothed.states, ((0, 0), (1, 0)), constant_values=1)
    cov = jnp.pad(smoothed.state_cov, ((0, 0), (1, 0), (1, 0)))
    changes = {}
    for names, rows in zip(_EQUATIONS, (len(y), len(y) - 1, 1), strict=True):
        M = matmul(x[:rows].T, x[:rows]) + cov[:rows].sum(0)
        changes |= _regression(
            model, score, [x if x in free else None for x in names], names[2], M, rows
        )
    return changes


def moved(model: StateSpace, changes: dict[str, Array], share: Array) -> StateSpace:
    """The model after this share of a step."""
    fields = {x: getattr(model, x) + share * change for x, change in changes.items()}
    return dataclasses.replace(model, **fields)


def _regression(
    model: StateSpace,
    score: StateSpace,
    free: list[str | None],
    noise: str,
    M: Float[Array, "c c"],
    rows: int,
) -> dict[str, Array]:
    """The changes in one equation, whose fields are None if they are fixed."""
    (intercept, slopes, variance), Q, changes = free, field(model, noise), {}
    explained = 0
    if intercept or slopes:
        parts = [
            field(score, x).reshape(-1, 1 if x == intercept else len(M) - 1)
            for x in (intercept, slopes)
            if x
        ]
        own = slice(0 if intercept else 1, None if slopes else 1)
        R = field(model, "R") if noise == "Q" else jnp.eye(len(Q), dtype=Q.dtype)
        inverse, *_ = invert_semidefinite(M[own, own])
        D = matmul(matmul(matmul(Q, R.T), jnp.hstack(parts)), inverse)
        B, explained = matmul(R, D), sandwich(D, M[own, own])
        changes = {intercept: B[:, 0], slopes: B[:, int(bool(intercept)) :]}
    if variance:
        twice = 2 * sandwich(Q, field(score, variance))
        changes[variance] = symmetrize(twice - explained) / max(rows, 1)
    return {x: d.reshape(getattr(model, x).shape) for x, d in changes.items() if x}
