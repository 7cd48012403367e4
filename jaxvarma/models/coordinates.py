"""The coordinates in which a search moves one lag polynomial."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..process.polynomials import from_partials, to_partials
from .arma import Factor
from .starts import pull_inside
from .walls import steer_inside


@dataclasses.dataclass(frozen=True)
class Plain:
    """The entries themselves, for a factor with matrices or with fixed entries.

    Attributes:
        factor: The polynomial.
        k: The number of variables.
        free: Which entries move.
        pinned: The values of the others.
        shrinks: Whether those are all zero, so that shrinking the rest ends inside.
    """

    factor: Factor
    k: int
    free: Bool[Array | np.ndarray, " h"]
    pinned: Float[Array, " h"]
    shrinks: bool = True

    def canonical(self, u: Array) -> Array:
        """A vector that two coordinates share if they give the same polynomial."""
        return jnp.where(self.free, u, self.pinned)

    def polynomial(self, u: Array) -> Float[Array, "order k k"]:
        return self.factor.polynomial(self.canonical(u), self.k)

    def coordinates(self, entries: Array, margin: float) -> Array:
        """Of these entries, shrunk until every inverse root is below 1 - margin."""
        return self.factor.entries(self._inside(entries, margin))

    def from_partials(self, partials: np.ndarray) -> np.ndarray:
        """Of the polynomial with these partial autocorrelations in each variable."""
        scalar = from_partials(partials)
        return np.asarray(self.factor.entries(scalar[:, None, None] * np.eye(self.k)))

    def _inside(self, entries: Array, margin: float) -> Array:
        free = self.factor.polynomial(jnp.where(self.free, 1, 0), self.k) != 0
        inside = pull_inside if self.shrinks else steer_inside
        return inside(self.factor.polynomial(entries, self.k), free, margin)


class Folded(Plain):
    """Partial autocorrelations, folded back at ±1: for an MA factor in one variable.

    Every point is invertible. The likelihood is symmetric about a unit root, so the
    fold leaves a maximum there an ordinary quadratic peak. (A sine would flatten it
    to a quartic, which takes twice as many steps to climb.)
    """

    def canonical(self, u: Array) -> Array:
        return 1 - jnp.abs(u - 1 - 4 * jnp.round((u - 1) / 4))

    def polynomial(self, u: Array) -> Float[Array, "order 1 1"]:
        return from_partials(self.canonical(u))[:, None, None]

    def coordinates(self, entries: Array, margin: float) -> Array:
        return to_partials(self._inside(entries, margin).ravel())

    def from_partials(self, partials: np.ndarray) -> np.ndarray:
        return partials


class Angles(Folded):
    """Arcsines of partial autocorrelations: for an AR factor in one variable.

    Every point is stationary, and the information is close to the identity however
    near the unit circle a root is.
    """

    def canonical(self, u: Array) -> Array:
        # Roots stop just short of the circle, where the variance is infinite.
        return (1 - float(jnp.finfo(u.dtype).eps) ** (2 / 3)) * jnp.sin(u)

    def coordinates(self, entries: Array, margin: float) -> Array:
        return jnp.arcsin(super().coordinates(entries, margin))

    def from_partials(self, partials: np.ndarray) -> np.ndarray:
        return np.arcsin(partials)
