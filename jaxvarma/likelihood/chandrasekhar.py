"""The exact likelihood of one complete variable, in O(n r) for a state of size r.

From a stationary start, the Kalman filter's covariance falls by a matrix L L' / F of
rank one at each step, so the filter can carry the vector L in its place (Morf, Sidhu
and Kailath, "Some new algorithms for recursive estimation in constant, linear,
discrete-time systems"). With S the shift upward and the state of `process.stationary`,

    v = x - s[0],    ρ = L[0] / F,    s ← S s + ar x + G v / F,
    G ← G - ρ S L,    L ← S L - ρ G,    F ← F (1 - ρ²).

The start comes from the polynomial u with φ(z) u(1/z) + u(z) φ(1/z) = σ² θ(z) θ(1/z):
(F, G) = u + u[0] φ and (0, L) = u - u[0] φ. No matrix is formed and the loops stop
with the data, which suits a short series and small model padded into large ones. The
start's rounding is never forgotten, so at an AR unit root the filter has more digits.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.entries import Operand
from .._core.lanes import hardware, longest
from .._core.linalg import at, pad_to
from .._core.loops import scan
from .._core.types import namespace
from ..filters.series import Series
from ..filters.terms import Terms, log_product
from ..process.params import Arma
from .kernel import Backward, Weight

# In lanes, a state up to this size is taken apart. A larger one gains little by that.
_ENTRIES = 14

# Coefficients from lag 0 on.
Polynomial = Float[Array, " lags"]
Solver = Callable[[Polynomial], Polynomial]


def evaluate(
    arma: Arma, series: Series, rows: Array | None = None
) -> tuple[Terms, Backward]:
    """The likelihood's terms and its backward sweep, for a series of `rows` rows.

    Has no reverse derivative. Where another lane is longer, a row has w = 0.
    """
    theta = jnp.pad(arma.ma[:, 0, 0], (1, 0), constant_values=1)
    products, cov = _lagged_products(theta), arma.cov[0, 0]
    terms, sweep_back = from_moments(arma.ar[:, 0, 0], cov * products, series, rows)

    def backward(weight: Weight) -> tuple[Arma, Array]:
        d_ar, d_moments, d_x = sweep_back(weight)
        d_ma, d_cov = _spread(d_moments, cov * theta)[1:], jnp.sum(d_moments * products)
        return Arma(d_ar[:, None, None], d_ma[:, None, None], d_cov.reshape(1, 1)), d_x

    return terms, backward


def from_moments(
    ar: Float[Array, " p"], moments: Polynomial, series: Series, rows: Array | None
) -> tuple[Terms, Callable[[Weight], tuple[Array, Array, Array]]]:
    """The same for the autocovariances of φ(L) x, with derivatives in both and in x."""
    p, q = len(ar), len(moments) - 1
    r, x, observed = max(p, q, 1), series.x[:, 0], series.observed[:, 0]
    ar = pad_to(ar, r)
    phi = jnp.pad(-ar, (1, 0), constant_values=1)
    count = jnp.sum(observed, dtype=jnp.int32) if rows is None else rows
    seen = jnp.where(
        lax.iota(x.dtype, len(x)) < count.astype(x.dtype), jnp.ones_like(x), 0
    )
    options = {
        "scalars": r <= _ENTRIES and hardware.value == "cpu lanes",
        "rows": longest(count),
    }
    solve, solve_adjoint = _solvers(phi) if p else (_halved, _halved)
    u = solve(pad_to(moments, r + 1))

    def step(ar: Operand, carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        (s, G, L, F), (x, seen) = carry, row
        v, w, shifted = x - s[0], seen / F, _shift(L)
        rho, gain = L[0] * w, v * w
        s = _shift(s) + (ar * x if p else 0) + G * gain
        return (s, G - rho * shifted, shifted - rho * G, F - rho * L[0]), (v, w, L[0])

    start = jnp.zeros_like(ar), u[1:] - u[0] * ar, u[1:] + u[0] * ar, 2 * u[0]
    (_, G, L, _), tape = scan(step, ar, start, (x, seen), **options)
    v, w, _ = tape
    logdet = -log_product(w + (1 - seen))
    terms = Terms(count.astype(x.dtype), logdet, jnp.sum(w * v * v))

    def backward(weight: Weight) -> tuple[Array, Array, Array]:
        """Each step is undone, so that the tape holds no vector, and then reversed.

        A row's term is -(log F + weight v² / F) / 2. With b = s̄'G and w = 1 / F,

            v̄ = w (b - weight v),    ρ̄ = -Ḡ'S L - L̄'G - F̄ L[0],
            Ḡ ← Ḡ - ρ L̄ + s̄ v w,    L̄ ← (ρ̄ w - F̄ ρ; L̄ - ρ Ḡ),    s̄ ← (-v̄; s̄),
            F̄ ← F̄ - w (1 / 2 + ρ̄ ρ + v w (b - weight v / 2)).
        """

        def step_back(constants: tuple, carry: tuple, row: tuple) -> tuple:
            (ar, weight), (x, v, w, first) = constants, row
            G, L, d_s, d_G, d_L, d_F, d_ar = carry
            rho, gain = first * w, v * w
            stretch = 1 / ((1 - rho) * (1 + rho))
            G, shifted = (G + rho * L) * stretch, (L + rho * G) * stretch
            b = (d_s * G).sum()
            d_v = w * (b - weight * v)
            d_rho = -(d_G * shifted + d_L * G).sum() - d_F * first
            return (
                G,
                _push(first, shifted),
                _push(-d_v, d_s),
                d_G - rho * d_L + d_s * gain,
                _push(d_rho * w - d_F * rho, d_L - rho * d_G),
                d_F - w * (0.5 + d_rho * rho + gain * (b - weight * v / 2)),
                d_ar + d_s * x if p else d_ar,
            ), d_v + (d_s * ar).sum() if p else d_v

        zeros = jnp.zeros_like(ar)
        end = G, L, zeros, zeros, zeros, zeros[0], zeros
        constants = ar, jnp.asarray(weight, x.dtype)
        (*_, d_G, d_L, d_F, d_ar), d_x = scan(
            step_back, constants, end, (x, *tape), **options, reverse=True
        )
        d_first = 2 * d_F + jnp.sum((d_L - d_G) * ar)
        d_moments = solve_adjoint(jnp.concatenate([d_first[None], d_G + d_L]))
        d_ar += u[0] * (d_L - d_G) + _spread(d_moments, u)[1:]
        return d_ar[:p], d_moments[: q + 1], d_x[:, None]

    return terms, backward


def _solvers(phi: Polynomial) -> tuple[Solver, Solver]:
    """The solver of φ(z) u(1/z) + u(z) φ(1/z) = c(z) for u, and its transpose.

    Stepping φ down by its last coefficient leaves an equation of the same kind and one
    degree less (Tunnicliffe Wilson, "Some efficient computational procedures for high
    order ARMA models").
    """
    size = len(phi)
    lags = lax.iota(jnp.int32, size)

    def mirrored(a: Array, m: Array) -> Array:
        return _window(pad_to(a[::-1], 2 * size), size - 1 - m, size)

    def reflect(a: Array, m: Array, last: Array) -> Array:
        stepped = (a - last * mirrored(a, m)) / ((1 - last) * (1 + last))
        return jnp.where(lags <= m, stepped, a)

    def sweep(update: Callable, start: Array | tuple, down: bool) -> Array:
        def body(i: Array, carry: Array) -> Array:
            return update(carry, size - 1 - i if down else i + 1)

        return lax.fori_loop(jnp.int32(0), jnp.int32(size - 1), body, start)

    def step_down(carry: tuple, m: Array) -> tuple:
        a, table = carry
        lower = reflect(a, m, at(a, m))
        # Row m holds the lower polynomial backwards, after the coefficient it lost.
        row = jnp.where(lags == 0, at(a, m), jnp.where(lags < m, mirrored(lower, m), 0))
        return lower, lax.dynamic_update_index_in_dim(table, row, m, 0)

    _, table = sweep(step_down, (phi, jnp.zeros((size, size), phi.dtype)), down=True)

    def rest(m: Array) -> Array:
        return jnp.where(lags == 0, 0, at(table, m))

    def reflect_at(a: Array, m: Array) -> Array:
        return reflect(a, m, at(table, m)[0])

    def solve(c: Polynomial) -> Polynomial:
        c = sweep(lambda c, m: c - at(c, m) * rest(m), c, down=True)
        return sweep(reflect_at, _halved(c), down=False)

    def solve_adjoint(d: Polynomial) -> Polynomial:
        def gather(d: Array, m: Array) -> Array:
            return d - jnp.where(lags == m, jnp.sum(d * rest(m)), 0)

        return sweep(gather, _halved(sweep(reflect_at, d, down=True)), down=False)

    return solve, solve_adjoint


def _halved(c: Polynomial) -> Polynomial:
    """The solution where φ = 1."""
    return jnp.where(lax.iota(jnp.int32, len(c)) == 0, c / 2, c)


def _lagged_products(a: Polynomial) -> Polynomial:
    """Σ_i a[i] a[i + j] for each j."""
    padded = pad_to(a, 2 * len(a))

    def add(i: Array, total: Array) -> Array:
        return total + at(a, i) * _window(padded, i, len(a))

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(a)), add, jnp.zeros_like(a))


def _spread(weights: Polynomial, a: Polynomial) -> Polynomial:
    """Σ_j weights[j] (a[i + j] + a[i - j]) for each i."""
    size = len(weights)
    padded = jnp.pad(a, size)

    def add(j: Array, total: Array) -> Array:
        both = _window(padded, size + j, size) + _window(padded, size - j, size)
        return total + at(weights, j) * both

    return lax.fori_loop(jnp.int32(0), jnp.int32(size), add, jnp.zeros_like(a))


def _window(a: Array, start: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(a, start, size, -1, allow_negative_indices=False)


def _shift(a: Operand) -> Operand:
    return pad_to(a[1:], len(a))


def _push(first: Operand, a: Operand) -> Operand:
    return namespace(a).append(first, a[:-1])
