"""A process by its AR matrices and MA covariances, and its conversions."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..._core.linalg import from_triangle, symmetrize, to_triangle
from ..._core.precision import precision
from ..._core.pytree import STATIC, as_leaf, pytree
from ..._core.sharding import on_any_mesh
from ...process.factorization import factorize, ma_covariances
from ...process.params import Params, check_shapes, dimension, to_arma
from ...process.validation import check_valid

Domain = Literal["time", "frequency"]


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class CovarianceParams:
    """An ARMA process whose moving average u is given by its covariances.

        y[t] - mean[t] = Σ_i ar[i] (y[t-i] - mean[t-i]) + u[t]

    Ahrabi's B_i is -ar[i], and his Σ^(s) is the transpose of covariances[s].

    Args:
        ar: Shape (p,), or (p, k, k).
        covariances: Cov(u[t], u[t-j]) for j = 0, …, q. Shape (q+1,), or (q+1, k, k).
        mean: As in `Params`.
        differences: As in `Params`.
    """

    ar: Any
    covariances: Any
    mean: Any
    differences: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def __init__(
        self,
        ar: ArrayLike = (),
        *,
        covariances: ArrayLike,
        mean: ArrayLike | None = None,
        differences: Sequence[int] = (),
    ) -> None:
        covariances = as_leaf(covariances)
        block = np.zeros(getattr(covariances, "shape", ())[1:][-2:])
        like = Params(ar, cov=block, mean=mean, differences=differences)
        vars(self).update(
            ar=like.ar,
            covariances=covariances,
            mean=like.mean,
            differences=like.differences,
        )


class Moments(NamedTuple):
    """A zero-mean process with matrix blocks, even for one variable."""

    ar: Float[Array, "p k k"]
    covariances: Float[Array, "q+1 k k"]

    def pack(self) -> Float[Array, " h"]:
        """`ar`, the lower triangle of lag 0, and the later lags, each by rows."""
        ar, W = self
        return jnp.concatenate([ar.ravel(), to_triangle(W[0]), W[1:].ravel()])

    @staticmethod
    def unpack(coef: Float[Array, " h"], p: int, k: int) -> "Moments":
        """The inverse of `pack`."""
        ar, first, later = jnp.split(coef, np.cumsum([p * k * k, k * (k + 1) // 2]))
        W = jnp.concatenate([from_triangle(first).ravel(), later])
        return Moments(ar.reshape(p, k, k), W.reshape(-1, k, k))


def from_params(params: Params) -> CovarianceParams:
    """The same process, described by its MA covariances.

    Args:
        params: The process.

    Raises:
        ValueError: For wrong shapes, and in a concrete call for an invalid process.
    """
    check_shapes(params)
    with precision(params) as call:
        params = call.cast(params)
        if call.concrete:
            check_valid(params)
        return call.result(_from_params(params))


def to_params(params: CovarianceParams) -> Params:
    """The same process with an invertible MA part, by spectral factorisation.

    Args:
        params: The process.

    Raises:
        ValueError: If no moving average has these covariances. A traced call gives NaN.
    """
    check_shapes(autoregression(params))
    with precision(params) as call:
        result = _to_params(call.cast(params))
        if call.concrete and not np.isfinite(result.cov).all():
            raise ValueError(
                "No moving average has these covariances: their spectral density is "
                "not positive. Shrink the covariances at lags 1 and above."
            )
        return call.result(result)


def autoregression(params: CovarianceParams) -> Params:
    """The process with unit white noise for u, to which the checks on Params apply."""
    if not isinstance(params, CovarianceParams):
        raise ValueError(
            f"params must be CovarianceParams; got {type(params).__name__}. "
            "Convert Params with from_params."
        )
    shape = np.shape(params.covariances)
    if len(shape) not in (1, 3) or shape[1:2] != shape[2:] or 0 in shape:
        raise ValueError(
            "covariances must have shape (q + 1,) or (q + 1, k, k), starting at lag 0; "
            f"got {shape}."
        )
    cov = np.eye(shape[1]) if shape[1:] else 1.0
    return Params(params.ar, cov=cov, mean=params.mean, differences=params.differences)


def to_moments(params: CovarianceParams) -> Moments:
    """The coefficients as matrices, with lag 0 symmetrised."""
    k = dimension(autoregression(params))
    ar, W = (jnp.reshape(a, (len(a), k, k)) for a in (params.ar, params.covariances))
    return Moments(ar, jnp.concatenate([symmetrize(W[:1]), W[1:]]))


@jax.jit
@on_any_mesh
def _from_params(params: Params) -> CovarianceParams:
    W = ma_covariances(*to_arma(params)[1:])
    return CovarianceParams(
        params.ar,
        covariances=W.reshape(len(W), *params.cov.shape),
        mean=params.mean,
        differences=params.differences,
    )


@jax.jit
@on_any_mesh
def _to_params(params: CovarianceParams) -> Params:
    ma, cov = factorize(to_moments(params).covariances)
    block = params.covariances.shape[1:]
    ma, cov = ma.reshape(len(ma), *block), cov.reshape(block)
    return Params(
        params.ar, ma, cov=cov, mean=params.mean, differences=params.differences
    )
