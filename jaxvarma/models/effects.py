"""How regressors act: on their own row's mean, inside the recursion, or as loadings.

Inside, they add to the state like shocks, and their effect is the state equation run
from zero; see `Model.input_lags`. For loadings, see `Model.varying_inputs`.
"""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import matmul, matvec, pad_to, put
from .._core.types import AnyArray, SameArray, namespace
from ..process.params import FilterState
from ..process.statespace import Process, StateSpace, field

if TYPE_CHECKING:
    from .layout import Layout

# A standardised variance below eps to this power is zero.
_ZERO = 0.65


def lagged(x: SameArray, lags: range) -> SameArray:
    """Shape (n, lags · k): x at each lag in turn, with zeros before its first row."""
    xp = namespace(x)
    copies = [xp.pad(x, ((lag, 0), (0, 0)))[: len(x)] for lag in lags]
    return xp.concatenate([x[:, :0], *copies], axis=1)


def columns(layout: "Layout", exog: SameArray) -> SameArray:
    """The regressors and any lags of them, if they have coefficients in the mean."""
    if layout.model.varying_inputs:
        return exog[..., :0]
    lags = layout.model.input_lags
    return lagged(exog, range(lags + 1)) if lags else exog


def design(layout: "Layout", exog: Float[Array, "n m"]) -> Float[Array, "n J"]:
    """The `columns`, after one for the mean or drift if there is one."""
    if not layout.blocks.get("mean"):
        return columns(layout, exog)
    time = lax.broadcasted_iota(exog.dtype, (len(exog), 1), 0)
    first = time if layout.unit_roots else time * 0 + 1
    return jnp.concatenate([first, columns(layout, exog)], 1)


def direct(layout: "Layout", coef: AnyArray, exog: SameArray) -> SameArray | Array:
    """What the regressors add to each row, before any recursion passes it on."""
    X = columns(layout, exog)
    effects = coef[..., layout.parts["exog"].start : layout.linear.stop]
    effects = effects.reshape(*coef.shape[:-1], X.shape[-1], layout.k)
    return matmul(X, effects).reshape(*exog.shape[:-1], *layout.row)


def on_rows(layout: "Layout", coef: AnyArray, exog: SameArray) -> SameArray | Array:
    """Their whole effect. Outside a recursion, NumPy arrays and batches stay so."""
    if not layout.regressors or layout.model.input_lags is None:
        return direct(layout, coef, exog)
    return _responses(layout, coef, exog)[0].reshape(len(exog), *layout.row)


def on_loadings(layout: "Layout", process: Process, exog: AnyArray) -> Process:
    """The process over the rows of exog, which it may take as its last loadings."""
    if not (layout.model.varying_inputs and layout.regressors):
        return process
    assert isinstance(process, StateSpace)
    Z = field(process, "Z")
    loadings = jnp.pad(exog, ((0, 0), (Z.shape[-1] - layout.regressors, 0)))
    return dataclasses.replace(
        process, Z=Z.reshape(-1, *Z.shape[-2:]) + loadings[:, None]
    )


def standardized(layout: "Layout", y: Array, exog: Array) -> tuple[Array, Array]:
    """Regressors that are loadings at a size of 1, and each coefficient's factor."""
    ones = jnp.ones(len(layout.names), y.dtype)
    if not layout.model.varying_inputs:
        return exog, ones
    seen = ~jnp.isnan(y).reshape(len(y), -1).all(1, keepdims=True)
    squares = jnp.sum(jnp.where(seen, exog, 0) ** 2, 0) / jnp.maximum(
        seen.sum(), 1
    ).astype(y.dtype)
    inverse = 1 / jnp.where(squares > 0, squares, 1)
    return exog * jnp.sqrt(inverse)[None], put(
        ones, inverse, layout.parts["exog"].start
    )


def without_rounding(layout: "Layout", coef: Array) -> Array:
    """Standardised coefficients, with zero for a loading's variance that belongs there.

    In the regressors' own units nothing could tell such a variance from a small one.
    """
    if not layout.model.varying_inputs:
        return coef
    own, least = coef[layout.parts["exog"]], float(jnp.finfo(coef.dtype).eps) ** _ZERO
    return put(coef, jnp.where(own < least, 0, own), layout.parts["exog"].start)


def on_state(
    layout: "Layout",
    state: FilterState,
    coef: AnyArray,
    exog: AnyArray,
    rows: AnyArray | int,
) -> FilterState:
    """The state after `rows` rows, with what a recursion has kept of them."""
    if not layout.regressors or layout.model.input_lags is None:
        return state
    left = _responses(layout, coef, exog)[1][jnp.maximum(rows - 1, 0)]
    return state._replace(mean=state.mean + left)


def _responses(layout: "Layout", coef: AnyArray, exog: AnyArray) -> tuple[Array, Array]:
    """The effect on each row, and on the state after it."""
    coef = jnp.asarray(coef)
    process = layout.process(coef)
    if not isinstance(process, StateSpace) or field(process, "T").ndim > 2:
        raise ValueError(
            f"{layout.model} has input_lags, so its process must be a StateSpace with "
            "a constant T."
        )
    T, Z = field(process, "T"), field(process, "Z")
    B = coef[layout.parts["exog"]].reshape(-1, layout.regressors, layout.k).mT
    pushes = matvec(pad_to(B.reshape(-1, layout.regressors), len(T)), jnp.asarray(exog))

    def step(state: Array, push: Array) -> tuple[Array, tuple[Array, Array]]:
        after = matvec(T, state + push)
        return after, (state + push, after)

    states, following = lax.scan(step, jnp.zeros(len(T), coef.dtype), pushes)[1]
    return matvec(Z, states), following
