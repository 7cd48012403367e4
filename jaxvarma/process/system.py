"""A state-space model as kernels take it: its equations and its first state."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import invert, matmul, matvec, pad_to, sandwich, symmetrize
from .balance import Factored, decorrelate, stationary_cov, stationary_root
from .params import FilterState
from .semidefinite import semidefinite_root
from .statespace import StateSpace, field, sizes
from .stationary import lyapunov


class System(NamedTuple):
    """The equations as kernels take them, with W = R Q R' and nothing omitted.

    A field that varies has a leading time axis.
    """

    d: Float[Array, "*n k"]
    Z: Float[Array, "*n k m"]
    S: Float[Array, "*n k k"]
    c: Float[Array, "*n m"]
    T: Float[Array, "*n m m"]
    W: Float[Array, "*n m m"]

    def varying(self) -> dict[str, Array]:
        """The fields with a time axis: scan over them, and `_replace` each row."""
        fields = self._asdict().items()
        return {name: x for name, x in fields if x.ndim > (1 if name in "dc" else 2)}

    def first(self) -> "System":
        """The equations at the first time."""
        rows = {name: pad_to(x[:1], 1)[0] for name, x in self.varying().items()}
        return self._replace(**rows)


class FirstState(NamedTuple):
    """The first state, a + A δ + N(0, P), with a flat prior on δ."""

    a: Float[Array, " m"]
    P: Float[Array, "m m"]
    A: Float[Array, "m j"]


def to_system(model: StateSpace) -> System:
    """The equations of a model."""
    d, Z, S, c, T, R, Q = (field(model, name) for name in "dZScTRQ")
    return System(d, Z, S, c, T, Q if model.R is None else symmetrize(sandwich(R, Q)))


def to_start(model: StateSpace) -> FirstState:
    """The first state. Stationary moments solve a = c + T a and P = T P T' + W."""
    system, flat = proper_block(model), _is_diffuse(model)
    identity = jnp.eye(len(flat), dtype=system.T.dtype)
    a, P, A = field(model, "a0"), field(model, "P0"), identity[:, flat]
    if model.a0 is None and model.c is not None and not flat.all():
        a = matvec(invert(identity - system.T)[0], system.c)
    if model.P0 is None and not flat.all():
        P = symmetrize(lyapunov(system.T, system.W))
    if model.A0 is not None:
        A = jnp.concatenate([A, field(model, "A0")], axis=1)
    return FirstState(a, P, A)


def factored_start(model: StateSpace) -> Factored:
    """The covariance of `to_start`, in a form that keeps its digits."""
    if model.P0 is not None or _is_diffuse(model).all():
        return as_factored(field(model, "P0"))
    *_, T, W = proper_block(model)
    root, _ = stationary_root(T, as_factored(W).root)
    return stationary_cov(T, jnp.eye(len(T), dtype=T.dtype), W, decorrelate(root))


def as_factored(cov: Float[Array, "m m"]) -> Factored:
    """A covariance that was given as a matrix."""
    root = semidefinite_root(lax.stop_gradient(cov))
    return Factored(jnp.eye(len(cov), dtype=cov.dtype), cov, root)


def initial_state(model: StateSpace) -> FilterState:
    """The belief about the first state, before any data."""
    a, P, A = to_start(model)
    return FilterState(a, P, matmul(A, A.T))


def proper_block(model: StateSpace) -> System:
    """The first state equation, with zeros in the diffuse states' rows and columns."""
    system, proper = to_system(model).first(), ~_is_diffuse(model)
    T, W = (jnp.where(np.outer(proper, proper), x, 0) for x in (system.T, system.W))
    return system._replace(c=jnp.where(proper, system.c, 0), T=T, W=W)


def _is_diffuse(model: StateSpace) -> np.ndarray:
    m = sizes(model)["m"]
    if isinstance(model.diffuse, bool):
        return np.full(m, model.diffuse)
    return np.isin(np.arange(m), model.diffuse)
