"""An ARMA fit in Ahrabi's coordinates: AR matrices and MA covariances.

The coordinates are those of `ahrabi.information`, for the standardised data and less
those of unit white noise. His steps do not depend on units or origin, so a full step
of scoring or of Newton's method here is `ahrabi.one_step`.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linalg import (
    cholesky,
    diagonal,
    from_triangle,
    outer,
    pad_to,
    to_triangle,
)
from ...filters.series import Series
from ...filters.terms import Terms
from ...likelihood.ahrabi import time_domain
from ...likelihood.ahrabi.estimators import moments_information
from ...likelihood.ahrabi.likelihood import moments_loglik
from ...likelihood.ahrabi.params import Moments
from ...likelihood.ahrabi.start import initial_moments
from ...likelihood.kernel import Backward, Kernel
from ...likelihood.registry import Method
from ...optimize.barriers import root_barrier
from ...optimize.problem import Point, vanishes
from ...process.factorization import factorize, ma_covariances
from ...process.params import Arma
from ..layout import Layout
from ..problem import ModelProblem
from .layout import ArmaLayout
from .problem import ArmaProblem


class TimeDomain(Method):
    """The conditional likelihood in which the shocks before the sample stay random."""

    @property
    def kernel(self) -> Kernel:
        return _time_domain_kernel


def likelihood_of(optimizer: str, layout: Layout, method: Method) -> Method:
    """What the optimiser maximises; ValueError if the model or the method clashes."""
    if obstacle := _obstacle(layout):
        raise ValueError(
            f"optimizer={optimizer!r} moves whole AR matrices and MA covariances, "
            f"which cannot express {obstacle}. Use optimizer='scoring' or 'newton'."
        )
    own = TimeDomain("conditional") if "-time-" in optimizer else Method("whittle")
    if method.name != "auto" and Method(method.name) != own:
        raise ValueError(
            f"optimizer={optimizer!r} maximises Ahrabi's own likelihood, not that of "
            f"method={method.name!r}. Leave method='auto', or use another optimiser."
        )
    return own


class CovarianceProblem(ModelProblem):
    """A model that `likelihood_of` accepts, and a series without gaps."""

    constrained = True
    # The scale is a coordinate, but is free, so an exact fit is degenerate.
    profiled = True

    def __init__(
        self, layout: ArmaLayout, y: Array, exog: Array, method: Method
    ) -> None:
        self._usual = ArmaProblem(layout, y, exog, method)
        self.layout, self.regression = layout, self._usual.regression
        self._domain = "time" if isinstance(method, TimeDomain) else "frequency"
        self._p, self._q, k = layout.model.p, layout.model.q, layout.k
        noise = pad_to(jnp.eye(k, dtype=y.dtype)[None], self._q + 1)
        self._origin = Moments(jnp.zeros((self._p, k, k), y.dtype), noise).pack()

    def evaluate(self, u: Array, barrier: Array | float = 0.0) -> Point:
        def objective(u: Array) -> Array:
            moments, mean = self._split(u)
            x = self.regression.errors(mean)
            series = dataclasses.replace(self.regression.series, x=x)
            # Covariances are quadratic in a root's distance from the circle, and each
            # term must be minus the log of the coordinates' distance from its bound.
            ma, _ = factorize(moments.covariances)
            barriers = root_barrier(moments.ar) + 2 * root_barrier(-ma)
            return barrier * barriers - moments_loglik(moments, series, self._domain)

        value, gradient = jax.value_and_grad(objective)(u)
        return Point(u, value, gradient, jnp.ones_like(value))

    def information(self, point: Point) -> Float[Array, "h h"]:
        """The curvature that scoring steps with."""
        (moments, mean), n = self._split(point.u), len(self.regression.series.x)
        return moments_information(moments, n, self.rows, self._domain, len(mean) > 0)

    def coefficients(self, u: Array, scale: Array | float = 1.0) -> Float[Array, " h"]:
        (ar, W), mean = self._split(u)
        ma, cov = factorize(W)
        mean, cov = self.regression.coefficients(mean), to_triangle(scale * cov)
        return self._usual.unit * jnp.concatenate([ar.ravel(), ma.ravel(), mean, cov])

    def coordinates(self, coef: Float[Array, " h"]) -> Array:
        coef, parts, k = coef / self._usual.unit, self.layout.parts, self.layout.k
        ar, ma = (coef[parts[name]].reshape(-1, k, k) for name in ("ar", "ma"))
        moments = Moments(ar, ma_covariances(ma, from_triangle(coef[parts["cov"]])))
        mean = self.regression.coordinates(coef[parts["mean"]])
        return jnp.concatenate([moments.pack() - self._origin, mean])

    def starts(self, count: int | None) -> Float[Array, "count h"]:
        """The Yule-Walker values, or white noise if there are none; then the usual."""
        first = initial_moments(self.regression.series, self._p, self._q).pack()
        first = jnp.where(jnp.isfinite(first).all(), first - self._origin, 0)
        first = pad_to(first, len(self.layout.names))[None]
        if count in (None, 1):
            return first
        others = jax.vmap(self._usual.coefficients)(self._usual.starts(count - 1))
        return jnp.concatenate([first, jax.vmap(self.coordinates)(others)])

    def inverse_hessian(self, u: Array) -> Float[Array, "h h"]:
        (ar, W), mean = self._split(u)
        variances = jnp.broadcast_to(outer(*[diagonal(W[0])] * 2)[None], W.shape)
        entries = [Moments(jnp.ones_like(ar), variances).pack(), jnp.ones_like(mean)]
        # Generous, so that the first step is seldom shortened merely for its length.
        return jnp.diag(jnp.concatenate(entries) * len(u) / self.rows)

    def is_degenerate(self, point: Point, converged: Array) -> Bool[Array, ""]:
        # As in `ArmaProblem`, by the least variance of a shock given the others.
        cov = factorize(self._split(point.u)[0].covariances)[1]
        return vanishes(jnp.min(diagonal(cholesky(cov))) ** 2, converged)

    def _split(self, u: Array) -> tuple[Moments, Array]:
        own, mean = jnp.split(u, [len(self._origin)])
        return Moments.unpack(self._origin + own, self._p, self.layout.k), mean


def _obstacle(layout: Layout) -> str:
    """The features of a model that Ahrabi's parameters lack, if it has any."""
    if not isinstance(layout, ArmaLayout):
        return f"a {type(layout.model).__name__} model"
    ar, ma, sar, sma = layout.factors
    obstacles = {
        "seasonal factors": sar.lags or sma.lags,
        "chosen lags": any(len(f.lags) < f.order for f in (ar, ma)),
        "fixed coefficients": not layout.free.all(),
        "regressors": layout.regressors,
        "a prior": layout.prior,
    }
    return " or ".join(name for name, met in obstacles.items() if met)


def _time_domain_kernel(arma: Arma, series: Series) -> tuple[Terms, Backward]:
    W, pull_back = jax.vjp(ma_covariances, arma.ma, arma.cov)
    terms, back = time_domain.evaluate(Moments(arma.ar, W), series)

    def backward(weight: Array) -> tuple[Arma, Array]:
        d, d_x = back(weight)
        return Arma(d.ar, *pull_back(d.covariances)), d_x

    return terms, backward
