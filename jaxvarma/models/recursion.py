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
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core.linalg import from_triangle, matmul, matvec, outer, sandwich
from .._core.types import AnyArray, namespace
from ..process.blocks import place
from ..process.params import FilterState, Params
from ..process.statespace import StateSpace
from ..process.stationary import companion, stack_blocks
from . import effects
from .base import Model
from .closed_form import Equations, Peak, maximize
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

    def first_guess(self, y: AnyArray, exog: AnyArray, used: AnyArray) -> Blocks:
        """Blocks that least squares could not find from zero.

        Args:
            y: The series, with its gaps filled.
            exog: The regressors and their lags.
            used: Which rows to estimate from.
        """
        return {}

    @abc.abstractmethod
    def regression(self, places: Blocks, y: np.ndarray) -> Equations:
        """The model without regressors, on every row of complete data.

        Args:
            places: Where each coefficient is in the vector, by block.
            y: The series.
        """

    def process(self, coef: Blocks) -> StateSpace:
        ar, constant, slope = self.equation(coef)
        xp, k, dtype = namespace(ar, constant), len(constant), constant.dtype
        T = companion(stack_blocks(ar, max(len(ar), self.input_lags + 1)))
        c = place(constant, len(T))
        if slope is not None:
            # One more state, which is known, holds the time of the next row.
            clock = xp.append(place(slope, len(T)), xp.ones(1, dtype))
            T = xp.concatenate([place(T, len(T) + 1), clock[:, None]], axis=1)
            c = xp.append(c, xp.ones(1, dtype))
        R, Q = xp.eye(len(T), k, dtype=dtype), from_triangle(coef["cov"])
        diffuse = range(self.presample * k)
        return StateSpace(
            Z=R.T, c=c, T=T, R=R, Q=Q, a0=c, P0=sandwich(R, Q), diffuse=list(diffuse)
        )

    def closed_form(
        self, layout: Layout, y: np.ndarray, exog: np.ndarray
    ) -> Peak | None:
        places: Any = np.arange(len(layout.names))
        columns, first = effects.columns(layout, exog), self.presample
        own = self.regression(layout.split(places), y)
        inputs = places[layout.parts["exog"]].reshape(-1, layout.k)
        outside, slopes = np.hstack([own.outside, columns]), np.r_[own.slopes, inputs]
        data = outside[first:], own.inside[first:], own.target[first:]
        start = np.zeros(len(places))
        for name, x in self.first_guess(y, columns, np.arange(len(y)) >= first).items():
            start[layout.parts[name]] = x.ravel()
        start = np.where(layout.free, start, layout.fixed_values)
        peak = maximize(Equations(*data, slopes, *own[4:]), start, layout.free)
        return peak and peak._replace(state=self._state(layout, peak.coef, y, exog))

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

    def _state(
        self, layout: Layout, coef: Any, y: np.ndarray, exog: np.ndarray
    ) -> FilterState:
        """That after complete data, which only their last rows reach."""
        model, k = self.process(layout.split(coef)), layout.k
        B = coef[layout.parts["exog"]].reshape(self.input_lags + 1, -1, k)
        blocks = max(len(self.equation(layout.split(coef))[0]), self.input_lags + 1)
        a, last = model.a0.copy(), len(y) - blocks
        a[blocks * k :] += last  # The clock, if there is one.
        for row, x in zip(y[last:], exog[last:], strict=True):
            a += place((x @ B).ravel(), len(a))
            a = model.c + model.T @ np.r_[row, a[k:]]
        return FilterState(a, model.P0, np.zeros_like(model.P0))

    def _shocks(self, coef: Blocks, y: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """The e[t] of finite data without regressors, from zeros before them."""
        ar, constant, slope = self.equation(coef)
        past = lagged(y, range(1, len(ar) + 1))
        e = y - constant[None] - matmul(past, ar.mT.reshape(-1, y.shape[1]))
        return e if slope is None else e - outer(lax.iota(y.dtype, len(y)), slope)
