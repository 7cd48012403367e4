"""A square-root filter, as a change of basis for the ordinary one.

The ordinary filter subtracts covariances. It loses its digits after a vague start, near
a unit root, or if measurements are far more precise than the state. A filter on square
roots does not (Bierman, "Factorization methods for discrete sequential estimation").

Here that filter runs without the data, only to find for each row the basis of
`process.balance`, for the cells and the next state together:

    y̅ = V₁₁ (y - d),        α̅[t+1] = V₂₂ α[t+1] + V₂₁ (Z α[t] - (y - d)).

The observation noise is part of α, so the last bracket is zero. V₁₁ has determinant 1,
so y̅ and α̅ are a model with the same likelihood, whose covariances are all nearly
diagonal. The ordinary filter and its handwritten score are accurate on that.

Costs O(n (m + k)³), and stores O(n (m + k)²).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import matmul, matvec, pad_to, sandwich, symmetrize
from ..process.balance import Basis, Factored, decorrelate
from ..process.semidefinite import semidefinite_root
from ..process.system import FirstState, System, as_factored
from .general import Belief, begin

# A cell is a function of earlier ones if they leave no more of its standard deviation
# than this many roundings.
_ROUNDINGS = 16


class Rebased(NamedTuple):
    """A model and its data in the new coordinates. Every field varies in time."""

    system: System
    belief: Belief
    y: Float[Array, "n k"]  # NaN if a cell has no density
    bases: Float[Array, "n+1 m r"]  # each takes a new state to the model's own


def rebase(
    system: System,
    start: FirstState,
    parts: list[Factored],
    y: Float[Array, "n k"],
    observed: Bool[Array, "n k"],
) -> Rebased:
    """Change the basis of a model. Its first covariance is the sum of the `parts`."""
    (n, k), m = y.shape, len(start.a)
    root = jnp.hstack([part.root for part in parts])
    belief, widths = begin(system, start._replace(P=matmul(root, root.T)))
    flat = Factored(start.A, jnp.diag(widths), start.A * jnp.sqrt(widths)[None])
    parts = [part.placed(m + k) for part in (*parts, flat)]
    parts.append(as_factored(system.first().S).placed(m + k, start=m))

    first = decorrelate(jnp.hstack([part.root for part in parts]))
    P = sum(sandwich(matmul(first.V, G), cov) for G, cov, _ in parts)
    belief = Belief(matmul(first.V[:, :m], belief.a), symmetrize(jnp.asarray(P)))

    d, Z, _, c, T, W = _with_noise(system, n)
    Z, y = jnp.where(observed[..., None], Z, 0), jnp.where(observed, y - d, 0)
    joint = jnp.concatenate([Z, T], axis=1)
    bases, V, exists = _bases(first, joint, W, observed)
    joint, V_next = matmul(V, matmul(joint, bases[:-1])), V[:, k:, k:]
    moved, zeros = matvec(V[:, :, :k], y), jnp.zeros((k, k), y.dtype)
    c, W = matvec(V_next, c) - moved[:, k:], symmetrize(sandwich(V_next, W))
    system = System(zeros[0], joint[:, :k], zeros, c, joint[:, k:], W)
    y = moved[:, :k] * jnp.where(exists, 1, jnp.nan).astype(y.dtype)
    return Rebased(system, belief, y, bases[:, :m])


def _with_noise(system: System, n: int) -> System:
    """The equations of n rows, with the observation noise at the end of the state."""
    (k, m), varying = system.Z.shape[-2:], system.varying()
    d, Z, S, c, T, W = (
        x if name in varying else jnp.broadcast_to(x, (n, *x.shape))
        for name, x in system._asdict().items()
    )
    seen = jnp.broadcast_to(jnp.eye(k, dtype=Z.dtype), S.shape)
    following = jnp.pad(jnp.roll(S, -1, 0), ((0, 0), (m, 0), (m, 0)))
    T, W = (pad_to(x, n, m + k, m + k) for x in (T, W))
    Z = jnp.concatenate([Z, seen], axis=2)
    return System(d, Z, 0 * S, pad_to(c, n, m + k), T, W + following)


def _bases(
    first: Basis, joint: Array, W: Array, observed: Bool[Array, "n k"]
) -> tuple[Array, Array, Bool[Array, ""]]:
    """U for each state, V for each row, and whether the data have a density."""
    k, eps = observed.shape[1], float(jnp.finfo(W.dtype).eps)

    def step(state: tuple, row: tuple) -> tuple[tuple, tuple]:
        (U, spread, most), (joint, W) = state, row
        shocks = jnp.pad(semidefinite_root(W), ((k, 0), (0, 0)))
        root = jnp.hstack([matmul(joint, U) * spread[None], shocks])
        sizes = jnp.sum(root**2, 1)
        # What is left of a state that the data have revealed is rounding. It must go
        # last, or the slopes of the other states on it would be of the size of 1 / eps.
        most = jnp.maximum(most, sizes)
        U, V, spread = decorrelate(root, sizes + eps * most, first=k)
        carry = U[k:, k:], spread[k:], most
        return carry, (U[k:, k:], V, spread[:k], jnp.sqrt(sizes[:k]))

    start = first.U, first.spread, jnp.pad(jnp.sum(first.root**2, 1), (k, 0))
    U, V, pivots, sizes = lax.scan(step, start, lax.stop_gradient((joint, W)))[1]
    rounding = _ROUNDINGS * eps * sizes.max(0, initial=0)
    exists = jnp.all((pivots > rounding[None]) | ~observed)
    return jnp.concatenate([first.U[None], U]), V, exists
