"""Shephard's profile likelihood: the initial state is estimated, not integrated out.

The state before the sample enters as a = J α, and α is the regression of e* on V J
over the directions that are identified (see `residuals` for the symbols). J is the
identity, but when p > q the last block of a is ar[p] times a past value, and so is
confined to that matrix's range.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import invert_semidefinite, matvec, outer, pad_to, put, sandwich
from ..filters.series import Series
from ..filters.terms import Terms
from ..process.params import Arma
from . import conditional
from .kernel import Backward, Weight
from .residuals import given, moments, pull_back, residuals, terms


def evaluate(arma: Arma, series: Series) -> tuple[Terms, Backward]:
    """The likelihood's terms and its backward sweep."""
    p, q, k = len(arma.ar), len(arma.ma), len(arma.cov)
    if p == q == 0:
        return conditional.evaluate(arma, series)
    fit = residuals(arma, series, presample=True)
    s, S = moments(fit)
    J = loadings(arma)
    alpha = matvec(invert_semidefinite(sandwich(J.T, S))[0], matvec(J.T, s))
    fit = given(fit, matvec(J, alpha))

    def backward(weight: Weight) -> tuple[Arma, Array]:
        # α is optimal, so by the envelope theorem it may be fixed.
        d_arma, d_x, d_input = pull_back(fit, weight)
        if p > q:
            d_J = -outer(pad_to(d_input[:p], p)[-1], alpha[-k:])
            d_ar = put(d_arma.ar, d_arma.ar[-1:] + d_J[None], p - 1, 0, 0)
            d_arma = d_arma._replace(ar=d_ar)
        return d_arma, d_x

    return terms(fit), backward


def loadings(arma: Arma) -> Float[Array, "m m"]:
    """J, which turns α into the presample state."""
    p, q, k = len(arma.ar), len(arma.ma), len(arma.cov)
    J = jnp.eye(max(p, q) * k, dtype=arma.cov.dtype)
    return put(J, arma.ar[-1], (p - 1) * k, (p - 1) * k) if p > q else J
