"""The information in a series about a caller's own parameters.

With p = build(θ), its Jacobian D and the exact log-likelihood l, each kind is D' I D
for the information I in the process. The observed one also has -Σ_i ∂l/∂p_i ∇²p_i.
Only the part in the process is compiled here. `build` is run anew in every call, so no
program holds a value that it has read.
"""

from collections.abc import Callable
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._core.checks import check_choice, is_traced
from .._core.linalg import matmul, symmetrize
from .._core.loops import keep_arrays
from .._core.precision import as_array, precision
from .._core.types import AnyArray, Data
from ..filters.calls import analyze, known_gaps, read_series
from ..likelihood.api import process_loglik
from ..likelihood.information.fisher import expected_information
from ..likelihood.information.forward import directional_scores, suits_tangents
from ..likelihood.memory import check_likelihood
from ..likelihood.registry import Method
from ..likelihood.routes import Structure
from ..process.params import Params
from ..process.statespace import Process, StateSpace
from .stderr import derivatives

InformationKind = Literal["expected", "observed", "opg"]


def information(
    build: Callable[[Array], Process],
    theta: ArrayLike,
    y: Data,
    kind: InformationKind = "expected",
) -> AnyArray:
    """The information about theta in the exact likelihood of the whole series.

    Args:
        build: A JAX function from a vector to a `Params` or a `StateSpace`.
        theta: The h parameters, which need not be an estimate.
        y: Shape (n,) or (n, k), with NaN for missing values.
        kind: "observed" is minus the Hessian in theta, which can be indefinite away
            from a maximum. "expected" is its mean, Fisher's information. "opg" is the
            sum of the outer products of the rows' scores.

    Returns:
        A symmetric matrix of shape (h, h). NaN for an invalid process in a traced call.

    Raises:
        ValueError: For wrong shapes or options, and in a concrete call for an invalid
            process or unusable data.

    Examples:
        >>> import jaxvarma as jv
        >>> def build(theta):
        ...     return jv.Params(mean=theta[0], cov=theta[1])
        >>> jv.information(build, [0.0, 2.0], [1.0, 4.0, 4.0, 2.0]).diagonal()
        array([2. , 0.5])
    """
    check_choice("kind", kind, get_args(InformationKind))
    if not callable(build):
        raise ValueError(f"build must be a function of a vector; got {build!r}.")
    theta, y = as_array(theta, "theta"), as_array(y)
    if theta.ndim != 1 or not theta.size:
        raise ValueError(
            f"theta must be a vector of shape (h,), h ≥ 1; got shape {theta.shape}. "
            "Use jax.vmap for a batch."
        )

    def process_at(theta: Array) -> Process:
        process = build(theta)
        if not isinstance(process, Params | StateSpace):
            raise ValueError(
                "build must return a Params or a StateSpace; got "
                f"{type(process).__name__}."
            )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, theta.dtype), process)

    with precision(y, theta) as call:
        traced, outline = jax.make_jaxpr(process_at, return_shape=True)(
            call.cast(theta)
        )
    y, method = read_series(outline, y), Method("kalman")
    if getattr(outline, "differences", ()) and (gaps := known_gaps(y)) is not None:
        method = method.narrowed(gaps)
    # The call is traced too if only a value that `build` closes over is.
    with precision(y, theta, list(filter(is_traced, traced.consts))) as call:
        check_likelihood(Structure.of(outline), len(y), method, True, call.dtype)
        point, y = jnp.asarray(theta, call.dtype), jnp.asarray(y, call.dtype)
        process, directions = jax.vmap(
            lambda axis: jax.jvp(process_at, (point,), (axis,)), out_axes=(None, 0)
        )(jnp.eye(len(point), dtype=call.dtype))
        if kind == "observed":
            matrix, score = analyze(
                _observed, process, y, method, directions=directions, care="branch"
            )
            matrix -= jax.hessian(lambda x: (score * _flat(process_at(x))).sum())(point)
        else:
            matrix = analyze(_by_rows, process, y, kind, method, directions=directions)
        if call.concrete and np.isnan(np.asarray(matrix)).any():
            raise ValueError(
                f"kind={kind!r} has no accurate value here: the start is too vague, or "
                "too near a unit root. Use kind='observed'."
            )
        return call.result(symmetrize(matrix))


def _observed(
    process: Process, y: Array, method: Method, careful: bool, directions: Process
) -> tuple[tuple[Float[Array, "h h"], Array], Float[Array, ""]]:
    """-D' H D and the score in the process; and a number that is NaN on a refusal."""
    method = method.with_care("always" if careful else "check")
    evaluate = jax.value_and_grad(lambda process: process_loglik(process, y, method))
    with keep_arrays(True):
        (value, score), (_, changes) = derivatives(evaluate, process, directions)
    left, right = jax.vmap(_flat)(directions), jax.vmap(_flat)(changes)
    return (-matmul(left, right.T), _flat(score)), 0 * value


def _by_rows(
    process: Process, y: Array, kind: str, method: Method, directions: Process
) -> tuple[Float[Array, "h h"], Float[Array, ""]]:
    """D' I D for the kinds that run forwards in time, and the likelihood."""
    arguments = process, directions, y, method.gap_limit != 0
    if kind == "expected":
        matrix = expected_information(*arguments)
    else:
        scores = directional_scores(*arguments)
        matrix = matmul(scores.T, scores)
    matrix = jnp.where(suits_tangents(process, y), matrix, jnp.nan)
    return matrix, process_loglik(process, y, method)


def _flat(process: Process) -> Float[Array, " entries"]:
    return ravel_pytree(process)[0]
