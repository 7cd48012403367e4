"""Series rebuilt from their own standardised prediction errors, drawn at random.

The filter is run backwards in one sense: each row is its prediction plus a drawn error,
and is then filtered like data (Stoffer and Wall, "Bootstrapping state-space models").
For an autoregression that is the usual bootstrap of residuals.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import cholesky, matvec, outer
from ..process.statespace import Process
from .prediction import scan_predictions


def draw_errors(key: Array, z: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Rows of z drawn with replacement, after centring; z has NaN where unknown.

    A gap in a drawn row is filled by a draw from that variable's own errors.
    """
    known, keys = ~jnp.isnan(z), jax.random.split(key)
    z = jnp.where(known, z, 0)
    z -= (z.sum(0) / known.sum(0).astype(z.dtype))[None]

    def choose(key: Array, among: Array) -> Array:
        places = jnp.nonzero(among, size=len(z))[0]
        return places[jax.random.randint(key, (len(z),), 0, among.sum(), jnp.int32)]

    rows = choose(keys[0], known.any(1))
    own = jax.vmap(choose, (0, 1), 1)(jax.random.split(keys[1], z.shape[1]), known)
    return jnp.take_along_axis(z, jnp.where(known[rows], rows[:, None], own), axis=0)


def rebuild(
    process: Process, y: Float[Array, "n k"], z: Float[Array, "n k"]
) -> Float[Array, "n k"]:
    """The series with the standardised prediction errors z.

    It keeps the gaps of y, and the values that a diffuse start absorbs.
    """
    identity = jnp.eye(y.shape[1], dtype=y.dtype)

    def draw(mean: Array, cov: Array, y: Array, z: Array) -> tuple[Array, Array]:
        drawn = ~jnp.isnan(y) & ~jnp.isnan(mean)
        root = cholesky(jnp.where(outer(drawn, drawn), cov, identity))
        y = jnp.where(drawn, mean + matvec(root, jnp.where(drawn, z, 0)), y)
        return y, y

    return scan_predictions(draw, process, y, z)[0]
