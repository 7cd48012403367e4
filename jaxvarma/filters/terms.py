"""The terms of a Gaussian log-density, as every filter and likelihood reports them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Terms(NamedTuple):
    """A Gaussian log-density, -(count · log 2π + logdet + quadratic) / 2.

    Scaling the covariance by c adds count · log c to `logdet` and divides
    `quadratic` by c. A kernel that must refuse makes `logdet` NaN.
    """

    count: Float[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    logdet: Float[Array, ""]
    quadratic: Float[Array, ""]

    @property
    def loglik(self) -> Float[Array, ""]:
        return -(self.count * math.log(2 * math.pi) + self.logdet + self.quadratic) / 2

    def unless(self, refused: Bool[Array, ""]) -> "Terms":
        return self._replace(logdet=jnp.where(refused, jnp.nan, self.logdet))
