"""The ARMA process: as users write it, and in the one shape that kernels take."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._core.checks import check_count
from .._core.linalg import symmetrize
from .._core.pytree import STATIC, as_leaf, pytree
from .._core.types import namespace


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Params:
    """An ARMA process in one or k variables.

        y[t] - mean[t] = Σ_i ar[i] (y[t-i] - mean[t-i]) + e[t] + Σ_j ma[j] e[t-j]

    with lags counted from 1 and Cov e = cov.

    It is a pytree whose leaves are ar, ma, cov and mean. Each argument is an attribute.

    Args:
        ar: The AR coefficients, of shape (p,), or (p, k, k) for k variables.
        ma: The MA coefficients, of shape (q,) or (q, k, k).
        cov: The variance of the shocks e, or their covariance matrix of shape (k, k).
        mean: Zero if omitted. A scalar or shape (k,) is constant, and shape (n,) or
            (n, k) varies in time.
        differences: Static lags s, each applying 1 - Lˢ to the data, such as
            (1, 12). The equation and `mean` then describe the differenced series.
            A time-varying mean keeps one row per row of the data, and its first
            sum(differences) rows are not used.

    Examples:
        >>> import jaxvarma as jv
        >>> process = jv.Params(ar=[0.5, 0.2], ma=[0.3], cov=2.0, differences=(1,))
        >>> process.ar, process.differences
        (array([0.5, 0.2]), (1,))
    """

    ar: Any
    ma: Any
    cov: Any
    mean: Any
    differences: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def __init__(
        self,
        ar: ArrayLike = (),
        ma: ArrayLike = (),
        *,
        cov: ArrayLike,
        mean: ArrayLike | None = None,
        differences: Sequence[int] = (),
    ) -> None:
        if np.ndim(differences) != 1 or not all(
            isinstance(lag, int | np.integer) and lag > 0 for lag in differences
        ):
            raise ValueError(
                f"differences must be positive lags, such as (1,) for d = 1 or "
                f"(1, 12) with a seasonal difference; got {differences!r}."
            )
        # An integer or None for ar marks a tree of vmap's `in_axes`; leave it alone.
        if not (ar is None or isinstance(ar, int)):
            ar, ma, cov, mean = map(as_leaf, (ar, ma, cov, mean))
        block = getattr(cov, "shape", ())[-2:]
        ar, ma = (
            np.zeros((0, *block)) if block and getattr(x, "shape", ()) == (0,) else x
            for x in (ar, ma)
        )
        if mean is None:
            # A covariance that is not square is a batch of variances.
            mean = np.zeros(block[:1] if block[:1] == block[1:] else block)[()]
        check_count(len(differences), "The number of differences", 0, "differences")
        lags = tuple(
            check_count(x, "A difference's lag", 1, "period") for x in differences
        )
        vars(self).update(ar=ar, ma=ma, cov=cov, mean=mean, differences=lags)


class Arma(NamedTuple):
    """A zero-mean process with matrix coefficients, even for one variable."""

    ar: Float[Array, "p k k"]
    ma: Float[Array, "q k k"]
    cov: Float[Array, "k k"]


def check_shapes(params: Params, y_shape: tuple[int, ...] | None = None) -> None:
    """Raise ValueError unless the fields agree with each other and with the data."""
    block = np.shape(params.cov)
    if block and (len(block) != 2 or block[0] != block[1] or not block[0]):
        raise ValueError(
            f"cov must be a scalar or a (k, k) matrix; got shape {block}. "
            "Use jax.vmap for a batch of processes."
        )
    for name, order in ("ar", "p"), ("ma", "q"):
        shape = np.shape(getattr(params, name))
        if not shape or shape[1:] != block:
            wanted = f"({order}, {block[0]}, {block[0]})" if block else f"({order},)"
            raise ValueError(
                f"{name} must have shape {wanted}, one entry per lag, to match cov "
                f"of shape {block}; got {shape}."
            )
    row, mean = block[:1], np.shape(params.mean)
    if y_shape is not None and (not y_shape or y_shape[1:] != row):
        wanted = f"(n, {row[0]})" if row else "(n,)"
        raise ValueError(
            f"y must have shape {wanted} to match cov of shape {block}; got "
            f"{y_shape}. Use jax.vmap for a batch of series."
        )
    varying = (*mean[:1], *row) if y_shape is None else y_shape
    if mean not in ((), row, varying):
        raise ValueError(
            f"mean must have shape {row}, or {varying} to vary in time; got {mean}."
        )


def to_arma(params: Params, batch: tuple[int, ...] = ()) -> Arma:
    """The coefficients as matrices, with the covariance symmetrised.

    NumPy fields stay in NumPy. `batch` is the shape in front of every field.
    """
    xp, axes = namespace(*jax.tree.leaves(params)), len(batch)
    k = (*np.shape(params.cov), 1)[axes]
    ar, ma = (
        xp.reshape(x, (*batch, np.shape(x)[axes], k, k)) for x in (params.ar, params.ma)
    )
    return Arma(ar, ma, symmetrize(xp.reshape(params.cov, (*batch, k, k))))


def mean_rows(params: Params, n: int, batch: tuple[int, ...] = ()) -> Array:
    """The mean at each of n times, of shape (n, *batch, k); see `to_arma`.

    In a batch the mean must be constant.
    """
    xp, mean = namespace(*jax.tree.leaves(params)), params.mean
    row = np.shape(params.cov)[len(batch) :][:1]
    if batch and row and mean.shape == batch:
        mean = mean[..., None]
    return xp.broadcast_to(mean, (n, *batch, *row)).reshape(n, *batch, *row or (1,))


def mean_varies(params: Params, batch: tuple[int, ...] = ()) -> bool:
    """Whether the mean has a time axis."""
    return np.ndim(params.mean) > len(np.shape(params.cov)[: len(batch) + 1])


def dimension(params: Params) -> int:
    """The number of variables k."""
    return (np.shape(params.cov) or (1,))[0]


class FilterState(NamedTuple):
    """A Gaussian belief about a state: N(mean, cov + κ diffuse) as κ → ∞."""

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]
    diffuse: Float[Array, "m m"]
