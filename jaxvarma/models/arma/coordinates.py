"""The coordinates in which ARIMA and VARMA models are fitted.

Coordinates line up with the coefficients, part by part.

- Lag polynomials move as `charts` describes. Where that is by their
  entries, a non-stationary step is rejected. Free MA matrices may stray outside the
  invertible region, since their roots can be flipped back at no cost in likelihood.
  Any other MA factor is held in by a barrier.
- The mean and regressors are orthonormalised.
- The covariance is a log-Cholesky factor relative to an initial estimate, with its
  overall scale profiled out, unless some of it is fixed.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.lanes import rarely
from ..._core.linalg import (
    cholesky,
    diagonal,
    from_triangle,
    invert,
    matmul,
    matvec,
    outer,
    pad_to,
    put,
    sandwich,
    solve_lower,
    to_triangle,
)
from ..._core.types import AnyArray
from ...likelihood.cross_products import CrossProducts
from ...likelihood.routes import routes_for
from ...optimize.barriers import root_barrier
from ...optimize.objective import Coordinates
from ...process.factorization import factorize, ma_covariances
from ...process.params import Arma
from ...process.stationary import is_definite, is_stationary
from .. import density
from ..sample import Sample
from .charts import JUST_INSIDE, Angles, Folded, Plain, chart_of, of_kind, partials_cov
from .factors import Factor, Factors
from .hannan_rissanen import MARGIN, hannan_rissanen
from .restarts import ar_margin
from .starts import has_restarts

# Spectral factorisation finds a root near the circle to eps to this power, so a root
# that is no further outside is not flipped.
_ON_CIRCLE = 1 / 2
# An AR partial within eps to this power of ±1 is at the edge, as is an MA partial
# within the square root of that, since the likelihood is level across an MA unit root.
# An AR root with no partner, which creeps more slowly, may be this many times as far.
_NEAR_EDGE, _ALONE = 1 / 4, 8
# No identified model of standardised data has a coefficient as large as this.
_RUNAWAY = 30


class PolynomialCoordinates(Coordinates):
    """Those of an ARMA model on one sample, whose restriction may be traced."""

    def __init__(self, sample: Sample, factors: Factors) -> None:
        layout, prior, restriction = (
            sample.layout,
            sample.layout.prior,
            sample.restriction,
        )
        self.sample, self.layout, self.factors = sample, layout, factors
        self.regression, self.method = sample.regression, sample.method
        self.free, self.rows = sample.free, sample.regression.rows
        self.lagged, self.linear = slice(0, layout.linear.start), layout.linear
        self.noise, h = layout.parts["cov"], len(layout.names)
        # The best scale has a closed form, and takes the place of the first variance.
        self.profiled = layout.is_free("cov") and (prior is None or prior.scale_free)
        self.moving = self.free & ~(self.profiled & (np.arange(h) == self.noise.start))

        unit = layout.units(self.regression.scale)
        self.unit = jnp.where(layout.nonlinear, unit, 1)
        self.fixed = jnp.zeros_like(unit)
        if layout.fixed_values[: self.noise.stop].any():
            self.fixed = sample.fixed_values / self.unit
        period = layout.parts.get("period")
        self._period = None if period is None else sample.fixed_values[period]
        self.charts = [chart_of(layout, f, self.free, self.fixed) for f in factors]
        self.reflects = self._can_reflect()
        self.constrained = any(map(self._needs_barrier, self.charts))
        self.initial = hannan_rissanen(
            layout,
            factors,
            self.regression.sample,
            self.rows,
            self.free[self.lagged],
            self.fixed[self.lagged],
            None if restriction is None else restriction.starts.lags,
        )
        self.root, self.data = cholesky(self.initial.cov), self.regression.series
        structure = density.structure(layout, self.method.gap_limit == 0)
        if routes_for(structure, "cpu", self.method)[-1].search == "cross_products":
            centre = factors.ar.polynomial(self.initial.entries, layout.k)
            self.data = CrossProducts.of(self.regression.series, centre)

    def inputs(self, u: Array, barrier: Array) -> tuple[PyTree, Float[Array, ""]]:
        polynomials, penalty = self.polynomials(u), jnp.zeros((), u.dtype)
        tested = self.layout.k > 1 and self.method.algorithm.tests_roots
        for chart, polynomial in zip(self.charts, polynomials, strict=True):
            if self._needs_barrier(chart):
                penalty += barrier * root_barrier(polynomial)
            elif type(chart) is Plain and chart.factor.sign > 0 and not tested:
                penalty = jnp.where(is_stationary(polynomial), penalty, jnp.nan)
        arma = self.factors.multiply_out(polynomials, self._cov(u), self._period)
        if not isinstance(self.data, CrossProducts):
            return (arma, self.regression.errors(self._linear(u))), penalty
        mean = jnp.where(self.free[self.linear], u[self.linear], 0)
        return (arma, -pad_to(mean, self.layout.k)[None]), penalty

    def coefficients(self, u: Array, scale: Array | float = 1.0) -> Float[Array, " h"]:
        parts = list(map(Factor.entries, self.factors, self.polynomials(u)))
        parts.append(self.regression.coefficients(self._linear(u)))
        parts.append(to_triangle(scale * self._cov(u)))
        coef = self.unit * pad_to(jnp.concatenate(parts), len(u))
        return jnp.where(self.free, coef, self.sample.fixed_values)

    def locate(self, coef: Float[Array, " h"]) -> Array:
        coef = jnp.where(self.free, coef / self.unit, self.fixed)
        lagged = self._lag_coordinates(coef, *[self._eps**JUST_INSIDE] * 2)
        linear = self.regression.coordinates(coef[self.linear])
        noise = self._noise_coordinates(from_triangle(coef[self.noise]))
        u = pad_to(jnp.concatenate([lagged, linear, noise]), len(coef))
        if not self._by_constant:
            return u
        constant = matvec(self._ar_at_one(u), linear[: self.layout.k])
        return put(u, constant, self.linear.start)

    def place(self, table: AnyArray) -> Float[Array, "count h"]:
        """A table of starts, with the regression estimate in place of each NaN."""
        table = jnp.asarray(table, self.unit.dtype)
        by_levels = has_restarts(self.layout, self.factors)
        margin = ar_margin(self.rows) if by_levels else MARGIN
        first = self._lag_coordinates(self.initial.entries, margin, MARGIN)
        first = pad_to(first, len(self.unit))
        if not self.profiled:
            first = put(first, to_triangle(self.initial.cov), self.noise.start)
            cov = self._cov(first)
            cov = jnp.where(is_definite(cov), cov, jnp.diag(diagonal(cov)))
            first = put(first, to_triangle(cov), self.noise.start)
        u = jnp.where(jnp.isnan(table), first[None], table)
        return jnp.where(self.moving[None], u, 0)

    def inverse_hessian(self, u: Array) -> Float[Array, "h h"]:
        k, rows, h = self.layout.k, self.rows, len(u)
        eye, variances = jnp.eye(k, dtype=u.dtype), diagonal(self.initial.cov)
        noise = outer(variances, variances) * (1 + eye)
        noise = to_triangle(1 - eye / 2 if self.profiled else noise)
        linear = jnp.tile(variances, (self.linear.stop - self.linear.start) // k)
        inverse_hessian = jnp.diag(
            put(jnp.zeros_like(u), jnp.concatenate([linear, noise]), self.linear.start)
        )
        plain = of_kind(self.charts, Plain)
        if not plain.all():
            r, moving = self.lags(u), self.moving[self.lagged]
            inverse_hessian = put(
                inverse_hessian, partials_cov(self.charts, r, moving, rows), 0, 0
            )
        inverse_hessian /= rows
        if plain.any():
            plain = np.pad(plain, (0, h - len(plain)))
            initial = pad_to(self.initial.entries_cov, h, h)
            inverse_hessian = jnp.where(
                np.outer(plain, plain), initial, inverse_hessian
            )
        if self.layout.blocks["mean"] and not self._by_constant:
            mean = self.linear.start
            inverse_hessian = put(
                inverse_hessian, self._long_run_cov(u) / rows, mean, mean
            )
        return jnp.where(outer(self.moving, self.moving), inverse_hessian, 0)

    def reflect(self, u: Array) -> tuple[Array, Bool[Array, ""]]:
        if not self.reflects:
            return super().reflect(u)
        chart, polynomial = self.charts[1], self.polynomials(u)[1]
        outside = ~is_stationary(polynomial, 1 + self._eps**_ON_CIRCLE)

        def flip() -> Array:
            ma, cov = factorize(ma_covariances(-polynomial, self._cov(u)))
            moved = put(u, chart.factor.entries(-ma), self._part(chart).start)
            moved = put(moved, self._noise_coordinates(cov), self.noise.start)
            # Huge, cancelling matrices can defeat the factorisation; shrink those.
            shrunk = u[self._part(chart)] / 2
            shrunk = put(u, shrunk, self._part(chart).start)
            return jnp.where(jnp.isfinite(moved).all(), moved, shrunk)

        return rarely(outside, flip, u), outside

    def canonical(self, u: Array) -> Array:
        lags = self.lags(u)
        if not has_restarts(self.layout, self.factors):
            return lags
        # Peaks in levels can have nearly the same matrices, and differ in the mean.
        return jnp.concatenate([lags, u[self.layout.parts["mean"]]])

    def lags(self, u: Array) -> Array:
        """The canonical coordinates of the lag polynomials."""
        return jnp.concatenate([c.canonical(u[self._part(c)]) for c in self.charts])

    def at_edge(self, u: Array) -> Bool[Array, ""]:
        # AR and MA parts that cancel can go on for ever: roots towards the circle
        # together, and matrices towards infinity.
        sizes, near = jnp.abs(self.lags(u)), self._eps**_NEAR_EDGE
        limits = np.select(
            [of_kind(self.charts, Angles), of_kind(self.charts, Folded)],
            [1 - near, 1 - near**0.5],
            _RUNAWAY,
        )
        ar = np.concatenate(
            [np.full(len(c.free), c.factor.sign > 0) for c in self.charts]
        )
        beyond = sizes > limits.astype(u.dtype)
        edge = jnp.any(beyond & ar) & jnp.any(beyond & ~ar)
        if self.method.algorithm.exact:
            return edge
        # An approximation lets an AR root go there alone, while the mean runs off.
        for chart, polynomial in zip(self.charts, self.polynomials(u), strict=True):
            if chart.factor.sign > 0:
                edge |= ~is_stationary(polynomial, 1 - _ALONE * near)
        return edge

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.unit.dtype).eps)

    def _part(self, chart: Plain) -> slice:
        return self.layout.parts[chart.factor.name]

    def _can_reflect(self) -> bool:
        """Whether the MA matrices have an equally likely invertible counterpart.

        A prior would tell the two apart.
        """
        _, ma, _, sma = self.factors
        exact = self.method.algorithm.exact and self.layout.prior is None
        free = ma.is_whole(self.layout) and self.profiled and exact
        return self.layout.k > 1 and bool(ma.lags) and not sma.lags and free

    def _needs_barrier(self, chart: Plain) -> bool:
        if type(chart) is not Plain or not chart.factor.moves(self.layout):
            return False
        if self.layout.prior and self.layout.prior.guards_roots:
            return False
        # The exact likelihood is its own barrier against non-stationarity.
        exact = self.method.algorithm.exact
        return not (exact if chart.factor.sign > 0 else self.reflects)

    def polynomials(self, u: Array) -> list[Array]:
        """The four factors in the AR sign."""
        return [chart.polynomial(u[self._part(chart)]) for chart in self.charts]

    @property
    def _by_constant(self) -> bool:
        """Whether the mean moves as the constant Φ(1) · mean of the recursion.

        Given its first rows, that is all the likelihood knows of it, and the mean
        itself runs off along a curve as an AR root nears 1.
        """
        free = self.layout.free[self.layout.parts["mean"]]
        return self.method.presample == "observed" and 0 < free.size == free.sum()

    def _multiplied(self, u: Array) -> Arma:
        """The process at u, with the initial covariance."""
        polynomials = self.polynomials(u)
        return self.factors.multiply_out(polynomials, self.initial.cov, self._period)

    def _ar_at_one(self, u: Array) -> Float[Array, "k k"]:
        ar = self._multiplied(u).ar
        return jnp.eye(self.layout.k, dtype=u.dtype) - ar.sum(0)

    def _linear(self, u: Array) -> Array:
        """The coordinates of the regression."""
        linear = u[self.linear]
        if not self._by_constant:
            return linear
        mean = matvec(invert(self._ar_at_one(u))[0], linear[: self.layout.k])
        return put(linear, mean, 0)

    def _lag_coordinates(
        self, entries: Array, ar: Array | float, ma: Array | float
    ) -> Array:
        """Those of the entries, with the AR and MA roots inside by these margins."""
        parts = [
            c.coordinates(entries[self._part(c)], ar if c.factor.sign > 0 else ma)
            for c in self.charts
            if c.factor.lags
        ]
        return jnp.concatenate([entries[:0], *parts])

    def _cov(self, u: Array) -> Float[Array, "k k"]:
        if not self.profiled:
            return from_triangle(jnp.where(self.free, u, self.fixed)[self.noise])
        if self.layout.k == 1:
            return self.initial.cov
        M = from_triangle(u[self.noise])
        root = matmul(self.root, _with_diagonal(M, jnp.exp(diagonal(M))))
        return matmul(root, root.T)

    def _noise_coordinates(self, cov: Float[Array, "k k"]) -> Array:
        if not self.profiled:
            return to_triangle(cov)
        M = solve_lower(self.root, cholesky(cov))
        M /= M[0, 0]
        return to_triangle(_with_diagonal(M, jnp.log(diagonal(M))))

    def _long_run_cov(self, u: Array) -> Float[Array, "k k"]:
        """n times the variance of a mean, kept finite and positive at unit roots."""
        ar, ma, cov = self._multiplied(u)
        near = jnp.eye(len(cov), dtype=cov.dtype) * (1 + 3 / self.rows)
        return sandwich(matmul(invert(near - ar.sum(0))[0], near + ma.sum(0)), cov)


def _with_diagonal(M: Float[Array, "k k"], entries: Array) -> Float[Array, "k k"]:
    """M's lower triangle with another diagonal."""
    below = jnp.where(np.tri(len(M), k=-1, dtype=bool), M, 0)
    return jnp.where(np.eye(len(M), dtype=bool), entries[None], below)
