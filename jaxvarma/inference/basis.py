"""Directions in the coefficients along which derivatives are well scaled.

In data units the curvature in a variance goes as the inverse fourth power of the
data, which soon leaves the range of float32. A regressor or a lag that is far from zero
is nearly the mean's own column, which costs the information twice its digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import diagonal, put
from ..likelihood.registry import Method
from ..models.layout import Layout
from ..models.sample import level_of, regression_of
from ..optimize.objective import Mask
from ..process.params import Params


class Standardized(NamedTuple):
    """Coefficients and data in units in which each variable has a size of 1.

    Attributes:
        unit: What turns each coefficient back into data units.
        level: What was taken off the data, and is then put back by `Layout.shifted`.
        basis: A direction for each coefficient, as columns. Those of the mean and the
            regressors are orthonormal in the data, and the others are axes.
    """

    coef: Float[Array, " h"]
    y: Float[Array, " n *k"]
    unit: Float[Array, " h"]
    level: Float[Array, " k"]
    basis: Float[Array, "h h"]

    def restore(self, layout: Layout, coef: Array) -> Float[Array, " h"]:
        """Standardised coefficients in data units."""
        return layout.shifted(coef * self.unit, self.level)


def standardize(
    layout: Layout,
    coef: Array,
    y: Array,
    exog: Array,
    free: Mask,
    method: Method,
    centre: bool = True,
) -> Standardized:
    """The same likelihood, up to a constant. A model without `units` keeps its own."""
    level, linear = level_of(layout, y) * int(centre), layout.linear
    coef, rows = layout.shifted(coef, -level), y.reshape(len(y), layout.k) - level[None]
    process, scale = layout.process(coef), jnp.ones(layout.k, y.dtype)
    by_shocks = layout.rescales and isinstance(process, Params)
    if by_shocks and isinstance(process, Params):
        scale = jnp.sqrt(diagonal(jnp.atleast_2d(process.cov)))
    elif layout.rescales:
        scale = regression_of(layout, rows, exog, free, coef * 0, method).scale
    unit, rows = layout.units(scale), rows / scale[None]
    coef /= unit
    basis = jnp.diag(jnp.ones_like(coef) if by_shocks else _sizes(layout, coef))
    if layout.regressors and not layout.model.varying_inputs:
        fixed = jnp.where(free, 0, coef)
        regression = regression_of(layout, rows, exog, free, fixed, method)
        block = jax.jacfwd(regression.coefficients)(jnp.zeros_like(coef[linear]))
        basis = put(basis, block, linear.start, linear.start)
    return Standardized(coef, rows.reshape(y.shape), unit, level, basis)


def _sizes(layout: Layout, coef: Float[Array, " h"]) -> Float[Array, " h"]:
    """A sizeable change in each coefficient, near these standardised values."""
    zeros = jnp.zeros_like(coef)
    steps = jnp.abs(layout.constrain(zeros + 1) - layout.constrain(zeros))
    sizes = jnp.maximum(jnp.where(steps > 0, steps, 1), abs(coef))
    return jnp.where(layout.nonlinear, sizes, 1)
