"""When the plain recursions give way to those that keep their digits.

A filter subtracts variances, so what it loses depends on the ratio of the largest that
it meets to the smallest. Up to a limit, the plain one is accurate and faster.
"""

from typing import Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.typing import DTypeLike

# "never" runs the plain version and "always" the careful one. "check" runs the plain
# one, and gives NaN beyond its limit. "branch" then goes on to the careful one.
Care = Literal["never", "check", "branch", "always"]

# The limits, as powers of 1 / eps. Below the first, a plain score keeps three digits
# in float32 and six in float64, even where a reparameterisation cancels the most.
SCORE = 0.4
# A search still finds its peak.
SEARCH = 0.5
# A variance that gaps have inflated costs less than a stationary one, whose own
# derivative is large.
GAPS = 0.7
# A value alone is still right to 1e-3 in float64.
VALUE = 0.8


def largest_ratio(dtype: DTypeLike, limit: float) -> float:
    """The ratio of variances at a limit."""
    return float(jnp.finfo(dtype).eps) ** -limit


def is_benign(ratio: Array, limit: float = SCORE) -> Bool[Array, ""]:
    """Whether a ratio of variances is within a limit. NaN is not."""
    return ratio < largest_ratio(ratio.dtype, limit)


def variance_ratio(
    before: Float[Array, "n k"],
    after: Float[Array, "n k"],
    observed: Bool[Array, "n k"],
) -> Float[Array, ""]:
    """A variable's largest prediction variance over its least, at the most.

    Each cell has one `before` the others in its row are known, and one `after` those
    that precede it are. NaN unless all are positive.
    """
    before, after = lax.stop_gradient((before, after))
    largest = jnp.where(observed, before, 0).max(0, initial=0)
    least = jnp.where(observed, after, jnp.inf).min(0, initial=jnp.inf)
    return jnp.where(least > 0, largest / least, jnp.nan).max()
