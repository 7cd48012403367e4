"""The exact likelihood as a corrected conditional sum of squares (Shephard).

In the symbols of `residuals`, the shocks are e* - V a, and the presample state a has
the stationary prior N(0, P). `filters.presample` integrates it out.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.linalg import matvec, sandwich
from ..filters.presample import Presample
from ..filters.series import Series
from ..filters.terms import Terms
from ..process.balance import balanced_presample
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
# Near a unit root, e* is of the size of the data, and an MA part may add this much to
# its square before that counts as growth.
_GROWTH = 100


def evaluate(
    arma: Arma, series: Series, digits: float = DIGITS
) -> tuple[Terms, Backward]:
    """The likelihood's terms and its backward sweep.

    Refuses if rounding leaves less than the share `digits` of the dtype's digits.
    """
    if len(arma.ar) == len(arma.ma) == 0:
        return conditional.evaluate(arma, series)
    conditioned = residuals(arma, series, presample=True)
    P, pull_back_prior = presample_cov(arma)
    presample = Presample.of(P, *moments(conditioned))
    fit = given(conditioned, presample.mean)

    def backward(weight: Weight) -> tuple[Arma, Array]:
        d_arma, d_x, _ = pull_back(fit, weight, -presample.cov / 2)
        d_prior = pull_back_prior(presample.prior_score(weight))
        return Arma(*map(jnp.add, d_arma, d_prior)), d_x

    return presample.correct(terms(fit), digits), backward


def balanced(arma: Arma, series: Series) -> tuple[Terms, Backward]:
    """The same near a unit root, in the basis of `process.balance`."""
    if not len(arma.ar):
        return evaluate(arma, series)
    conditioned = residuals(arma, series, presample=True)
    (U, P, _), pull_back_prior = balanced_presample(arma)
    s, S = moments(conditioned)
    presample = Presample.of(P, matvec(U.T, s), sandwich(U.T, S))
    fit = lax.optimization_barrier(given(conditioned, matvec(U, presample.mean)))

    def backward(weight: Weight) -> tuple[Arma, Array]:
        refined, nudge = presample.refine(matvec(U.T, moments(fit)[0]))
        d_S = -sandwich(U, presample.cov) / 2
        d_arma, d_x, _ = pull_back(given(fit, matvec(U, nudge)), weight, d_S)
        d_prior = pull_back_prior(refined.prior_score(weight))
        return Arma(*map(jnp.add, d_arma, d_prior)), d_x

    data = _GROWTH * terms(fit._replace(e=fit.x)).quadratic
    return presample.correct(terms(fit), DIGITS, data), backward
