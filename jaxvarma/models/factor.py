"""The dynamic factor model."""

import dataclasses
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core.checks import check_count
from .._core.linalg import (
    cholesky,
    diagonal,
    invert,
    matmul,
    matvec,
    pad_to,
    put,
    sandwich,
    solve_lower,
)
from ..likelihood.registry import Method
from ..process.statespace import StateSpace
from ..process.stationary import companion, lyapunov, stack_blocks
from .base import Model, Names
from .effects import design, lagged
from .estimates import ClosedForm, regress_on
from .layout import Blocks, Layout
from .names import count_variables
from .sample import regression_of

# Steps of the iteration for the first loadings, and the least share of a variable's
# variance that it leaves to the noise: a start must be clear of that edge.
_STEPS, _LEAST_NOISE = 30, 0.02
# A search keeps each variance above eps^_FLOOR of its variable's, where the collapsed
# likelihood still has half of its digits. Below eps^_EDGE it counts as zero.
_FLOOR, _EDGE = 0.5, 0.4
# In a row with too few cells, the later factors' loadings are left with only rounding:
# a squared length below eps to this power of what it was.
_ROUNDING = 4 / 3


@dataclasses.dataclass(frozen=True)
class DynamicFactor(Model):
    """Many variables that follow a few autoregressive factors.

        y[t] = mean + Λ f[t] + u[t],    f[t] = Σ ar[i] f[t-i] + η[t],    Cov η = I

    Each variable's noise u is independent of the others'. The loadings Λ are lower
    triangular with a positive diagonal, which identifies them, so list first the
    variables that best stand for the factors. Any cell may be missing, and
    `Fit.components` gives the smoothed factors. The coefficients are named
    loading1[i], ar1[f1,f2], error1[i], var[i] and mean[i].

    Args:
        factors: The number of factors, which must be less than that of the variables.
        p: The order of their vector autoregression.
        error_order: The order of an autoregression in each variable's noise.
        mean: Whether to fit a mean.
        fixed: Values, by name, of coefficients that are not to be estimated.

    Examples:
        >>> import numpy as np, jaxvarma as jv
        >>> levels = jv.datasets.macro()[["realgdp", "realcons", "realdpi"]]
        >>> jv.fit(jv.DynamicFactor(1, 1), np.log(levels).diff()).names[:4]
        ('loading1[0]', 'loading1[1]', 'loading1[2]', 'ar1[f1,f1]')
    """

    factors: int = 1
    p: int = 1
    error_order: int = dataclasses.field(default=0, kw_only=True)
    mean: bool = dataclasses.field(default=True, kw_only=True)

    vector = True

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(
            factors=check_count(self.factors, "factors", 1),
            p=check_count(self.p, "p", 0),
            error_order=check_count(self.error_order, "error_order", 0),
            mean=bool(self.mean),
        )

    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Names]:
        k, r = count_variables(self, row), self.factors
        if r >= k:
            raise ValueError(f"factors must be less than the {k} variables; got {r}.")
        lags, errors = np.ndindex(self.p, r, r), np.ndindex(self.error_order, k)
        ar = [f"ar{lag + 1}[f{i + 1},f{j + 1}]" for lag, i, j in lags]
        blocks = {
            "loadings": [f"loading{j + 1}[{i}]" for j in range(r) for i in range(j, k)],
            "ar": np.reshape(ar, (self.p, r, r)),
            "error": np.reshape([f"error{j + 1}[{i}]" for j, i in errors], (-1, k)),
            "var": [f"var[{i}]" for i in range(k)],
        }
        return (
            blocks | {"mean": [f"mean[{i}]" for i in range(k)]} if self.mean else blocks
        )

    def states(self, row: tuple[int, ...]) -> Mapping[str, int]:
        return {f"factor{j + 1}": j for j in range(self.factors)}

    def matrices(self, coef: Blocks) -> Blocks:
        k = len(coef["var"])
        ends = np.cumsum([k - j for j in range(self.factors - 1)], dtype=int)
        parts = jnp.split(coef["loadings"], ends)
        columns = [jnp.pad(x, (j, 0)) for j, x in enumerate(parts)]
        return coef | {"loadings": jnp.stack(columns, axis=1)}

    def process(self, coef: Blocks) -> StateSpace:
        loadings, noise = self.matrices(coef)["loadings"], jnp.diag(coef["var"])
        k, dtype = len(noise), noise.dtype
        T, R, Q = _factor_equation(coef["ar"])
        Z = pad_to(loadings, k, len(T))
        if not self.error_order:
            return StateSpace(d=coef.get("mean"), Z=Z, S=noise, T=T, R=R, Q=Q)
        own, into, _ = _factor_equation(
            coef["error"][:, None] * jnp.eye(k, dtype=dtype)[None]
        )
        return StateSpace(
            d=coef.get("mean"),
            Z=jnp.concatenate([Z, into.T], axis=1),
            T=jsl.block_diag(T, own),
            R=jsl.block_diag(R, into),
            Q=jsl.block_diag(Q, noise),
        )

    def units(self, scale: Float[Array, " k"]) -> Mapping[str, ArrayLike]:
        loadings = _lower(jnp.tile(scale[:, None], (1, self.factors)))
        return {"loadings": loadings, "var": scale**2}

    def constrain(self, u: Blocks) -> Mapping[str, ArrayLike]:
        # As a square, a variance of zero is an ordinary peak, and no constraint.
        blocks = {"var": _eps(u["var"]) ** _FLOOR + u["var"] ** 2}
        if any(value and x.startswith(("loading", "ar")) for x, value in self.fixed):
            return blocks
        # A factor and its negative are equally likely, so this fold is seamless.
        loadings = self.matrices(u)["loadings"]
        signs = jnp.where(diagonal(loadings[: self.factors]) < 0, -1, 1)
        return blocks | _rotated(
            loadings, u["ar"], jnp.diag(signs.astype(loadings.dtype))
        )

    def unconstrain(self, coef: Blocks) -> Mapping[str, ArrayLike]:
        floor = _eps(coef["var"]) ** _FLOOR
        return {"var": jnp.sqrt(jnp.maximum(coef["var"] - floor, floor**2))}

    def barrier(self, coef: Blocks, inside: Blocks) -> None:
        return None

    def on_boundary(self, coef: Blocks) -> Mapping[str, ArrayLike]:
        T, R, _ = _factor_equation(coef["ar"])
        Z = matmul(self.matrices(coef)["loadings"], R.T)
        common = jnp.sum(matmul(Z, lyapunov(T, matmul(R, R.T))) * Z, axis=1)
        return {"var": coef["var"] < _eps(common) ** _EDGE * common}

    def autoregressions(self, coef: Blocks) -> list[tuple[Array, Array]]:
        return [(coef["ar"], jnp.eye(self.factors, dtype=coef["ar"].dtype))]

    def redundancy(self, row: tuple[int, ...]) -> int:
        fixed = any(name.startswith("var") for name, _ in self.fixed)
        return 0 if fixed else self.factors + 1

    def equivalent(
        self, coef: Blocks, y: Array, effect: Array, complete: bool
    ) -> tuple[StateSpace, Array, Array] | None:
        # As many series as there are factors are filtered, however many the variables.
        noiseless = any(x.startswith("var") and not value for x, value in self.fixed)
        if self.error_order or noiseless:
            return None
        y = y - effect - coef["mean"][None] if self.mean else y - effect
        Z, collapsed, rest = _collapse(self.matrices(coef)["loadings"], coef["var"], y)
        T, R, Q = _factor_equation(coef["ar"])
        process = StateSpace(Z=pad_to(Z, *Z.shape[:2], len(T)), S=Q, T=T, R=R, Q=Q)
        return process, collapsed, rest

    def estimate(
        self, layout: Layout, y: Array, exog: Array, guess: Array
    ) -> ClosedForm:
        """Static factor analysis, and an autoregression of its factor scores.

        The covariance is the one that observed factors would give, widened by the
        uncertainty in their scale, rotation and mean, as in Liu, Rubin and Wu,
        "Parameter expansion to accelerate EM".

        Args:
            layout: The places of the coefficients.
            y: The series, with NaN in gaps and padding.
            exog: Its regressors.
            guess: The fixed values, a least-squares mean and regression, and zeros.
        """
        (_, k), r, p = y.shape, self.factors, self.p
        y -= matmul(design(layout, exog), guess[layout.linear].reshape(-1, k))
        counts = jnp.maximum(jnp.sum(~jnp.isnan(y), axis=0), 1).astype(y.dtype)
        loadings, var, scores = _static_factors(y, counts, r)
        n = counts.max()
        ar, shocks, precision_root = _yule_walker(scores, p, n)

        def perturbed(z: dict[str, Array]) -> tuple[Array, Array]:
            """The coefficients, moved by z standard errors in each direction."""
            errors = jnp.sqrt(var / counts)
            moved = loadings + errors[:, None] * z["loadings"]
            root = shocks + matmul(shocks, z["shocks"]) / jnp.sqrt(2 * n)
            change = matmul(matmul(shocks, z["ar"]), precision_root) / jnp.sqrt(n)
            lags = ar + change.reshape(r, p, r).swapaxes(0, 1)
            # Unit shocks, turned until the first loadings are lower triangular.
            top = matmul(moved[:r], root)
            turn = solve_lower(cholesky(matmul(top, top.T)), top).T
            blocks = _rotated(moved, lags, matmul(root, turn))
            blocks |= {"var": var * (1 + z["var"] * jnp.sqrt(2 / counts))}
            coef = layout.join(blocks | {"error": z["error"] / jnp.sqrt(n)}, guess)
            long_run = matmul(invert(jnp.eye(r, dtype=y.dtype) - ar.sum(0))[0], shocks)
            shift = matvec(matmul(loadings, long_run), z["level"]) / jnp.sqrt(n)
            shift = matmul(design_root, shift + errors[None] * z["linear"])
            coef = put(coef, guess[layout.linear] + shift.ravel(), layout.linear.start)
            coef = jnp.where(layout.free, coef, guess)
            return coef, coef

        regression = regression_of(layout, y, exog, layout.free, guess, Method())
        design_root = (regression.basis / regression.scale[:, None, None])[0]
        J = len(design_root)
        shapes = {"loadings": (k, r), "shocks": (r, r), "ar": (r, p * r), "var": (k,)}
        shapes |= {"error": (self.error_order, k), "level": (J, r), "linear": (J, k)}
        zeros = {name: jnp.zeros(shape, y.dtype) for name, shape in shapes.items()}
        moves, coef = jax.jacfwd(perturbed, has_aux=True)(zeros)
        moves = jnp.concatenate([x.reshape(len(coef), -1) for x in moves.values()], 1)
        return ClosedForm(coef, matmul(moves, moves.T))

    initial = estimate  # Its name in earlier releases.


def _collapse(
    loadings: Float[Array, "k r"], var: Float[Array, " k"], y: Float[Array, "n k"]
) -> tuple[Float[Array, "n r r"], Float[Array, "n r"], Float[Array, ""]]:
    """Loadings, each row as r values with unit noise, and the density of the rest.

    Scale the observed cells of a row to unit noise, and factor their loadings as U Z
    with orthonormal U. Then U'y holds all that the row says about the factors, and what
    is orthogonal to U is white noise (Jungbacker and Koopman, "Likelihood-based dynamic
    factor analysis for measurement and forecasting").
    """
    seen, r = ~jnp.isnan(y), loadings.shape[1]
    weights = jnp.where(seen, lax.rsqrt(var)[None], 0)
    columns = weights[None] * loadings.T[:, None]
    floors = _eps(y) ** _ROUNDING * jnp.sum(columns**2, axis=2)
    rest = jnp.concatenate([columns, (weights * jnp.where(seen, y, 0))[None]])
    rows, count = [], seen.sum()
    for j in range(r):
        length = jnp.sum(rest[0] ** 2, axis=1)
        kept = length > floors[j]
        unit = (
            rest[0] * jnp.where(kept, lax.rsqrt(jnp.where(kept, length, 1)), 0)[:, None]
        )
        along = jnp.sum(rest * unit[None], axis=2)
        rest, count = rest[1:] - along[1:, :, None] * unit[None], count - kept.sum()
        along = put(along, jnp.where(kept, along[-1], jnp.nan)[None], r - j, 0)
        rows.append(jnp.pad(along.T, ((0, 0), (j, 0))))
    table = jnp.stack(rows, axis=1)
    logdet = jnp.sum(jnp.where(seen, jnp.log(var)[None], 0))
    constant = count.astype(y.dtype) * math.log(2 * math.pi)
    return table[..., :r], table[..., r], -(constant + logdet + jnp.sum(rest**2)) / 2


def _factor_equation(ar: Float[Array, "p r r"]) -> tuple[Array, Array, Array]:
    """T, R and Q of an autoregression with unit shocks, which the first states hold."""
    T, r = companion(stack_blocks(ar, max(len(ar), 1))), ar.shape[1]
    return T, jnp.eye(len(T), r, dtype=T.dtype), jnp.eye(r, dtype=T.dtype)


def _rotated(loadings: Array, ar: Array, basis: Float[Array, "r r"]) -> Blocks:
    """The blocks for the factors g, where f = basis · g."""
    ar = matmul(matmul(invert(basis)[0], ar), basis)
    return {"loadings": _lower(matmul(loadings, basis)), "ar": ar}


def _lower(loadings: Float[Array, "k r"]) -> Array:
    """The entries on and below the diagonal, by columns."""
    return jnp.concatenate([loadings[j:, j] for j in range(loadings.shape[1])])


def _static_factors(
    y: Float[Array, "n k"], counts: Float[Array, " k"], r: int
) -> tuple[Float[Array, "k r"], Float[Array, " k"], Float[Array, "n r"]]:
    """Loadings, noise variances and scores, by principal axes of the correlations."""
    seen = (~jnp.isnan(y)).astype(y.dtype)
    y = jnp.nan_to_num(y)
    moments = matmul(y.T, y) / jnp.maximum(matmul(seen.T, seen), 1)
    identity = jnp.eye(r, dtype=y.dtype)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        axes, var = state
        # The shift keeps the matrix definite, and so the axes independent.
        images = matmul(moments + jnp.diag(_LEAST_NOISE + var.max() - var), axes)
        axes = solve_lower(cholesky(matmul(images.T, images)), images.T).T
        sizes = diagonal(sandwich(axes.T, moments - jnp.diag(var)))
        sizes = jnp.maximum(sizes, _LEAST_NOISE)
        var = jnp.maximum(diagonal(moments) - matvec(axes**2, sizes), _LEAST_NOISE)
        return (axes, var), axes * jnp.sqrt(sizes)[None]

    axes = jnp.asarray(np.random.default_rng(0).normal(size=(len(counts), r)), y.dtype)
    (_, var), loadings = lax.scan(step, (axes, diagonal(moments) / 2), length=_STEPS)
    weighted = loadings[-1] / var[:, None]
    gain = matmul(weighted, invert(identity + matmul(loadings[-1].T, weighted))[0])
    return loadings[-1], var, matmul(y, gain)


def _yule_walker(
    x: Float[Array, "n r"], p: int, n: Array
) -> tuple[Float[Array, "p r r"], Float[Array, "r r"], Array]:
    """A stationary autoregression, with roots of its shocks' and lags' covariances.

    The second root is inverted. Zeros beyond both ends of x make the estimate that of
    Yule and Walker.
    """
    r, x = x.shape[1], pad_to(x, len(x) + p)
    past = lagged(x, range(1, p + 1))
    slopes = regress_on(past, x)
    e = x - matmul(past, slopes)
    lags = cholesky(matmul(past.T, past) / n)
    inverse = solve_lower(lags, jnp.eye(p * r, dtype=x.dtype))
    return slopes.reshape(p, r, r).mT, cholesky(matmul(e.T, e) / n), inverse


def _eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)
