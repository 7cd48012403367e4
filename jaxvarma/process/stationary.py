"""The companion form of an ARMA process and its stationary covariance.

With T the matrix that has ar as its first block column and identities above the
diagonal, the part s[t] of the future that the past determines obeys

    x[t] = s[t][:k] + e[t],    s[t+1] = T s[t] + g e[t],    g = ar + ma.

It has max(p, q) blocks. Its covariance P = T P T' + g Σ g' is all that an exact
likelihood needs to know about the time before the sample.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.lanes import wide
from .._core.linalg import (
    FEW,
    cholesky,
    diagonal,
    invert,
    matmul,
    matvec,
    outer,
    pad_to,
    sandwich,
    symmetrize,
)
from .._core.precision import Tree
from .._core.types import namespace
from .blocks import place, take
from .params import Arma
from .polynomials import to_partials

Solver = Callable[[Array], Array]

# Wide code solves for the covariance of a state up to this size by elimination, which
# costs m⁶ but, unlike squaring, takes the same steps in every lane.
_DIRECT_STATES = 6


def stack_blocks(
    blocks: Float[Array, "*batch p k k"], count: int
) -> Float[Array, "*batch m k"]:
    """The first `count` blocks as one column, with zeros for any that are lacking."""
    *batch, _, k, _ = blocks.shape
    return place(blocks, count, -3).reshape(*batch, count * k, k)


def split_blocks(column: Float[Array, "m k"], count: int) -> Float[Array, "p k k"]:
    """The first `count` blocks of a column."""
    k = column.shape[-1]
    return column[: count * k].reshape(count, k, k)


def companion(column: Float[Array, "m k"]) -> Float[Array, "m m"]:
    """The matrix T with this first block column."""
    m, k = column.shape
    return place(column, m, 1) + namespace(column).eye(m, k=k, dtype=column.dtype)


def advance(column: Float[Array, "m k"], x: Float[Array, "m c"]) -> Float[Array, "m c"]:
    """T x, as a shift and a thin product."""
    m, k = column.shape
    return matmul(column, x[:k]) + pad_to(x[k:], m)


def presample_cov(arma: Arma) -> tuple[Float[Array, "m m"], Callable[[Array], Arma]]:
    """P, and the map from a symmetric derivative W in P to one in the process.

    If Λ = T'ΛT + W, differentiating the equation for P gives the derivatives
    2 Λ T P in T, 2 Λ g Σ in g and g'Λg in Σ. P is meaningful only if the process
    is stationary.
    """
    p, q, k = len(arma.ar), len(arma.ma), len(arma.cov)
    column = stack_blocks(arma.ar, max(p, q))
    g = column + stack_blocks(arma.ma, max(p, q))
    solve, solve_adjoint = _solvers(column, autoregressive=p > 0)
    P = solve(sandwich(g, arma.cov))

    def pull_back(W: Array) -> Arma:
        Lambda = solve_adjoint(W)
        Lambda_g = matmul(Lambda, g)
        d_g = 2 * matmul(Lambda_g, arma.cov)
        d_column = 2 * matmul(Lambda, advance(column, P[:, :k])) if p else d_g
        return Arma(
            split_blocks(d_column + d_g, p), split_blocks(d_g, q), matmul(g.T, Lambda_g)
        )

    return P, pull_back


def stationary_state(column: Float[Array, "m k"], C: Float[Array, "m m"]) -> Array:
    """The solution of P = T P T' + C, for the T with this first block column."""
    return _solvers(column, autoregressive=True)[0](C)


def lyapunov(T: Float[Array, "m m"], C: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The solution of X = T X T' + C; NaN unless T's spectral radius is below 1.

    Doubles the number of terms of Σ Tʲ C T'ʲ at every step (Smith, "Matrix equation
    XA + BX = C"), and is differentiated as a linear solve, to any order.
    """

    def series(T: Array, C: Array) -> Array:
        X, power = squaring(lambda X, A: (X + sandwich(A, X), matmul(A, A)), C, T)
        return jnp.where(vanishes(power), X, jnp.nan)

    return lax.custom_linear_solve(
        lambda X: X - sandwich(T, X),
        C,
        solve=lambda _, C: series(T, C),
        transpose_solve=lambda _, C: series(T.T, C),
    )


def is_stable(T: Float[Array, "m m"]) -> Bool[Array, ""]:
    """Whether the powers of T vanish."""
    _, power = squaring(lambda _, A: ((), matmul(A, A)), (), lax.stop_gradient(T))
    return vanishes(power)


def is_stationary(ar: Float[Array, "p k k"], radius: float = 1.0) -> Bool[Array, ""]:
    """Whether all inverse roots of I - Σ ar[i] Lⁱ are smaller than `radius`."""
    p, k, _ = ar.shape
    if p == 0:
        return jnp.array(True)
    shrink = jnp.asarray(radius ** -np.arange(1.0, p + 1), ar.dtype)
    ar = lax.stop_gradient(ar) * shrink[:, None, None]
    if k == 1:
        return jnp.all(jnp.abs(to_partials(ar[:, 0, 0])) < 1)
    return is_stable(companion(stack_blocks(ar, p)))


def persistence(arma: Arma) -> Float[Array, ""]:
    """Roughly the variance of the AR part over that of its noise, at the most.

    It is infinite unless the process is stationary. For several variables, so it is too
    if rounding overwhelms the powers of T.
    """
    ar, _, cov = lax.stop_gradient(arma)
    p, k, _ = ar.shape
    if p == 0 or k == 1:
        r = to_partials(ar[:, 0, 0])
        return 1 / jnp.prod(jnp.maximum((1 - r) * (1 + r), 0))
    unit = jnp.sqrt(diagonal(cov))
    T = companion(stack_blocks(ar * outer(1 / unit, unit)[None], p))

    def add(state: tuple[Array, Array], A: Array) -> tuple[tuple, Array]:
        # The first rows of a power are p impulse responses, and stand for the next.
        total, lags = state
        return (total + lags * jnp.sum(A[:k] ** 2, 1) / p, 2 * lags), matmul(A, A)

    (total, _), power = squaring(add, (jnp.ones_like(unit), jnp.ones_like(unit)), T)
    return jnp.where(vanishes(power), total.max(), jnp.inf)


def squaring(
    square: Callable[[Tree, Array], tuple[Tree, Array]], carry: Tree, T: Array
) -> tuple[Tree, Array]:
    """Repeat a step that squares a power of T, until that vanishes or cannot."""
    # Rounding alone can make the 1/eps-th power of a unit root vanish: stop before.
    limit = jnp.finfo(T.dtype).nmant - 2

    def unfinished(state: tuple) -> Array:
        count, _, power = state
        return (count < limit) & ~vanishes(power) & (jnp.sum(power * power) < jnp.inf)

    return lax.while_loop(
        unfinished, lambda state: (state[0] + 1, *square(*state[1:])), (0, carry, T)
    )[1:]


def vanishes(power: Array) -> Bool[Array, ""]:
    """Whether a matrix's square is lost in rounding beside the identity."""
    return jnp.sum(power * power) < jnp.finfo(power.dtype).eps


def is_definite(cov: Float[Array, "k k"]) -> Bool[Array, ""]:
    """Whether a symmetric matrix is positive definite."""
    return jnp.all(jnp.isfinite(cholesky(lax.stop_gradient(cov))))


def sum_diagonals(C: Float[Array, "m m"], k: int) -> Float[Array, "m m"]:
    """X[i, j] = Σ C[i+l, j+l] over l ≥ 0, in blocks of k: X = T X T' + C at ar = 0."""
    m = len(C)
    if m <= FEW * k or wide.value:
        return sum((pad_to(C[i:, i:], m, m) for i in range(k, m, k)), C)

    def add_row(below: Array, row: Array) -> tuple[Array, Array]:
        row += pad_to(below[:, k:], k, m)
        return row, row

    rows = C.reshape(m // k, k, m)
    _, X = lax.scan(add_row, jnp.zeros_like(rows[0]), rows, reverse=True)
    return X.reshape(m, m)


def sum_diagonals_upward(C: Float[Array, "m m"], k: int) -> Float[Array, "m m"]:
    """X[i, j] = Σ C[i-l, j-l] over l ≥ 0: the adjoint of `sum_diagonals`."""
    return sum_diagonals(C[::-1, ::-1], k)[::-1, ::-1]


def _solvers(column: Array, autoregressive: bool) -> tuple[Solver, Solver]:
    """Solvers of X = T X T' + C and of X = T'X T + C, for symmetric C."""
    k = column.shape[1]
    if not autoregressive:
        return lambda C: sum_diagonals(C, k), lambda C: sum_diagonals_upward(C, k)
    if k == 1:
        return _scalar_solvers(column[:, 0])
    T = companion(column)
    if wide.value and len(T) <= _DIRECT_STATES:
        return _direct_solvers(T)
    return lambda C: symmetrize(lyapunov(T, C)), lambda C: symmetrize(lyapunov(T.T, C))


def _direct_solvers(T: Float[Array, "m m"]) -> tuple[Solver, Solver]:
    """By the inverse of I - T ⊗ T; NaN unless T is stable.

    By Lyapunov's theorem it is stable exactly if the solution for C = I is definite.
    """
    m, identity = len(T), jnp.eye(T.size, dtype=T.dtype)
    inverse, _ = invert(identity - jnp.kron(T, T))

    def solve(inverse: Array, C: Array) -> Array:
        return symmetrize(matvec(inverse, C.ravel()).reshape(m, m))

    stable = is_definite(solve(inverse, identity[:m, :m]))
    inverse = jnp.where(stable, inverse, jnp.nan)
    return functools.partial(solve, inverse), functools.partial(solve, inverse.T)


def _scalar_solvers(ar: Float[Array, " m"]) -> tuple[Solver, Solver]:
    """For one variable the equation reduces to m + 1 unknowns.

    Read matrices as polynomials in z and w, and let φ(z) = 1 - Σ ar[i] zⁱ. Then

        (1 - zw) X(z, w) = φ(z) v(w) + v(z) φ(w) - zw C(z, w)

    for some v of degree m. At w = 1/z the left side vanishes, which leaves a linear
    system for v, and X follows by summing diagonals. Unlike squaring T, this stays
    accurate when several roots crowd near the unit circle.
    """
    m = len(ar)
    if m == 1:
        shrink = (1 - ar[0]) * (1 + ar[0])
        return lambda C: C / shrink, lambda W: W / shrink
    phi = jnp.concatenate([jnp.ones(1, ar.dtype), -ar])
    i, j = np.indices((m + 1, m + 1))
    inverse, _ = invert(take(phi, j - i) + take(phi, i + j))

    def solve(C: Array) -> Array:
        v = matvec(inverse[:, :m], sum_diagonals(C, 1)[0])
        return sum_diagonals(C - 2 * symmetrize(outer(phi[1:], v[1:])), 1)

    def solve_adjoint(W: Array) -> Array:
        Y = sum_diagonals_upward(W, 1)
        weights = matvec(inverse[1:, :m].T, matvec(Y, phi[1:]))
        toeplitz = take(weights, abs(i - j)[:m, :m])
        return Y - toeplitz * (1 + jnp.eye(m, dtype=W.dtype))

    return solve, solve_adjoint
