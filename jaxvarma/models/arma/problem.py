"""The coordinates in which ARIMA and VARMA models are fitted.

Coordinates line up with the coefficients, part by part.

- Lag polynomials move as `models.coordinates` describes. Where that is by their
  entries, a non-stationary step is rejected. Free MA matrices may stray outside the
  invertible region, since their roots can be flipped back at no cost in likelihood.
  Any other MA factor is held in by a barrier.
- The mean and regressors are orthonormalised.
- The covariance is a log-Cholesky factor relative to an initial estimate, with its
  overall scale profiled out, unless some of it is fixed.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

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
from ...likelihood.dispatch import value_and_score
from ...likelihood.registry import Method
from ...optimize.barriers import root_barrier
from ...optimize.problem import Point, vanishes
from ...process.factorization import factorize, ma_covariances
from ...process.stationary import is_definite, is_stationary
from ..problem import ModelProblem
from ..regression import regress
from . import starts
from .coordinates import Angles, Folded, Plain, of_kind, partials_cov
from .layout import ArmaLayout, Factor

# A caller's start is moved inside the unit circle by eps to this power, which is just
# enough for its partial autocorrelations to be unique.
_JUST_INSIDE = 0.6
# Spectral factorisation finds a root near the circle to eps to this power, so a root
# that is no further outside is not flipped.
_ON_CIRCLE = 1 / 2
# Beyond this partial autocorrelation, a regression's standard errors say little.
_WELL_INSIDE = 0.9
# An AR partial within eps to this power of ±1 is at the edge, as is an MA partial
# within the square root of that, since the likelihood is level across an MA unit root.
# An AR root with no partner, which creeps more slowly, may be this many times as far.
_NEAR_EDGE, _ALONE = 1 / 4, 8
# No identified model of standardised data has a coefficient as large as this.
_RUNAWAY = 30


class ArmaProblem(ModelProblem):
    """An ARMA model and a series.

    `active`, `held` and `table` are the mask, fixed values and starts of a `Member`.
    They may be traced, so that one compiled search serves every model nested in the
    layout.
    """

    layout: ArmaLayout

    def __init__(
        self,
        layout: ArmaLayout,
        y: Array,
        exog: Array,
        method: Method,
        active: Bool[Array | np.ndarray, " h"] | None = None,
        held: Float[Array | np.ndarray, " h"] | None = None,
        table: Float[Array | np.ndarray, "count h"] | None = None,
    ) -> None:
        self.layout, self.method, self.dtype = layout, method, y.dtype  # pyright: ignore
        self.free = layout.free if active is None else active & layout.free
        self.lagged = slice(0, layout.parts["mean"].start)
        self.linear = layout.linear
        self.noise = layout.parts["cov"]
        self.noise_is_free = bool(layout.free[self.noise].all())
        self.profiled = self._can_profile()
        # A profiled scale takes the place of the first variance.
        self.moving = self.free & ~(
            self.profiled & (np.arange(self.noise.stop) == self.noise.start)
        )

        pinned = jnp.asarray(layout.pinned, y.dtype)
        self.held = pinned if held is None else jnp.asarray(held, y.dtype)
        self.table = table
        self.regression = regress(
            y.reshape(len(y), layout.k),
            layout.design(exog),
            jnp.asarray(self.free[self.linear]),
            self.held[self.linear],
            layout.unit_roots,
            method.gap_limit != 0,
        )
        scale, lags = self.regression.scale, self.lagged.stop // layout.k**2
        self.unit = jnp.concatenate(
            [
                jnp.tile(outer(scale, 1 / scale).ravel(), lags),
                jnp.ones_like(pinned[self.linear]),
                to_triangle(outer(scale, scale)),
            ]
        )
        self.pinned = self.held / self.unit if layout.pinned.any() else pinned
        self.maps = [self._map(factor) for factor in layout.factors]
        self.flips = self._can_flip()
        self.constrained = any(map(self._needs_barrier, self.maps))
        self.initial = starts.hannan_rissanen(
            layout,
            self.regression.sample,
            self.rows,
            self.free[self.lagged],
            self.pinned[self.lagged],
        )
        self.root = cholesky(self.initial.cov)

    def evaluate(self, u: Array, barrier: Array | float = 0.0) -> Point:
        # For vectors, the presample covariance is NaN unless the process is stationary.
        refuses = self.layout.k > 1 and self.method.name == "auto"

        def build(u: Array) -> tuple[tuple, Array]:
            polynomials, valid = self._polynomials(u), jnp.array(True)
            barriers = jnp.zeros((), u.dtype)
            for chart, polynomial in zip(self.maps, polynomials, strict=True):
                if self._needs_barrier(chart):
                    barriers += root_barrier(polynomial)
                elif type(chart) is Plain and chart.factor.sign > 0 and not refuses:
                    valid &= is_stationary(polynomial)
            arma = self.layout.multiply_out(polynomials, self._cov(u))
            return (arma, self.regression.errors(self._linear(u)), barriers), valid

        (arma, x, barriers), pull_back, valid = jax.vjp(build, u, has_aux=True)
        series = dataclasses.replace(self.regression.series, x=x)
        loglik, scale, score = value_and_score(self.method, arma, series, self.profiled)
        (gradient,) = pull_back((*score, -jnp.asarray(barrier, u.dtype)))
        value = jnp.where(valid, barrier * barriers - loglik, jnp.nan)
        return Point(u, value, jnp.where(self.moving, -gradient, 0), scale)

    def coefficients(self, u: Array, scale: Array | float = 1.0) -> Float[Array, " h"]:
        parts = list(map(Factor.entries, self.layout.factors, self._polynomials(u)))
        parts.append(self.regression.coefficients(self._linear(u)))
        parts.append(to_triangle(scale * self._cov(u)))
        return jnp.where(self.free, self.unit * jnp.concatenate(parts), self.held)

    def coordinates(self, coef: Float[Array, " h"]) -> Array:
        coef = jnp.where(self.free, coef / self.unit, self.pinned)
        lagged = self._lag_coordinates(coef, self._eps**_JUST_INSIDE)
        linear = self.regression.coordinates(coef[self.linear])
        noise = self._noise_coordinates(from_triangle(coef[self.noise]))
        u = jnp.concatenate([lagged, linear, noise])
        if not self._by_constant:
            return u
        constant = matvec(self._ar_at_one(u), linear[: self.layout.k])
        return put(u, constant, self.linear.start)

    def starts(self, count: int | None) -> Float[Array, "count h"]:
        table = self.table
        if table is None:
            table = start_table(self.layout, count or starts.default_count(self.layout))
        table = jnp.asarray(table[:count], self.dtype)
        first = pad_to(self._first_lags(), self.noise.stop)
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
            jnp.pad(jnp.concatenate([linear, noise]), (self.lagged.stop, 0))
        )
        plain = of_kind(self.maps, Plain)
        if not plain.all():
            r, moving = self._canonical_lags(u), self.moving[self.lagged]
            inverse_hessian = put(
                inverse_hessian, partials_cov(self.maps, r, moving, rows), 0, 0
            )
        inverse_hessian /= rows
        if plain.any():
            plain = np.pad(plain, (0, h - len(plain)))
            initial = pad_to(self.initial.entries_cov, h, h)
            inverse_hessian = jnp.where(
                np.outer(plain, plain), initial, inverse_hessian
            )
        if self.layout.model.mean and not self._by_constant:
            mean = self.linear.start
            inverse_hessian = put(
                inverse_hessian, self._long_run_cov(u) / rows, mean, mean
            )
        return jnp.where(outer(self.moving, self.moving), inverse_hessian, 0)

    def reflect_roots(self, u: Array) -> tuple[Array, Bool[Array, ""]]:
        if not self.flips:
            return super().reflect_roots(u)
        chart, polynomial = self.maps[1], self._polynomials(u)[1]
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
        return self._canonical_lags(u)

    def is_sole_peak(self, u: Array) -> Bool[Array, ""]:
        seasonal = self.free[self.layout.parts["sar"].start : self.lagged.stop].any()
        if seasonal is np.True_ or of_kind(self.maps, Plain).any():
            return super().is_sole_peak(u)
        inside = jnp.all(jnp.abs(self._canonical_lags(u)) < _WELL_INSIDE)
        return ~seasonal & inside & starts.is_decisive(self.initial, self.rows)

    def at_edge(self, u: Array) -> Bool[Array, ""]:
        # AR and MA parts that cancel can go on for ever: roots towards the circle
        # together, and matrices towards infinity.
        sizes, near = jnp.abs(self._canonical_lags(u)), self._eps**_NEAR_EDGE
        limits = np.select(
            [of_kind(self.maps, Angles), of_kind(self.maps, Folded)],
            [1 - near, 1 - near**0.5],
            _RUNAWAY,
        )
        ar = np.concatenate(
            [np.full(len(c.free), c.factor.sign > 0) for c in self.maps]
        )
        beyond = sizes > limits.astype(u.dtype)
        edge = jnp.any(beyond & ar) & jnp.any(beyond & ~ar)
        if self.method.algorithm.exact:
            return edge
        # An approximation lets an AR root go there alone, while the mean runs off.
        for chart, polynomial in zip(self.maps, self._polynomials(u), strict=True):
            if chart.factor.sign > 0:
                edge |= ~is_stationary(polynomial, 1 - _ALONE * near)
        return edge

    def is_degenerate(self, point: Point, converged: Array) -> Bool[Array, ""]:
        # The least variance of a shock given the others, as a share of its variable's.
        least = point.scale * jnp.min(diagonal(cholesky(self._cov(point.u)))) ** 2
        return vanishes(least, converged) & self.noise_is_free

    @property
    def is_exact(self) -> Bool[Array, ""]:
        return self.regression.exact.any() & self.noise_is_free

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    def _first_lags(self) -> Array:
        """The lag coordinates of the first start."""
        return self._lag_coordinates(self.initial.entries, starts.MARGIN)

    def _canonical_lags(self, u: Array) -> Array:
        return jnp.concatenate([c.canonical(u[self._part(c)]) for c in self.maps])

    def _part(self, chart: Plain) -> slice:
        return self.layout.parts[chart.factor.name]

    def _map(self, factor: Factor) -> Plain:
        kind, part = _kind(self.layout, factor), self.layout.parts[factor.name]
        shrinks = not self.layout.pinned[part].any()
        return kind(factor, self.layout.k, self.free[part], self.pinned[part], shrinks)

    def _can_profile(self) -> bool:
        """Whether the best scale of the covariance has a closed form."""
        return self.noise_is_free

    def _can_flip(self) -> bool:
        """Whether the MA matrices have an equally likely invertible counterpart."""
        _, ma, _, sma = self.layout.factors
        exact = self.method.algorithm.exact
        free = self.layout.is_whole(ma) and self.profiled and exact
        return self.layout.k > 1 and bool(ma.lags) and not sma.lags and free

    def _needs_barrier(self, chart: Plain) -> bool:
        if type(chart) is not Plain or not self.layout.free[self._part(chart)].any():
            return False
        # The exact likelihood is its own barrier against non-stationarity.
        exact = self.method.algorithm.exact
        return not (exact if chart.factor.sign > 0 else self.flips)

    def _polynomials(self, u: Array) -> list[Array]:
        return [chart.polynomial(u[self._part(chart)]) for chart in self.maps]

    @property
    def _by_constant(self) -> bool:
        """Whether the mean moves as the constant Φ(1) · mean of the recursion.

        Given its first rows, that is all the likelihood knows of it, and the mean
        itself runs off along a curve as an AR root nears 1.
        """
        free = self.layout.free[self.layout.parts["mean"]]
        return self.method.presample == "observed" and 0 < free.size == free.sum()

    def _ar_at_one(self, u: Array) -> Float[Array, "k k"]:
        ar = self.layout.multiply_out(self._polynomials(u), self.initial.cov).ar
        return jnp.eye(self.layout.k, dtype=u.dtype) - ar.sum(0)

    def _linear(self, u: Array) -> Array:
        """The coordinates of the regression."""
        linear = u[self.linear]
        if not self._by_constant:
            return linear
        mean = matvec(invert(self._ar_at_one(u))[0], linear[: self.layout.k])
        return put(linear, mean, 0)

    def _lag_coordinates(self, entries: Array, margin: float) -> Array:
        charts = (chart for chart in self.maps if chart.factor.lags)
        parts = [c.coordinates(entries[self._part(c)], margin) for c in charts]
        return jnp.concatenate([entries[:0], *parts])

    def _cov(self, u: Array) -> Float[Array, "k k"]:
        if not self.profiled:
            return from_triangle(jnp.where(self.free, u, self.pinned)[self.noise])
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
        ar, ma, cov = self.layout.multiply_out(self._polynomials(u), self.initial.cov)
        near = jnp.eye(len(cov), dtype=cov.dtype) * (1 + 3 / self.rows)
        return sandwich(matmul(invert(near - ar.sum(0))[0], near + ma.sum(0)), cov)


def start_table(layout: ArmaLayout, count: int) -> Float[np.ndarray, "count h"]:
    """The coordinates of the starts, with NaN where they take the initial estimate."""
    table = np.full((count, len(layout.names)), np.nan)
    for row, start in zip(table[1:], starts.other_starts(layout), strict=False):
        for factor, partials in zip(layout.factors, start, strict=True):
            if partials is not None:
                chart = _kind(layout, factor).from_partials
                row[layout.parts[factor.name]] = chart(factor, layout.k, partials)
    return table


def _kind(layout: ArmaLayout, factor: Factor) -> type[Plain]:
    """The coordinates in which a factor moves."""
    if layout.k > 1 or not layout.is_whole(factor):
        return Plain
    return Angles if factor.sign > 0 else Folded


def _with_diagonal(M: Float[Array, "k k"], entries: Array) -> Float[Array, "k k"]:
    """M's lower triangle with another diagonal."""
    below = jnp.where(np.tri(len(M), k=-1, dtype=bool), M, 0)
    return jnp.where(np.eye(len(M), dtype=bool), entries[None], below)
