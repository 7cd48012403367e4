"""The linear Gaussian state-space model as users write it, and its shapes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._core.linalg import symmetrize
from .._core.pytree import STATIC, as_leaf, pytree
from . import params as arma_params
from .params import Params


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class StateSpace:
    """A linear Gaussian model of k observed variables, m states and g shocks.

        y[t]   = d[t] + Z[t] α[t] + ε[t],         Cov ε[t] = S[t]
        α[t+1] = c[t] + T[t] α[t] + R[t] η[t],    Cov η[t] = Q[t]

    in the notation of Nagakura, "Exact gradient vector of loglikelihood for linear
    Gaussian state space model". Each of these seven fields is constant, or varies
    along a leading time axis. Covariances may be singular. A scalar stands for a 1 by
    1 matrix, or for a vector of equal entries.

    It is a pytree whose leaves are the arrays given. Each argument is an attribute.

    Args:
        d: The intercept of y, shape (k,); zero if omitted. With k = 1, shape (n,)
            varies in time.
        Z: The loadings of y on the states, shape (k, m).
        S: The covariance of the observation noise, shape (k, k); zero if omitted.
        c: The intercept of the states, shape (m,); zero if omitted. With m = 1, shape
            (n,) varies in time.
        T: The transition matrix, shape (m, m).
        R: The loadings of the states on the shocks, shape (m, g); the identity if
            omitted.
        Q: The covariance of the shocks, shape (g, g).
        a0: The mean of the first state, shape (m,). If omitted, the states that are
            not diffuse get the stationary mean of their own block of the state
            equation, as it stands at the first time.
        P0: Its covariance, shape (m, m); if omitted, stationary in the same sense.
        A0: Shape (m, j). Adds A0 δ to the first state, with a flat prior on δ.
        diffuse: Static. True, or the indices of the states with a flat prior.

    Examples:
        >>> import jaxvarma as jv
        >>> local_level = jv.StateSpace(Z=1.0, S=1.0, T=1.0, Q=2.0, diffuse=True)
        >>> print(jv.loglik(local_level, [3.0, 5.0]).round(4))
        -2.1121
    """

    d: Any
    Z: Any
    S: Any
    c: Any
    T: Any
    R: Any
    Q: Any
    a0: Any
    P0: Any
    A0: Any
    diffuse: bool | tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def __init__(
        self,
        *,
        d: ArrayLike | None = None,
        Z: ArrayLike,
        S: ArrayLike | None = None,
        c: ArrayLike | None = None,
        T: ArrayLike,
        R: ArrayLike | None = None,
        Q: ArrayLike,
        a0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        A0: ArrayLike | None = None,
        diffuse: bool | Sequence[int] = False,
    ) -> None:
        if isinstance(diffuse, bool | np.bool_):
            diffuse = bool(diffuse)
        elif np.ndim(diffuse) == 1 and all(
            np.issubdtype(type(i), np.integer) and i >= 0 for i in diffuse
        ):
            diffuse = tuple(sorted(set(map(int, diffuse))))
        else:
            raise ValueError(
                "diffuse must be True, False or the indices of states, such as (0, 1); "
                f"got {diffuse!r}."
            )
        leaves = d, Z, S, c, T, R, Q, a0, P0, A0
        # None or the integer 0 for Z marks a tree of vmap's `in_axes`; leave it alone.
        if not (Z is None or (isinstance(Z, int) and Z == 0)):
            leaves = map(as_leaf, leaves)
        vars(self).update(zip(AXES, leaves, strict=True), diffuse=diffuse)


Process = Params | StateSpace
AnyProcess = TypeVar("AnyProcess", Params, StateSpace)

# The axes of each field at one time.
AXES = {"d": "k", "Z": "km", "S": "kk", "c": "m", "T": "mm", "R": "mg", "Q": "gg"}
TIMED = tuple(AXES)
AXES |= {"a0": "m", "P0": "mm", "A0": "mj"}


def sizes(model: StateSpace) -> dict[str, int]:
    """The sizes k, m and g, and the number j of columns of A0."""
    k, m = (1, 1, *np.shape(model.Z))[-2:]
    g = m if model.R is None else (1, *np.shape(model.R))[-1]
    return {"k": k, "m": m, "g": g, "j": (1, *np.shape(model.A0))[-1]}


def state_size(process: Process) -> int:
    """The number of states m, which for `Params` is that of `to_state_space`."""
    if isinstance(process, StateSpace):
        return sizes(process)["m"]
    blocks = max(len(process.ar) + sum(process.differences), len(process.ma) + 1)
    return blocks * arma_params.dimension(process)


def time_axes(model: StateSpace) -> dict[str, int]:
    """The number of rows of each field that varies in time."""
    return {
        name: len(getattr(model, name))
        for name in TIMED
        if np.shape(getattr(model, name)) not in ((), _block(model, name))
    }


def check_shapes(process: Process, y_shape: tuple[int, ...] | None = None) -> None:
    """Raise ValueError unless the fields agree with each other and with the data."""
    if isinstance(process, Params):
        return arma_params.check_shapes(process, y_shape)
    if not isinstance(process, StateSpace):
        raise ValueError(
            f"Expected a Params or a StateSpace; got {type(process).__name__}."
        )
    size = sizes(process)
    k, m = size["k"], size["m"]
    if np.ndim(process.Z) == 1 or not k * m:
        raise ValueError(
            "Z must have shape (k, m), one row per observed variable and one column "
            f"per state, or (n, k, m) to vary in time; got {np.shape(process.Z)}."
        )
    for name in AXES:
        _check_field(process, name)
    if isinstance(process.diffuse, tuple) and max(process.diffuse, default=0) >= m:
        raise ValueError(f"diffuse={process.diffuse} must index the {m} states from 0.")
    rows = time_axes(process)
    if y_shape is not None:
        if not y_shape or y_shape[1:] not in ((k,), () if k == 1 else (k,)):
            raise ValueError(
                f"y must have shape (n, {k}){' or (n,)' * (k == 1)} to match Z; got "
                f"{y_shape}. Use jax.vmap for a batch of series."
            )
        rows["y"] = y_shape[0]
    if len(set(rows.values())) > 1:
        counts = ", ".join(f"{name} has {n}" for name, n in rows.items())
        raise ValueError(f"Fields that vary in time need one row per time: {counts}.")


def field(model: StateSpace, name: str) -> Array:
    """A field in its full shape, with its default, and symmetric if a covariance."""
    value, block = getattr(model, name), _block(model, name)
    dtype = jnp.result_type(*jax.tree.leaves(model), float)
    if value is None:
        return jnp.eye(*block, dtype=dtype) if name == "R" else jnp.zeros(block, dtype)
    value = jnp.asarray(value, dtype)
    if not value.ndim:
        return jnp.broadcast_to(value, block)
    if name in time_axes(model):
        value = value.reshape(len(value), *block)
    return symmetrize(value) if name in ("S", "Q", "P0") else value


def _block(model: StateSpace, name: str) -> tuple[int, ...]:
    size = sizes(model)
    return tuple(size[axis] for axis in AXES[name])


def _check_field(model: StateSpace, name: str) -> None:
    value, block = getattr(model, name), _block(model, name)
    if value is None and name not in ("Z", "T", "Q"):
        return
    shape, timed = () if value is None else np.shape(value), name in TIMED
    scalar = value is not None and not shape and (len(block) == 1 or block == (1, 1))
    rows = shape[1:] == block or (block == (1,) and len(shape) == 1)
    if not (scalar or shape == block or (timed and rows)):
        varying = f", or (n, {', '.join(map(str, block))}) to vary in time," * timed
        raise ValueError(
            f"{name} must have shape {block}{varying} to match Z of shape "
            f"{np.shape(model.Z)}{' and R' * (name == 'Q')}; got {shape}."
        )
