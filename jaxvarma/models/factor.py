"""The dynamic factor model."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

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
    solve_lower,
)
from ..likelihood.registry import Method
from ..process.statespace import StateSpace
from ..process.stationary import companion, lyapunov, stack_blocks
from .base import Model, Names
from .collapse import collapse, quasi_differences
from .effects import design
from .estimates import ClosedForm
from .factor_starts import Climbed, climb, yule_walker
from .layout import Blocks, Layout
from .names import count_variables
from .sample import regression_of

# The weights of a month and the four before it in a quarter's growth.
_QUARTER = np.array([1.0, 2, 3, 2, 1])
# A search keeps each variance above eps^_FLOOR of its variable's, where the collapsed
# likelihood still has half of its digits. Below eps^_EDGE it counts as zero.
_FLOOR, _EDGE = 0.5, 0.4


@dataclasses.dataclass(frozen=True, repr=False)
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
        quarterly: The names or positions of variables that are quarterly growth rates
            among monthly rows, with a value in each quarter's last month. Each is
            Λ f + u summed over five months with the weights 1, 2, 3, 2, 1 (Mariano and
            Murasawa, "A new coincident index of business cycles based on monthly and
            quarterly series").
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
    quarterly: Sequence[str | int] = dataclasses.field(default=(), kw_only=True)

    vector, default_starts = True, 2
    _later_options = ("quarterly",)
    # The variables with a gap between two of their values, if that is known.
    _interrupted: tuple[int, ...] | None = dataclasses.field(default=None, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(
            factors=check_count(self.factors, "factors", 1, "variables"),
            p=check_count(self.p, "p", 0, "lags"),
            error_order=check_count(self.error_order, "error_order", 0, "lags"),
            mean=bool(self.mean),
            quarterly=tuple(
                x
                if isinstance(x, str)
                else check_count(x, "A position in quarterly", 0, "variables")
                for x in np.array(self.quarterly, object).ravel()
            ),
        )

    @property
    def format_version(self) -> int:
        return 3 if self.quarterly else 2

    @property
    def longest_lag(self) -> int:
        return max(self.p, self.error_order)

    def named(self, variables: Sequence[str]) -> Self:
        known: dict = {str(name): i for i, name in enumerate(variables)}
        positions = [known.get(x, x) for x in self.quarterly]
        return dataclasses.replace(self, quarterly=positions) if positions else self

    def for_cells(self, observed: np.ndarray) -> Self:
        if self.error_order != 1:
            return self
        runs = np.diff(observed, axis=0, prepend=False, append=False).sum(0) // 2
        model = copy.copy(self)
        vars(model)["_interrupted"] = tuple(np.flatnonzero(runs > 1).tolist())
        return model

    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Names]:
        k, r = count_variables(self, row), self.factors
        if r >= k:
            raise ValueError(f"factors must be less than the {k} variables; got {r}.")
        if len({*self.quarterly} & {*range(k)}) < len(self.quarterly):
            raise ValueError(
                f"quarterly must list distinct columns of a table, or positions below "
                f"{k}; got {list(self.quarterly)}."
            )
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
        if self.quarterly:
            return self._mixed(coef, loadings, np.arange(k))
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
        # Only the variables whose noise needs a state are filtered, and beside them as
        # many series as there are factors, or twice as many under AR(1) noise.
        noiseless = any(x.startswith("var") and not value for x, value in self.fixed)
        interrupted = () if complete or not self.error_order else self._interrupted
        if noiseless or self.error_order > 1 or interrupted is None:
            return None
        kept = np.isin(range(y.shape[1]), [*self.quarterly, *interrupted])
        if kept.all():
            return None
        y = y - effect - coef["mean"][None] if self.mean else y - effect
        loadings, others = self.matrices(coef)["loadings"], np.flatnonzero(~kept)
        cells = loadings[None, others], coef["var"][None, others], y[:, others]
        if self.error_order:
            cells = quasi_differences(coef["error"][:, others], *cells)
        Z, collapsed, rest = collapse(*cells)
        own = self._mixed(coef, loadings, np.flatnonzero(kept))
        (n, count), m = collapsed.shape, len(own.T)
        Z = [pad_to(Z, n, count, m), jnp.broadcast_to(own.Z, (n, kept.sum(), m))]
        S = jnp.diag(pad_to(jnp.ones(count, y.dtype), count + int(kept.sum())))
        process = dataclasses.replace(own, d=None, Z=jnp.concatenate(Z, 1), S=S)
        return process, jnp.hstack([collapsed, y[:, kept]]), rest

    def starts(self, y: Float[Array, "n k"]) -> list[Mapping[str, ArrayLike]]:
        """The `estimate`, and then what EM made of the other sets of components.

        Args:
            y: The standardised data.
        """
        climbed = climb(y, self.factors, self.p > 0)

        def blocks(own: Climbed) -> Blocks:
            loadings, var, error, ar, shocks, _ = self._from_scores(y, *own)
            return _identified(loadings, ar, shocks) | {"var": var, "error": error}

        others = lax.map(blocks, climbed)
        ranks = range(1, len(climbed.var))
        return [{}, *({name: x[i] for name, x in others.items()} for i in ranks)]

    def estimate(
        self, layout: Layout, y: Array, exog: Array, guess: Array
    ) -> ClosedForm:
        """The best of a few climbs by EM, and an autoregression of its factor scores.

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
        best = (x[0] for x in climb(y, r, p > 0))
        loadings, var, error, ar, shocks, precision_root = self._from_scores(y, *best)
        n = counts.max()

        def perturbed(z: dict[str, Array]) -> tuple[Array, Array]:
            """The coefficients, moved by z standard errors in each direction."""
            errors = jnp.sqrt(var / counts)
            moved = loadings + errors[:, None] * z["loadings"]
            root = shocks + matmul(shocks, z["shocks"]) / jnp.sqrt(2 * n)
            change = matmul(matmul(shocks, z["ar"]), precision_root) / jnp.sqrt(n)
            lags = ar + change.reshape(r, p, r).swapaxes(0, 1)
            blocks = _identified(moved, lags, root)
            blocks |= {"var": var * (1 + z["var"] * jnp.sqrt(2 / counts))}
            blocks |= {"error": error + z["error"] / jnp.sqrt(counts)[None]}
            coef = layout.join(blocks, guess)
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

    def __repr__(self) -> str:
        options = self.specification().items()
        shown = (f"{name}={x!r}" for name, x in options if name != "fixed")
        return f"{type(self).__qualname__}({', '.join(shown)})"

    def _mixed(self, coef: Blocks, loadings: Array, chosen: np.ndarray) -> StateSpace:
        """The process of some variables, with the lags of the factors as its state.

        After those come the lags of each noise that needs some.
        """
        r, dtype, count = self.factors, loadings.dtype, len(chosen)
        quarterly = np.isin(chosen, self.quarterly)
        months = 5 if self.quarterly else 1 + self.error_order
        weights = np.where(quarterly[:, None], _QUARTER, np.eye(5)[0]).astype(dtype)
        T = [companion(stack_blocks(coef["ar"].mT, max(self.p, months))).T]
        spread = weights[:, :months, None] * loadings[chosen, None]
        Z = [pad_to(spread.reshape(count, months * r), count, len(T[0]))]
        own = np.flatnonzero(quarterly | bool(self.error_order))
        for j, i in zip(own, chosen[own].tolist(), strict=True):
            lags = max(self.error_order, 5 * int(quarterly[j]))
            T.append(companion(pad_to(coef["error"][:, i : i + 1], lags)).T)
            Z.append(np.outer(chosen == i, np.pad(weights[j], (0, lags))[:lags]))
        first = np.cumsum([len(x) for x in T])
        white = jnp.diag(jnp.where(quarterly, 0, coef["var"][chosen]))
        return StateSpace(
            d=coef.get("mean"),
            Z=jnp.concatenate(Z, axis=1),
            S=None if self.error_order else white,
            T=jsl.block_diag(*T),
            R=np.eye(first[-1])[:, [*range(r), *first[:-1]]],
            Q=jnp.diag(jnp.concatenate([jnp.ones(r, dtype), coef["var"][chosen[own]]])),
        )

    def _from_scores(self, y: Array, loadings: Array, var: Array, f: Array) -> tuple:
        """Loadings, variances, the noise's lags, and `yule_walker` of the factors."""
        seen, k = ~jnp.isnan(y), y.shape[1]
        e, n = jnp.where(seen, y - matmul(f, loadings.T), 0), seen.any(1).sum()
        # EM took a quarter for one month. Spread its loadings and noise over five.
        quarterly = np.isin(range(k), self.quarterly)
        loadings /= np.where(quarterly, _QUARTER.sum(), 1).astype(y.dtype)[:, None]
        var = jnp.where(quarterly, var / float(_QUARTER @ _QUARTER), var)
        error = jnp.zeros((self.error_order, k), y.dtype)
        if self.error_order:
            first = jnp.sum(e[1:] * e[:-1], 0) / (jnp.sum(e**2, 0) + var)
            error, var = pad_to(first[None], self.error_order), var * (1 - first**2)
        f = jnp.where(seen.any(1)[:, None], f, 0)
        return loadings, var, error, *yule_walker(f, self.p, n.astype(y.dtype))


def _factor_equation(ar: Float[Array, "p r r"]) -> tuple[Array, Array, Array]:
    """T, R and Q of an autoregression with unit shocks, which the first states hold."""
    T, r = companion(stack_blocks(ar, max(len(ar), 1))), ar.shape[1]
    return T, jnp.eye(len(T), r, dtype=T.dtype), jnp.eye(r, dtype=T.dtype)


def _identified(loadings: Array, ar: Array, root: Float[Array, "r r"]) -> Blocks:
    """The blocks for unit shocks, turned until the first loadings are triangular."""
    top = matmul(loadings[: len(root)], root)
    turn = solve_lower(cholesky(matmul(top, top.T)), top).T
    return _rotated(loadings, ar, matmul(root, turn))


def _rotated(loadings: Array, ar: Array, basis: Float[Array, "r r"]) -> Blocks:
    """The blocks for the factors g, where f = basis · g."""
    ar = matmul(matmul(invert(basis)[0], ar), basis)
    return {"loadings": _lower(matmul(loadings, basis)), "ar": ar}


def _lower(loadings: Float[Array, "k r"]) -> Array:
    """The entries on and below the diagonal, by columns."""
    return jnp.concatenate([loadings[j:, j] for j in range(loadings.shape[1])])


def _eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)
