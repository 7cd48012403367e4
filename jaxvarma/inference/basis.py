"""Directions in the coefficients along which derivatives are well scaled.

In data units the curvature in a variance goes as the inverse fourth power of the
data, which soon leaves the range of float32, and a regressor far from zero is nearly
the mean's own column, which costs the information twice its digits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import diagonal, from_triangle, outer, put, to_triangle
from ..models.arma.model import ArmaLayout
from ..models.layout import Layout
from ..models.regression import regress


class Standardized(NamedTuple):
    """Coefficients and data in units in which an ARMA model's shocks have variance 1.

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
    """The same likelihood, up to a constant. A user's model keeps its own units."""
    linear, design, scale = layout.parts["exog"], exog, jnp.ones(layout.k, y.dtype)
    unit = sizes = jnp.ones_like(coef)
    if isinstance(layout, ArmaLayout):
        linear = slice(layout.parts["mean"].start, linear.stop)
        scale = jnp.sqrt(diagonal(from_triangle(coef[layout.parts["cov"]])))
        unit = jnp.concatenate(
            [
                jnp.tile(outer(scale, 1 / scale).ravel(), linear.start // layout.k**2),
                jnp.tile(scale, (linear.stop - linear.start) // layout.k),
                to_triangle(outer(scale, scale)),
            ]
        )
        if layout.model.mean:
            time = lax.broadcasted_iota(y.dtype, (len(y), 1), 0)
            level = time if layout.differences else jnp.ones_like(time)
            design = jnp.concatenate([level, exog], 1)
    else:
        sizes = jnp.asarray([abs(x) or 1 for x in layout.model.start], coef.dtype)
        sizes = jnp.pad(sizes, (0, len(coef) - len(sizes)), constant_values=1)
        sizes = jnp.maximum(sizes, jnp.abs(coef))
    rows, basis = y.reshape(len(y), layout.k) / scale[None], jnp.diag(sizes)
    if layout.regressors:
        free = layout.free if free is None else free
        free, zeros = jnp.asarray(free[linear]), jnp.zeros_like(coef[linear])
        regression = regress(rows, design, free, zeros, layout.differences, gaps=True)
        block = jax.jacfwd(regression.coefficients)(zeros)
        basis = put(basis, block, linear.start, linear.start)
    return Standardized(coef / unit, rows.reshape(y.shape), unit, basis)
