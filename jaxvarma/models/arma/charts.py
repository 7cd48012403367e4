"""The charts in which a search moves one lag polynomial."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.linalg import matvec, outer
from ..._core.types import AnyArray
from ...optimize.barriers import pull_inside, steer_inside
from ...optimize.objective import Mask
from ...process.polynomials import from_partials, to_partials
from ..layout import Layout
from .factors import Factor

# AR partials stop short of ±1, where the variance is infinite, by eps to this power.
# The likelihood keeps a third of its digits there.
_SHORT_OF_CIRCLE = 2 / 3
# A given start is moved inside the unit circle by eps to this power, which is just
# enough for its partial autocorrelations to be unique.
JUST_INSIDE = 0.6
# See `partials_cov`.
_AT_UNIT_ROOT, _CORRELATED = 6, 0.8


@dataclasses.dataclass(frozen=True)
class Plain:
    """The entries themselves, for a factor with matrices or with fixed entries.

    Attributes:
        factor: The polynomial.
        k: The number of variables.
        free: Which entries move.
        fixed: The values of the others.
        shrinks: Whether those are all zero, so that shrinking the rest ends inside.
    """

    factor: Factor
    k: int
    free: Mask
    fixed: Float[Array | np.ndarray, " h"]
    shrinks: bool

    def canonical(self, u: Array) -> Array:
        """A vector that two coordinates share if they give the same polynomial."""
        return jnp.where(self.free, u, self.fixed)

    def polynomial(self, u: Array) -> Float[Array, "order k k"]:
        return self.factor.polynomial(self.canonical(u), self.k)

    def coordinates(self, entries: Array, margin: Array | float) -> Array:
        """Of these entries, shrunk until every inverse root is below 1 - margin."""
        return self.factor.entries(self._inside(entries, margin))

    def from_partials(self, partials: np.ndarray) -> np.ndarray:
        """Of the polynomial with these partial autocorrelations in each variable."""
        scalar = from_partials(partials)
        return np.asarray(self.factor.entries(scalar[:, None, None] * np.eye(self.k)))

    def _inside(self, entries: Array, margin: Array | float) -> Array:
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

    def coordinates(self, entries: Array, margin: Array | float) -> Array:
        return to_partials(self._inside(entries, margin).ravel())

    def from_partials(self, partials: np.ndarray) -> np.ndarray:
        return partials


class Angles(Folded):
    """Arcsines of partial autocorrelations: for an AR factor in one variable.

    Every point is stationary, and the information is close to the identity however
    near the unit circle a root is.
    """

    def canonical(self, u: Array) -> Array:
        return _reach(u) * jnp.sin(u)

    def coordinates(self, entries: Array, margin: Array | float) -> Array:
        sines = super().coordinates(entries, margin) / _reach(entries)
        return jnp.arcsin(jnp.clip(sines, -1, 1))

    def from_partials(self, partials: np.ndarray) -> np.ndarray:
        return np.arcsin(partials)


def _reach(like: Array) -> float:
    """The largest AR partial in the dtype of an array."""
    return 1 - float(jnp.finfo(like.dtype).eps) ** _SHORT_OF_CIRCLE


def chart_of(layout: Layout, factor: Factor, free: Mask, fixed: AnyArray) -> Plain:
    """The chart of a factor, given what is free in the whole vector and what is not."""
    part, kind = layout.parts[factor.name], Plain
    if layout.k == 1 and factor.is_whole(layout):
        kind = Angles if factor.sign > 0 else Folded
    shrinks = not layout.fixed_values[part].any()
    return kind(factor, layout.k, free[part], fixed[part], shrinks)


def of_kind(charts: Sequence[Plain], kind: type) -> Bool[np.ndarray, " h"]:
    """Which of the charts' coordinates are of this kind."""
    return np.concatenate([np.full(len(c.free), type(c) is kind) for c in charts])


def partials_cov(
    charts: Sequence[Plain],
    canonical: Float[Array, " h"],
    moving: Mask,
    n: Array,
) -> Float[Array, "h h"]:
    """Roughly n times the covariance of a model's `Angles` and `Folded` coordinates.

    An MA partial r has the variance 1 - r², but about 6 / n at a unit root. AR and MA
    partials at one lag are correlated as in an ARMA(1, 1), less a fifth: where they
    cancel, the full correlation would send a first step past the nearest peak.
    """
    h, dtype = len(canonical), canonical.dtype
    places = np.split(np.arange(h), np.cumsum([len(c.free) for c in charts]))
    pairs = np.zeros((h, h), bool)
    for i in 0, 2:
        if (type(charts[i]), type(charts[i + 1])) == (Angles, Folded):
            for ar, ma in zip(places[i], places[i + 1], strict=False):
                pairs[ar, ma] = pairs[ma, ar] = True
    pairs = jnp.asarray(pairs & outer(moving, moving), dtype)
    r = jnp.where(of_kind(charts, Plain), 0, canonical)
    other = matvec(pairs, r)
    rho = (
        _CORRELATED
        * pairs.sum(1)
        * jnp.sqrt((1 - r**2) * (1 - other**2))
        / (1 - r * other)
    )
    variances = jnp.where(of_kind(charts, Folded), 1 - r**2 + _AT_UNIT_ROOT / n, 1)
    sizes = jnp.sqrt(variances / (1 - rho**2))
    return outer(sizes, sizes) * (jnp.eye(h, dtype=dtype) + pairs * rho[None])
