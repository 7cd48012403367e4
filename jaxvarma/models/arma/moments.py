"""An ARMA fit in Ahrabi's coordinates: AR matrices and MA covariances.

The coordinates are those of `ahrabi.information`, for the standardised data and less
those of unit white noise. His steps do not depend on units or origin, so a full step
of scoring or of Newton's method here is `ahrabi.one_step`.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._core.linalg import diagonal, from_triangle, outer, pad_to, to_triangle
from ...likelihood.ahrabi.estimators import moments_information
from ...likelihood.ahrabi.likelihood import moments_loglik
from ...likelihood.ahrabi.params import Moments
from ...likelihood.ahrabi.start import initial_moments
from ...likelihood.dispatch import Evaluation
from ...likelihood.registry import Method
from ...optimize.barriers import root_barrier
from ...optimize.objective import Coordinates, Objective, Point, Starts
from ...process.factorization import factorize, ma_covariances
from ..layout import Layout
from ..sample import Sample
from .coordinates import PolynomialCoordinates
from .family import ArmaModel, factors_of
from .starts import start_table

# The conditional likelihood in which the shocks before the sample stay random.
_TIME_DOMAIN = Method("conditional", through="ahrabi_time")


def likelihood_of(optimizer: str, layout: Layout, method: Method) -> Method:
    """What the optimiser maximises; ValueError if the model or the method clashes."""
    if obstacle := _obstacle(layout):
        raise ValueError(
            f"optimizer={optimizer!r} moves whole AR matrices and MA covariances, "
            f"which cannot express {obstacle}. Use optimizer='scoring' or 'newton'."
        )
    own = _TIME_DOMAIN if "-time-" in optimizer else Method("whittle")
    if method.name != "auto" and Method(method.name) != own:
        raise ValueError(
            f"optimizer={optimizer!r} maximises Ahrabi's own likelihood, not that of "
            f"method={method.name!r}. Leave method='auto', or use another optimiser."
        )
    return own


class MomentCoordinates(Coordinates):
    """Those of a model that `likelihood_of` accepts, on a series without gaps."""

    constrained = True

    def __init__(self, sample: Sample) -> None:
        layout, factors = sample.layout, factors_of(sample.layout)
        self._usual = PolynomialCoordinates(sample, factors)
        self.layout, self.regression, self.moving = (
            layout,
            sample.regression,
            sample.free,
        )
        self._domain = "time" if sample.method == _TIME_DOMAIN else "frequency"
        self._p, self._q, k = factors.ar.order, factors.ma.order, layout.k
        noise = pad_to(jnp.eye(k, dtype=sample.y.dtype)[None], self._q + 1)
        self._origin = Moments(jnp.zeros((self._p, k, k), noise.dtype), noise).pack()

    def objective(self, starts: int | None) -> Objective:
        """What his optimisers minimise, from so many starts."""
        table = Starts(self._starts(starts))
        return Objective(self, table, self._likelihood, None, self.regression.rows)

    def inputs(self, u: Array, barrier: Array) -> tuple[PyTree, Float[Array, ""]]:
        moments, mean = self._split(u)
        # Covariances are quadratic in a root's distance from the circle, and each term
        # must be minus the log of the coordinates' distance from its bound.
        ma, _ = factorize(moments.covariances)
        barriers = root_barrier(moments.ar) + 2 * root_barrier(-ma)
        return (moments, self.regression.errors(mean)), barrier * barriers

    def information(self, point: Point) -> Float[Array, "h h"]:
        """The curvature that scoring steps with."""
        (moments, mean), n = self._split(point.u), len(self.regression.series.x)
        rows = self.regression.rows
        return moments_information(moments, n, rows, self._domain, len(mean) > 0)

    def coefficients(self, u: Array, scale: Array | float = 1.0) -> Float[Array, " h"]:
        (ar, W), mean = self._split(u)
        ma, cov = factorize(W)
        mean, cov = self.regression.coefficients(mean), to_triangle(scale * cov)
        return self._usual.unit * jnp.concatenate([ar.ravel(), ma.ravel(), mean, cov])

    def locate(self, coef: Float[Array, " h"]) -> Array:
        coef, parts, k = coef / self._usual.unit, self.layout.parts, self.layout.k
        ar, ma = (coef[parts[name]].reshape(-1, k, k) for name in ("ar", "ma"))
        moments = Moments(ar, ma_covariances(ma, from_triangle(coef[parts["cov"]])))
        mean = self.regression.coordinates(coef[parts["mean"]])
        return jnp.concatenate([moments.pack() - self._origin, mean])

    def inverse_hessian(self, u: Array) -> Float[Array, "h h"]:
        (ar, W), mean = self._split(u)
        variances = jnp.broadcast_to(outer(*[diagonal(W[0])] * 2)[None], W.shape)
        entries = [Moments(jnp.ones_like(ar), variances).pack(), jnp.ones_like(mean)]
        # Generous, so that the first step is seldom shortened merely for its length.
        return jnp.diag(jnp.concatenate(entries) * len(u) / self.regression.rows)

    def _likelihood(self, inputs: tuple[Moments, Array]) -> Evaluation:
        def loglik(moments: Moments, x: Array) -> Array:
            series = dataclasses.replace(self.regression.series, x=x)
            return moments_loglik(moments, series, self._domain)

        value, score = jax.value_and_grad(loglik, (0, 1))(*inputs)
        return value, jnp.ones_like(value), score

    def _starts(self, count: int | None) -> Float[Array, "count h"]:
        """The Yule-Walker values, or white noise if there are none; then the usual."""
        first = initial_moments(self.regression.series, self._p, self._q).pack()
        first = jnp.where(jnp.isfinite(first).all(), first - self._origin, 0)
        first, usual = pad_to(first, len(self.layout.names))[None], self._usual
        if count is None or count == 1:
            return first
        table = usual.place(start_table(self.layout, usual.factors, count - 1))
        others = jax.vmap(usual.coefficients)(table)
        return jnp.concatenate([first, jax.vmap(self.locate)(others)])

    def _split(self, u: Array) -> tuple[Moments, Array]:
        own, mean = jnp.split(u, [len(self._origin)])
        return Moments.unpack(self._origin + own, self._p, self.layout.k), mean


def _obstacle(layout: Layout) -> str:
    """The features of a model that Ahrabi's parameters lack, if it has any."""
    model = layout.model
    if not (isinstance(model, ArmaModel) and model.defines("search_space")):
        return f"a {type(model).__name__} model"
    obstacles = {
        "seasonal factors": model.factors.seasonal,
        "chosen lags": any(len(f.lags) < f.order for f in model.factors[:2]),
        "fixed coefficients": not layout.free.all(),
        "regressors": layout.regressors,
        "a prior": layout.prior,
    }
    return " or ".join(name for name, met in obstacles.items() if met)
