"""Directions in the coefficients along which derivatives are well scaled.

In data units the curvature in a variance goes as the inverse fourth power of the
data, which soon leaves the range of float32, and a regressor far from zero is nearly
the mean's own column, which costs the information twice its digits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import put
from ..models.layout import Layout


class Standardized(NamedTuple):
    """Coefficients and data in units in which each variable has a size of 1.

    Attributes:
        unit: What turns each coefficient back into data units.
        basis: A direction for each coefficient, as columns. Those of the mean and the
            regressors are orthonormal in the data, and the others are axes.
    """

    coef: Float[Array, " h"]
    y: Float[Array, " n *k"]
    unit: Float[Array, " h"]
    basis: Float[Array, "h h"]


def standardize(
    layout: Layout, coef: Array, y: Array, exog: Array, free: Any = None
) -> Standardized:
    """The same likelihood, up to a constant. A model without `units` keeps its own."""
    scale, linear = layout.scale(coef, y, exog), layout.linear
    unit, rows = layout.units(scale), y.reshape(len(y), layout.k) / scale[None]
    basis = jnp.diag(layout.sizes(coef / unit))
    if layout.regressors:
        regression = layout.regress(
            rows, exog, layout.free if free is None else free, True
        )
        block = jax.jacfwd(regression.coefficients)(jnp.zeros_like(coef[linear]))
        basis = put(basis, block, linear.start, linear.start)
    return Standardized(coef / unit, rows.reshape(y.shape), unit, basis)
