"""What an optimiser knows of a minimisation."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import at
from .._core.status import Status

# A shock's variance, as a share of its variable's, is rounding below this many eps. If
# the search has not converged, it is still on its way there below eps to this power.
_ROUNDINGS, _FALLING = 16, 1 / 2


class Point(NamedTuple):
    """Coordinates with the negative log-likelihood there, up to a constant."""

    u: Float[Array, " h"]
    value: Float[Array, ""]  # not finite if the point is invalid
    gradient: Float[Array, " h"]  # zero for fixed coefficients
    scale: Float[Array, ""]  # the factor on the covariance, if it is profiled out


class Run(NamedTuple):
    """Where a descent ended, or the best of several did."""

    point: Point
    steps: Int[Array, ""]
    status: Int[Array, ""]


class Problem(abc.ABC):
    """What a search needs. Built inside a trace, since it holds the data.

    Attributes:
        constrained: Whether a maximum may press against a constraint that the
            coordinates do not respect, so that the search needs a barrier.
        flips: Whether `reflect_roots` can move a point.
        profiled: Whether the scale of the covariance is profiled out.
        patience: The steps after which a descent that is behind is dropped, if any.
    """

    constrained: bool = False
    flips: bool = False
    profiled: bool = False
    patience: Int[Array, ""] | None = None

    @property
    @abc.abstractmethod
    def rows(self) -> Float[Array, ""]:
        """The number of rows with a value, at least 1."""

    @abc.abstractmethod
    def evaluate(self, u: Array, barrier: Array | float = 0.0) -> Point:
        """The objective, plus `barrier` times a term that is infinite on the edge."""

    @abc.abstractmethod
    def coefficients(self, u: Array, scale: Array | float = 1.0) -> Float[Array, " h"]:
        """The coefficients, in data units."""

    @abc.abstractmethod
    def coordinates(self, coef: Float[Array, " h"]) -> Array:
        """The inverse of `coefficients`."""

    @abc.abstractmethod
    def starts(self, count: int | None) -> Float[Array, "count h"]:
        """Starting coordinates, the most promising first."""

    @abc.abstractmethod
    def inverse_hessian(self, u: Array) -> Float[Array, "h h"]:
        """A guess at the inverse Hessian, zero for fixed coefficients."""

    def overparameterized(self) -> Any:
        """The same problem in any redundant coordinates that speed BFGS up."""
        return self

    def reflect_roots(self, u: Array) -> tuple[Array, Bool[Array, ""]]:
        """The equally likely point to report, and whether it differs from u."""
        return u, jnp.array(False)

    def canonical(self, u: Array) -> Array:
        """A vector that two coordinates share if they give the same process."""
        return u

    def is_sole_peak(self, u: Array) -> Bool[Array, ""]:
        """Whether this peak, reached from the first start, makes the others idle."""
        return jnp.array(False)

    def start(self, i: Int[Array, ""], starts: Array, best: Point) -> Array:
        """Start i, which may depend on the best peak that earlier ones reached."""
        return at(starts, i)

    def is_settled(self, best: Run, tried: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether the best run of this many starts makes the others idle."""
        first = (tried == 1) & (best.status == Status.CONVERGED)
        return first & self.is_sole_peak(best.point.u)

    def at_edge(self, u: Array) -> Bool[Array, ""]:
        """Whether u is next to an edge on which the likelihood is not defined."""
        return jnp.array(False)

    def is_degenerate(self, point: Point, converged: Array) -> Bool[Array, ""]:
        """Whether the search ran towards an exact fit."""
        return jnp.array(False)


def vanishes(variance: Float[Array, ""], converged: Array) -> Bool[Array, ""]:
    """Whether a standardised shock's variance, given the others, has run to zero."""
    eps = float(jnp.finfo(variance.dtype).eps)
    return ~(variance > jnp.where(converged, _ROUNDINGS * eps, eps**_FALLING))
