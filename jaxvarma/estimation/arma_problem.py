"""The coordinates in which ARIMA and VARMA models are fitted.

Coordinates line up with the coefficients, part by part.

- A factor in one variable is the arcsine of its partial autocorrelations. Every
  point is then stationary and invertible, the unit circle is within reach, and the
  information of a lone factor is close to the identity.
- A factor with matrix or fixed entries is those entries. A non-stationary step is
  rejected. A free MA matrix may stray outside the invertible region, since its roots
  can be flipped back at no cost in likelihood; any other is held in by a barrier.
- The mean and regressors are orthonormalised.
- The covariance is a log-Cholesky factor relative to a rough estimate, with its
  overall scale profiled out, unless some of it is fixed.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..likelihood import css, kalman
from ..likelihood.methods import Method
from ..likelihood.path import Kernel
from ..likelihood.series import count_gaps
from ..linalg import cholesky, diagonal, invert, matmul, outer, sandwich, solve_lower
from ..models import starts
from ..models.arma import ArmaLayout, Factor, from_triangle, to_triangle
from ..models.regression import regress
from ..process.factorization import factorize, ma_covariances
from ..process.params import Arma
from ..process.polynomials import from_partials, to_partials
from ..process.stationary import (
    companion,
    is_definite,
    is_stationary,
    lyapunov,
    stack_blocks,
)
from .problem import Point, Problem


class ArmaProblem(Problem):
    """An ARMA model and a series.

    `active`, which may be traced, holds coefficients at zero where it is False. It
    may switch off the mean, a regressor, or the last lags of a factor, so that one
    compiled search serves every model nested in the layout.
    """

    layout: ArmaLayout

    def __init__(
        self,
        layout: ArmaLayout,
        y: Array,
        exog: Array,
        method: Method,
        active: Bool[Array, " h"] | None = None,
    ) -> None:
        self.layout, self.method, self.dtype = layout, method, y.dtype  # pyright: ignore
        self.free = layout.free if active is None else active & layout.free
        self.lagged = slice(0, layout.parts["mean"].start)
        self.linear = slice(layout.parts["mean"].start, layout.parts["exog"].stop)
        self.noise = layout.parts["cov"]
        self.profiled = bool(layout.free[self.noise].all())
        self.walled = any(map(self._has_wall, layout.factors))

        n, pinned = len(y), jnp.asarray(layout.pinned, y.dtype)
        level = lax.iota(y.dtype, n) if layout.differences else jnp.ones(n, y.dtype)
        self.regression = regress(
            y.reshape(n, layout.k),
            jnp.concatenate([level[:, None], exog], 1) if layout.model.mean else exog,
            jnp.asarray(self.free[self.linear]),
            pinned[self.linear],
            layout.differences,
            gaps=method.gap_limit != 0,
        )
        scale = self.regression.scale
        ratios = jnp.tile(
            outer(scale, 1 / scale).ravel(), self.lagged.stop // layout.k**2
        )
        ones = jnp.ones_like(pinned[self.linear])
        self.unit = jnp.concatenate([ratios, ones, to_triangle(outer(scale, scale))])
        self.pinned = pinned / self.unit
        self.rough = starts.hannan_rissanen(
            layout,
            self.regression.sample,
            self.free[self.lagged],
            self.pinned[self.lagged],
        )
        self.root = cholesky(self.rough.cov)

    def evaluate(self, u: Array, barrier: Array | float = 0.0) -> Point:
        def build(u: Array) -> tuple[tuple[Arma, Array, Array], Array]:
            polynomials, valid = self._polynomials(u), jnp.array(True)
            walls = jnp.zeros((), u.dtype)
            for factor, polynomial in zip(
                self.layout.factors, polynomials, strict=True
            ):
                if self._has_wall(factor):
                    walls += _barrier(polynomial)
                elif factor.sign > 0 and not self._in_partials(factor):
                    valid &= is_stationary(polynomial)
            arma = self.layout.multiply_out(polynomials, self._cov(u))
            return (arma, self.regression.errors(u[self.linear]), walls), valid

        (arma, x, walls), pull_back, valid = jax.vjp(build, u, has_aux=True)
        loglik, scale, (d_arma, d_x) = self._likelihood(arma, x)
        (gradient,) = pull_back((d_arma, d_x, -jnp.asarray(barrier, u.dtype)))
        value = jnp.where(valid, barrier * walls - loglik, jnp.nan)
        return Point(u, value, jnp.where(self._moving, -gradient, 0), scale)

    def coefficients(self, u: Array, scale: Array | float = 1.0) -> Float[Array, " h"]:
        parts = list(map(Factor.entries, self.layout.factors, self._polynomials(u)))
        parts += (
            self.regression.coefficients(u[self.linear]),
            to_triangle(scale * self._cov(u)),
        )
        pinned = jnp.asarray(self.layout.pinned, u.dtype)
        return jnp.where(self.free, self.unit * jnp.concatenate(parts), pinned)

    def coordinates(self, coef: Float[Array, " h"]) -> Array:
        coef = jnp.where(self.free, coef / self.unit, self.pinned)
        margin = float(jnp.finfo(self.dtype).eps) ** 0.6
        linear = self.regression.coordinates(coef[self.linear])
        noise = self._noise_coordinates(from_triangle(coef[self.noise]))
        return jnp.concatenate([self._factor_coordinates(coef, margin), linear, noise])

    def starts(self, count: int | None) -> Float[Array, "count h"]:
        count = starts.default_count(self.layout) if count is None else count
        others = [
            np.concatenate(
                list(map(self._from_partials, self.layout.factors, partials))
            )
            for partials in itertools.islice(
                starts.other_starts(self.layout), count - 1
            )
        ]
        others = np.reshape(others, (count - 1, self.lagged.stop)).astype(self.dtype)
        first = self._factor_coordinates(self.rough.entries, margin=0.03)
        lagged = jnp.concatenate([first[None], others])
        rest = jnp.zeros(self.noise.stop - self.lagged.stop, self.dtype)
        if not self.profiled:
            entries = to_triangle(self.rough.cov)
            cov = from_triangle(
                jnp.where(self.free[self.noise], entries, self.pinned[self.noise])
            )
            uncorrelated = to_triangle(jnp.diag(diagonal(cov)))
            rest = rest.at[-len(entries) :].set(
                jnp.where(is_definite(cov), entries, uncorrelated)
            )
        u = jnp.concatenate([lagged, jnp.broadcast_to(rest, (count, len(rest)))], 1)
        return jnp.where(self._moving[None], u, 0)

    def spread(self, u: Array) -> Float[Array, "h h"]:
        layout, k, rows = self.layout, self.layout.k, self.rows
        plain = np.concatenate(
            [
                np.full(len(layout.blocks[f.name]), not self._in_partials(f))
                for f in layout.factors
            ]
        )
        identity = jnp.eye(len(plain), dtype=self.dtype)
        lagged = jnp.where(np.outer(plain, plain), self.rough.spread, identity / rows)
        J = (self.linear.stop - self.linear.start) // k
        linear = jnp.kron(jnp.eye(J, dtype=self.dtype), self.rough.cov / rows)
        if layout.model.mean:
            linear = linear.at[:k, :k].set(self._long_run_cov(u) / rows)
        variances = diagonal(self.rough.cov)
        eye = jnp.eye(k, dtype=self.dtype)
        noise = (
            1 - eye / 2 if self.profiled else outer(variances, variances) * (1 + eye)
        )
        whole = jax.scipy.linalg.block_diag(
            lagged, linear, jnp.diag(to_triangle(noise)) / rows
        )
        return jnp.where(outer(self._moving, self._moving), whole, 0)

    def settle(self, u: Array) -> tuple[Array, Bool[Array, ""]]:
        if not self._flips:
            return super().settle(u)
        factor = self.layout.factors[1]
        ma = -self._polynomials(u)[1]
        # A root that the factorisation leaves within its accuracy of the circle stays.
        outside = ~is_stationary(-ma, 1 + float(jnp.finfo(self.dtype).eps) ** 0.5)

        def flip() -> Array:
            flipped, cov = factorize(ma_covariances(ma, self._cov(u)))
            moved = u.at[self.layout.parts["ma"]].set(factor.entries(-flipped))
            return moved.at[self.noise].set(self._noise_coordinates(cov))

        return lax.cond(outside, flip, lambda: u), outside

    def landmark(self, u: Array) -> Array:
        parts = [self._polynomial(f, u).ravel() for f in self.layout.factors]
        return jnp.concatenate(parts)

    def is_degenerate(self, point: Point, converged: Array) -> Bool[Array, ""]:
        # The least variance of a shock given the others, as a share of its variable's.
        least = point.scale * jnp.min(diagonal(cholesky(self._cov(point.u)))) ** 2
        eps = float(jnp.finfo(self.dtype).eps)
        return ~(least > jnp.where(converged, 16 * eps, eps**0.5)) & self.profiled

    def _likelihood(
        self, arma: Arma, x: Array
    ) -> tuple[Array, Array, tuple[Arma, Array]]:
        series = dataclasses.replace(self.regression.series, x=x)

        def run(kernel: Kernel) -> tuple[Array, Array, tuple[Arma, Array]]:
            terms, backward = kernel(arma, series)
            if not self.profiled:
                return terms.loglik, jnp.ones_like(terms.count), backward(1.0)
            scale = terms.quadratic / terms.count
            return (
                -(terms.logdet + terms.count * jnp.log(scale)) / 2,
                scale,
                backward(1 / scale),
            )

        if self.method.name != "auto":
            return run(self.method.kernel)
        # A search can do with fewer digits: the reported likelihood is the filter's.
        complete = jax.tree_util.Partial(css.evaluate, digits=1 / 2)
        if self.method.gap_limit == 0:
            return run(complete)
        if series.differences:
            return run(kalman.evaluate)
        gaps = count_gaps(series.observed) > 0
        return lax.cond(gaps, lambda: run(kalman.evaluate), lambda: run(complete))

    @property
    def _moving(self) -> Bool[Array, " h"]:
        """The coordinates that the search may change."""
        return self.free & (
            np.arange(self.noise.stop)
            != self.noise.start * self.profiled - (not self.profiled)
        )

    def _is_free(self, factor: Factor) -> bool:
        complete = len(factor.lags) == factor.order
        return complete and bool(self.layout.free[self.layout.parts[factor.name]].all())

    def _in_partials(self, factor: Factor) -> bool:
        return self.layout.k == 1 and self._is_free(factor)

    @property
    def _flips(self) -> bool:
        """Whether the MA matrices have an equally likely invertible counterpart."""
        _, ma, _, sma = self.layout.factors
        free = self._is_free(ma) and self.profiled and self.method.algorithm.exact
        return self.layout.k > 1 and bool(ma.lags) and not sma.lags and free

    def _has_wall(self, factor: Factor) -> bool:
        if (
            self._in_partials(factor)
            or not self.layout.free[self.layout.parts[factor.name]].any()
        ):
            return False
        # The exact likelihood is its own barrier against non-stationarity.
        return not (self.method.algorithm.exact if factor.sign > 0 else self._flips)

    def _polynomial(self, factor: Factor, u: Array) -> Float[Array, "order k k"]:
        part = self.layout.parts[factor.name]
        if not self._in_partials(factor):
            entries = jnp.where(self.free[part], u[part], self.pinned[part])
            return factor.polynomial(entries, self.layout.k)
        # AR roots stop just short of the circle, where the variance is infinite.
        reach = 1 - float(jnp.finfo(self.dtype).eps) ** (2 / 3) * (factor.sign > 0)
        return from_partials(reach * jnp.sin(u[part]))[:, None, None]

    def _polynomials(self, u: Array) -> list[Array]:
        return [self._polynomial(factor, u) for factor in self.layout.factors]

    def _factor_coordinates(self, entries: Array, margin: float) -> Array:
        k, parts = self.layout.k, [entries[:0]]
        for factor in (f for f in self.layout.factors if f.lags):
            part = self.layout.parts[factor.name]
            free = factor.polynomial(jnp.where(self.free[part], 1, 0), k) != 0
            inside = starts.pull_inside(
                factor.polynomial(entries[part], k), free, margin
            )
            in_partials = self._in_partials(factor)
            parts.append(
                jnp.arcsin(to_partials(inside.ravel()))
                if in_partials
                else factor.entries(inside)
            )
        return jnp.concatenate(parts)

    def _from_partials(self, factor: Factor, partials: np.ndarray) -> np.ndarray:
        if self._in_partials(factor):
            return np.arcsin(partials)
        with jax.core.eval_context():
            scalar = np.asarray(from_partials(jnp.asarray(partials)))
        return np.asarray(factor.entries(scalar[:, None, None] * np.eye(self.layout.k)))  # pyright: ignore

    def _cov(self, u: Array) -> Float[Array, "k k"]:
        if not self.profiled:
            entries = jnp.where(
                self.free[self.noise], u[self.noise], self.pinned[self.noise]
            )
            return from_triangle(entries)
        if self.layout.k == 1:
            return self.rough.cov
        M = from_triangle(u[self.noise])
        root = matmul(self.root, jnp.tril(M, -1) + jnp.diag(jnp.exp(diagonal(M))))
        return matmul(root, root.T)

    def _noise_coordinates(self, cov: Float[Array, "k k"]) -> Array:
        if not self.profiled:
            return to_triangle(cov)
        M = solve_lower(self.root, cholesky(cov))
        M /= M[0, 0]
        return to_triangle(jnp.tril(M, -1) + jnp.diag(jnp.log(diagonal(M))))

    def _long_run_cov(self, u: Array) -> Float[Array, "k k"]:
        """n times the variance of a mean, kept finite and positive at unit roots."""
        ar, ma, cov = self.layout.multiply_out(self._polynomials(u), self.rough.cov)
        near = jnp.eye(len(cov), dtype=cov.dtype) * (1 + 3 / self.rows)
        return sandwich(matmul(invert(near - ar.sum(0))[0], near + ma.sum(0)), cov)


def _barrier(polynomial: Float[Array, "p k k"]) -> Float[Array, ""]:
    """The log variance of the autoregression: NaN beyond a unit root."""
    T = companion(stack_blocks(polynomial, len(polynomial)))
    return jnp.log(jnp.trace(lyapunov(T, jnp.eye(len(T), dtype=T.dtype))))
