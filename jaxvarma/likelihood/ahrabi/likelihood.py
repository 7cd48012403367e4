"""`loglik` and `score` in either domain, and the checks on their data."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._core.checks import check_choice
from ..._core.precision import precision
from ..._core.types import AnyArray, Data, Derivative
from ...filters.calls import known_gaps, read_series
from ...filters.series import Series, count_gaps, prepare
from ...process.params import dimension, mean_rows
from ...process.stationary import is_stationary
from ...process.validation import check_valid
from ..api import DERIVATIVES, value_or_score
from ..kernel import kernel_loglik
from . import frequency_domain, time_domain
from .params import CovarianceParams, Domain, Moments, autoregression, to_moments

DOMAINS = {"time": time_domain, "frequency": frequency_domain}


def loglik(
    params: CovarianceParams,
    y: Data,
    domain: Domain = "time",
    *,
    derivative: Derivative = "analytic",
) -> AnyArray:
    """One of Ahrabi's approximate log-likelihoods, with every constant.

    Args:
        params: The process.
        y: Shape (n,) or (n, k). NaN at either end is padding; gaps are not taken.
        domain: "time" is the density given that y was at its mean before the sample,
            which is exact if p = 0. "frequency" is Whittle's likelihood.
        derivative: What JAX differentiates by: "analytic" or "autodiff".

    Returns:
        A scalar. In a traced call it is NaN for a series with gaps, and -inf if the
        AR part is not stationary or the sample's covariance is not positive definite.

    Raises:
        ValueError: For those in a concrete call, and for wrong shapes or options.
    """
    return _evaluate(params, y, domain, derivative, False)


def score(
    params: CovarianceParams,
    y: Data,
    domain: Domain = "time",
    *,
    derivative: Derivative = "analytic",
) -> CovarianceParams:
    """The derivative of `loglik`, shaped like `params` and symmetric at lag 0.

    Args:
        params: The process.
        y: Shape (n,) or (n, k). NaN at either end is padding; gaps are not taken.
        domain: "time" or "frequency", as for `loglik`.
        derivative: "analytic" for the handwritten score, or "autodiff" for JAX's.

    Raises:
        ValueError: As `loglik` does.
    """
    return _evaluate(params, y, domain, derivative, True)


def process_loglik(
    params: CovarianceParams, y: Array, domain: str, analytic: bool = True
) -> Float[Array, ""]:
    """`loglik` for JAX arrays of one dtype whose shapes have been checked."""
    moments, (series, flag) = to_moments(params), centred(params, y)
    value = moments_loglik(moments, series, domain, analytic)
    valid = is_stationary(moments.ar) & jnp.isfinite(value)
    return flag * jnp.where(valid, value, -jnp.inf)


def moments_loglik(
    moments: Moments, series: Series, domain: str, analytic: bool = True
) -> Float[Array, ""]:
    """The likelihood of a centred series, whether or not the AR part is stationary."""
    return kernel_loglik(DOMAINS[domain].evaluate, moments, series, analytic)  # pyright: ignore[reportArgumentType]


def centred(params: CovarianceParams, y: Array) -> tuple[Series, Float[Array, ""]]:
    """The series for a kernel, and a factor that is NaN if it has gaps, else 1."""
    like = autoregression(params)
    y = y.reshape(len(y), dimension(like))
    series = prepare(y, mean_rows(like, len(y)), params.differences, gaps=False)
    return series, jnp.where(count_gaps(~jnp.isnan(y)) > 0, jnp.nan, 1).astype(y.dtype)


def checked_series(params: CovarianceParams, y: Data) -> AnyArray:
    """y as an array; ValueError unless it suits the process and is free of gaps."""
    y = read_series(autoregression(params), y)
    if gaps := known_gaps(y):
        raise ValueError(
            f"Ahrabi's likelihoods cannot take gaps, and y has {gaps} missing inner "
            "values. Use Params with method='kalman' or 'cholesky'."
        )
    return y


def refuse(params: CovarianceParams) -> ValueError:
    """The error for a concrete process whose likelihood is not finite."""
    check_valid(autoregression(params))
    return ValueError(
        "The covariances do not give the sample a positive definite covariance. They "
        "must be those of a moving average, with no unit root in the frequency domain."
    )


def _evaluate(
    params: CovarianceParams,
    y: Data,
    domain: str,
    derivative: Derivative,
    gradient: bool,
) -> PyTree:
    check_choice("domain", domain, DOMAINS)
    check_choice("derivative", derivative, DERIVATIVES)
    y = checked_series(params, y)
    with precision(y, params) as call:
        params, y = call.cast((params, y))
        value, result = value_or_score(
            process_loglik, params, y, domain, derivative, gradient
        )
        if call.concrete and not np.isfinite(value):
            raise refuse(params)
        return call.result(result)
