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


def log_product(factors: Float[Array, " n"]) -> Float[Array, ""]:
    """Σ log factors with one logarithm for several, or NaN if one is not positive.

    No group overflows for factors within 10^±38, or in float32 within 10^±9.
    """
    size = factors.dtype.itemsize
    factors = jnp.pad(factors, (0, -len(factors) % size), constant_values=1)
    groups = jnp.where(factors > 0, factors, jnp.nan).reshape(size, -1)
    return jnp.sum(jnp.log(groups.prod(0)))
