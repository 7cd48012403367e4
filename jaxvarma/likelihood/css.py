"""The exact likelihood as a corrected conditional sum of squares (Shephard).

In the symbols of `residuals`, the presample state has the prior a ~ N(0, P), and
integrating it out gives

    logdet = n log det Σ + log det(I + S P),
    quadratic = Σ e[t]' Σ⁻¹ e[t] + g'P g,    g = (I + S P)⁻¹ s,

with e the residuals at the posterior mean a = P g. P is never inverted, since it
is singular whenever trailing coefficients vanish or roots cancel. The quadratic is
at its minimum over g, so rounding in g costs nothing to first order.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import invert, matmul, matvec, outer, symmetrize
from ..filters.series import Series
from ..filters.terms import Terms
from ..process.params import Arma
from ..process.stationary import presample_cov
from . import conditional
from .kernel import Backward, Weight
from .residuals import given, moments, pull_back, residuals, terms

REFUSAL = (
    "the MA part is not invertible, or has repeated unit roots, so the residual "
    "recursion grows and loses digits. Use method='kalman'"
)


# The share of a dtype's digits that a likelihood must keep for each observation, which
# leaves an error of 4e-11 in float64.
DIGITS = 2 / 3


class Presample(NamedTuple):
    """The presample state, given the data."""

    mean: Float[Array, " m"]
    # Adds its share to the terms of e, and refuses if digits were lost.
    correct: Callable[[Terms], Terms]
    d_S: Float[Array, "m m"]  # the derivative of -log det(I + S P) / 2
    backward: Callable[[Weight], Arma]  # the score through P, for a weight


def evaluate(
    arma: Arma, series: Series, digits: float = DIGITS
) -> tuple[Terms, Backward]:
    """The likelihood's terms and its backward sweep.

    Refuses if rounding leaves less than the share `digits` of the dtype's digits.
    """
    if len(arma.ar) == len(arma.ma) == 0:
        return conditional.evaluate(arma, series)
    conditioned = residuals(arma, series, presample=True)
    presample = integrate_out(arma, *moments(conditioned), digits)
    fit = given(conditioned, presample.mean)

    def backward(weight: Weight) -> tuple[Arma, Array]:
        d_arma, d_x, _ = pull_back(fit, weight, presample.d_S)
        return Arma(*map(jnp.add, d_arma, presample.backward(weight))), d_x

    return presample.correct(terms(fit)), backward


def integrate_out(
    arma: Arma, s: Float[Array, " m"], S: Float[Array, "m m"], digits: float
) -> Presample:
    """The regression of e* on the presample state, under its stationary prior."""
    P, pull_back_prior = presample_cov(arma)
    inverse, logdet = invert(jnp.eye(len(s), dtype=s.dtype) + matmul(S, P))
    g = matvec(inverse, s)
    a, C = matvec(P, g), matmul(P, inverse)

    def correct(shocks: Terms) -> Terms:
        # Relative errors in S reach logdet through C. Those in e* ≈ V a stay in e, and
        # matter as a share of the quadratic.
        quadratic = shocks.quadratic + jnp.sum(a * g)
        cancelled, eps = (
            quadratic + jnp.abs(jnp.sum(a * s)),
            float(jnp.finfo(s.dtype).eps),
        )
        accurate = (jnp.sum(jnp.abs(C * S)) <= eps ** (digits - 1) * shocks.count) & (
            cancelled <= eps ** (2 * digits - 2) * quadratic
        )
        total = jnp.where(accurate, shocks.logdet + logdet, jnp.nan)
        return Terms(shocks.count, total, quadratic)

    def backward(weight: Weight) -> Arma:
        # The quadratic is a minimum over a, so a may be fixed in it. What is
        # left is the determinant, and the prior's term a'P⁻¹a.
        return pull_back_prior(
            symmetrize(weight * outer(g, g) - matmul(inverse, S)) / 2
        )

    return Presample(a, correct, -symmetrize(C) / 2, backward)
