"""The four one-step estimators, and the information matrix."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, Float

from ..._core.checks import check_choice, check_count
from ..._core.linalg import diagonal, invert, invert_semidefinite, matvec, outer
from ..._core.memory import require_values
from ..._core.precision import precision
from ..._core.sharding import on_any_mesh
from ..._core.types import AnyArray, Data
from ...process.params import check_shapes
from ...process.stationary import is_stationary
from .likelihood import DOMAINS, centred, checked_series, process_loglik, refuse
from .params import CovarianceParams, Domain, Moments, autoregression, to_moments


class Estimate(NamedTuple):
    """A one-step estimate.

    Attributes:
        params: The process. It is not confined to the valid region.
        coef: The same as a vector, in the order of `information`.
        cov: The asymptotic covariance of `coef`: the inverse information at the start.
    """

    params: CovarianceParams
    coef: AnyArray
    cov: AnyArray

    @property
    def stderr(self) -> AnyArray:
        """The asymptotic standard errors of `coef`."""
        return self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5


def one_step(
    start: CovarianceParams,
    y: Data,
    domain: Domain = "time",
    optimizer: Literal["scoring", "newton"] = "scoring",
    *,
    mean: bool = True,
) -> Estimate:
    """One full step on `loglik`: start + J⁻¹ score.

    From a √n-consistent start, such as `yule_walker` gives, each of the four is
    asymptotically as efficient as the maximum likelihood estimate.

    Args:
        start: The process to step from.
        y: Shape (n,) or (n, k), with no gaps; NaN at either end is padding.
        domain: "time" or "frequency".
        optimizer: J is the information for "scoring", minus the Hessian for "newton".
        mean: Whether the mean, which must then be constant, is estimated or fixed.

    Raises:
        ValueError: For an invalid start or a singular J. A traced call gives NaN.

    Examples:
        >>> import numpy as np
        >>> from jaxvarma import ahrabi
        >>> e = np.random.default_rng(0).normal(size=1001)
        >>> y = 5 + e[1:] + 0.4 * e[:-1]
        >>> ahrabi.one_step(ahrabi.yule_walker(y, p=0, q=1), y).coef.round(1)
        array([1.1, 0.4, 4.9])
    """
    check_choice("domain", domain, DOMAINS)
    check_choice("optimizer", optimizer, ("scoring", "newton"))
    y = checked_series(start, y)
    if mean and np.ndim(start.mean) == y.ndim:
        raise ValueError("A time-varying mean cannot be estimated; pass mean=False.")
    with precision(y, start) as call:
        start, y = call.cast((start, y))
        value, result = _one_step(start, y, domain, optimizer == "newton", bool(mean))
        if call.concrete and not np.isfinite(value):
            raise refuse(start)
        if call.concrete and not np.isfinite(result.coef).all():
            raise ValueError(
                "The coefficients are not identified at this start: the AR and MA "
                "parts share a factor, or y is too short. Lower an order."
            )
        return call.result(result)


def information(
    params: CovarianceParams, n: int, domain: Domain = "time", *, mean: bool = True
) -> AnyArray:
    """The Fisher information of n rows under the density that `loglik` evaluates.

    Its rows are `ar` by lag and then by row, the lower triangle of `covariances[0]` by
    rows, the other covariances like `ar`, and, if `mean`, a constant mean. Time is
    linear in n.

    Args:
        params: The process.
        n: The number of rows of the data, before any differencing; static under `jit`.
        domain: "time" or "frequency", as for `loglik`.
        mean: Whether the matrix has rows for the mean.

    Raises:
        ValueError: For an invalid process. A traced call gives NaN.
    """
    check_choice("domain", domain, DOMAINS)
    check_shapes(autoregression(params))
    d = sum(params.differences)
    if not isinstance(n, int | np.integer) or n <= d:
        raise ValueError(f"n must be a static integer above {d}; got {n!r}.")
    require_values(
        check_count(n, "n", 1, "rows") * np.size(params.covariances) ** 2,
        f"The information of {n:,} rows",
    )
    with precision(params) as call:
        params, n = call.cast(params), int(n) - d
        moments = to_moments(params)
        result = moments_information(moments, n, np.int32(n), domain, bool(mean))
        if call.concrete and not np.isfinite(result).all():
            raise refuse(params)
        return call.result(result)


@functools.partial(jax.jit, static_argnames=["n", "domain", "mean"])
@on_any_mesh
def moments_information(
    moments: Moments, n: int, rows: Array, domain: str, mean: bool
) -> Float[Array, "h h"]:
    """`information` for the first `rows` of n rows; NaN for an invalid process."""
    basis = jnp.eye(len(moments.pack()), dtype=moments.ar.dtype)
    directions = jax.vmap(lambda e: Moments.unpack(e, *moments.ar.shape[:2]))(basis)
    blocks = DOMAINS[domain].information(moments, directions, n, rows)
    matrix = jsl.block_diag(*blocks) if mean else blocks[0]
    return jnp.where(is_stationary(moments.ar), matrix, jnp.nan)


@functools.partial(jax.jit, static_argnames=["domain", "newton", "mean"])
@on_any_mesh
def _one_step(
    start: CovarianceParams, y: Array, domain: str, newton: bool, mean: bool
) -> tuple[Array, Estimate]:
    moments, (series, _) = to_moments(start), centred(start, y)
    coef = moments.pack()
    h = len(coef)
    if mean:
        coef = jnp.concatenate([coef, jnp.broadcast_to(start.mean, series.x.shape[1:])])

    def process(coef: Array) -> CovarianceParams:
        ar, W = Moments.unpack(coef[:h], *moments.ar.shape[:2])
        return CovarianceParams(
            ar.reshape(start.ar.shape),
            covariances=W.reshape(start.covariances.shape),
            mean=coef[h:].reshape(y.shape[1:]) if mean else start.mean,
            differences=start.differences,
        )

    def slope(coef: Array) -> tuple[Array, tuple[Array, Array]]:
        objective = jax.value_and_grad(lambda c: process_loglik(process(c), y, domain))
        value, score = objective(coef)
        return score, (value, score)

    rows = series.observed.any(1).sum()
    expected = moments_information(moments, len(series.x), rows, domain, mean)
    cov, _, kept = invert_semidefinite(expected)
    if newton:
        hessian, (value, score) = jax.jacfwd(slope, has_aux=True)(coef)
        # Pivoting compares rows, so they must be free of units.
        scale = outer(*[diagonal(expected) ** -0.5] * 2)
        inverse = invert(-hessian * scale)[0] * scale
    else:
        inverse, (value, score) = cov, slope(coef)[1]
    flag = jnp.where(kept.all() & jnp.isfinite(value), 1, jnp.nan).astype(y.dtype)
    coef = flag * (coef + matvec(inverse, score))
    return value, Estimate(process(coef), coef, flag * cov)
