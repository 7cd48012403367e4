"""The families and routes that the tests here cross. A new family adds one line."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxvarma as jv
from jaxvarma._core.lanes import as_accelerator
from tests import oracle, statespace_oracle

# The rows that are fitted. The series below go on, for updates.
N = 50


def _exact(y):
    """Rounded so that adding a large level loses no digit."""
    return np.round(y * 2**20) / 2**20


def _draw(seed, *lags, **options):
    process = jv.Params(*map(np.array, lags), **options)
    return _exact(oracle.sample(np.random.default_rng(seed), process, N + 4))


_E = np.random.default_rng(0).normal(size=(N + 4, 3))
X = np.cos(np.arange(N + 10.0) ** 2)[:, None]
ARMA = _draw(1, [0.6], [0.4], cov=1.0)
SEASONAL = _draw(2, [0.5], [0, 0, 0, -0.5], cov=1.0, differences=(4,))
SEASONAL[[17, 30]] = np.nan
PAIR = _draw(3, [[[0.6, 0.2], [0, 0.5]]], [[[0.4, 0], [0.3, 0.4]]], cov=np.eye(2))
WALKS = _exact(_E[:, :1].cumsum(0) + _E[:, 1:])
WALK = WALKS[:, 0]
PANEL = _exact(ARMA[:, None] * [[1, 0.8, -0.6]] + _E)
MIXED = np.where(np.outer(np.arange(N + 4) % 3 < 2, [0, 0, 1]), np.nan, PANEL)
_F = np.random.default_rng(2).normal(size=(N + 4, 3))
BENDING = _exact((ARMA + _F[:, 0]).cumsum() + _F[:, 1])
DRIFTING = _exact(WALK + X[: N + 4, 0] * _F[:, 2].cumsum())


def local_level(c):
    one = jnp.ones((1, 1), c.dtype)
    return jv.StateSpace(Z=one, S=c[0] * one, T=one, Q=c[1] * one, diffuse=True)


@dataclasses.dataclass(frozen=True)
class Outsider(jv.Model):
    """An AR(1), as a user would write it."""

    vector = False

    def blocks(self, row):
        return {"ar": ["ar1"], "cov": "cov", "mean": "mean"}

    def process(self, coef):
        return jv.Params(coef["ar"], cov=coef["cov"], mean=coef["mean"])

    def units(self, scale):
        return {"cov": scale[0] ** 2}

    def constrain(self, u):
        return {"ar": jnp.tanh(u["ar"]), "cov": jnp.exp(u["cov"])}

    def unconstrain(self, coef):
        return {"ar": jnp.arctanh(coef["ar"]), "cov": jnp.log(coef["cov"])}


def in_the_mean(fit, x):
    """The effect on each row of a regressor that moves the mean of one variable."""
    return named(fit)["x1"] * x[:, 0]


def in_the_recursion(fit, x):
    """The effect on each row of a regressor and its lag, which a VAR(1) passes on."""
    now, lag, *ar = (
        np.array([value for name, value in named(fit).items() if name.startswith(stem)])
        for stem in ("x1[", "x1.lag1[", "ar1[0", "ar1[1")
    )
    effect = np.zeros((len(x), 2))
    for t in range(1, len(x)):
        effect[t] = np.array(ar) @ effect[t - 1] + now * x[t] + lag * x[t - 1]
    return effect


class Family(NamedTuple):
    """A model, data on which it has an inner peak, and that peak.

    Attributes:
        model: The model.
        y: At least N + 1 rows.
        peak: The highest log-likelihood of the first N, by the dense density.
        effect: What the regressor X adds to each row, if the model is given it.
        units: Factors on the variables. A `Custom` takes its scale from its start, so
            its own are mild.
    """

    model: jv.Model
    y: np.ndarray
    peak: float
    effect: Callable | None = None
    units: tuple[float, ...] = 1e-6, 1e5, 3.0

    def regressors(self, start, stop):
        return None if self.effect is None else X[start:stop]

    def dense_loglik(self, fit, y):
        if self.model.varying_inputs:
            Z = np.c_[np.ones(len(y)), X[: len(y)]][:, None]
            return statespace_oracle.loglik(dataclasses.replace(fit.params, Z=Z), y)
        if self.effect is not None:
            y = y - self.effect(fit, X[: len(y)])
        if isinstance(fit.params, jv.Params):
            return oracle.dense_loglik(fit.params, y)
        return statespace_oracle.loglik(fit.params, y)


FAMILIES = {
    "arima": Family(jv.ARIMA(1, 0, 1), ARMA, -62.5563704, in_the_mean),
    "seasonal": Family(jv.ARIMA(1, 0, 0, seasonal=(0, 1, 1, 4)), SEASONAL, -60.6797626),
    "var": Family(jv.VARMA(1), PAIR, -151.3557477),
    "varma": Family(jv.VARMA(1, 1), PAIR, -145.5180660),
    "structural": Family(jv.Structural("level"), WALK, -94.5598104),
    "damped": Family(jv.Structural("damped"), BENDING, -112.5731165),
    "varying": Family(
        jv.Structural("level", varying=True), DRIFTING, -105.2661809, in_the_mean
    ),
    "span": Family(jv.VECM(1, 1, span=[1, -1]), WALKS, -158.3868923, units=(3.0, 3.0)),
    "quarterly": Family(jv.DynamicFactor(1, 1, quarterly=[2]), MIXED, -185.6033647),
    "vecm": Family(jv.VECM(1, 1), WALKS, -157.7329995),
    "restricted": Family(jv.VECM(1, 1, "restricted constant"), WALKS, -158.4025046),
    "varx": Family(jv.VARX(1, 1), WALKS, -160.2051555, in_the_recursion),
    "echelon": Family(jv.Echelon((1, 0)), WALKS, -167.6155310),
    "factor": Family(jv.DynamicFactor(1, 1), PANEL, -233.1145324),
    "custom": Family(jv.Custom(local_level, [1, 1]), WALK, -94.5598104, units=(3.0,)),
    "outsider": Family(Outsider(), ARMA, -69.7059982),
}


def single(model, ys, xs=None, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit did not converge")
        pairs = zip(ys, xs or [None] * len(ys), strict=True)
        return [jv.fit(model, y, x, **options) for y, x in pairs]


def small(model, ys, xs=None, **options):
    return list(jv.fit_batch(model, ys, xs, **options))


def large(model, ys, xs=None, **options):
    """The route of any batch that is large enough for a program of its own."""
    return small(model, ys, xs, vectorize=False, **options)


def lanes(model, ys, xs=None, **options):
    return small(model, ys, xs, vectorize=True, **options)


def pool(model, ys, xs=None, **options):
    """An accelerator's."""
    with as_accelerator(True):
        return lanes(model, ys, xs, **options)


def jit(model, ys, xs=None, **options):
    """Padded in front to one length, so as to compile once."""
    fit, rows = jax.jit(lambda y, x: jv.fit(model, y, x, **options)), max(map(len, ys))
    pairs = zip(ys, xs or [None] * len(ys), strict=True)
    padded = jax.tree.map(lambda a: pad(a, rows - len(a), 0), list(pairs))
    return [jax.device_get(fit(*pair)) for pair in padded]


# Each takes a list of series, and one of their regressors, and gives a list of fits.
ROUTES = {route.__name__: route for route in (single, small, large, lanes, pool, jit)}


def pad(y, before, after):
    return np.pad(
        y, [(before, after)] + [(0, 0)] * (y.ndim - 1), constant_values=np.nan
    )


def named(fit):
    return dict(zip(fit.names, fit.coef, strict=True))
