"""An ARMA process in state-space form.

The form is written once for JAX and NumPy. In NumPy, orders and differences are only
numbers, so a concrete process needs no program of its own.
"""

import dataclasses

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.checks import is_traced
from .._core.linalg import cholesky, matmul, pad_to, sandwich
from .._core.precision import precision
from .._core.sharding import on_any_mesh
from .._core.types import namespace
from .balance import Factored, balanced_presample
from .blocks import place, with_identity
from .params import Params, check_shapes, mean_rows, mean_varies, to_arma
from .polynomials import integrate
from .statespace import Process, StateSpace, state_size
from .stationary import companion, presample_cov, stack_blocks
from .system import factored_start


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
    if not isinstance(params, Params):
        raise ValueError(f"to_state_space takes a Params; got {type(params).__name__}.")
    row = np.shape(params.cov)[:1]
    check_shapes(params, None if n is None else (n, *row))
    if mean_varies(params):
        n = len(params.mean)
    elif not params.differences:
        n = None
    elif n is None and (is_traced(params.mean) or np.any(np.asarray(params.mean))):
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
    timed = mean_varies(process) or process.differences
    return _from_params(process, n if timed else None)


def first_parts(process: Process) -> list[Factored]:
    """The covariance of the first state, as a sum of parts that keep their digits."""
    if isinstance(process, StateSpace):
        return [factored_start(process)]
    arma, R = to_arma(process), equations(process).R
    parts = [Factored(R, arma.cov, lax.stop_gradient(matmul(R, cholesky(arma.cov))))]
    if len(arma.ar) or len(arma.ma):
        parts.append(balanced_presample(arma)[0].placed(len(R)))
    return parts


def equations(params: Params, blocks: int | None = None) -> StateSpace:
    """Z, T, R, Q and A0. Any blocks beyond the state's own are always zero."""
    arma, differences = to_arma(params), params.differences
    xp, k = namespace(*arma), len(arma.cov)
    blocks = blocks or state_size(params) // k
    levels = starting_levels(arma.ar, differences, blocks)
    return StateSpace(
        Z=xp.eye(k, blocks * k, dtype=arma.cov.dtype),
        T=companion(transition_column(arma.ar, differences, blocks)),
        R=stack_blocks(with_identity(arma.ma), blocks),
        Q=arma.cov,
        A0=xp.concatenate(levels, axis=1) if levels else None,
    )


def transition_column(
    ar: Float[Array, "*batch p k k"], differences: tuple[int, ...], blocks: int
) -> Float[Array, "*batch m k"]:
    """T's first block column: the AR coefficients with the unit roots multiplied in."""
    column, k = stack_blocks(ar, blocks), ar.shape[-1]
    for lag in differences:
        identity = stack_blocks(with_identity(ar), 1)
        polynomial = namespace(ar).concatenate([identity, -column], axis=-2)
        column = column + place(polynomial, blocks * k, -2, (lag - 1) * k)
    return column


def starting_levels(
    ar: Float[Array, "p k k"], differences: tuple[int, ...], blocks: int
) -> list[Float[Array, "m k"]]:
    """How each starting level enters the first state: by a shifted copy of ar(L)."""
    phi, k = stack_blocks(with_identity(-ar), blocks), ar.shape[-1]
    return [place(phi, blocks * k, start=j * k) for j in range(sum(differences))]


def mean_path(params: Params, n: int) -> Float[Array, "n k"]:
    """The mean of n rows in levels, if the starting levels are zero."""
    mean, d = mean_rows(params, n), min(sum(params.differences), n)
    return integrate(place(mean[d:], n, start=d), params.differences)


def _from_params(params: Params, n: int | None) -> StateSpace:
    model, (presample, _) = equations(params), presample_cov(to_arma(params))
    return dataclasses.replace(
        model,
        d=mean_rows(params, 1)[0] if n is None else mean_path(params, n),
        P0=sandwich(model.R, model.Q) + pad_to(presample, *model.T.shape),
    )


_compiled = jax.jit(on_any_mesh(_from_params), static_argnames="n")
