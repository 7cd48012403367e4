"""The exact likelihood as a corrected conditional sum of squares (Shephard).

In the symbols of `residuals`, the presample state has the prior a ~ N(0, P), and
integrating it out gives

    logdet = n log det Σ + log det(I + S P),
    quadratic = Σ e[t]' Σ⁻¹ e[t] + g'P g,    g = (I + S P)⁻¹ s,

with e the residuals at the posterior mean a = P g. P is never inverted, since it
is singular whenever trailing coefficients vanish or roots cancel. The quadratic is
at its minimum over g, so rounding in g costs nothing to first order.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._core.linalg import invert, matmul, matvec, outer, symmetrize
from ..filters.series import Series
from ..filters.terms import Terms
from ..process.params import Arma
from ..process.stationary import presample_cov
from . import conditional
from .kernel import Backward
from .residuals import given, moments, pull_back, residuals, terms

REFUSAL = (
    "the MA part is not invertible, or has repeated unit roots, so the residual "
    "recursion grows and loses digits. Use method='kalman'"
)


def evaluate(
    arma: Arma, series: Series, digits: float = 2 / 3
) -> tuple[Terms, Backward]:
    """The likelihood's terms and its backward sweep.

    Refuses if rounding, per observation, leaves less than the share `digits` of the
    dtype's digits: an error of 4e-11 in float64.
    """
    if len(arma.ar) == len(arma.ma) == 0:
        return conditional.evaluate(arma, series)
    conditioned = residuals(arma, series, presample=True)
    s, S = moments(conditioned)
    P, pull_back_prior = presample_cov(arma)
    inverse, logdet = invert(jnp.eye(len(s), dtype=s.dtype) + matmul(S, P))
    g = matvec(inverse, s)
    a, C = matvec(P, g), matmul(P, inverse)
    fit = given(conditioned, a)
    shocks = terms(fit)
    quadratic = shocks.quadratic + jnp.sum(a * g)

    # Relative errors in S reach logdet through C. Those in e* ≈ V a stay in e, and
    # matter as a share of the quadratic.
    eps = float(jnp.finfo(s.dtype).eps)
    cancelled = terms(conditioned).quadratic
    accurate = (jnp.sum(jnp.abs(C * S)) <= eps ** (digits - 1) * shocks.count) & (
        cancelled <= eps ** (2 * digits - 2) * quadratic
    )
    logdet = jnp.where(accurate, shocks.logdet + logdet, jnp.nan)

    def backward(weight: Array) -> tuple[Arma, Array]:
        # The quadratic is a minimum over a, so a may be held fixed in it. What is
        # left is the determinant, and the prior's term a'P⁻¹a.
        d_P = symmetrize(weight * outer(g, g) - matmul(inverse, S)) / 2
        d_arma, d_x, _ = pull_back(fit, weight, -symmetrize(C) / 2)
        return Arma(*map(jnp.add, d_arma, pull_back_prior(d_P))), d_x

    return Terms(shocks.count, logdet, quadratic), backward
