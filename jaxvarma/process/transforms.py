"""A bijection between real vectors and stationary, invertible processes.

It follows Ansley and Kohn's reparameterisation. Any k by k matrix A gives a partial
autocorrelation matrix P = B⁻¹A with singular values below 1, where B is the Cholesky
factor of I + AA'; for one variable P = a / √(1 + a²). A sequence of these and the noise
covariance determine exactly one stationary autoregression. The MA part is such an
autoregression with its signs changed.

The Jacobian. Hold the noise covariance Σ fixed, let S[j] be the autocovariances, and
let b[j, i] be the diagonal of B at lag j, with i from 1.

- A → P multiplies volumes by Π b[j, i]^(2i - 3k - 2), which follows from factoring A
  as a triangular times an orthogonal matrix.
- The Cholesky factor of S[0] is that of Σ times B[p] ⋯ B[1], so exchanging Σ for S[0]
  multiplies them by Π b[j, i]^(2k - 2i + 2).
- P → S[1:] multiplies them by Π det(V[j])ᵏ over the prediction error covariances, which
  is det(R)ᵏ for the covariance R of p consecutive rows.
- S → (ar, Σ) solves the Yule-Walker equations E = 0. They are linear on both sides,
  with determinants det(∂E/∂S) and det(R)ᵏ.

What is left is det(∂E/∂S) / Π det(B[j])ᵏ.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from .._core.checks import check_count
from .._core.linalg import (
    cholesky,
    diagonal,
    invert,
    matmul,
    pad_to,
    solve_lower,
    symmetrize,
)
from .._core.precision import as_array, precision
from .._core.sharding import on_any_mesh
from .._core.types import AnyArray, namespace
from .autocovariance import solve_yule_walker
from .blocks import with_identity
from .params import Arma, Params, check_shapes, to_arma
from .partials import lattice, partial_autocorrelation
from .polynomials import from_partials, to_partials
from .rounding import definite_root, stationary_polynomial
from .stationary import is_definite, is_stationary
from .validation import check_valid


@dataclasses.dataclass(frozen=True)
class Transform:
    """Maps vectors u of `size` numbers to valid `Params` of one shape, and back.

    Every u gives a stationary, invertible process with a positive definite covariance,
    and every such process has one u. The maps are smooth, and u = 0 is
    standard white noise. Like a fit's coefficients, u holds ar, ma, the mean, and the
    covariance's lower triangle by rows. The mean enters as it is, and the covariance
    as its Cholesky factor with the diagonal logged. The ar and ma parts of u are free
    of the data's units.

    Where the dtype cannot hold the process of some u, because rounding would move a
    root across the unit circle, u is first shrunk towards zero until it can. The
    derivative is then that of the shrunk u, and `log_jacobian` does not allow for it.

    Args:
        p: The AR order.
        q: The MA order.
        k: The number of variables, or None for the shapes of one variable.
        mean: Whether u holds a mean; otherwise it is zero.
        differences: Passed on to `Params`.

    Examples:
        >>> import jaxvarma as jv
        >>> transform = jv.Transform(p=1, mean=False)
        >>> params = transform.constrain([0.75, 0.0])
        >>> transform.pack(params)
        array([0.6, 1. ])
    """

    p: int = 0
    q: int = 0
    k: int | None = None
    _: dataclasses.KW_ONLY
    mean: bool = True
    differences: Sequence[int] = ()

    def __post_init__(self) -> None:
        check_count(self.p, "p", 0, "lags")
        check_count(self.q, "q", 0, "lags")
        check_count(self._k, "k", 1, "variables")
        if not isinstance(self.mean, bool):
            raise ValueError(f"mean must be True or False; got {self.mean!r}.")
        differences = Params(cov=1.0, differences=self.differences).differences
        object.__setattr__(self, "differences", differences)

    @property
    def size(self) -> int:
        """The length of u."""
        return sum(self._sizes)

    def constrain(self, u: ArrayLike) -> Params:
        """The process that u stands for. Costs O((p² + q²) k³).

        Args:
            u: Shape (size,). Leading axes give a batch of processes.
        """
        return self._on_vectors(_constrain, u)

    def log_jacobian(self, u: ArrayLike) -> AnyArray:
        """log |det ∂θ/∂u|, where θ = pack(constrain(u)) holds the coefficients.

        Add it to a log-density of θ to get that of u. Costs O(p + q) for one variable,
        and O((p³ + q³) k⁶) for k.

        Args:
            u: Shape (size,). Leading axes give a batch.
        """
        return self._on_vectors(_log_jacobian, u)

    def unconstrain(self, params: Params) -> AnyArray:
        """The inverse of `constrain`.

        Args:
            params: One process, or a batch with the same leading axes on every field.
                A constant mean may be shared.

        Raises:
            ValueError: For a process of another shape, and in a concrete call for a
                single one that no u gives. Otherwise its u is NaN.
        """
        batch = self._batch_shape(params)
        with precision(params) as call:
            params = call.cast(params)
            u = _mapped(_unconstrain, self, len(batch), self._spread(params, batch))
            if call.concrete and not batch and not np.isfinite(u).all():
                check_valid(params)
                if not self.mean and np.any(params.mean):
                    raise ValueError("With mean=False the process must have mean zero.")
                raise ValueError(
                    "The MA part is not invertible, or a root is within rounding of "
                    "the unit circle, where u is infinite."
                )
            return call.result(u)

    def pack(self, params: Params) -> AnyArray:
        """The coefficients as one vector: ar, ma, the mean and cov's lower triangle.

        Matrices are read by rows. The vector has `size` entries, in the order of u.

        Args:
            params: One process, or a batch with the same leading axes on every field.
                A constant mean may be shared.
        """
        batch = self._batch_shape(params)
        with precision(params) as call:
            params = self._spread(call.cast(params), batch)
            return call.result(_mapped(_pack, self, len(batch), params))

    def unpack(self, coef: ArrayLike) -> Params:
        """The inverse of `pack`. It does not check that the process is valid.

        Args:
            coef: Shape (size,). Leading axes give a batch of processes.
        """
        return self._on_vectors(_unpack, coef, "coef")

    @property
    def _k(self) -> int:
        return 1 if self.k is None else self.k

    @property
    def _row(self) -> tuple[int, ...]:
        return () if self.k is None else (self.k,)

    @property
    def _sizes(self) -> tuple[int, ...]:
        k = self._k
        return self.p * k * k, self.q * k * k, self.mean * k, k * (k + 1) // 2

    def _split(self, u: Array) -> tuple[Array, Array, Array, Array]:
        """The AR and MA matrices A, the mean, and the log-Cholesky factor."""
        k = self._k
        ar, ma, mean, noise = jnp.split(u, np.cumsum(self._sizes[:-1]))
        triangle = jnp.zeros((k, k), u.dtype).at[np.tril_indices(k)].set(noise)
        return ar.reshape(-1, k, k), -ma.reshape(-1, k, k), pad_to(mean, k), triangle

    def _on_vectors(self, core: Callable, u: ArrayLike, name: str = "u") -> PyTree:
        u = as_array(u, name)
        if u.shape[-1:] != (self.size,):
            raise ValueError(
                f"{name} must have {self.size} entries on its last axis; got {u.shape}."
            )
        with precision(u) as call:
            return call.result(_mapped(core, self, u.ndim - 1, call.cast(u)))

    def _batch_shape(self, params: Params) -> tuple[int, ...]:
        if not isinstance(params, Params):
            raise ValueError(f"Expected a Params; got {type(params).__name__}.")
        block = self._row * 2
        batch = np.shape(params.cov)[: np.ndim(params.cov) - len(block)]
        if not batch:
            check_shapes(params)
        found = [np.shape(x) for x in jax.tree.leaves(params)]
        if found[-1] in ((), self._row):
            found[-1] = batch + self._row
        wanted = [
            batch + s for s in ((self.p, *block), (self.q, *block), block, self._row)
        ]
        if found != wanted or params.differences != self.differences:
            raise ValueError(
                f"{self} needs ar, ma, cov and mean of shapes {wanted}; got {found} "
                f"with differences={params.differences}."
            )
        return batch

    def _spread(self, params: Params, batch: tuple[int, ...]) -> Params:
        """With a mean for each process and variable."""
        mean = namespace(params.mean).broadcast_to(params.mean, batch + self._row)
        return dataclasses.replace(params, mean=mean)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _mapped(
    core: Callable, transform: Transform, axes: int, x: Array | Params
) -> PyTree:
    function = functools.partial(on_any_mesh(core), transform)
    for _ in range(axes):
        function = jax.vmap(function)
    return function(x)


def _constrain(transform: Transform, u: Array) -> Params:
    ar, ma, mean, triangle = transform._split(u)
    root = definite_root(jnp.tril(triangle, -1), jnp.exp(diagonal(triangle)))
    ar = stationary_polynomial(_to_stationary, ar, root)
    ma = -stationary_polynomial(_to_stationary, ma, root, moving_average=True)
    return _shaped(transform, Arma(ar, ma, matmul(root, root.T)), mean)


def _pack(transform: Transform, params: Params) -> Array:
    (ar, ma, cov), k = to_arma(params), transform._k
    mean = params.mean.ravel()[: k * transform.mean]
    return jnp.concatenate([ar.ravel(), ma.ravel(), mean, cov[np.tril_indices(k)]])


def _unpack(transform: Transform, coef: Array) -> Params:
    ar, minus_ma, mean, triangle = transform._split(coef)
    cov = triangle + jnp.tril(triangle, -1).T
    return _shaped(transform, Arma(ar, -minus_ma, cov), mean)


def _shaped(transform: Transform, arma: Arma, mean: Array) -> Params:
    block = transform._row * 2
    return Params(
        arma.ar.reshape(transform.p, *block),
        arma.ma.reshape(transform.q, *block),
        cov=arma.cov.reshape(block),
        mean=mean.reshape(transform._row),
        differences=transform.differences,
    )


def _unconstrain(transform: Transform, params: Params) -> Array:
    (ar, ma, cov), k = to_arma(params), transform._k
    root, mean = cholesky(cov), params.mean.ravel()
    triangle = jnp.tril(root, -1) + jnp.diag(jnp.log(diagonal(root)))
    parts = (
        _from_stationary(ar, cov).ravel(),
        -_from_stationary(-ma, cov).ravel(),
        mean[: k * transform.mean],
        triangle[np.tril_indices(k)],
    )
    valid = is_stationary(ar) & is_stationary(-ma) & is_definite(cov)
    valid &= transform.mean | jnp.all(mean == 0)
    return jnp.where(valid, jnp.concatenate(parts), jnp.nan)


def _log_jacobian(transform: Transform, u: Array) -> Float[Array, ""]:
    ar, ma, _, triangle = transform._split(u)
    k = len(triangle)
    # L → LL' has Jacobian 2ᵏ Π L[i, i]^(k - i) from i = 0, and exp adds one power.
    powers = jnp.arange(k + 1, 1, -1, dtype=u.dtype)
    noise = k * math.log(2) + jnp.sum(powers * diagonal(triangle))
    return _log_volume(ar) + _log_volume(ma) + noise


def _to_stationary(A: Float[Array, "p k k"], root: Float[Array, "k k"]) -> Array:
    """The autoregression whose noise covariance is root root'."""
    p, k, _ = A.shape
    if k == 1 or p == 0:
        return from_partials((A / jnp.hypot(1, A)).ravel()).reshape(A.shape)
    identity = jnp.eye(k, dtype=A.dtype)
    B, P = jax.vmap(partial_autocorrelation)(A)
    # I - P'P = (I + A'A)⁻¹, whose Cholesky factor has this inverse.
    C = jax.vmap(partial_autocorrelation)(A.mT[:, ::-1])[0][:, ::-1, ::-1].mT

    def grow(root: Array, B: Array) -> tuple[Array, Array]:
        larger = matmul(root, B)
        return larger, larger

    def step(state: tuple, lag: tuple) -> tuple[tuple, None]:
        # The lag polynomials that give the forward and backward errors, and the roots
        # of their covariances.
        (forward, backward, behind), (ahead, P, C) = state, lag
        backward = jnp.roll(backward, 1, 0)
        to_forward = matmul(matmul(ahead, P), solve_lower(behind, identity))
        to_backward = matmul(matmul(behind, P.T), solve_lower(ahead, identity))
        return (
            forward - matmul(to_forward, backward),
            backward - matmul(to_backward, forward),
            matmul(behind, solve_lower(C, identity)),
        ), None

    # In the process's own units, since whitening it would cost digits near a unit root.
    variance, roots = lax.scan(grow, root, B, reverse=True)
    start = pad_to(identity[None], p + 1)
    (forward, *_), _ = lax.scan(step, (start, start, variance), (roots, P, C))
    return -forward[1:]


def _from_stationary(ar: Float[Array, "p k k"], cov: Float[Array, "k k"]) -> Array:
    p, k, _ = ar.shape
    if k == 1 or p == 0:
        r = to_partials(ar.ravel()).reshape(ar.shape)
        return r * lax.rsqrt((1 - r) * (1 + r))

    def whiten(cross: Array, backward: Array, remaining: Array) -> Array:
        left, right = (cholesky(symmetrize(x)) for x in (remaining, backward))
        return solve_lower(left, solve_lower(right, cross.T).T)

    moments = lattice(solve_yule_walker(Arma(ar, ar[:0], cov), cov[None])[0])
    return jax.vmap(whiten)(moments.cross, moments.backward, moments.remaining)


def _log_volume(A: Float[Array, "p k k"]) -> Float[Array, ""]:
    """The log-Jacobian of `_to_stationary`, which is the same for every root."""
    p, k, _ = A.shape
    if k == 1 or p == 0:
        # Lag j brings (1 - r)^⌊j/2⌋ (1 + r)^⌊(j-1)/2⌋ (1 + a²)^(-3/2), and
        # log(1 ± r) = ±asinh a - log(1 + a²) / 2 loses no digits near the circle.
        a, j = A.ravel(), jnp.arange(1, p + 1, dtype=A.dtype)
        return -jnp.sum((j + 2) / 2 * jnp.log1p(a * a)) - jnp.sum(jnp.arcsinh(a[1::2]))
    identity, lower = jnp.eye(k, dtype=A.dtype), np.tril_indices(k)
    phi = with_identity(-_to_stationary(A, identity))
    lags = np.subtract.outer(np.arange(p + 1), np.arange(p + 1))

    def equations(unknowns: Array) -> Array:
        variance, later = jnp.split(unknowns, [len(lower[0])])
        variance = jnp.zeros_like(identity).at[lower].set(variance)
        variance, later = variance + jnp.tril(variance, -1).T, later.reshape(A.shape)
        S = jnp.concatenate([later[::-1].mT, variance[None], later])
        E = matmul(phi[None], S[p + lags]).sum(1)
        return jnp.concatenate([E[0][lower], E[1:].ravel()])

    basis = jnp.eye(len(lower[0]) + A.size, dtype=A.dtype)
    B, _ = jax.vmap(partial_autocorrelation)(A)
    scales = jnp.sum(jnp.log(jax.vmap(diagonal)(B)))
    return invert(jax.vmap(equations)(basis))[1] - k * scales
