"""One series as a search sees it: centred, regressed, and with what is free."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.types import AnyArray
from ..likelihood.registry import Method
from ..optimize.objective import Mask
from . import effects
from .layout import Layout, shift
from .padding import Restriction
from .regression import Regression, regress


class Sample(NamedTuple):
    """A finite series with NaN in its gaps, from the row where the process begins.

    Attributes:
        layout: The model.
        y: The data, less `level`.
        exog: The regressors.
        method: The likelihood to maximise.
        restriction: The smaller model that is fitted, if the layout's is padded.
        free: Which coefficients are estimated. It is traced under a restriction.
        fixed_values: Those of the others, in data units.
        level: What was taken off each variable, if the model `recentres`.
        regression: Least squares on the mean and regressors.
    """

    layout: Layout
    y: Float[Array, " n *k"]
    exog: Float[Array, "n m"]
    method: Method
    restriction: Restriction | None
    free: Mask
    fixed_values: Float[Array, " h"]
    level: Float[Array, " k"]
    regression: Regression

    @classmethod
    def of(
        cls,
        layout: Layout,
        y: Array,
        exog: Array,
        method: Method,
        restriction: Restriction | None = None,
    ) -> "Sample":
        own = restriction or layout
        free, values = own.free, jnp.asarray(own.fixed_values, y.dtype)
        rows, level = y.reshape(len(y), layout.k), level_of(layout, y)
        sizes = None if restriction is None else restriction.sizes
        if layout.recentres:
            rows, sizes = rows - level[None], jnp.pad(level**2, (exog.shape[1], 0))
        if restriction is None or restriction.differences is None:
            fit = regression_of(layout, rows, exog, free, values, method, sizes)
        else:
            fit = _on_differences(layout, rows, exog, restriction)
        data = rows.reshape(y.shape), exog, method
        return cls(layout, *data, restriction, free, values, level, fit)


def level_of(layout: Layout, y: Array) -> Float[Array, " k"]:
    """A value of each variable if the model `recentres`, and otherwise zeros."""
    if not layout.recentres:
        return jnp.zeros(layout.k, y.dtype)
    rows = lax.stop_gradient(y).reshape(len(y), layout.k)
    highest = jnp.max(jnp.where(jnp.isnan(rows), -jnp.inf, rows), axis=0)
    return jnp.where(jnp.isfinite(highest), highest, 0)


def regression_of(
    layout: Layout,
    y: Float[Array, "n k"],
    exog: Array,
    free: Mask,
    fixed_values: AnyArray,
    method: Method,
    sizes: AnyArray | None = None,
) -> Regression:
    """Least squares on the columns of the design whose coefficients are `free`."""
    if layout.model.input_lags is not None:
        # A regressor that acts on the first rows alone is not identified.
        later = lax.iota(jnp.int32, len(y))[:, None] >= layout.model.presample
        y = jnp.where(later, y, jnp.nan)
    return regress(
        y,
        effects.design(layout, exog),
        jnp.asarray(free[layout.linear]),
        jnp.asarray(fixed_values[layout.linear], y.dtype),
        layout.unit_roots,
        method.gap_limit != 0,
        sizes,
    )


def _on_differences(
    layout: Layout, y: Float[Array, "n 1"], exog: Array, restriction: Restriction
) -> Regression:
    """`regression_of` for complete data, and differences whose lags are traced."""
    table, lags = jnp.hstack([exog, y]), jnp.asarray(restriction.differences)
    seen = ~jnp.isnan(y)
    squares = jnp.sum(jnp.where(seen, table, 0) ** 2, 0) * 4.0 ** len(lags)
    sizes = squares / jnp.maximum(seen.sum(), 1).astype(y.dtype)
    for lag in lags:
        table = jnp.where(lag > 0, table - shift(table, lag, jnp.nan), table)
    free = jnp.asarray(restriction.free[layout.linear])
    values = jnp.asarray(restriction.fixed_values[layout.linear], y.dtype)
    X = jnp.nan_to_num(table[:, :-1])
    return regress(table[:, -1:], X, free, values, (), False, sizes)
