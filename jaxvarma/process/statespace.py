"""The linear Gaussian state-space model, its start, and ARMA processes in its form."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..linalg import invert, matmul, matvec, pad_to, sandwich, symmetrize
from ..precision import precision
from ..pytree import STATIC, as_leaf, pytree
from . import params as arma_params
from . import validation
from .params import FilterState, Params, mean_rows, to_arma
from .polynomials import integrate, with_unit_roots
from .semidefinite import is_semidefinite
from .stationary import (
    companion,
    is_definite,
    is_stable,
    is_stationary,
    lyapunov,
    presample_cov,
    stack_blocks,
)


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

    Attributes:
        d: Shape (k,); zero if omitted. With k = 1, (n,) varies in time.
        Z: Shape (k, m).
        S: Shape (k, k); zero if omitted.
        c: Shape (m,); zero if omitted. With m = 1, (n,) varies in time.
        T: Shape (m, m).
        R: Shape (m, g); the identity if omitted.
        Q: Shape (g, g).
        a0: The mean of the first state, shape (m,). If omitted, the states that are
            not diffuse get the stationary mean of their own block of the state
            equation, as it stands at the first time.
        P0: Its covariance, shape (m, m); if omitted, stationary in the same sense.
        A0: Shape (m, j). Adds A0 δ to the first state, with a flat prior on δ.
        diffuse: Static. True, or the indices of the states with a flat prior.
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
        d: Any = None,
        Z: Any,
        S: Any = None,
        c: Any = None,
        T: Any,
        R: Any = None,
        Q: Any,
        a0: Any = None,
        P0: Any = None,
        A0: Any = None,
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
        leaves = map(as_leaf, (d, Z, S, c, T, R, Q, a0, P0, A0))
        vars(self).update(zip(_AXES, leaves, strict=True), diffuse=diffuse)


Process = Params | StateSpace

# The axes of each field at one time.
_AXES = {"d": "k", "Z": "km", "S": "kk", "c": "m", "T": "mm", "R": "mg", "Q": "gg"}
_TIMED = tuple(_AXES)
_AXES |= {"a0": "m", "P0": "mm", "A0": "mj"}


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


class Start(NamedTuple):
    """The first state, a + A δ + N(0, P), with a flat prior on δ."""

    a: Float[Array, " m"]
    P: Float[Array, "m m"]
    A: Float[Array, "m j"]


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
        for name in _TIMED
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
    for name in _AXES:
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


def slice_time(model: StateSpace, start: Array | int, length: int) -> StateSpace:
    """The model over `length` rows from `start`, which may be traced.

    The rows must exist. The fields of the start are left as they are.
    """
    for name, n in time_axes(model).items():
        if length + (start if isinstance(start, int) else 0) > n:
            raise ValueError(
                f"{name} varies in time and has {n} rows, too few for {length} rows "
                f"from row {start}; extend it over the whole horizon."
            )
    rows = {
        name: lax.dynamic_slice_in_dim(getattr(model, name), start, length)
        for name in time_axes(model)
    }
    return dataclasses.replace(model, **rows)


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


def to_system(model: StateSpace) -> System:
    """The equations of a model."""
    d, Z, S, c, T, R, Q = (field(model, name) for name in _TIMED)
    return System(d, Z, S, c, T, Q if model.R is None else symmetrize(sandwich(R, Q)))


def to_start(model: StateSpace) -> Start:
    """The first state. Stationary moments solve a = c + T a and P = T P T' + W."""
    system, flat = _proper_block(model), _is_diffuse(model)
    identity = jnp.eye(len(flat), dtype=system.T.dtype)
    a, P, A = field(model, "a0"), field(model, "P0"), identity[:, flat]
    if model.a0 is None and model.c is not None and not flat.all():
        a = matvec(invert(identity - system.T)[0], system.c)
    if model.P0 is None and not flat.all():
        P = symmetrize(lyapunov(system.T, system.W))
    if model.A0 is not None:
        A = jnp.concatenate([A, field(model, "A0")], axis=1)
    return Start(a, P, A)


def initial_state(model: StateSpace) -> FilterState:
    """The belief about the first state, before any data."""
    a, P, A = to_start(model)
    return FilterState(a, P, matmul(A, A.T))


def is_valid(process: Process) -> Bool[Array, ""]:
    """Whether `check_valid` would pass, for traced fields too."""
    if isinstance(process, StateSpace):
        return jnp.stack(list(_requirements(process).values())).all()
    arma = to_arma(process)
    finite = jnp.isfinite(arma.ma).all() & jnp.isfinite(process.mean).all()
    return finite & is_stationary(arma.ar) & is_definite(arma.cov)


def check_valid(process: Process) -> None:
    """Raise ValueError, naming the cause, unless a concrete process is valid."""
    if isinstance(process, Params):
        return validation.check_valid(process)
    for complaint, escaped in _requirements(process).items():
        if not escaped:
            raise ValueError(complaint)


def _requirements(model: StateSpace) -> dict[str, Bool[Array, ""]]:
    """What makes a model valid: each complaint, and whether the model escapes it."""
    given = [name for name in _AXES if getattr(model, name) is not None]
    met = {f"{x} must be finite.": jnp.isfinite(field(model, x)).all() for x in given}
    for name in "S", "Q", "P0":
        if name in given:
            complaint = f"The covariance {name} must be positive semidefinite."
            met[complaint] = is_semidefinite(field(model, name))
    if model.P0 is None or (model.a0 is None and model.c is not None):
        met[
            "The state is not stationary: T has an eigenvalue on or outside the unit "
            "circle. Give a0 and P0, or mark those states with diffuse=."
        ] = is_stable(_proper_block(model).T)
    return met


def to_state_space(params: Params, n: int | None = None) -> StateSpace:
    """An ARMA process as a model of the data in levels, with the same likelihood.

    The state has max(p + d, q + 1) blocks of k, and its first block is y less its
    mean. T has the AR coefficients, unit roots included, as its first block column
    and identities above the diagonal; R = (I; ma) and Q = cov. The d starting levels
    of a differenced process are diffuse, through `A0`.

    Args:
        params: The process.
        n: The number of rows. A differenced process with a constant mean needs it,
            unless that mean is known to be zero, because it integrates to a trend.

    Raises:
        ValueError: For wrong shapes, or if n is needed and not given.
    """
    row = np.shape(params.cov)[:1]
    arma_params.check_shapes(params, None if n is None else (n, *row))
    if np.ndim(params.mean) > len(row):
        n = len(params.mean)
    elif not params.differences:
        n = None
    elif n is None and (
        isinstance(params.mean, jax.core.Tracer) or np.any(np.asarray(params.mean))
    ):
        raise ValueError(
            "The mean of a differenced process integrates to a trend; pass the number "
            "of rows, as in to_state_space(params, n)."
        )
    with precision(params) as call:
        return call.result(_compiled(call.cast(params), n))


def as_state_space(process: Process, n: int | None) -> StateSpace:
    """Either kind of process over n rows, for checked JAX arrays of one dtype.

    With n = None, d is the constant mean as it stands, without any trend.
    """
    if isinstance(process, StateSpace):
        return process
    varies = np.ndim(process.mean) > len(np.shape(process.cov)[:1])
    return _from_params(process, n if varies or process.differences else None)


def _from_params(params: Params, n: int | None) -> StateSpace:
    arma, d = to_arma(params), sum(params.differences)
    k, dtype = len(arma.cov), arma.cov.dtype
    r = state_size(params) // k
    identity = jnp.eye(k, dtype=dtype)[None]
    R = stack_blocks(jnp.concatenate([identity, arma.ma]), r)
    # A starting level enters the state through a shifted copy of ar(L).
    phi = stack_blocks(jnp.concatenate([identity, -arma.ar])[:r], r)
    levels = [jnp.pad(phi[: (r - j) * k], ((j * k, 0), (0, 0))) for j in range(d)]
    mean = mean_rows(params, 1)[0] if n is None else mean_rows(params, n)
    if n is not None and d:
        mean = integrate(
            jnp.pad(mean[d:], ((min(d, n), 0), (0, 0))), params.differences
        )
    return StateSpace(
        d=mean,
        Z=jnp.eye(k, r * k, dtype=dtype),
        T=companion(stack_blocks(with_unit_roots(arma.ar, params.differences), r)),
        R=R,
        Q=arma.cov,
        P0=sandwich(R, arma.cov) + pad_to(presample_cov(arma)[0], r * k, r * k),
        A0=jnp.concatenate(levels, axis=1) if d else None,
    )


_compiled = jax.jit(_from_params, static_argnames="n")


def _block(model: StateSpace, name: str) -> tuple[int, ...]:
    size = sizes(model)
    return tuple(size[axis] for axis in _AXES[name])


def _check_field(model: StateSpace, name: str) -> None:
    value, block = getattr(model, name), _block(model, name)
    if value is None and name not in ("Z", "T", "Q"):
        return
    shape, timed = () if value is None else np.shape(value), name in _TIMED
    scalar = value is not None and not shape and (len(block) == 1 or block == (1, 1))
    rows = shape[1:] == block or (block == (1,) and len(shape) == 1)
    if not (scalar or shape == block or (timed and rows)):
        varying = f", or (n, {', '.join(map(str, block))}) to vary in time," * timed
        raise ValueError(
            f"{name} must have shape {block}{varying} to match Z of shape "
            f"{np.shape(model.Z)}{' and R' * (name == 'Q')}; got {shape}."
        )


def _is_diffuse(model: StateSpace) -> np.ndarray:
    m = sizes(model)["m"]
    if isinstance(model.diffuse, bool):
        return np.full(m, model.diffuse)
    return np.isin(np.arange(m), model.diffuse)


def _proper_block(model: StateSpace) -> System:
    """The first state equation, with zeros in the diffuse states' rows and columns."""
    system, proper = to_system(model).first(), ~_is_diffuse(model)
    T, W = (jnp.where(np.outer(proper, proper), x, 0) for x in (system.T, system.W))
    return system._replace(c=jnp.where(proper, system.c, 0), T=T, W=W)
