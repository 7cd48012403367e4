"""The state before the sample, as a regression coefficient with a normal prior.

Let the errors be e - V a, with a ~ N(0, P), and let s = V'e and S = V'V in the metric
of the errors. Integrating a out adds log det(I + S P) to the determinant and leaves

    quadratic = |e - V P g|² + g'P g,    g = (I + S P)⁻¹ s.

P is never inverted, since it is singular whenever trailing coefficients vanish or roots
cancel. The quadratic is level in g, so rounding in g costs it nothing to first order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import invert, matmul, matvec, outer, symmetrize
from .terms import Terms


class Presample(NamedTuple):
    """The presample state, given the data."""

    P: Float[Array, "m m"]
    s: Float[Array, " m"]
    S: Float[Array, "m m"]
    inverse: Float[Array, "m m"]  # of I + S P
    logdet: Float[Array, ""]
    g: Float[Array, " m"]

    @classmethod
    def of(cls, P: Array, s: Array, S: Array) -> "Presample":
        inverse, logdet = invert(jnp.eye(len(s), dtype=s.dtype) + matmul(S, P))
        return cls(P, s, S, inverse, logdet, matvec(inverse, s))

    @property
    def mean(self) -> Float[Array, " m"]:
        return matvec(self.P, self.g)

    @property
    def cov(self) -> Float[Array, "m m"]:
        return symmetrize(matmul(self.P, self.inverse))

    def correct(self, shocks: Terms, digits: float, data: Array | float = 0) -> Terms:
        """Add the prior's share to the terms of the errors at `mean`.

        Refuses if rounding leaves less than the share `digits` of the dtype's digits.
        Errors in S reach the determinant through `cov`. Those in e stay in e - V a,
        and matter beside the quadratic, or beside the rounding that data with the sum
        of squares `data` have brought with them.
        """
        a, eps = self.mean, float(jnp.finfo(self.s.dtype).eps)
        quadratic = shocks.quadratic + jnp.sum(a * self.g)
        cancelled = quadratic + jnp.abs(jnp.sum(a * self.s))
        lost = jnp.sum(jnp.abs(self.cov * self.S))
        accurate = lost <= eps ** (digits - 1) * (shocks.count + 1)
        accurate &= cancelled <= eps ** (2 * digits - 2) * quadratic + data
        logdet = shocks.logdet + self.logdet
        return Terms(shocks.count, logdet, quadratic).unless(~accurate)

    def refine(self, remainder: Float[Array, " m"]) -> tuple["Presample", Array]:
        """A better g, and what it adds to `mean`, from V' times the errors at `mean`.

        Near a unit root the first errors are differences of large numbers. A score
        multiplies them by those numbers again, so it needs errors that, as they were
        rounded, obey V'(e - V a) = g. The addition must be taken off them separately.
        """
        step = matvec(self.inverse, remainder - self.g)
        return self._replace(g=self.g + step), matvec(self.P, step)

    def prior_score(self, weight: Array | float) -> Float[Array, "m m"]:
        """The derivative in P. The quadratic is a minimum over a, so a may be fixed."""
        squares = weight * outer(self.g, self.g)
        return symmetrize(squares - matmul(self.inverse, self.S)) / 2
