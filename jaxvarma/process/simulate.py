"""Exact draws from a process, with no burn-in."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.checks import check_count, check_key
from .._core.linalg import cholesky, matmul, matvec
from .._core.memory import require_values
from .._core.precision import precision
from .._core.sharding import on_any_mesh
from .._core.types import AnyArray
from .params import FilterState, Params, mean_rows, to_arma
from .polynomials import integrate
from .responses import axes
from .semidefinite import is_diffuse, semidefinite_root
from .statespace import Process, StateSpace, check_shapes, state_size
from .stationary import advance, presample_cov, stack_blocks
from .system import System, to_start, to_system
from .validation import check_valid, is_valid


def simulate(key: Array, process: Process, n: int) -> AnyArray:
    """Draw n rows of a process.

    What the past contributes is drawn from its own distribution, which may be
    singular, so a stationary process is stationary from its first row (Jonasson and
    Ferrando, appendix C). A differenced process is integrated from levels of zero, and
    a diffuse state starts from `a0`, or zero. For many series, `jax.vmap` over keys.

    Args:
        key: A JAX random key.
        process: A `Params` or a `StateSpace`. It sets the precision, as data do in
            other calls: NumPy fields give NumPy float64.
        n: The number of rows, which fields that vary in time must have too.

    Returns:
        Shape (n, k), or (n,) for a `Params` with a scalar `cov` or a `StateSpace` with
        one observed variable. NaN for an invalid process in a traced call.

    Raises:
        ValueError: For wrong shapes, and in a concrete call for an invalid process.

    Examples:
        >>> import jax, numpy as np, jaxvarma as jv
        >>> process = jv.Params(ar=[0.5 * np.eye(2)], cov=np.eye(2))
        >>> jv.simulate(jax.random.key(0), process, 100).shape
        (100, 2)
    """
    check_key(key)
    if not isinstance(n, int | np.integer) or n < 0:
        raise ValueError(f"n must be a static integer ≥ 0; got {n!r}.")
    check_count(n, "n", 0, "rows")
    check_shapes(process)
    require_values(n * state_size(process), f"A series of {n:,} rows")
    check_shapes(process, (n, *axes(process)[0]))
    with precision(process, key) as call:
        process = call.cast(process)
        y, valid = _simulate(key, process, int(n))
        if call.concrete and not valid:
            check_valid(process)
        return call.result(y)


def simulate_from(
    key: Array, model: StateSpace, state: FilterState, h: int
) -> Float[Array, "h k"]:
    """One path of h rows, of which `state` predicts the first.

    Fields that vary in time have h rows. A cell that the diffuse part of the state
    reaches is NaN. For many paths, `jax.vmap` over keys.
    """
    system = to_system(model)
    y, _ = simulate_system(key, system, state.mean, jnp.asarray(state.cov), h)

    def spread(A: Array, varying: dict) -> tuple[Array, Array]:
        _, Z, _, _, T, _ = system._replace(**varying)
        return matmul(T, A), is_diffuse(Z, A)

    A = semidefinite_root(jnp.asarray(state.diffuse))
    return jnp.where(lax.scan(spread, A, system.varying(), length=h)[1], jnp.nan, y)


def simulate_system(
    key: Array, system: System, a: Array | float, P: Float[Array, "m m"], n: int
) -> tuple[Float[Array, "n k"], Float[Array, "n m"]]:
    """n rows and their states, from a first state N(a, P)."""
    keys = jax.random.split(key, 3)
    noise, shocks = _draw(keys[0], system.S, n), _draw(keys[1], system.W, n)

    def body(alpha: Array, data: tuple) -> tuple[Array, tuple[Array, Array]]:
        varying, noise, shock = data
        d, Z, _, c, T, _ = system._replace(**varying)
        return c + matvec(T, alpha) + shock, (d + matvec(Z, alpha) + noise, alpha)

    first = a + _draw(keys[2], P, 1)[0]
    return lax.scan(body, first, (system.varying(), noise, shocks))[1]


@functools.partial(jax.jit, static_argnames="n")
@on_any_mesh
def _simulate(key: Array, process: Process, n: int) -> tuple[Array, Array]:
    if isinstance(process, Params):
        y = _simulate_arma(key, process, n)
    else:
        a, P, _ = to_start(process)
        y, _ = simulate_system(key, to_system(process), a, P, n)
    valid = is_valid(process)
    return jnp.where(valid, y, jnp.nan).reshape(n, *axes(process)[0]), valid


def _simulate_arma(key: Array, params: Params, n: int) -> Float[Array, "n k"]:
    """The companion recursion of `stationary`, at O(m k) a row."""
    arma, (past_key, key) = to_arma(params), jax.random.split(key)
    k, blocks = len(arma.cov), max(len(arma.ar), len(arma.ma))
    x = matmul(jax.random.normal(key, (n, k), arma.cov.dtype), cholesky(arma.cov).T)
    if blocks:
        column = stack_blocks(arma.ar, blocks)
        g = column + stack_blocks(arma.ma, blocks)

        def body(s: Array, e: Array) -> tuple[Array, Array]:
            return advance(column, s) + matmul(g, e[:, None]), s[:k, 0] + e

        x = lax.scan(body, _draw(past_key, presample_cov(arma)[0], 1).T, x)[1]
    return integrate(x + mean_rows(params, n), params.differences)


def _draw(key: Array, cov: Float[Array, "*n m m"], n: int) -> Float[Array, "n m"]:
    root = jnp.vectorize(semidefinite_root, signature="(m,m)->(m,m)")(cov)
    return matvec(root, jax.random.normal(key, (n, cov.shape[-1]), cov.dtype))
