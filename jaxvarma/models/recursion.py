"""Autoregressions given their first rows, with regressors inside the recursion.

    y[t] = c[t] + Σ A[i] y[t-i] + Σ B[j] x[t-j] + e[t]

The state is in observer form: its first block is y[t], and block i holds what the past
has so far contributed to y[t+i]. The first p blocks of the first state then map to the
first p rows by a unit triangular matrix, so that a flat prior on those blocks gives the
likelihood conditional on those rows, whatever the roots and whichever later cells are
missing.
"""

import abc
from collections.abc import Mapping

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core.linalg import from_triangle, matmul, matvec, outer, pad_to, sandwich
from ..process.params import Params
from ..process.statespace import StateSpace
from ..process.stationary import companion, stack_blocks
from . import effects
from .base import Model
from .effects import lagged
from .estimates import (
    ClosedForm,
    from_log_cholesky,
    interpolate,
    least_squares,
    to_log_cholesky,
)
from .layout import Blocks, Layout


class Recursion(Model):
    """What `VARX` and `VECM` share. A family gives the A[i] and c[t]."""

    vector = True

    @property
    def input_lags(self) -> int:
        return 0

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
        T = companion(stack_blocks(ar, max(len(ar), self.input_lags + 1)))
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

    def estimate(
        self, layout: Layout, y: Array, exog: Array, guess: Array
    ) -> ClosedForm:
        used = ~jnp.isnan(y).all(1) & (lax.iota(jnp.int32, len(y)) >= self.presample)
        y = interpolate(y)

        def residuals(coef: Array) -> Array:
            effect = effects.direct(layout, coef, exog)
            return self._shocks(layout.split(coef), y) - effect

        first = self.first_guess(y, effects.columns(layout, exog), used)
        first = jnp.where(layout.free, layout.join(first, guess), guess)
        return least_squares(residuals, used, first, layout.free, layout.parts["cov"])

    def equivalent(
        self, coef: Blocks, y: Array, effect: Array, complete: bool
    ) -> tuple[Params, Array, float] | None:
        # Without gaps it is the likelihood of a regression, and needs no filter.
        if not complete:
            return None
        used = lagged(~jnp.isnan(y), range(self.presample + 1)).all(1)
        shocks = self._shocks(coef, jnp.nan_to_num(y)) - effect
        noise = Params(cov=from_triangle(coef["cov"]))
        return noise, jnp.where(used[:, None], shocks, jnp.nan), 0.0

    def shifted(self, coef: Blocks, level: Array) -> Mapping[str, ArrayLike] | None:
        if "mean" not in coef:
            return None
        ar = self.equation(coef)[0]
        return {"mean": coef["mean"] + level - matvec(ar.sum(0), level)}

    def constrain(self, u: Blocks) -> Mapping[str, ArrayLike]:
        return {"cov": from_log_cholesky(u["cov"])}

    def unconstrain(self, coef: Blocks) -> Mapping[str, ArrayLike]:
        return {"cov": to_log_cholesky(coef["cov"])}

    def barrier(self, coef: Blocks, inside: Blocks) -> None:
        return None

    def on_boundary(self, coef: Blocks) -> Mapping[str, ArrayLike]:
        return {}

    def _shocks(self, coef: Blocks, y: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """The e[t] of finite data without regressors, from zeros before them."""
        ar, constant, slope = self.equation(coef)
        past = lagged(y, range(1, len(ar) + 1))
        e = y - constant[None] - matmul(past, ar.mT.reshape(-1, y.shape[1]))
        return e if slope is None else e - outer(lax.iota(y.dtype, len(y)), slope)
