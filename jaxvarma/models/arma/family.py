"""The hooks that ARIMA and VARMA share."""

import abc
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._core.checks import check_count
from ..._core.linalg import from_triangle, outer, to_triangle
from ...likelihood.registry import Method
from ...likelihood.routes import Structure
from ...optimize.barriers import root_barrier
from ...optimize.objective import Coordinates, Starts
from ...process.params import Params
from ..base import Model, Names, as_fixed, layout_of
from ..estimates import from_log_cholesky, to_log_cholesky
from ..layout import Blocks, Layout, Size
from ..padding import Padding
from ..sample import Sample
from . import padding, search
from .charts import JUST_INSIDE, Plain, chart_of
from .coordinates import PolynomialCoordinates
from .factors import Factor, Factors
from .starts import start_table

# An order, or the lags to include.
Lags = int | Sequence[int]
# P, D, Q and the period.
Seasonal = Sequence[Lags]
# The same once checked.
Order = int | tuple[int, ...]


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class ArmaModel(Model):
    """What ARIMA and VARMA share.

    The blocks are the vectors "ar", "ma", "sar", "sma", "mean" and "cov", which is a
    lower triangle by rows.
    """

    p: Order
    d: int
    q: Order
    seasonal: tuple[Order, int, Order, int]
    mean: bool
    diagonal_ma: bool

    # In a large model that others are padded into, the period is a fixed coefficient.
    _any_period = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Another process need not follow the data's units as this one does.
        if cls.process is not ArmaModel.process and cls.units is ArmaModel.units:
            cls.units = Model.units  # pyright: ignore[reportAttributeAccessIssue]

    def _describe(
        self,
        order: Sequence[Lags],
        seasonal: Seasonal | None,
        mean: bool | None,
        fixed: Mapping[str, float] | None,
        diagonal_ma: bool = False,
    ) -> None:
        if seasonal is None:
            seasonal = 0, 0, 0, 1
        if not hasattr(seasonal, "__len__") or len(seasonal) != 4:
            raise ValueError(f"seasonal must be (P, D, Q, period); got {seasonal!r}.")
        p, d, q = (
            _lags(order[0], "p"),
            check_count(order[1], "d", 0, "differences"),
            _lags(order[2], "q"),
        )
        P, D, Q = (
            _lags(seasonal[0], "P"),
            check_count(seasonal[1], "D", 0, "differences"),
            _lags(seasonal[2], "Q"),
        )
        period = (
            check_count(seasonal[3], "The period", 0, "period") if P or D or Q else 1
        )
        if (P or D or Q) and period < 2:
            raise ValueError(f"The seasonal period must be at least 2; got {period}.")
        if mean not in (None, True, False):
            raise ValueError(
                f"mean must be True or False; got {mean!r}. To set its value, use "
                "fixed={'mean': value}."
            )
        if mean and d + D > 1:
            raise ValueError(
                f"A drift under d + D = {d + D} differences would be a polynomial "
                "trend; leave mean unset, or pass the trend as a regressor."
            )
        mean = d + D == 0 if mean is None else bool(mean)
        vars(self).update(p=p, d=d, q=q, seasonal=(P, D, Q, period), mean=mean)
        vars(self).update(fixed=as_fixed(fixed), diagonal_ma=bool(diagonal_ma))

    @property
    def order(self) -> tuple[Order, int, Order]:
        return self.p, self.d, self.q

    @property
    def differences(self) -> tuple[int, ...]:
        return (1,) * self.d + (self.season,) * self.seasonal[1]

    @property
    def season(self) -> int:
        return self.seasonal[3]

    @property
    def longest_lag(self) -> int:
        P, _, Q, period = self.seasonal
        own = _last(self.p), _last(self.q), period * _last(P), period * _last(Q)
        return max(*own, sum(self.differences))

    @property
    def factors(self) -> Factors:
        return _factors(
            (self.p, self.q, self.seasonal[0], self.seasonal[2]), self.season
        )

    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Names]:
        self._check_row(row)
        k = math.prod(row)
        cells = {(i, j): f"[{i},{j}]" * len(row) for i, j in np.ndindex(k, k)}
        level = ["drift" if self.differences else "mean"] * self.mean
        blocks = {
            f.name: tuple(f"{f.name}{j}{x}" for j in f.lags for x in cells.values())
            for f in self.factors
        }
        blocks["mean"] = tuple(x + f"[{i}]" * len(row) for x in level for i in range(k))
        blocks["cov"] = tuple(f"cov{x}" for (i, j), x in cells.items() if j <= i)
        return blocks | {"period": ("period",)} if self._any_period else blocks

    def restrictions(self, row: tuple[int, ...]) -> Mapping[str, float]:
        if not self.diagonal_ma:
            return {"period": self.season} if self._any_period else {}
        cells = [f"[{i},{j}]" for i, j in np.ndindex(row * 2) if i != j]
        stems = (f"{f.name}{j}" for f in self.factors if f.sign < 0 for j in f.lags)
        return {stem + cell: 0.0 for stem in stems for cell in cells}

    def process(self, coef: Blocks) -> Params:
        row, cov = self._row(coef), from_triangle(coef["cov"])
        ar, ma, cov = self.factors.multiply_out(
            self._polynomials(coef), cov, coef.get("period")
        )
        mean = coef["mean"] if self.mean else jnp.zeros_like(cov[0])
        return Params(
            ar.reshape(len(ar), *row * 2),
            ma.reshape(len(ma), *row * 2),
            cov=cov.reshape(row * 2),
            mean=mean.reshape(row) * math.prod(self.differences),
            differences=self.differences,
        )

    def matrices(self, coef: Blocks) -> Blocks:
        row, pairs = (
            self._row(coef),
            zip(self.factors, self._polynomials(coef), strict=True),
        )
        named = {f.name: f.sign * A.reshape(-1, *row * 2) for f, A in pairs if f.lags}
        if self.mean:
            named["mean"] = coef["mean"].reshape(row)
        return named | {"cov": from_triangle(coef["cov"]).reshape(row * 2)}

    def units(self, scale: Float[Array, " k"]) -> Mapping[str, ArrayLike] | None:
        ratios = outer(scale, 1 / scale).ravel()
        lags = {f.name: jnp.tile(ratios, len(f.lags)) for f in self.factors if f.lags}
        return lags | {"cov": to_triangle(outer(scale, scale))}

    def starts(self, y: Float[Array, "n k"]) -> list[Mapping[str, ArrayLike]]:
        layout = self._plain(y.shape[1:] if self.vector else ())
        sample = Sample.of(layout, y.reshape(-1, *layout.row), y[:, :0], Method())
        coordinates = PolynomialCoordinates(sample, self.factors)
        table = coordinates.place(start_table(layout, self.factors, None))
        return list(map(layout.split, jax.vmap(coordinates.coefficients)(table)))

    def constrain(self, u: Blocks) -> Mapping[str, ArrayLike]:
        charts = self._charts(u)
        lags = {x: c.factor.entries(c.polynomial(u[x])) for x, c in charts.items()}
        return lags | {"cov": from_log_cholesky(u["cov"])}

    def unconstrain(self, coef: Blocks) -> Mapping[str, ArrayLike]:
        margin = float(jnp.finfo(coef["cov"].dtype).eps) ** JUST_INSIDE
        lags = {
            x: c.coordinates(coef[x], margin) for x, c in self._charts(coef).items()
        }
        return lags | {"cov": to_log_cholesky(coef["cov"])}

    def barrier(self, coef: Blocks, inside: Blocks) -> Float[Array, ""] | None:
        # The likelihood would let MA roots cross. This stands just outside the circle,
        # so that an estimate on the circle is valid.
        radius = 1 + 2 * float(jnp.finfo(coef["cov"].dtype).eps) ** 0.5
        moving = [x for f, x in self._moving(coef) if f.sign < 0 and len(x)]
        terms = [root_barrier(x, radius) for x in moving]
        return sum(terms[1:], terms[0]) if terms else None

    def on_boundary(self, coef: Blocks) -> Mapping[str, ArrayLike]:
        return self.factors.on_circle(self._polynomials(coef))

    def autoregressions(self, coef: Blocks) -> list[tuple[Array, Array]]:
        # A factor that is wholly fixed may lie on the circle, and needs no prior.
        return [(x, from_triangle(coef["cov"])) for _, x in self._moving(coef)]

    def search_space(
        self, sample: Sample, starts: int | None, redundant: bool
    ) -> tuple[Coordinates, Starts]:
        return search.search_space(sample, self.factors, starts, redundant)

    def dimensions(self, row: tuple[int, ...], regressors: int) -> Size:
        # From the orders alone, since naming a huge model's coefficients takes long.
        self._check_row(row)
        k, (P, _, Q, period) = math.prod(row), self.seasonal
        p, q = _last(self.p) + period * _last(P), _last(self.q) + period * _last(Q)
        lags = sum(map(_number, (self.p, self.q, P, Q)))
        h = lags * k * k + (self.mean + regressors) * k + k * (k + 1) // 2
        only_mean = not (regressors or P or Q)
        structure = Structure(k, p, q, sum(self.differences), 0, True, only_mean)
        counts = h + self._any_period, regressors, lags, (p + q + 1) * k * k + k
        return Size(structure, *counts, self.differences)

    def padding(
        self, layout: Layout, starts: int | None, complete: bool
    ) -> Padding | None:
        room = padding.room_for(layout, self.factors, complete)
        if room is None or (starts or 0) > padding.CAPACITY:
            return None
        d, D = (0, 0) if complete else (self.d, self.seasonal[1])
        large, seasonal = object.__new__(self._base), (room.P, D, room.Q, room.period)
        large._describe((room.p, d, room.q), seasonal, d + D < 2, room.fixed)
        if complete and large.factors.seasonal:
            vars(large)["_any_period"] = True
        outer = layout_of(large, layout.row, room.regressors, layout.prior)
        return padding.nest((layout, self.factors), (outer, large.factors), starts)

    def specification(self) -> dict[str, Any]:
        names = "p", "d", "q", "seasonal", "mean", "diagonal_ma"
        return {x: getattr(self, x) for x in names} | {"fixed": dict(self.fixed)}

    @classmethod
    def from_specification(cls, specification: dict[str, Any]) -> Self:
        # As a list, chosen lags cannot be mistaken for an order.
        p = specification["p"]
        return cls(**specification | {"p": list(p) if isinstance(p, tuple) else p})

    @abc.abstractmethod
    def _check_row(self, row: tuple[int, ...]) -> None:
        """Raise ValueError unless the model takes rows of this shape."""

    def _row(self, coef: Blocks) -> tuple[int, ...]:
        return (math.isqrt(2 * coef["cov"].size),) if self.vector else ()

    def _polynomials(self, coef: Blocks) -> list[Array]:
        """The four factors in the AR sign."""
        k = math.prod(self._row(coef))
        return [f.polynomial(coef[f.name], k) for f in self.factors]

    def _moving(self, coef: Blocks) -> list[tuple[Factor, Array]]:
        """Each factor with its polynomial, which is cut to no lags if none is free."""
        layout = self._plain(self._row(coef))
        pairs = zip(self.factors, self._polynomials(coef), strict=True)
        return [(f, x if f.moves(layout) else x[:0]) for f, x in pairs]

    def _charts(self, coef: Blocks) -> dict[str, Plain]:
        """Those of the factors that move by their partial autocorrelations."""
        layout = self._plain(self._row(coef))
        charts = [
            chart_of(layout, f, layout.free, layout.fixed_values) for f in self.factors
        ]
        return {
            c.factor.name: c for c in charts if type(c) is not Plain and c.factor.lags
        }

    @property
    def _base(self) -> type["ArmaModel"]:
        """ARIMA or VARMA."""
        return next(x for x in type(self).__mro__ if ArmaModel in x.__bases__)

    def _plain(self, row: tuple[int, ...]) -> Layout:
        """The layout without whatever a subclass changes."""
        plain = object.__new__(self._base)
        vars(plain).update(vars(self))
        return Layout(plain, row, 0)

    def _options(self) -> str:
        options = {
            "seasonal": self.seasonal if self.seasonal[3] > 1 else None,
            "mean": self.mean if self.mean == bool(self.differences) else None,
            "fixed": dict(self.fixed) or None,
            "diagonal_ma": self.diagonal_ma or None,
        }
        return "".join(f", {k}={v}" for k, v in options.items() if v is not None)


def factors_of(layout: Layout) -> Factors:
    """Those of a layout that is known to be an ARMA model's."""
    assert isinstance(layout.model, ArmaModel)
    return layout.model.factors


_factors = functools.lru_cache(maxsize=4096)(Factors.of)


def _lags(value: Lags, name: str) -> Order:
    """An order, or chosen lags if they are not simply the first few.

    A fit refuses those that are too large, by the memory or the rows that they need.
    """
    if isinstance(value, int) or np.ndim(value) == 0:
        return check_count(value, name, 0, None)
    lags = tuple(
        sorted(check_count(lag, f"Each lag in {name}", 0, None) for lag in value)
    )
    if 0 in lags or len(set(lags)) < len(lags):
        raise ValueError(
            f"{name} must be an order, or distinct lags counted from 1, such as "
            f"[1, 12]; got {value!r}."
        )
    return lags if max(lags, default=0) > len(lags) else len(lags)


def _last(lags: Order) -> int:
    return lags[-1] if isinstance(lags, tuple) else lags


def _number(lags: Order) -> int:
    return len(lags) if isinstance(lags, tuple) else lags
