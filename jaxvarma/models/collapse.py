"""Many variables with independent noise as a few series that say as much."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import put

# In a row with too few cells, the later factors' loadings are left with only rounding:
# a squared length below eps to this power of what it was.
_ROUNDING = 4 / 3


def collapse(
    loadings: Float[Array, "#n k r"], var: Float[Array, "#n k"], y: Float[Array, "n k"]
) -> tuple[Float[Array, "n r r"], Float[Array, "n r"], Float[Array, ""]]:
    """Loadings, each row as r values with unit noise, and the density of the rest.

    Scale the observed cells of a row to unit noise, and factor their loadings as U Z
    with orthonormal U. Then U'y holds all that the row says about the factors, and what
    is orthogonal to U is white noise (Jungbacker and Koopman, "Likelihood-based dynamic
    factor analysis for measurement and forecasting").
    """
    seen, r = ~jnp.isnan(y), loadings.shape[-1]
    weights = jnp.where(seen, lax.rsqrt(var), 0)
    columns = weights[None] * jnp.moveaxis(loadings, -1, 0)
    floors = float(jnp.finfo(y.dtype).eps) ** _ROUNDING * jnp.sum(columns**2, axis=2)
    rest = jnp.concatenate([columns, (weights * jnp.where(seen, y, 0))[None]])
    rows, count = [], seen.sum()
    for j in range(r):
        length = jnp.sum(rest[0] ** 2, axis=1)
        kept = length > floors[j]
        inverse = jnp.where(kept, lax.rsqrt(jnp.where(kept, length, 1)), 0)
        unit = rest[0] * inverse[:, None]
        along = jnp.sum(rest * unit[None], axis=2)
        rest, count = rest[1:] - along[1:, :, None] * unit[None], count - kept.sum()
        along = put(along, jnp.where(kept, along[-1], jnp.nan)[None], r - j, 0)
        rows.append(jnp.pad(along.T, ((0, 0), (j, 0))))
    table = jnp.stack(rows, axis=1)
    logdet = jnp.sum(jnp.where(seen, jnp.log(var), 0))
    constant = count.astype(y.dtype) * math.log(2 * math.pi)
    return table[..., :r], table[..., r], -(constant + logdet + jnp.sum(rest**2)) / 2


def quasi_differences(
    ar: Float[Array, "1 k"],
    loadings: Float[Array, "1 k r"],
    var: Float[Array, "1 k"],
    y: Float[Array, "n k"],
) -> tuple[Float[Array, "n k lagged"], Float[Array, "n k"], Float[Array, "n k"]]:
    """The arguments of `collapse` for AR(1) noise, where no variable is interrupted.

    y[t] - ar y[t-1] has white noise, and loads on the factors and their first lag. A
    variable's first value stays as it is, with the stationary variance.
    """
    before = jnp.pad(y[:-1], ((1, 0), (0, 0)), constant_values=jnp.nan)
    first = jnp.isnan(before)
    carried = jnp.where(first, 0, ar)
    lagged = -carried[..., None] * loadings
    both = jnp.concatenate([jnp.broadcast_to(loadings, lagged.shape), lagged], axis=2)
    var = jnp.where(first, var / (1 - ar**2), var)
    return both, var, y - carried * jnp.where(first, 0, before)
