"""An ARMA fit under the prior of its layout."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...optimize.problem import Point
from .coordinates import Plain
from .problem import ArmaProblem


class PosteriorProblem(ArmaProblem):
    """An `ArmaProblem` whose objective takes in the prior, if there is one."""

    def evaluate(self, u: Array, barrier: Array | float = 0.0) -> Point:
        return self._with_prior(super().evaluate(u, barrier))

    def _with_prior(self, point: Point) -> Point:
        if self.layout.prior is None:
            return point
        density, slope = jax.value_and_grad(self._log_prior)(point.u)
        gradient = point.gradient - jnp.where(self.moving, slope, 0)
        return point._replace(value=point.value - density, gradient=gradient)

    def _log_prior(self, u: Array) -> Array:
        return self.layout.log_prior(self.coefficients(u))

    def _can_profile(self) -> bool:
        prior = self.layout.prior
        return super()._can_profile() and (prior is None or prior.scale_free)

    def _can_flip(self) -> bool:
        # A prior tells a root from its reflection.
        return super()._can_flip() and self.layout.prior is None

    def _needs_barrier(self, chart: Plain) -> bool:
        prior = self.layout.prior
        return super()._needs_barrier(chart) and not (prior and prior.guards_roots)
