"""A model and one series, posed as a minimisation in well-scaled coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.linalg import matmul, put
from ..likelihood.registry import Method
from ..optimize.problem import Point, Problem
from .layout import Layout
from .regression import Regression

# Starts beyond a family's own move each coordinate of its first by up to this much.
_SCATTER = 0.9


class ModelProblem(Problem):
    """A problem that knows its model, and holds the standardised data."""

    layout: Layout
    regression: Regression

    @property
    def rows(self) -> Float[Array, ""]:
        return self.regression.rows

    @property
    def is_exact(self) -> Bool[Array, ""]:
        """Whether the regression alone fits a variable, whose variance is free."""
        return self.regression.exact.any() & self.profiled


class DefaultProblem(ModelProblem):
    """Any family, by the methods of `Model`.

    Coordinates are the family's own, measured from its first start, and then those of
    the orthonormalised regression.
    """

    def __init__(self, layout: Layout, y: Array, exog: Array, method: Method) -> None:
        self.layout, self.constrained = layout, layout.constrained
        self.regression = layout.regress(y, exog, layout.free, gaps=True)
        self._scale = (
            self.regression.scale if layout.rescales else jnp.ones(layout.k, y.dtype)
        )
        self._units = layout.units(self._scale)
        self._pinned = jnp.asarray(layout.pinned, y.dtype) / self._units
        rows = y.reshape(len(y), layout.k)
        self._data = (rows / self._scale[None]).reshape(y.shape), exog, method

        errors = rows - matmul(layout.design(exog), self.regression.estimate.T)
        origin = layout.constrain(jnp.zeros_like(self._pinned))
        starts = [
            layout.unconstrain(self._pin(layout.join(start, origin)))
            for start in layout.model.starts(errors / self._scale[None])
        ]
        self._own = np.arange(len(origin)) < layout.linear.start
        self._origin = starts[0]
        self._starts = jnp.where(
            self._own[None], jnp.stack(starts) - starts[0][None], 0
        )

    def evaluate(self, u: Array, barrier: Array | float = 0.0) -> Point:
        def objective(u: Array) -> Array:
            coef = self._standardized(u)
            value = self.layout.loglik(coef, *self._data)
            value += self.layout.log_prior(coef * self._units)
            return barrier * self._barrier(u) - value

        value, gradient = jax.value_and_grad(objective)(u)
        return Point(u, value, gradient, jnp.ones_like(value))

    def coefficients(self, u: Array, scale: Array | float = 1.0) -> Float[Array, " h"]:
        coef = self._standardized(u)
        units = self.layout.units(self._scale * jnp.sqrt(scale).astype(u.dtype))
        coef *= jnp.where(self._own, units, self._units)
        return jnp.where(self.layout.free, coef, self.layout.pinned.astype(u.dtype))

    def coordinates(self, coef: Float[Array, " h"]) -> Array:
        linear = self.layout.linear
        u = self.layout.unconstrain(self._pin(coef / self._units)) - self._origin
        return put(u, self.regression.coordinates(coef[linear]), linear.start)

    def starts(self, count: int | None) -> Float[Array, "count h"]:
        given, h = self._starts.shape
        moves = np.random.default_rng(0).uniform(-_SCATTER, _SCATTER, (count or 1, h))
        moves = jnp.asarray(moves[given:], self._starts.dtype)
        return jnp.concatenate([self._starts, moves])[:count]

    def inverse_hessian(self, u: Array) -> Float[Array, "h h"]:
        # Steps shrink with the distance to a constraint.
        room = (1 + u * u) / jnp.maximum(1, jnp.abs(jax.grad(self._barrier)(u)))
        return jnp.diag(jnp.where(self.layout.free, room / self.rows, 0))

    @property
    def is_exact(self) -> Bool[Array, ""]:
        return self.regression.exact.any() & self.layout.rescales

    def _standardized(self, u: Array) -> Float[Array, " h"]:
        """The coefficients of the standardised data."""
        u, linear = jnp.where(self.layout.free, u, 0), self.layout.linear
        effects = self.regression.coefficients(u[linear]) / self._units[linear]
        coef = self.layout.constrain(self._origin + u)
        return self._pin(put(coef, effects, linear.start))

    def _pin(self, coef: Array) -> Array:
        return jnp.where(self.layout.free, coef, self._pinned)

    def _barrier(self, u: Array) -> Array:
        inside = self._standardized(jnp.zeros_like(u))
        return self.layout.barrier(self._standardized(u), inside)
