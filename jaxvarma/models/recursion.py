"""Autoregressions given their first rows, with regressors inside the recursion.

    y[t] = c[t] + Σ A[i] y[t-i] + Σ B[j] x[t-j] + e[t]

The state is in observer form: its first block is y[t], and block i holds what the past
has so far contributed to y[t+i]. The first p blocks of the first state then map to the
first p rows by a unit triangular matrix, so that a flat prior on those blocks gives the
likelihood conditional on those rows, whatever the roots and whichever later cells are
missing. The regressors' effect is the same recursion started from zero.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core.linalg import (
    from_triangle,
    invert_definite,
    matmul,
    matvec,
    outer,
    pad_to,
    sandwich,
)
from ..likelihood.registry import Method
from ..process.params import FilterState
from ..process.statespace import StateSpace
from ..process.stationary import advance, companion, stack_blocks
from .initial import (
    Initial,
    Initialized,
    from_log_cholesky,
    interpolate,
    lagged,
    least_squares,
    to_log_cholesky,
)
from .layout import Blocks, Layout


class Recursion(Initialized):
    """What `VARX` and `VECM` share. A family gives the A[i] and c[t]."""

    exog_lags: int = 0

    @abc.abstractmethod
    def equation(self, coef: Blocks) -> tuple[Array, Array, Array | None]:
        """The matrices A, the constant, and any slope of c[t] in t, counted from 0.

        Args:
            coef: The coefficients, by block.
        """

    def first_guess(self, y: Array, exog: Array, used: Array) -> Mapping[str, Array]:
        """Blocks that least squares could not find from zero.

        Args:
            y: The series, with its gaps filled.
            exog: The regressors and their lags.
            used: Which rows to estimate from.
        """
        return {}

    def process(self, coef: Blocks) -> StateSpace:
        ar, constant, slope = self.equation(coef)
        k, dtype = len(constant), constant.dtype
        T = companion(stack_blocks(ar, self.depth(len(ar))))
        c, a0 = pad_to(constant, len(T)), pad_to(constant, len(T))
        if slope is not None:
            # One more state, which is known, holds the time of the next row.
            clock = jnp.append(pad_to(slope, len(T)), jnp.ones(1, dtype))
            T = jnp.concatenate([pad_to(T, len(T) + 1), clock[:, None]], axis=1)
            c = a0 = jnp.append(c, jnp.ones(1, dtype))
        R, Q = jnp.eye(len(T), k, dtype=dtype), from_triangle(coef["cov"])
        diffuse = range(self.presample * k)
        return StateSpace(
            Z=R.T, c=c, T=T, R=R, Q=Q, a0=a0, P0=sandwich(R, Q), diffuse=list(diffuse)
        )

    def depth(self, order: int) -> int:
        """The number of blocks in the state.

        Args:
            order: The number of matrices A.
        """
        return max(order, self.exog_lags + 1)

    def initial(self, layout: Any, y: Array, exog: Array, guess: Array) -> Initial:
        used = ~jnp.isnan(y).all(1) & (lax.iota(jnp.int32, len(y)) >= self.presample)
        y, inputs = interpolate(y), layout.inputs(exog)
        residuals = functools.partial(layout.residuals, y=y, inputs=inputs)
        first = layout.join(self.first_guess(y, inputs, used), guess)
        first = jnp.where(layout.free, first, guess)
        return least_squares(residuals, used, first, layout.free, layout.parts["cov"])

    def constrain(self, u: Blocks) -> Mapping[str, ArrayLike]:
        return {"cov": from_log_cholesky(u["cov"])}

    def unconstrain(self, coef: Blocks) -> Mapping[str, ArrayLike]:
        return {"cov": to_log_cholesky(coef["cov"])}

    def barrier(self, coef: Blocks, inside: Blocks) -> None:
        return None

    def on_boundary(self, coef: Blocks) -> Mapping[str, ArrayLike]:
        return {}

    def layout(self, row: tuple[int, ...], regressors: int) -> "RecursionLayout":
        return RecursionLayout(self, row, regressors)


@dataclasses.dataclass(frozen=True)
class RecursionLayout(Layout):
    """The regressors' coefficients are those of lag 0, then of lag 1, and so on."""

    @property
    def gaps_cost(self) -> bool:
        return True

    def regressor_stems(self, names: tuple[str, ...]) -> tuple[str, ...]:
        lags = range(1, self.model.exog_lags + 1)
        return (*names, *(f"{name}.lag{j}" for j in lags for name in names))

    def inputs(self, exog: Float[Array, "n m"]) -> Float[Array, "n J"]:
        """The regressors and their lags."""
        return lagged(exog, range(self.model.exog_lags + 1))

    def residuals(
        self, coef: Float[Array, " h"], y: Float[Array, "n k"], inputs: Array
    ) -> Float[Array, "n k"]:
        """The e[t] of finite data, with zeros for the rows before the first."""
        ar, constant, slope = self.model.equation(self.split(coef))
        past = lagged(y, range(1, len(ar) + 1))
        e = y - constant[None] - matmul(past, ar.mT.reshape(-1, self.k))
        e -= matmul(inputs, coef[self.parts["exog"]].reshape(-1, self.k))
        return e if slope is None else e - outer(lax.iota(y.dtype, len(y)), slope)

    def loglik(
        self, coef: Float[Array, " h"], y: Array, exog: Array, method: Method
    ) -> Float[Array, ""]:
        if method.gap_limit != 0:
            return super().loglik(coef, y, exog, method)
        # Without gaps it is the likelihood of a regression, and needs no filter.
        used = lagged(~jnp.isnan(y), range(self.model.presample + 1)).all(1)
        e = self.residuals(coef, jnp.nan_to_num(y), self.inputs(exog))
        e, rows = jnp.where(used[:, None], e, 0), used.sum().astype(y.dtype)
        precision, logdet = invert_definite(from_triangle(coef[self.parts["cov"]]))
        constant = self.k * math.log(2 * math.pi) + logdet
        return -(rows * constant + jnp.sum(precision * matmul(e.T, e))) / 2

    def design(self, exog: Float[Array, "n m"]) -> Float[Array, "n J"]:
        return super().design(self.inputs(exog))

    def regress(self, y: Array, exog: Array, free: Any, gaps: bool) -> Any:
        # A regressor that acts on the first rows alone is not identified.
        later = lax.iota(jnp.int32, len(y))[:, None] >= self.model.presample
        return super().regress(jnp.where(later, y, jnp.nan), exog, free, gaps)

    def aligned(self, y: Array, exog: Array) -> tuple[Array, Array, Array | int]:
        # A regressor that is unknown in a gap still acts on the rows after it.
        y, exog, first = super().aligned(y, exog)
        unknown = jnp.cumsum(~jnp.isfinite(exog), axis=0) > 0
        return y, jnp.where(unknown, jnp.nan, exog), first

    def regression(
        self, coef: Float[Array, " h"], exog: Float[Array, "n m"]
    ) -> Float[Array, "n k"]:
        if not self.regressors:
            return jnp.zeros((len(exog), self.k), coef.dtype)
        return self._responses(coef, exog)[0]

    def with_inputs(
        self, state: FilterState, coef: Array, exog: Array, rows: Array | int
    ) -> FilterState:
        if not self.regressors:
            return state
        left = self._responses(coef, exog)[1][jnp.maximum(rows - 1, 0)]
        return state._replace(mean=state.mean + pad_to(left, len(state.mean)))

    def _responses(self, coef: Array, exog: Array) -> tuple[Array, Array]:
        """The regressors' effect on each row, and on the state after it."""
        ar = self.model.equation(self.split(coef))[0]
        depth = self.model.depth(len(ar))
        column = stack_blocks(ar, depth)
        B = coef[self.parts["exog"]].reshape(-1, self.regressors, self.k).mT

        def step(state: Array, push: Array) -> tuple[Array, tuple[Array, Array]]:
            state += push
            after = advance(column, state[:, None])[:, 0]
            return after, (state[: self.k], after)

        pushes = matvec(pad_to(B, depth).reshape(len(column), -1), exog)
        return lax.scan(step, jnp.zeros(len(column), coef.dtype), pushes)[1]
