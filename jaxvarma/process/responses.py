"""How shocks travel through either kind of process.

Both are read as y[t] = Z α[t] + noise, where the state moves on by T and takes in
shocks of covariance Q through R. The response after j steps is Z Tʲ R. Structural
shocks w are uncorrelated with unit variance, and make up those shocks as B w.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core.linalg import (
    cholesky,
    diagonal,
    invert,
    invert_definite,
    matmul,
    sandwich,
    symmetrize,
)
from .conversion import equations
from .params import Params
from .statespace import Process, field, sizes, time_axes
from .stationary import is_stable, lyapunov

IDENTIFICATIONS = "cholesky", "long-run"

# Under a unit root, long-run sums are discounted by eps to this power, which balances
# their bias against their rounding.
_DISCOUNT = 0.5
# The doubling steps for the Riccati equation, as a share of the bits of a float. Fewer
# would not converge with a root on the unit circle; more would amplify rounding.
_DOUBLINGS = 2 / 3


class Dynamics(NamedTuple):
    """What is left of a process without its mean and its start."""

    Z: Float[Array, "k m"]
    T: Float[Array, "m m"]
    R: Float[Array, "m g"]
    Q: Float[Array, "g g"]
    S: Float[Array, "k k"]


class Shocks(NamedTuple):
    """The static part of a choice of structural shocks.

    Attributes:
        kind: "unit" for the shocks as they are, "given", or one of `IDENTIFICATIONS`.
        order: The positions of all shocks, in the order of a recursive identification.
    """

    kind: str
    order: tuple[int, ...]


def check_constant(process: Process) -> None:
    """Raise ValueError if more than the mean of a process varies in time."""
    timed = [] if isinstance(process, Params) else time_axes(process)
    if varying := [name for name in timed if name in Dynamics._fields]:
        raise ValueError(
            f"{' and '.join(varying)} must be constant: a process that varies in time "
            "has no single set of responses, roots or autocovariances. Pass a "
            "StateSpace of the matrices at one time."
        )


def axes(process: Process) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of a row and of its shocks; one variable has no axis of its own."""
    if isinstance(process, Params):
        return np.shape(process.cov)[:1], np.shape(process.cov)[:1]
    k, g = (sizes(process)[axis] for axis in "kg")
    return (k,) * (k > 1), (g,) * (k * g > 1)


def has_own_shocks(process: Process) -> bool:
    """Whether there is a shock for each variable, and no other noise."""
    if isinstance(process, Params):
        return True
    return process.S is None and sizes(process)["k"] == sizes(process)["g"]


def to_dynamics(process: Process, levels: bool = True) -> Dynamics:
    """The matrices of a process; without `levels`, those of its differences."""
    if isinstance(process, Params):
        differences = process.differences * levels
        process = equations(dataclasses.replace(process, differences=differences))
    return Dynamics(*(field(process, name) for name in Dynamics._fields))


def impact_matrix(
    process: Process, shocks: Shocks, given: Float[Array, "g g"]
) -> Float[Array, "g g"]:
    """B. Its column i is the shock that belongs to variable i, whatever the order."""
    if shocks.kind in ("unit", "given"):
        return (
            given if shocks.kind == "given" else jnp.eye(len(given), dtype=given.dtype)
        )
    Z, T, R, Q, _ = to_dynamics(process, levels=False)
    order, back = np.array(shocks.order), np.argsort(shocks.order)
    # A shock without variance stays out of the factorisation, and has no effect.
    idle = diagonal(Q) == 0
    root = cholesky((Q + jnp.diag(idle.astype(Q.dtype)))[order][:, order])[back]
    root = jnp.where(idle[:, None], 0, root)
    if shocks.kind == "long-run":
        # A unit root has no finite sum of responses. A discounted one grows so large
        # that the permanent shocks come first.
        discount = 1 - float(jnp.finfo(T.dtype).eps) ** _DISCOUNT
        T = jnp.where(is_stable(T / discount), T, discount * T)
        total = invert(jnp.eye(len(T), dtype=T.dtype) - T)[0]
        effects = matmul(matmul(Z[order], total), matmul(R, root))
        rotation, triangle = jnp.linalg.qr(effects.T)
        root = matmul(root, rotation * jnp.sign(diagonal(triangle))[None])
    return root[:, back]


def responses(
    dynamics: Dynamics, B: Float[Array, "g g"], count: int
) -> Float[Array, "count k g"]:
    """Z Tʲ R B for j < count; all NaN for a failed fit, even at j = 0."""
    Z, T, R, _, _ = dynamics
    step = lambda X, _: (matmul(T, X), matmul(Z, X))  # noqa: E731
    theta = lax.scan(step, matmul(R, B), length=count)[1]
    failed = jnp.stack([jnp.isnan(x).any() for x in (*dynamics, B)]).any()
    return jnp.where(failed, jnp.nan, theta)


def variance_shares(
    dynamics: Dynamics, B: Float[Array, "g g"], count: int
) -> Float[Array, "count k g"]:
    """Each shock's share of the error in a forecast from a known state."""
    parts = jnp.cumsum(responses(dynamics, B, count) ** 2, axis=0)
    return parts / (parts.sum(2) + diagonal(dynamics.S)[None])[..., None]


def contributions(
    dynamics: Dynamics, B: Float[Array, "g g"], w: Float[Array, "n g"]
) -> Float[Array, "n k g"]:
    """What each column of structural shocks has added to each row, up to that row."""
    Z, T, into = dynamics.Z, dynamics.T, matmul(dynamics.R, B)

    def step(X: Array, w: Array) -> tuple[Array, Array]:
        X = matmul(T, X) + into * w[None]
        return X, matmul(Z, X)

    return lax.scan(step, jnp.zeros_like(into), w)[1]


def inverse_transition(dynamics: Dynamics, own_shocks: bool) -> Float[Array, "m m"]:
    """The transition of the steady filter, whose eigenvalues are the inverse MA roots.

    A row is Z T times the last state, plus a surprise that shares its shocks with the
    new state. What the surprise leaves unknown of them enters a Riccati equation, which
    is solved by doubling (Anderson, "Second-order convergent algorithms for the
    steady-state Riccati equation"). NaN if the surprise has a singular covariance.
    """
    Z, T, R, Q, S = dynamics
    ZT, W, identity = matmul(Z, T), sandwich(R, Q), jnp.eye(len(T), dtype=T.dtype)
    precision = invert_definite(sandwich(Z, W) + S)[0]
    gain = matmul(matmul(W, Z.T), precision)
    A, G = T - matmul(gain, ZT), sandwich(ZT.T, precision)
    if own_shocks:
        return A

    def double(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
        A, G, P = state
        damping = invert(identity + matmul(P, G))[0]
        G += sandwich(A.T, symmetrize(matmul(G, damping)))
        P += sandwich(A, symmetrize(matmul(damping, P)))
        return (matmul(matmul(A, damping), A), G, P), None

    # In Joseph's form, rounding cannot make what is left unknown negative.
    P = sandwich(identity - matmul(gain, Z), W) + sandwich(gain, S)
    steps = int(_DOUBLINGS * jnp.finfo(T.dtype).nmant)
    P = lax.scan(double, (A, G, P), length=steps)[0][2]
    return matmul(A, invert(identity + matmul(P, G))[0])


def state_autocovariances(dynamics: Dynamics, lags: int) -> Float[Array, "count k k"]:
    """Z Tʲ P Z' for j ≤ lags, plus S at lag 0; NaN unless the state is stationary."""
    Z, T, R, Q, S = dynamics
    P = symmetrize(lyapunov(T, sandwich(R, Q)))
    identity = jnp.eye(len(Z), dtype=Z.dtype)
    lagged = responses(dynamics._replace(R=matmul(P, Z.T)), identity, lags + 1)
    return jnp.concatenate([symmetrize(lagged[:1]) + S[None], lagged[1:]])


def state_density(
    dynamics: Dynamics, frequencies: Float[Array, " f"]
) -> Complex[Array, "f k k"]:
    """(H Q H* + S) / 2π, where H = Z (I - T z)⁻¹ R; NaN unless it is stationary."""
    z = lax.complex(jnp.cos(frequencies), -jnp.sin(frequencies))
    Z, T, R, Q, S = (x.astype(z.dtype) for x in dynamics)

    def density(z: Array) -> Array:
        H = matmul(matmul(Z, invert(jnp.eye(len(T), dtype=z.dtype) - z * T)[0]), R)
        return (matmul(matmul(H, Q), H.T.conj()) + S) / (2 * np.pi)

    return jnp.where(is_stable(dynamics.T), jax.vmap(density)(z), jnp.nan)
