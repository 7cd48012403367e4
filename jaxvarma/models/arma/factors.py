"""The four lag polynomials of an ARMA model, and the process that they make."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..._core.linalg import pad_to
from ..._core.types import SameArray
from ...process.params import Arma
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

    def entries(self, polynomial: SameArray) -> SameArray:
        """The inverse of `polynomial`."""
        if len(self.lags) < self.order:
            polynomial = polynomial[np.array(self.lags) - 1]
        return self.sign * polynomial.ravel()

    def is_whole(self, layout: Layout) -> bool:
        """Whether every entry of every lag is free."""
        return len(self.lags) == self.order and layout.is_free(self.name)

    def moves(self, layout: Layout) -> bool:
        """Whether any entry is free."""
        return bool(layout.free[layout.parts[self.name]].any())


class Factors(NamedTuple):
    """A model's plain and seasonal factors."""

    ar: Factor
    ma: Factor
    sar: Factor
    sma: Factor

    @classmethod
    def of(cls, orders: Sequence[int | tuple[int, ...]], period: int) -> "Factors":
        """From p, q, P and Q, each an order or the chosen lags."""
        lags = (x if isinstance(x, tuple) else tuple(range(1, x + 1)) for x in orders)
        periods, signs = (1, 1, period, period), (1, -1, 1, -1)
        return cls(*map(Factor, cls._fields, lags, periods, signs))

    @property
    def seasonal(self) -> bool:
        return bool(self.sar.lags or self.sma.lags)

    def multiply_out(
        self,
        polynomials: Sequence[Array],
        cov: Float[Array, "k k"],
        period: Float[Array, " 1"] | None = None,
    ) -> Arma:
        """The process. One variable may have a traced period, up to its own."""
        ar, ma, sar, sma = polynomials
        if period is None:
            s = self.sar.period
            return Arma(multiply(ar, sar, s), -multiply(ma, sma, s), cov)
        periods = period[0].astype(jnp.int32), self.sar.period
        return Arma(_product(ar, sar, *periods), -_product(ma, sma, *periods), cov)

    def on_circle(self, polynomials: Sequence[Array]) -> dict[str, Bool[Array, ""]]:
        """Which factors have a root on the unit circle."""
        factors, present = (
            [f for f in self if f.lags],
            [x for x in polynomials if len(x)],
        )
        if not factors:
            return {}
        order, signs = (
            max(f.order for f in factors),
            np.array([f.sign for f in factors]),
        )
        stacked = jnp.stack([pad_to(x, order) for x in present])
        eps = float(jnp.finfo(stacked.dtype).eps)
        powers = np.where(signs[:, None] > 0, [_ON[0], _NEAR[0]], [_ON[1], _NEAR[1]])
        shrink = (1 - eps**powers)[..., None] ** -np.arange(1.0, order + 1)
        scaled = stacked[:, None] * shrink[..., None, None].astype(stacked.dtype)
        inside = lax.map(is_stationary, scaled.reshape(-1, *stacked.shape[1:]))
        on, near = ~inside.reshape(-1, 2).T
        on |= near & jnp.any(near & (signs > 0)) & jnp.any(near & (signs < 0))
        return {f.name: on[i] for i, f in enumerate(factors)}


def _product(
    plain: Array, seasonal: Array, period: Int[Array, ""], longest: int
) -> Float[Array, "r 1 1"]:
    """The coefficients of plain(L) seasonal(Lˢ), for a traced period s."""
    order = len(plain) + longest * len(seasonal)
    product = pad_to(plain, order)
    factor = jnp.pad(-plain, ((1, 0), (0, 0), (0, 0)), constant_values=1)
    factor = jnp.pad(factor, ((order, order), (0, 0), (0, 0)))
    for j in range(len(seasonal)):
        product += seasonal[j, 0, 0] * lax.dynamic_slice_in_dim(
            factor, order + 1 - period * (j + 1), order, allow_negative_indices=False
        )
    return product
