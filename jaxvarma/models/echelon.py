"""The echelon form, in which a VARMA's coefficients are identified."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.checks import check_count
from .._core.linalg import (
    from_triangle,
    invert,
    matmul,
    outer,
    pad_to,
    put,
    sandwich,
    solve_lower,
    to_triangle,
)
from ..likelihood.registry import Method
from ..optimize.barriers import pull_inside, root_barrier
from ..process.params import Params, to_arma
from ..process.polynomials import difference
from ..process.stationary import is_stationary
from .base import Model, Names
from .effects import design, lagged
from .estimates import (
    ClosedForm,
    from_log_cholesky,
    interpolate,
    least_squares,
    regress_on,
    to_log_cholesky,
)
from .layout import Blocks, Layout
from .names import cell_names, count_variables, cov_names
from .sample import regression_of

# The autoregression that estimates the shocks has this many lags more than the model.
_EXTRA_LAGS = 5
# A start keeps its inverse roots this far inside the unit circle.
_MARGIN = 0.02
# The likelihood is level across an MA unit root, so a search finds one only to within
# eps to this power.
_UNIT_ROOT = 0.25


@dataclasses.dataclass(frozen=True)
class Echelon(Model):
    """A VARMA in echelon form, which has one set of coefficients for each process.

        x[t] - Σ ar[i] x[t-i] = e[t] + Σ ma[j] e[t-j] + ar0 (x[t] - e[t])

    where x is y less its mean and regression. Equation i has lags up to the Kronecker
    index p[i] on both sides. Variable j enters it at the last min(p[i] + 1, p[j]) of
    the lags 0 to p[i] if j < i, and at the last min(p[i], p[j]) otherwise (Lütkepohl,
    "New introduction to multiple time series analysis", section 12.1). The coefficients
    are named ar0[i,j], ar1[i,j], ma1[i,j], cov[i,j] and mean[i] or drift[i], and
    `Fit.params` holds the same process as an ordinary VARMA.

    Args:
        indices: The Kronecker index of each variable, such as those that
            `diagnostics.kronecker_indices` finds.
        d: The number of differences of every variable.
        mean: Whether to fit a mean or, if d = 1, a drift per time step. By default
            only an undifferenced model has one.
        fixed: Values, by name, of coefficients that are not to be estimated.

    Examples:
        >>> import jaxvarma as jv
        >>> jv.Echelon((1, 0), mean=False).bind((2,), 0).names[:4]
        ('ar0[1,0]', 'ar1[0,0]', 'ma1[0,0]', 'ma1[0,1]')
    """

    indices: tuple[int, ...]
    d: int = dataclasses.field(default=0, kw_only=True)
    mean: bool | None = dataclasses.field(default=None, kw_only=True)

    vector = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.indices) != 1 or not len(self.indices):
            raise ValueError(
                "indices must list a Kronecker index for each variable, such as "
                f"(2, 1); got {self.indices!r}."
            )
        indices = np.asarray(self.indices).tolist()
        d = check_count(self.d, "d", 0, "differences")
        if self.mean and d > 1:
            raise ValueError(
                f"A drift under d = {d} differences would be a polynomial trend; leave "
                "mean unset, or pass the trend as a regressor."
            )
        vars(self).update(
            indices=tuple(check_count(i, "Each index", 0, "index") for i in indices),
            d=d,
            mean=d == 0 if self.mean is None else bool(self.mean),
        )

    @property
    def longest_lag(self) -> int:
        return max(self.indices)

    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Names]:
        k, order = count_variables(self, row), max(self.indices)
        if k != len(self.indices):
            raise ValueError(f"{self} needs an index for each of the {k} variables.")
        stems = [f"ar{j}" for j in range(order + 1)]
        stems += [f"ma{j + 1}" for j in range(order)]
        names = np.stack([cell_names(stem, range(k), range(k)) for stem in stems])
        blocks = {"lags": names[self._pattern], "cov": cov_names(k)}
        mean = [f"{'drift' if self.d else 'mean'}[{i}]" for i in range(k)]
        return blocks | {"mean": mean} if self.mean else blocks

    def matrices(self, coef: Blocks) -> Blocks:
        terms, order = self._terms(coef), max(self.indices)
        named = {"ar0": terms[0], "ar": terms[1 : order + 1], "ma": terms[order + 1 :]}
        named |= {"cov": from_triangle(coef["cov"])}
        return named | {"mean": coef["mean"]} if self.mean else named

    def process(self, coef: Blocks) -> Params:
        ar, ma = reduced_form(self._terms(coef))
        cov, differences = from_triangle(coef["cov"]), (1,) * self.d
        return Params(ar, ma, cov=cov, mean=coef.get("mean"), differences=differences)

    def units(self, scale: Float[Array, " k"]) -> Mapping[str, ArrayLike]:
        _, i, j = np.nonzero(self._pattern)
        return {"lags": scale[i] / scale[j], "cov": to_triangle(outer(scale, scale))}

    def constrain(self, u: Blocks) -> Mapping[str, ArrayLike]:
        return {"cov": from_log_cholesky(u["cov"])}

    def unconstrain(self, coef: Blocks) -> Mapping[str, ArrayLike]:
        return {"cov": to_log_cholesky(coef["cov"])}

    def barrier(self, coef: Blocks, inside: Blocks) -> Float[Array, ""] | None:
        return root_barrier(-self.process(coef).ma) if any(self.indices) else None

    def on_boundary(self, coef: Blocks) -> Mapping[str, ArrayLike]:
        ma = self.process(coef).ma
        edge = ~is_stationary(-ma, 1 - float(jnp.finfo(ma.dtype).eps) ** _UNIT_ROOT)
        return {"lags": edge & (np.nonzero(self._pattern)[0] > len(ma))}

    def estimate(
        self, layout: Layout, y: Array, exog: Array, guess: Array
    ) -> ClosedForm:
        y -= matmul(design(layout, exog), guess[layout.linear].reshape(-1, layout.k))
        x = difference(interpolate(y), layout.differences)
        used = ~jnp.isnan(y[self.d :]).all(1)
        x, own = jnp.where(used[:, None], x, 0), layout.linear.start
        coef, cov = hannan_rissanen(
            x, used, self._pattern, guess[:own], layout.free[:own]
        )
        # The regression is about as uncertain as the mean of the process.
        ar, ma, shocks = to_arma(
            Echelon.process(self, layout.split(put(guess, coef, 0)))
        )
        identity = jnp.eye(layout.k, dtype=y.dtype) * (1 + _MARGIN)
        gain = matmul(invert(identity - ar.sum(0))[0], identity + ma.sum(0))
        basis = regression_of(layout, y, exog, layout.free, guess, Method()).basis[0]
        linear = jnp.kron(matmul(basis, basis.T), sandwich(gain, shocks))
        linear /= jnp.maximum(used.sum(), 1).astype(y.dtype)
        return ClosedForm(put(guess, coef, 0), jsl.block_diag(cov, linear))

    @property
    def _pattern(self) -> Bool[np.ndarray, "terms k k"]:
        return pattern(self.indices, max(self.indices))

    def _terms(self, coef: Blocks) -> Float[Array, "terms k k"]:
        return scatter(coef["lags"], self._pattern)


def pattern(indices: tuple[int, ...], order: int) -> Bool[np.ndarray, "terms k k"]:
    """The free entries of ar0, of `order` AR matrices, and of as many MA matrices."""
    p, lag = np.array(indices), np.arange(order + 1)[:, None, None]
    row = p[:, None]
    count = np.minimum(row + np.tri(len(p), k=-1, dtype=int), p[None])
    ar = (lag <= row) & (lag > row - count)
    return np.concatenate([ar, np.broadcast_to(lag <= row, ar.shape)[1:]])


def scatter(entries: Array, where: np.ndarray) -> Float[Array, "terms k k"]:
    """The entries in the places that are True, and zeros elsewhere."""
    places = np.where(where, np.cumsum(where).reshape(where.shape), 0)
    choice = places[..., None] == np.arange(1, len(entries) + 1)
    return jnp.sum(jnp.where(choice, entries[None, None, None], 0), axis=-1)


def reduced_form(terms: Float[Array, "terms k k"]) -> tuple[Array, Array]:
    """The AR and MA matrices of the same process without a term at lag 0."""
    identity = jnp.eye(terms.shape[1], dtype=terms.dtype)
    both = matmul(solve_lower(identity - terms[0], identity), terms[1:])
    return both[: len(both) // 2], both[len(both) // 2 :]


def hannan_rissanen(
    x: Float[Array, "n k"],
    used: Array,
    where: np.ndarray,
    guess: Array,
    free: np.ndarray,
) -> ClosedForm:
    """A stationary, invertible estimate of the entries `where`, followed by cov.

    x is regressed on its lags and on the residuals of a long autoregression, from
    Hannan and Rissanen, "Recursive estimation of mixed autoregressive-moving average
    order". It is centred, and zero in the rows that are not `used`.
    """
    k, order, count = x.shape[1], len(where) // 2, int(where.sum())
    past, lags = lagged(x, range(1, order + _EXTRA_LAGS + 1)), range(1, order + 1)
    # A ridge, worth one row of the data, keeps a short sample from an exact fit.
    ridge = jnp.eye(past.shape[1], dtype=x.dtype)
    slopes = regress_on(jnp.concatenate([past, ridge]), pad_to(x, len(x) + len(ridge)))
    e = jnp.where(used[:, None], x - matmul(past, slopes), 0)
    design = jnp.concatenate([x - e, lagged(x, lags), lagged(e, lags)], axis=1)

    def residuals(coef: Array) -> Array:
        return x - matmul(design, scatter(coef[:count], where).mT.reshape(-1, k))

    coef, cov = least_squares(residuals, used, guess, free, slice(count, len(guess)))
    terms = scatter(coef[:count], where)
    everywhere, (ar, ma) = np.ones((order, k, k), bool), reduced_form(terms)
    if order:
        # Scaling each lag by a power keeps the zeros where they are.
        ar, ma = (
            pull_inside(ar, everywhere, _MARGIN),
            -pull_inside(-ma, everywhere, _MARGIN),
        )
    both = matmul(jnp.eye(k, dtype=x.dtype) - terms[0], jnp.concatenate([ar, ma]))
    entries = jnp.concatenate([terms[:1], both])[where]
    return ClosedForm(jnp.where(free, put(coef, entries, 0), guess), cov)
