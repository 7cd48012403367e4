"""The search of a vector model: how long it goes on, and a shortcut for a VAR."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.lanes import in_lanes, lanewise, rarely
from ..._core.linalg import at, invert_definite, matvec, pad_to, put, sandwich
from ..._core.status import Status
from ...filters.autoregression import span
from ...filters.series import Series
from ...likelihood.autoregression import first_rows
from ...likelihood.registry import Method
from ...optimize.barriers import is_within
from ...optimize.problem import Point, Run
from ...process.blocks import join
from ...process.convolution import convolve, correlate
from ...process.params import Arma
from . import rivals, starts
from .layout import ArmaLayout
from .posterior import PosteriorProblem
from .products import lag_gram
from .realization import Realization

# An AR root within this many times 1 / n of the circle leaves the mean in doubt, since
# the sample then holds only a few of its swings.
_PERSISTENT = 10
# In fewer rows, chance alone often raises a higher peak on the unit circle.
_AMPLE_ROWS = 150
# An MA root beyond this radius may be such a peak, and earns the first few starts.
_INSIDE, _FEW_STARTS = 0.9, 4
# A descent that will win is nearly always ahead within this many steps a coefficient.
_PATIENCE = 7


def problem_class(layout: ArmaLayout, method: Method) -> type[PosteriorProblem]:
    """The kind of problem that fits this layout by this method."""
    if not starts.has_rivals(layout):
        return PosteriorProblem
    complete = method.name == "auto" and method.gap_limit == 0
    plain = not (layout.factors[1].lags or layout.regressors)
    return VarProblem if complete and plain else VectorProblem


class VectorProblem(PosteriorProblem):
    """A vector model whose later starts are `rivals`. They are NaN until their turn."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        observed, k = self.regression.sample.observed, self.layout.k
        ar, ma = (
            chart.factor.polynomial(jnp.asarray(chart.free, self.dtype), k) != 0
            for chart in self.maps[:2]
        )
        free = ar, ma
        self._data = rivals.Data(self.initial.x, span(observed), self.root, free)
        self.patience = _PATIENCE * jnp.sum(self.free, dtype=jnp.int32)
        if len(free[1]):
            # With more than two lags, some are nearly always spare.
            small = sum(mask.any((1, 2)).sum() for mask in free) <= 2
            noise = starts.is_gaussian_noise(self.initial, observed)
            self._fits = small & (self.rows >= _AMPLE_ROWS) & noise

    def overparameterized(self) -> Any:
        ar, ma, _, _ = self.layout.factors
        whole = all(0 < len(f.lags) == f.order for f in (ar, ma))
        free = self.layout.free[self.lagged].all()
        return Realization(self) if whole and free else self

    def starts(self, count: int | None) -> Float[Array, "count h"]:
        table = super().starts(count)
        return jnp.concatenate([table[:1], jnp.full_like(table[1:], jnp.nan)])

    def start(self, i: Int[Array, ""], starts: Array, best: Point) -> Array:
        given, waiting = at(starts, i), jnp.isnan(starts[:, 0])
        earlier = jnp.sum(waiting & (lax.iota(jnp.int32, len(starts)) < i))
        table = rivals.recipes(bool(self.maps[1].factor.lags), len(starts))
        table = table._replace(
            root=table.root.astype(self.dtype), weights=table.weights.astype(self.dtype)
        )
        wanted, mean = at(waiting, i), self.layout.parts["mean"]

        def make() -> Array:
            recipe = jax.tree.map(lambda column: at(column, earlier), table)
            level = pad_to(best.u[mean], self.layout.k)
            ar, ma, _, _ = self._polynomials(best.u)
            peak = rivals.Start(ar, ma, level)
            maker = lanewise(_if_wanted) if in_lanes.value else _if_wanted
            start = maker(wanted, self._data, recipe, peak)
            pairs = zip(self.layout.factors, start[:2], strict=False)
            parts = [factor.entries(polynomial) for factor, polynomial in pairs]
            changed = jnp.concatenate([*parts, start.mean[: mean.stop - mean.start]])
            u = put(jnp.where(recipe.weights.any(), best.u, starts[0]), changed, 0)
            return jnp.where(self.moving, u, 0)

        return rarely(wanted, make, given) if len(starts) > 1 else given

    def canonical(self, u: Array) -> Array:
        # Peaks in levels can have nearly the same matrices, and differ in the mean.
        return jnp.concatenate([super().canonical(u), u[self.layout.parts["mean"]]])

    def is_settled(self, best: Run, tried: Int[Array, ""]) -> Bool[Array, ""]:
        ar, ma, _, _ = self._polynomials(best.point.u)
        settled = best.status == Status.CONVERGED
        if self.method.algorithm.exact:
            settled &= is_within(ar, 1 - _PERSISTENT / (self.rows + _PERSISTENT))
        if not len(ma):
            return settled
        return settled & self._fits & (is_within(ma, _INSIDE) | (tried >= _FEW_STARTS))

    def _first_lags(self) -> Array:
        margins = rivals.ar_margin(self.rows), starts.MARGIN
        parts = [
            chart.coordinates(self.initial.entries[self._part(chart)], margin)
            for chart, margin in zip(self.maps, margins, strict=False)
            if chart.factor.lags
        ]
        return jnp.concatenate(parts)


class VarProblem(VectorProblem):
    """A VAR of complete data, whose evaluations read p rows and the cross-products.

    The products are those of the initial estimate's residuals, the lags and a constant.
    Those of the data themselves would cancel away the digits of a series in levels.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        factor, k, rows = self.layout.factors[0], self.layout.k, self._data.rows
        self._centre = factor.polynomial(self.initial.entries, k)
        x, p = self.regression.series.x.T[:, None], factor.order
        time = lax.iota(jnp.int32, x.shape[-1])[None, None]
        e = jnp.where((time >= p) & (time < rows), x - convolve(self._centre, x), 0)
        own = correlate(e, e, 1, start=0)[0], join(correlate(e, x, p)[None]), e.sum(2)
        own = jnp.concatenate(own, axis=1)
        self._gram = put(put(lag_gram(x[:, 0], rows, p), own, 0, 0), own.T, 0, 0)
        self._head = jax.tree.map(lambda x: x[:p], self.regression.series)

    def evaluate(self, u: Array, barrier: Array | float = 0.0) -> Point:
        k, count = self.layout.k, self._gram[-1, -1]

        def build(u: Array) -> tuple[Arma, Array, tuple[Array, Array]]:
            arma = self.layout.multiply_out(self._polynomials(u), self._cov(u))
            mean = pad_to(jnp.where(self.free[self.linear], u[self.linear], 0), k)
            constant = mean - matvec(arma.ar.sum(0), mean)
            weights = jnp.eye(k, dtype=u.dtype), join((self._centre - arma.ar)[None])
            weights = jnp.concatenate([*weights, -constant[:, None]], axis=1)
            precision, logdet = invert_definite(arma.cov)
            quadratic = jnp.sum(precision * sandwich(weights, self._gram))
            head = jnp.where(self._head.observed, self._head.x - mean[None], 0)
            return arma, head, (count * logdet, quadratic)

        (arma, x, (logdet, quadratic)), pull_back = jax.vjp(build, u)
        terms, backward = first_rows(arma, Series(x, self._head.observed))
        cells, quadratic = terms.count + count * k, terms.quadratic + quadratic
        scale = quadratic / cells if self.profiled else jnp.ones_like(cells)
        value = (terms.logdet + logdet + cells * jnp.log(scale)) / 2
        value += 0 if self.profiled else quadratic / 2
        half = jnp.full_like(scale, -0.5)
        (score,) = pull_back((*backward(1 / scale), (half, half / scale)))
        gradient = jnp.where(self.moving, -score, 0)
        return self._with_prior(Point(u, value, gradient, scale))


def _if_wanted(
    wanted: Array, data: rivals.Data, recipe: rivals.Recipe, best: rivals.Start
) -> rivals.Start:
    make = functools.partial(rivals.make_start, data, recipe, best)
    return lax.cond(wanted, make, lambda: best)
