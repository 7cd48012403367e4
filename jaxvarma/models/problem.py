"""A model and one series, posed as a minimisation in well-scaled coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..likelihood.registry import Method
from ..optimize.barriers import variance_barrier
from ..optimize.problem import Point, Problem
from ..process.statespace import StateSpace
from .custom import CustomLayout
from .layout import Layout
from .regression import Regression, regress


class ModelProblem(Problem):
    """A problem that knows its model, and holds the standardised data."""

    layout: Layout
    regression: Regression

    @property
    def rows(self) -> Float[Array, ""]:
        return self.regression.rows


class CustomProblem(ModelProblem):
    """A user's coefficients, each measured by the size of its start."""

    def __init__(
        self, layout: CustomLayout, y: Array, exog: Array, method: Method
    ) -> None:
        self.layout, self._data = layout, (y, exog, method)
        self.constrained = isinstance(layout.outline, StateSpace)
        own, part = layout.parts["own"], layout.parts["exog"]
        start = np.where(layout.free[own], layout.model.start, layout.pinned[own])
        self._start = jnp.asarray(start, y.dtype)
        self._unit = jnp.asarray(np.where(start == 0, 1, np.abs(start)), y.dtype)
        self.regression = regress(
            y.reshape(len(y), layout.k),
            exog,
            jnp.asarray(layout.free[part]),
            jnp.asarray(layout.pinned[part], y.dtype),
            layout.differences,
            gaps=True,
        )

    def evaluate(self, u: Array, barrier: Array | float = 0.0) -> Point:
        def objective(u: Array) -> Array:
            loglik = self.layout.loglik(self.coefficients(u), *self._data)
            return barrier * self._barrier(u) - loglik

        value, gradient = jax.value_and_grad(objective)(u)
        return Point(u, value, gradient, jnp.ones_like(value))

    def coefficients(self, u: Array, scale: Array | float = 1.0) -> Float[Array, " h"]:
        own, effects = jnp.split(jnp.where(self.layout.free, u, 0), [len(self._unit)])
        own = self._start + self._unit * own
        return jnp.concatenate([own, self.regression.coefficients(effects)])

    def coordinates(self, coef: Float[Array, " h"]) -> Array:
        own, effects = jnp.split(coef, [len(self._unit)])
        own = (own - self._start) / self._unit
        return jnp.concatenate([own, self.regression.coordinates(effects)])

    def starts(self, count: int | None) -> Float[Array, "count h"]:
        # Later starts move each coefficient by up to 90% of its size.
        shape = count or 1, len(self.layout.names)
        moves = np.random.default_rng(0).uniform(-0.9, 0.9, shape)
        moves[0] = 0
        return jnp.asarray(moves, self._unit.dtype)

    def inverse_hessian(self, u: Array) -> Float[Array, "h h"]:
        # Steps shrink with the distance to a constraint.
        room = (1 + u * u) / jnp.maximum(1, jnp.abs(jax.grad(self._barrier)(u)))
        return jnp.diag(jnp.where(self.layout.free, room / self.rows, 0))

    def _barrier(self, u: Array) -> Array:
        processes = map(self.layout.process, (self.coefficients(u), self._start))
        return variance_barrier(*processes)
