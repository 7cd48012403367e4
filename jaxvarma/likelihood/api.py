"""`loglik` and `score`: validation, precision and the choice of kernel."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..precision import as_array, precision
from ..process.params import Arma, Params, check_shapes, dimension, mean_rows, to_arma
from ..process.stationary import is_definite, is_stationary
from .methods import Method
from .path import kernel_loglik
from .series import count_gaps, prepare


def loglik(
    params: Params,
    y: Any,
    method: str = "kalman",
    *,
    derivative: str = "analytic",
    max_gaps: int | None = None,
    presample: str = "zero",
) -> Any:
    """The Gaussian log-likelihood of one series, with every constant.

    Args:
        params: The process.
        y: Shape (n,) or (n, k). NaN at either end is padding, and inside is a gap.
        method: "kalman", "cholesky" and "css" are the exact likelihood, and "auto"
            picks among them. "conditional", "profile" and "whittle" approximate it.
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
    """
    return _evaluate(params, y, Method(method, max_gaps, presample), derivative, False)


def score(
    params: Params,
    y: Any,
    method: str = "kalman",
    *,
    derivative: str = "analytic",
    max_gaps: int | None = None,
    presample: str = "zero",
) -> Any:
    """The derivative of `loglik` in the process, as a process of the same shape.

    Takes the arguments of `loglik`. The derivative in a covariance is symmetric.
    """
    return _evaluate(params, y, Method(method, max_gaps, presample), derivative, True)


def process_loglik(
    params: Params, y: Array, method: Method, analytic: bool = True
) -> Float[Array, ""]:
    """`loglik` for JAX arrays of one dtype whose shapes have been checked."""
    y = y.reshape(len(y), dimension(params))
    arma, mean = to_arma(params), mean_rows(params, len(y))
    valid = is_stationary(arma.ar) & is_definite(arma.cov) & jnp.isfinite(arma.ma).all()
    # White noise stands in for an invalid process, to keep NaN out of gradients.
    noise = Arma(0, 0, jnp.eye(y.shape[1], dtype=y.dtype))  # pyright: ignore
    arma = Arma(*(jnp.where(valid, a, b) for a, b in zip(arma, noise, strict=True)))
    gaps, limit = count_gaps(~jnp.isnan(y)), method.gap_limit

    def run(gaps: bool) -> Array:
        series = prepare(y, mean, params.differences, gaps)
        return kernel_loglik(method.kernel, arma, series, analytic)

    if limit is None and params.differences:
        value = lax.cond(gaps > 0, lambda: run(True), lambda: run(False))
    else:
        value = run(limit != 0)
    if limit is not None:
        # A product, so that the score of a refused series is NaN as well.
        value *= jnp.where(gaps > limit, jnp.nan, 1).astype(y.dtype)
    return jnp.where(valid, value, -jnp.inf)


def check_valid(params: Params) -> None:
    """Raise ValueError unless a concrete process is stationary with a proper noise."""
    for name in "ar", "ma", "cov", "mean":
        if not np.isfinite(getattr(params, name)).all():
            raise ValueError(f"{name} must be finite.")
    arma = to_arma(params)
    if not is_definite(arma.cov):
        raise ValueError("The noise covariance cov must be positive definite.")
    if not is_stationary(arma.ar):
        raise ValueError(
            "The AR part is not stationary: it has a root on or inside the unit "
            "circle. Express unit roots with differences=."
        )


def _evaluate(
    params: Params, y: Any, method: Method, derivative: str, gradient: bool
) -> Any:
    if derivative not in ("analytic", "autodiff"):
        raise ValueError(
            f"derivative must be 'analytic' or 'autodiff'; got {derivative!r}."
        )
    y = as_array(y)
    check_shapes(params, y.shape)
    known = not isinstance(y, jax.core.Tracer)
    if known:
        values = np.asarray(y).reshape(len(y), dimension(params))
        if np.isinf(values).any():
            row = np.isinf(values).any(1).argmax()
            raise ValueError(
                f"y is infinite in row {row}; use NaN for a missing value."
            )
        gaps = int(count_gaps(~np.isnan(values)))
        method.check_gaps(gaps)
        if params.differences or method.algorithm.options:
            method = method.narrowed(gaps)
    with precision(y, params) as call:
        params, y = call.cast((params, y))
        value, result = _compiled(params, y, method, derivative == "analytic", gradient)
        if call.concrete and not np.isfinite(value):
            check_valid(params)
            raise ValueError(
                f"method={method.name!r} has no accurate value here: "
                f"{method.algorithm.refusal}."
            )
        return call.result(result)


@functools.partial(jax.jit, static_argnames=["method", "analytic", "gradient"])
def _compiled(
    params: Params, y: Array, method: Method, analytic: bool, gradient: bool
) -> tuple[Array, Any]:
    if gradient:
        return jax.value_and_grad(process_loglik)(params, y, method, analytic)
    return (process_loglik(params, y, method, analytic),) * 2
