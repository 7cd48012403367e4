"""The Kalman filter and smoother in O(log n) sequential steps.

After Särkkä and García-Fernández, "Temporal parallelization of Bayesian smoothers".
Write the first state of a span of rows as x + N(0, D). Given x, the span predicts
the next state as N(A x + b, C + D), and has the likelihood exp(η'x - x'Jx / 2) up
to a factor. Joining two spans is associative, so one scan gives every prediction.

Any D gives the same result. The paper's elements amount to D = W, which needs
Z W Z' + S to be invertible and makes A explode for a non-invertible MA part. Here D
is the filter's own covariance after a few rows, which has neither fault.

It does several times the arithmetic of the sequential filter and stores O(n m²), so
it pays only on an accelerator, for one long series.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._core.linalg import at, invert, matmul, sandwich, symmetrize
from .._core.precision import Tree
from ..process.system import System
from .general import Adjoint, Belief, Row, closed_loop, step

# A sound scan agrees with the sequential recursion to a few eps. One whose error is
# above eps to this power has lost half its digits, and is refused.
_ACCURACY_POWER = 1 / 2


class Span(NamedTuple):
    """What a run of rows does to the state that enters it."""

    A: Float[Array, "*n m m"]
    b: Float[Array, "*n m c"]
    C: Float[Array, "*n m m"]
    eta: Float[Array, "*n m c"]
    J: Float[Array, "*n m m"]


def run_filter(
    system: System, belief: Belief, y: Array, observed: Array
) -> tuple[Row, Bool[Array, ""]]:
    """The tape, and whether its covariances obey the sequential recursion."""
    D = _settled_cov(*lax.stop_gradient((system, belief, y)), observed)

    def span(system: System, y: Array, observed: Array) -> Span:
        (b, P), row = step(system, Belief(jnp.zeros_like(belief.a), D), y, observed)
        L, eta, J = _transfer(system, row)
        return Span(L, b, P - D, eta, J)

    zero = jnp.zeros_like(D)
    start = Span(zero, belief.a, belief.P - D, jnp.zeros_like(belief.a), zero)
    spans = map_rows(span, system, y, observed)
    spans = jax.tree.map(lambda s, x: jnp.concatenate([s[None], x[:-1]]), start, spans)
    joined = lax.associative_scan(jax.vmap(_join), spans)
    beliefs = Belief(joined.b, joined.C + D[None])
    stepped, tape = map_rows(step, system, beliefs, y, observed)
    error = jnp.abs(stepped.P[:-1] - beliefs.P[1:]).max((1, 2))
    size = jnp.abs(beliefs.P[1:]).max((1, 2)) + jnp.abs(D).max()
    tolerance = float(jnp.finfo(D.dtype).eps) ** _ACCURACY_POWER
    return tape, jnp.all(error <= tolerance * size)


def _join(first: Span, second: Span) -> Span:
    """Condition the state between two spans on the second, and pass it on."""
    identity = jnp.eye(len(first.C), dtype=first.C.dtype)
    inverse, _ = invert(identity + matmul(first.C, second.J))
    forward, back = matmul(second.A, inverse), matmul(inverse, first.A).T
    return Span(
        A=matmul(forward, first.A),
        b=matmul(forward, first.b + matmul(first.C, second.eta)) + second.b,
        C=symmetrize(matmul(matmul(forward, first.C), second.A.T)) + second.C,
        eta=matmul(back, second.eta - matmul(second.J, first.b)) + first.eta,
        J=symmetrize(matmul(matmul(back, second.J), first.A)) + first.J,
    )


def run_smoother(system: System, tape: Row) -> Adjoint:
    """The adjoint at every row: r ← Z'ωv + L'r and N ← Z'ωZ + L'NL are affine."""

    def join(later: tuple, earlier: tuple) -> tuple:
        L, r, N = earlier
        return (
            matmul(later[0], L),
            r + matmul(L.mT, later[1]),
            N + sandwich(L.mT, later[2]),
        )

    _, r, N = lax.associative_scan(
        join, map_rows(_transfer, system, tape), reverse=True
    )
    return Adjoint(r, symmetrize(N))


def _transfer(system: System, row: Row) -> tuple[Array, Array, Array]:
    """L, Z'ωv and Z'ωZ."""
    weighted = matmul(system.Z.T, row.omega)
    return closed_loop(system, row), matmul(weighted, row.v), matmul(weighted, system.Z)


def _settled_cov(system: System, belief: Belief, y: Array, observed: Array) -> Array:
    """The covariance after the m + 1 rows that it takes to see every state.

    Each variable counts as observed if it ever is, so leading gaps do not inflate it.
    """

    def body(belief: Belief, t: Array) -> tuple[Belief, None]:
        now = {name: at(x, t % len(y)) for name, x in system.varying().items()}
        predicted, row = step(system._replace(**now), belief, y[0], observed.any(0))
        # A cell that was missing need not have a density: pass over such a row.
        P = jnp.where(
            jnp.isnan(row.pivots).any(), belief.P + system.first().W, predicted.P
        )
        return Belief(belief.a, P), None

    return lax.scan(body, belief, lax.iota(jnp.int32, len(belief.P) + 1))[0].P


def map_rows(function: Callable[..., Tree], system: System, *rows: PyTree) -> Tree:
    """`function(system, *row)` at every time at once."""
    return jax.vmap(lambda now, *row: function(system._replace(**now), *row))(
        system.varying(), *rows
    )
