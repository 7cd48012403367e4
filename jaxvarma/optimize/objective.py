"""What a search minimises: coordinates, starts, a likelihood and a prior.

All of them hold the data, so an objective is built inside a trace.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..filters.series import Series
from ..likelihood.cross_products import CrossProducts

Mask = Bool[Array | np.ndarray, " h"]


class Point(NamedTuple):
    """Coordinates with the negative log-likelihood there, up to a constant."""

    u: Float[Array, " h"]
    value: Float[Array, ""]  # not finite if the point is invalid
    gradient: Float[Array, " h"]  # zero for fixed coefficients
    scale: Float[Array, ""]  # the factor on the covariance, if it is profiled out


class Run(NamedTuple):
    """Where the optimiser ended from one start, or from the best of several."""

    point: Point
    steps: Int[Array, ""]
    status: Int[Array, ""]


class Coordinates(abc.ABC):
    """A map from the points of a search to coefficients, and to a process.

    Attributes:
        moving: Which coordinates the search moves.
        data: The series as an ARMA kernel takes it, if `inputs` gives an `Arma` or
            `Moments`.
        constrained: Whether a maximum may press against a constraint that the
            coordinates do not respect, so that the search needs a barrier.
        reflects: Whether `reflect` can move a point.
        profiled: Whether the scale of the covariance is profiled out.
    """

    moving: Mask
    data: Series | CrossProducts | None = None
    constrained: bool = False
    reflects: bool = False
    profiled: bool = False

    @abc.abstractmethod
    def inputs(self, u: Array, barrier: Array) -> tuple[PyTree, Float[Array, ""]]:
        """The process and its errors, and a penalty to add to minus their likelihood.

        The penalty holds `barrier` times a term that is infinite on the edge. It is NaN
        at an invalid point that the likelihood would not notice.
        """

    @abc.abstractmethod
    def coefficients(self, u: Array, scale: Array | float = 1.0) -> Float[Array, " h"]:
        """The coefficients, in data units."""

    @abc.abstractmethod
    def locate(self, coef: Float[Array, " h"]) -> Array:
        """The inverse of `coefficients`."""

    @abc.abstractmethod
    def inverse_hessian(self, u: Array) -> Float[Array, "size size"]:
        """A guess at the inverse Hessian, zero for fixed coefficients."""

    def reflect(self, u: Array) -> tuple[Array, Bool[Array, ""]]:
        """The equally likely point to report, and whether it differs from u."""
        return u, jnp.array(False)

    def canonical(self, u: Array) -> Array:
        """A vector that two points share if they give the same process."""
        return u

    def at_edge(self, u: Array) -> Bool[Array, ""]:
        """Whether u is next to an edge on which the likelihood is not defined."""
        return jnp.array(False)


class Starts(NamedTuple):
    """Where a search begins, and when it may stop.

    Attributes:
        table: Coordinates, the most promising first.
        restart: Start i of a table, given the best peak so far, if some rows are NaN
            until they are made from that.
        is_settled: Whether the best run from so many starts makes the others idle.
        patience: The steps after which a run that is behind is dropped.
    """

    table: Float[Array, "count size"]
    restart: Callable[[Array, Array, Array], Array] | None = None
    is_settled: Callable[[Run, Array], Array] | None = None
    patience: Int[Array, ""] | None = None


@final
@dataclasses.dataclass(frozen=True)
class Objective:
    """Minus the log-likelihood of one series, less any prior's log-density.

    Attributes:
        coordinates: What the search moves in.
        starts: Where it begins.
        likelihood: From the inputs at a point to their log-likelihood, the scale of
            the covariance, and the score, by the kernels of a route.
        prior: A log-density of the coefficients.
        rows: The number of rows with a value, at least 1.
    """

    coordinates: Coordinates
    starts: Starts
    likelihood: Callable[[PyTree], tuple[Array, Array, PyTree]]
    prior: Callable[[Array], Array] | None
    rows: Float[Array, ""]

    def evaluate(self, u: Array, barrier: Array | float = 0.0) -> Point:
        """The value and gradient, with this weight on any barrier."""
        coordinates, weight = self.coordinates, jnp.asarray(barrier, u.dtype)

        def inputs(u: Array) -> tuple[PyTree, Array]:
            inputs, penalty = coordinates.inputs(u, weight)
            if self.prior is not None:
                penalty -= self.prior(coordinates.coefficients(u))
            return inputs, penalty

        (arguments, penalty), pull_back = jax.vjp(inputs, u)
        loglik, scale, score = self.likelihood(arguments)
        (slope,) = pull_back((score, -jnp.ones_like(penalty)))
        gradient = jnp.where(coordinates.moving, -slope, 0)
        return Point(u, penalty - loglik, gradient, scale)
