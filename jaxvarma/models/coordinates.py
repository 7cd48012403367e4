"""The coordinates and starts that follow from a family's simple hooks."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.linalg import cholesky, diagonal, matmul, matvec, outer, put, sandwich
from ..likelihood.moments import Moments
from ..likelihood.routes import routes_for
from ..optimize.objective import Coordinates, Starts
from ..process.validation import is_valid
from . import density, effects
from .layout import Layout
from .sample import Sample

# Starts beyond a family's own move each coordinate of its first by up to this much,
# or by about this many standard errors of its `estimate`.
_SCATTER, _STANDARD_ERRORS = 0.9, 2.0


class FamilyCoordinates(Coordinates):
    """Those of `Model.constrain`, and those of the orthonormalised regression.

    The data are standardised if the family has `units`. An `estimate` gives the search
    its curvature: lags of trending series are nearly collinear, and a search that is
    told so needs a few steps where one that had to learn it would need hundreds.
    Without one, coordinates are measured from the first start.
    """

    def __init__(self, sample: Sample, count: int | None) -> None:
        layout, regression, dtype = sample.layout, sample.regression, sample.y.dtype
        self.sample, self.layout, self.moving = sample, layout, sample.free
        self.constrained = layout.constrained
        self._scale = regression.scale if layout.rescales else jnp.ones(layout.k, dtype)
        self._units = layout.units(self._scale)
        self._exog, self._per_input = effects.standardized(
            layout, sample.y, sample.exog
        )
        self._units *= self._per_input
        structure = density.structure(layout, sample.method.gap_limit == 0)
        if routes_for(structure, "cpu", sample.method)[-1].search.startswith("moment"):
            self.data = regression.series
        self._fixed = sample.fixed_values / self._units
        y = sample.y.reshape(len(sample.y), layout.k) / self._scale[None]
        self._y = y.reshape(sample.y.shape)

        least_squares = regression.estimate / self._scale[:, None]
        guess = put(self._fixed, least_squares.T.ravel(), layout.linear.start)
        errors = y - matmul(effects.design(layout, sample.exog), least_squares.T)
        estimate = layout.model.estimate(layout, y, sample.exog, guess)
        default = layout.constrain(jnp.zeros_like(guess))
        if estimate is not None:
            # A user's own `process` may read an inherited estimate as an invalid one.
            valid = layout.code is None or _is_inside(layout, estimate[0], default)
            default = jnp.where(valid | ~layout.nonlinear, estimate[0], default)
        linear = guess if estimate is None else default
        if sample.restriction is None:
            own = layout.model.starts(errors)[:count]
            starts = jnp.stack([layout.join(start, default) for start in own])
        else:
            starts = jnp.asarray(sample.restriction.starts)
        starts = jnp.where(layout.nonlinear[None], starts, linear[None])
        # A start that a subclass's own `constrain` cannot reach begins at zero.
        starts = jax.vmap(self._unconstrain)(starts)
        starts = jnp.where(jnp.isfinite(starts), starts, 0)
        self._origin = jnp.where(layout.nonlinear & (estimate is None), starts[0], 0)
        self._starts = jnp.where(self.moving[None], starts - self._origin[None], 0)
        self._spread = None if estimate is None else self._covariance(*estimate)

    def inputs(self, u: Array, barrier: Array) -> tuple[PyTree, Float[Array, ""]]:
        complete, coef = self.sample.method.gap_limit == 0, self._standardized(u)
        if self.data is not None:
            moments = self.layout.model.autocovariances(self.layout.split(coef)) or ()
            process = Moments(*(jnp.asarray(x, u.dtype) for x in moments))
            linear = jnp.where(self.moving, u, 0)[self.layout.linear]
            errors = self.sample.regression.errors(linear)
            return (process, errors), barrier * self._barrier(u)
        process, errors, rest = density.reduced(
            self.layout, coef, self._y, self._exog, complete
        )
        return (process, errors), barrier * self._barrier(u) - rest

    def coefficients(self, u: Array, scale: Array | float = 1.0) -> Float[Array, " h"]:
        layout = self.layout
        units = layout.units(self._scale * jnp.sqrt(scale).astype(u.dtype))
        coef = effects.without_rounding(layout, self._standardized(u))
        coef *= jnp.where(layout.nonlinear, units * self._per_input, self._units)
        coef = layout.shifted(coef, self.sample.level)
        return jnp.where(self.moving, coef, self.sample.fixed_values)

    def locate(self, coef: Float[Array, " h"]) -> Array:
        coef = jnp.where(self.moving, coef, self.sample.fixed_values)
        coef = self.layout.shifted(coef, -self.sample.level) / self._units
        return self._unconstrain(coef) - self._origin

    def inverse_hessian(self, u: Array) -> Float[Array, "h h"]:
        if self._spread is not None:
            return self._spread
        # Steps shrink with the distance to a constraint.
        room = (1 + u * u) / jnp.maximum(1, jnp.abs(jax.grad(self._barrier)(u)))
        return jnp.diag(jnp.where(self.moving, room / self.sample.regression.rows, 0))

    def starts(self, count: int | None) -> Starts:
        """The family's own, and then as many around the first as are asked for."""
        (given, h), dtype = self._starts.shape, self._starts.dtype
        rng, shape = np.random.default_rng(0), (max(count or 0, given), h)
        if shape[0] == given:
            return Starts(self._starts[:count])
        if self._spread is None:
            moves = jnp.asarray(rng.uniform(-_SCATTER, _SCATTER, shape), dtype)
        else:
            fixed = jnp.diag(jnp.where(self.moving, 0, jnp.ones(h, dtype)))
            root = jnp.nan_to_num(cholesky(self._spread + fixed))
            draws = jnp.asarray(rng.normal(0, _STANDARD_ERRORS, shape), dtype)
            moves = self._starts[:1] + matvec(root, draws)
        moves = jnp.where(self.moving[None], moves[given:], 0)
        return Starts(jnp.concatenate([self._starts, moves]))

    def _standardized(self, u: Array) -> Float[Array, " h"]:
        """The coefficients of the standardised data."""
        u, linear = jnp.where(self.moving, u, 0), self.layout.linear
        fitted = self.sample.regression.coefficients(u[linear]) / self._units[linear]
        coef = put(self.layout.constrain(self._origin + u), fitted, linear.start)
        return jnp.where(self.moving, coef, self._fixed)

    def _unconstrain(self, coef: Float[Array, " h"]) -> Array:
        """The inverse of `_standardized`, but for the origin."""
        coef, linear = jnp.where(self.moving, coef, self._fixed), self.layout.linear
        fitted = self.sample.regression.coordinates((coef * self._units)[linear])
        return put(self.layout.unconstrain(coef), fitted, linear.start)

    def _covariance(self, coef: Array, cov: Array) -> Float[Array, "h h"]:
        """That of an estimate's coordinates.

        One that it says nothing of could never move, and gets the usual 1 / rows.
        """
        J = jax.jacfwd(self._unconstrain)(coef)
        cov = sandwich(jnp.where(jnp.isfinite(J), J, 0), cov)
        known = self.moving & (diagonal(cov) > 0)
        usual = jnp.where(self.moving & ~known, 1 / self.sample.regression.rows, 0)
        return jnp.where(outer(known, known), (cov + cov.T) / 2, jnp.diag(usual))

    def _barrier(self, u: Array) -> Array:
        inside = self._standardized(jnp.zeros_like(u))
        return self.layout.barrier(self._standardized(u), inside)


def _is_inside(layout: Layout, coef: Array, inside: Array) -> Bool[Array, ""]:
    """Whether coefficients give a valid process, within the family's barrier."""
    return is_valid(layout.process(coef)) & jnp.isfinite(layout.barrier(coef, inside))
