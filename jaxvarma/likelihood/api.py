"""`loglik`, `score` and `filter`, and the kernels that a call tries in turn."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.care import is_benign
from .._core.checks import check_choice
from .._core.lanes import anywhere
from .._core.precision import precision
from .._core.sharding import on_any_mesh
from .._core.types import AnyArray, Data, Derivative, MethodName, Presample
from ..filters.calls import NO_DENSITY, known_gaps, read_series
from ..filters.online import FilteredStates, filtered_states
from ..filters.series import count_gaps, prepare
from ..process.params import Arma, Params, dimension, mean_rows, to_arma
from ..process.statespace import AnyProcess, Process, StateSpace
from ..process.stationary import is_definite, persistence
from ..process.validation import check_valid, has_stationary_ar
from . import statespace
from .kernel import kernel_loglik
from .mapped import by_autodiff, mapped_loglik
from .memory import check_likelihood
from .registry import Method
from .routes import Structure

DERIVATIVES = "analytic", "autodiff"


def loglik(
    params: Process,
    y: Data,
    method: MethodName = "kalman",
    *,
    derivative: Derivative = "analytic",
    max_gaps: int | None = None,
    presample: Presample = "zero",
) -> AnyArray:
    """The Gaussian log-likelihood of one series, with every constant.

    Args:
        params: The process, a `Params` or a `StateSpace`.
        y: Shape (n,) or (n, k). NaN at either end is padding, and inside is a gap.
        method: "kalman", "cholesky" and "css" are the exact likelihood, and so is
            "auto". "conditional", "profile" and "whittle" approximate it. "parallel"
            is "kalman" by an associative scan. A `StateSpace` takes "kalman",
            "parallel" and "auto".
        derivative: What `jax.grad`, `jax.jvp` and `jax.hessian` use: the handwritten
            score ("analytic") or JAX alone ("autodiff").
        max_gaps: A static bound on the number of missing inner cells. "cholesky"
            needs it for traced data. Elsewhere 0 spares the code for gaps.
        presample: For "conditional": "zero" sets the past to its mean, "observed"
            conditions on the first p values.

    Returns:
        A scalar. In a traced call it is -inf for invalid parameters, and NaN for
        data that the method cannot take.

    Raises:
        ValueError: For wrong shapes or options, and in a concrete call for invalid
            parameters or unusable data.

    Examples:
        >>> import numpy as np, jaxvarma as jv
        >>> process = jv.Params(ar=[0.5], cov=1.0)
        >>> print(jv.loglik(process, [1.0, np.nan, 2.0]).round(4))
        -3.6933
    """
    return _evaluate(params, y, Method(method, max_gaps, presample), derivative, False)


def score(
    params: AnyProcess,
    y: Data,
    method: MethodName = "kalman",
    *,
    derivative: Derivative = "analytic",
    max_gaps: int | None = None,
    presample: Presample = "zero",
) -> AnyProcess:
    """The derivative of `loglik` in the process, as a process of the same shape.

    It equals `jax.grad(loglik)`. The derivative in a covariance is symmetric.

    Args:
        params: The process, a `Params` or a `StateSpace`.
        y: Shape (n,) or (n, k). NaN at either end is padding, and inside is a gap.
        method: The likelihood, as for `loglik`.
        derivative: "analytic" for the handwritten score, or "autodiff" for JAX's.
        max_gaps: A static bound on the number of missing inner cells, as for `loglik`.
        presample: What "conditional" conditions on, as for `loglik`.

    Raises:
        ValueError: As `loglik` does.

    Examples:
        >>> import jaxvarma as jv
        >>> slope = jv.score(jv.Params(cov=1.0, mean=2.0), [1.0, 4.0, 4.0])
        >>> print(slope.mean, slope.cov)
        3.0 3.0
    """
    return _evaluate(params, y, Method(method, max_gaps, presample), derivative, True)


def filter(process: Process, y: Data) -> FilteredStates:
    """Estimate each row's state from the rows up to it.

    Exact under a diffuse start. Costs O(n m³) for a state of size m.

    Args:
        process: A `Params` or a `StateSpace`.
        y: Shape (n,) or (n, k), with NaN for missing values.

    Raises:
        ValueError: As `smooth` does.

    Examples:
        >>> import jaxvarma as jv
        >>> level = jv.StateSpace(Z=1.0, S=1.0, T=1.0, Q=2.0, diffuse=True)
        >>> jv.filter(level, [3.0, 5.0]).states.ravel()
        array([3. , 4.5])
    """
    return FilteredStates(*filtered_states(process, y), loglik(process, y))


def process_loglik(
    process: Process, y: Array, method: Method, analytic: bool = True
) -> Float[Array, ""]:
    """`loglik` for JAX arrays of one dtype whose shapes have been checked."""
    if isinstance(process, StateSpace):
        kernel = method.system_kernel
        return statespace.model_loglik(process, y, analytic, kernel, method.care)
    return _arma_loglik(process, y, method, analytic)


def _arma_loglik(params: Params, y: Array, method: Method, analytic: bool) -> Array:
    y = y.reshape(len(y), dimension(params))
    arma, mean = to_arma(params), mean_rows(params, len(y))
    valid = is_definite(arma.cov) & jnp.isfinite(arma.ma).all()
    otherwise = jnp.asarray(-jnp.inf, y.dtype)
    if method.care == "check":
        benign = is_benign(persistence(arma))
        valid, otherwise = valid & benign, jnp.where(benign, otherwise, jnp.nan)
    else:
        valid &= has_stationary_ar(arma, method.care == "always")
    # White noise stands in for an invalid process, to keep NaN out of gradients.
    noise = Arma(0, 0, jnp.eye(y.shape[1], dtype=y.dtype))  # pyright: ignore
    arma = Arma(*(jnp.where(valid, a, b) for a, b in zip(arma, noise, strict=True)))
    gaps, limit = count_gaps(~jnp.isnan(y)), method.gap_limit

    def run(gaps: bool) -> Array:
        series = prepare(y, mean, params.differences, gaps)
        return kernel_loglik(method.kernel, arma, series, analytic)

    if limit is None and params.differences:
        value = lax.cond(anywhere(gaps > 0), lambda: run(True), lambda: run(False))
    else:
        value = run(limit != 0)
    if limit is not None:
        # A product, so that the score of a refused series is NaN as well.
        value *= jnp.where(gaps > limit, jnp.nan, 1).astype(y.dtype)
    return jnp.where(valid, value, otherwise)


@functools.partial(jax.jit, static_argnames=["core", "method", "derivative", "score"])
@on_any_mesh
def value_or_score(
    core: Callable, process: Any, y: Array, method: Any, derivative: str, score: bool
) -> tuple[Array, Any]:
    """The value of a core like `process_loglik`, then its score or the value again."""
    analytic = derivative == "analytic"
    function = functools.partial(core, analytic=analytic)
    function = functools.partial(mapped_loglik if analytic else by_autodiff, function)
    if score:
        return jax.value_and_grad(function)(process, y, method)
    value = function(process, y, method)
    return value, value


def _evaluate(
    process: Any, y: Any, method: Method, derivative: str, gradient: bool
) -> Any:
    check_choice("derivative", derivative, DERIVATIVES)
    y = read_series(process, y)
    arma = isinstance(process, Params)
    if not arma:
        _ = method.system_kernel  # Refuses before the data are blamed.
    if (gaps := known_gaps(y)) is not None:
        method.check_gaps(gaps)
        if arma and (process.differences or method.algorithm.options):
            method = method.narrowed(gaps)
    with precision(y, process) as call:
        process, y = call.cast((process, y))
        structure = Structure.of(process)
        for attempt in _attempts(method, structure, call.concrete):
            check_likelihood(structure, len(y), attempt, gradient, call.dtype)
            value, result = value_or_score(
                process_loglik, process, y, attempt, derivative, gradient
            )
            if not call.concrete or np.isfinite(value):
                return call.result(result)
            check_valid(process)
    reason = method.refusal
    raise ValueError(
        f"method={method.name!r} has no accurate value here: "
        f"{reason if arma else f'{NO_DENSITY}. Otherwise, {reason}'}."
    )


def _attempts(method: Method, structure: Structure, concrete: bool) -> list[Method]:
    """What to try in turn. A concrete call compiles only those that it reaches."""
    if not (method.algorithm.careful and structure.may_need_care):
        return [method]
    if not concrete:
        return [method.with_care("branch")]
    attempts = [method.with_care("check"), method.with_care("always")]
    if method.gap_limit != 0 and not structure.system:
        attempts.append(attempts[-1].by("square_root"))
    return attempts
