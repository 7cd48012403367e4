"""Moving whole fits between a model and a larger one that holds it.

A small ARMA model's polynomials and filter state are the leading entries of the large
one's, and a `StateSpace` has some of its states. All of this is NumPy.
"""

import dataclasses
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from .._core.types import AnyArray
from ..likelihood.registry import Method
from ..models.layout import Layout
from ..models.padding import Padding, positions
from ..process.params import FilterState, Params
from ..process.polynomials import difference
from .solution import Solution

AnyFit = TypeVar("AnyFit", bound=Solution)


def extract(
    padding: Padding, fit: Solution, y: np.ndarray, exog: np.ndarray
) -> Solution:
    """The large model's fit to `padding.data(y, exog)` as the small one's to these."""
    small, places, large = padding.small, padding.places, fit.params
    coef, cov = padding.extract(np.asarray(fit.coef)), fit.coef_cov
    if cov is not None:
        units = padding.units.astype(y.dtype)
        cov = cov[places[:, None], places] / np.outer(units, units)
    if isinstance(large, Params):
        process, state = _arma_within(padding, large, fit.state, coef, y, exog)
    else:
        process = small.model.process(small.split(coef))
        process = jax.tree.map(lambda x: np.asarray(x, coef.dtype), process)
        own = [padding.states]
        state = jax.tree.map(lambda x: x[np.ix_(*own * x.ndim)], fit.state)
    if np.isnan(coef).all():
        process, state = jax.tree.map(
            lambda x: np.full_like(x, np.nan), (process, state)
        )
    changes = {"params": process, "coef": coef, "coef_cov": cov, "state": state}
    return dataclasses.replace(fit, **changes, rows=np.int32(len(y)), layout=small)


def _arma_within(
    padding: Padding,
    large: Params,
    state: FilterState,
    coef: np.ndarray,
    y: np.ndarray,
    exog: np.ndarray,
) -> tuple[Params, FilterState]:
    """The small model's process, and its state with any levels put back."""
    small, structure = padding.small, padding.small.size.structure
    process = Params(
        large.ar[: structure.p],
        large.ma[: structure.q],
        cov=large.cov,
        mean=large.mean,
        differences=small.differences,
    )
    state = _resized_state(state, structure.states)
    if padding.differences and not np.isnan(coef).all():
        last = slice(len(y) - sum(padding.differences), None)
        levels = (y[last] - small.regression(coef, exog[last])).reshape(-1, small.k)
        carried = _resized(_carried(process, levels), structure.states)
        state = state._replace(mean=state.mean + carried)
    return process, state


def widened(fits: AnyFit, large: Layout) -> AnyFit:
    """A batch as one of a model that holds theirs, without standard errors."""
    structure, own, count = large.size.structure, fits.params, len(fits.status)
    assert isinstance(own, Params)
    coef = np.zeros((count, len(large.names)), fits.coef.dtype)
    coef[:, positions(fits.layout, large)] = fits.coef
    ar, ma = _resized(own.ar, count, structure.p), _resized(own.ma, count, structure.q)
    return dataclasses.replace(
        fits,
        params=dataclasses.replace(own, ar=ar, ma=ma),
        coef=coef,
        coef_cov=None,
        state=_resized_state(fits.state, structure.states, count),
        layout=large,
        method=Method(),
        stderr_kind=None,
    )


def moved(fits: AnyFit, wide: Solution) -> AnyFit:
    """A batch with the states and likelihoods that its `widened` one now has."""
    figures = {x: getattr(wide, x) for x in ("loglik", "nobs", "status", "rows")}
    state = _resized_state(wide.state, *fits.state.mean.shape[::-1])
    return dataclasses.replace(fits, state=state, **figures)


def _carried(process: Params, levels: Float[np.ndarray, "d k"]) -> np.ndarray:
    """What the last d levels add to the state: ar(L) times their part of the next d."""
    (d, k), p = levels.shape, len(process.ar)
    ahead = -difference(_resized(levels, 2 * d), process.differences)
    total = _resized(ahead, p + d)
    for lag, block in enumerate(np.reshape(process.ar, (p, k, k)), 1):
        total[lag : lag + d] -= ahead @ block.T
    return total.ravel()


def _resized_state(state: FilterState, size: int, *batch: int) -> FilterState:
    def resized(x: AnyArray) -> np.ndarray:
        return _resized(np.asarray(x), *batch, *[size] * (x.ndim - len(batch)))

    return jax.tree.map(resized, state)


def _resized(x: AnyArray, *sizes: int) -> np.ndarray:
    """x with its leading axes cut, or filled with zeros, to these sizes."""
    result = np.zeros(sizes + x.shape[len(sizes) :], x.dtype)
    common = tuple(slice(min(pair)) for pair in zip(sizes, x.shape, strict=False))
    result[common] = x[common]
    return result
