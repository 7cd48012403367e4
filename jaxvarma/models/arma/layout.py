"""Where each coefficient of an ARMA model is, and the process that they make."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Shaped

from ..._core.linalg import diagonal, from_triangle, outer, pad_to, to_triangle
from ...filters.arma import is_small
from ...optimize.barriers import root_barrier
from ...process.params import Arma, Params
from ...process.polynomials import multiply
from ...process.stationary import is_stationary
from ..layout import Layout

# An AR and an MA root are on the unit circle, or near it, within eps to these powers.
# The likelihood is flat across an MA unit root, so a maximum there is located only
# roughly. AR roots far closer to the circle are ordinary in long series, unless an MA
# root comes along to cancel them.
_ON, _NEAR = (0.45, 0.25), (0.25, 0.125)


class Factor(NamedTuple):
    """One of the four lag polynomials, I - sign · Σ_j coefficient[j] L^(period · j)."""

    name: str
    lags: tuple[int, ...]
    period: int
    sign: int

    @property
    def order(self) -> int:
        return max(self.lags, default=0)

    def polynomial(self, entries: Array, k: int) -> Shaped[Array, "order k k"]:
        """Its coefficients in the AR sign, with zeros at the lags left out."""
        blocks = self.sign * entries.reshape(len(self.lags), k, k)
        if len(self.lags) == self.order:
            return blocks
        chosen = dict(zip(self.lags, blocks, strict=True))
        zero = jnp.zeros((k, k), entries.dtype)
        return jnp.stack([chosen.get(lag + 1, zero) for lag in range(self.order)])

    def entries(self, polynomial: Any) -> Array:
        """The inverse of `polynomial`."""
        if len(self.lags) < self.order:
            polynomial = polynomial[np.array(self.lags) - 1]
        return self.sign * polynomial.ravel()


class ArmaLayout(Layout):
    """ar, ma, sar, sma, mean or drift, regressors, and cov's lower triangle."""

    knows_boundary = rescales = True  # pyright: ignore[reportAssignmentType]

    @functools.cached_property
    def factors(self) -> tuple[Factor, ...]:
        P, _, Q, s = self.model.seasonal
        table = ("ar", self.model.p, 1, 1), ("ma", self.model.q, 1, -1)
        table += ("sar", P, s, 1), ("sma", Q, s, -1)
        return tuple(
            Factor(name, x if isinstance(x, tuple) else tuple(range(1, x + 1)), *rest)
            for name, x, *rest in table
        )

    @functools.cached_property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        cells = {
            ij: "[{},{}]".format(*ij) * len(self.row)
            for ij in np.ndindex(self.k, self.k)
        }
        level = ["drift" if self.differences else "mean"] * self.model.mean
        blocks = {
            f.name: tuple(
                f"{f.name}{j}{cell}" for j in f.lags for cell in cells.values()
            )
            for f in self.factors
        }
        return blocks | {
            "mean": self.per_variable(*level),
            "exog": self.regressor_names,
            "cov": tuple(f"cov{cell}" for (i, j), cell in cells.items() if j <= i),
        }

    @property
    def differences(self) -> tuple[int, ...]:
        return self.model.differences

    @property
    def gaps_cost(self) -> bool:
        # A complete VAR is fitted from its cross-products.
        ar, *others = self.factors
        plain = self.k > 1 and not (self.regressors or any(f.lags for f in others))
        large = plain and not is_small(self.k * ar.order, 1, self.k)
        return large or super().gaps_cost

    @property
    def time_rows(self) -> None:
        return None  # The general answer would trace the process of each new model.

    @property
    def fixed(self) -> dict[str, float]:
        names = (self.blocks["ma"] + self.blocks["sma"]) * self.model.diagonal_ma
        off = [name for i, name in enumerate(names) if i % self.k**2 % (self.k + 1)]
        return dict.fromkeys(off, 0.0) | super().fixed

    @functools.cached_property
    def initial_lags(self) -> tuple[Any, Any]:
        """The lags of the initial estimate's long autoregression, and of each block."""
        ar, ma, sar, sma = self.factors
        seasons = np.arange(1, sar.order + sma.order + 2) * bool(sar.lags or sma.lags)
        near = np.arange(len(ar.lags) + len(ma.lags) + (4 if self.k == 1 else 3)) + 1
        long = np.unique(np.r_[near, ar.lags, ma.lags, sar.period * seasons])
        own = [j * f.period for f in self.factors for j in f.lags]
        return long[long > 0].astype(np.int32), np.array(own, np.int32)

    @functools.cached_property
    def farthest_lag(self) -> int:
        """A bound on `initial_lags`."""
        return int(np.concatenate(self.initial_lags).max())

    def matrices(self, coef: Float[Array, " h"]) -> dict[str, Array]:
        square, parts = self.row * 2, self.parts
        pairs = zip(self.factors, self.polynomials(coef), strict=True)
        named = {f.name: f.sign * A.reshape(-1, *square) for f, A in pairs if f.lags}
        if self.model.mean:
            named["mean"] = coef[parts["mean"]].reshape(self.row)
        return named | {"cov": from_triangle(coef[parts["cov"]]).reshape(square)}

    def is_whole(self, factor: Factor) -> bool:
        """Whether every entry of every lag of a factor is free."""
        free = self.free[self.parts[factor.name]]
        return len(factor.lags) == factor.order and bool(free.all())

    def polynomials(self, coef: Inexact[Array, " h"]) -> list[Array]:
        """The four factors in the AR sign."""
        return [f.polynomial(coef[self.parts[f.name]], self.k) for f in self.factors]

    def autoregressions(self, coef: Float[Array, " h"]) -> list[tuple[Array, Array]]:
        # A factor that is wholly fixed may lie on the circle, and needs no prior.
        cov = from_triangle(coef[self.parts["cov"]])
        return [
            (x if self.free[self.parts[f.name]].any() else x[:0], cov)
            for f, x in zip(self.factors, self.polynomials(coef), strict=True)
        ]

    def multiply_out(self, polynomials: Sequence[Array], cov: Array) -> Arma:
        ar, ma, sar, sma = polynomials
        period = self.model.seasonal[3]
        return Arma(multiply(ar, sar, period), -multiply(ma, sma, period), cov)

    def process(self, coef: Float[Array, " h"]) -> Params:
        cov = from_triangle(coef[self.parts["cov"]])
        ar, ma, cov = self.multiply_out(self.polynomials(coef), cov)
        mean = coef[self.parts["mean"]] if self.model.mean else jnp.zeros_like(cov[0])
        return Params(
            ar.reshape(len(ar), *self.row * 2),
            ma.reshape(len(ma), *self.row * 2),
            cov=cov.reshape(self.row * 2),
            mean=mean.reshape(self.row) * math.prod(self.differences),
            differences=self.differences,
        )

    def scale(self, coef: Array, y: Array, exog: Array) -> Float[Array, " k"]:
        return jnp.sqrt(diagonal(from_triangle(coef[self.parts["cov"]])))

    def units(self, scale: Float[Array, " k"]) -> Float[Array, " h"]:
        lags, columns = self.linear.start, self.linear.stop - self.linear.start
        return jnp.concatenate(
            [
                jnp.tile(outer(scale, 1 / scale).ravel(), lags // self.k**2),
                jnp.tile(scale, columns // self.k),
                to_triangle(outer(scale, scale)),
            ]
        )

    def sizes(self, coef: Float[Array, " h"]) -> Float[Array, " h"]:
        return jnp.ones_like(coef)

    @functools.cached_property
    def constrained(self) -> bool:
        return bool(self._moving_ma)

    def barrier(self, coef: Array, inside: Array) -> Float[Array, ""]:
        # It stands just outside the circle, so that an estimate on the circle is valid.
        radius = 1 + 2 * float(jnp.finfo(coef.dtype).eps) ** 0.5
        barriers = (
            root_barrier(self.polynomials(coef)[i], radius) for i in self._moving_ma
        )
        return sum(barriers, jnp.zeros((), coef.dtype))

    @property
    def _moving_ma(self) -> list[int]:
        """The MA factors that can move, whose roots the likelihood would let cross."""
        return [
            i
            for i, factor in enumerate(self.factors)
            if factor.sign < 0 and self.free[self.parts[factor.name]].any()
        ]

    def on_boundary(self, coef: Float[Array, " h"]) -> Bool[Array, " h"]:
        eps = float(jnp.finfo(coef.dtype).eps)
        factors = [f for f in self.factors if f.lags]
        signs = np.array([f.sign for f in factors])
        if not factors:
            return jnp.zeros(len(coef), bool)
        order = max(f.order for f in factors)
        polynomials = [pad_to(x, order) for x in self.polynomials(coef) if len(x)]
        powers = np.where(signs[:, None] > 0, [_ON[0], _NEAR[0]], [_ON[1], _NEAR[1]])
        shrink = (1 - eps**powers)[..., None] ** -np.arange(1.0, order + 1)
        scaled = jnp.stack(polynomials)[:, None] * shrink[..., None, None].astype(
            coef.dtype
        )
        inside = lax.map(is_stationary, scaled.reshape(-1, order, self.k, self.k))
        on, near = ~inside.reshape(-1, 2).T
        on |= near & jnp.any(near & (signs > 0)) & jnp.any(near & (signs < 0))
        member = np.zeros((len(factors), len(coef)), bool)
        for row, factor in zip(member, factors, strict=True):
            row[self.parts[factor.name]] = True
        return jnp.any(on[:, None] & member, axis=0) & self.free

    def nears_boundary(self, coef: Float[Array, " h"]) -> Bool[Array, ""]:
        near, ma = super().nears_boundary(coef), self.polynomials(coef)[1]
        if self.k == 1 or not len(ma):
            return near
        # Several roots that approach the circle together each get less close.
        return near | ~is_stationary(
            ma, 1 - float(jnp.finfo(coef.dtype).eps) ** _NEAR[1]
        )
