"""Series rebuilt from their own standardised prediction errors, drawn at random.

The filter is run backwards in one sense: each row is its prediction plus a drawn error,
and is then filtered like data (Stoffer and Wall, "Bootstrapping state-space models").
For an autoregression that is the usual bootstrap of residuals.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import cholesky, matmul, matvec, outer, sandwich, symmetrize
from ..process.conversion import as_state_space
from ..process.statespace import Process
from ..process.system import to_start, to_system
from .diffuse import estimate
from .general import begin, marginalize, plus_constant, step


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
    model = as_state_space(process, len(y))
    system = to_system(model)
    belief, widths = begin(system, to_start(model))
    identity = jnp.eye(y.shape[1], dtype=y.dtype)

    def body(carry: tuple, data: tuple) -> tuple[tuple, Array]:
        (belief, gram, seen), (varying, y, z) = carry, data
        now, observed = system._replace(**varying), ~jnp.isnan(y)
        columns = plus_constant(matmul(now.Z, belief.a), now.d)
        F = symmetrize(sandwich(now.Z, belief.P)) + now.S
        mean, cov = marginalize(columns, F, estimate(gram, seen), widths, F)
        drawn = observed & ~jnp.isnan(mean)
        root = cholesky(jnp.where(outer(drawn, drawn), cov, identity))
        y = jnp.where(drawn, mean + matvec(root, jnp.where(drawn, z, 0)), y)
        belief, row = step(now, belief, jnp.where(observed, y, 0), observed)
        return (belief, gram + matmul(row.z[:, 1:].T, row.z), seen | row.sees), y

    j = len(widths)
    carry = belief, jnp.zeros((j, j + 1), y.dtype), jnp.zeros(j, bool)
    return lax.scan(body, carry, (system.varying(), y, z))[1]
