"""A function of one fit, for a fit or a batch, with as little compiling as possible.

A concrete fit of a `Params` needs no program of its own. Its forecast is NumPy. For the
filter and the smoother, its state-space form is padded to one of a few sizes, with
states and starting levels that are always zero.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.care import Care
from .._core.checks import is_traced
from .._core.precision import precision
from .._core.status import Status
from .._core.types import AnyArray
from ..filters.calls import analyze
from ..fitting.solution import Solution
from ..process.blocks import place
from ..process.conversion import as_state_space, equations, mean_path
from ..process.params import Params, dimension, mean_varies, to_arma
from ..process.statespace import state_size
from ..runtime.chunks import padded_length
from ..runtime.compilation import is_unplaced, run_program
from ..runtime.shared import LENGTHS, with_rows
from . import postestimation
from .blocks import over_batch, over_host_batch

Result = TypeVar("Result")

# Every horizon up to this one shares a program.
_HORIZON = 64
# Functions with a result for each row of their arrays, which later rows leave as it is
# if they are missing.
_BY_ROW = postestimation.forecast, postestimation.one_step, postestimation.smooth
_BY_ROW += (postestimation.deletions,)
# NumPy updates a fit by up to so many rows, in blocks with so many covariances.
_HOST_ROWS, _HOST_ENTRIES = 1024, 1 << 18
# The blocks of the state and the starting levels that there is room for: in a model
# with no long season, in most monthly ones, and in nearly all the rest.
_SIZES = (8, 5), (32, 14), (64, 26)
# The same for several variables, and the most of those.
_VECTOR_SIZES, _VARIABLES = ((6, 2),), 4
# A larger batch is filtered sooner by a program of its own than one series at a time.
_FEW_SERIES = 32


def map_fit(
    function: Callable[..., Result], fit: Solution, *arrays: AnyArray, **options: object
) -> Result:
    """function(fit, *arrays, **options) for each series, in the fit's precision."""
    if isinstance(fit.coef, np.ndarray) and fit.coef.dtype == np.float32:
        # Selections keep their members on the host, where all else is float64.
        result = map_fit(function, jax.device_put(fit), *arrays, **options)
        return jax.device_get(result)
    # A random key is made on a device, and says nothing of where the data are.
    real = [x for x in arrays if _is_real(x) or is_traced(x)]
    with precision(fit.coef, fit, real, series=math.prod(fit._batch)) as call:
        arrays = tuple(call.cast(x) if _is_real(x) else x for x in arrays)
        job, single = (function, tuple(options.items())), not fit._batch
        if not is_unplaced((fit, arrays)):
            return call.result(over_batch(job, fit, *arrays))
        plain = options.get("care") != "always"
        if (single or call.numpy) and function in _BY_ROW and plain:
            result = without_own_program(function, fit, *arrays, **options)
            if result is not None:
                return result if call.numpy else jax.device_put(result)
        if (
            call.numpy
            and function is postestimation.update
            and _suits_host(fit, *arrays)
        ):
            return cast(Result, _update_on_host(fit, *arrays))
        if call.numpy and not single and fit.status.size:
            return over_host_batch(job, fit, *arrays)
        if not (single and function in (*_BY_ROW, postestimation.apply)):
            return call.result(over_batch(job, fit, *arrays))

        n, least = len(arrays[0]), _HORIZON * (function is postestimation.forecast)
        pad = functools.partial(with_rows, rows=padded_length(max(n, least)))
        arrays = tuple(pad(np.asarray(x)) if _is_real(x) else x for x in arrays)
        result = over_batch(job, fit, *arrays)
        if function in _BY_ROW:
            result = jax.tree.map(lambda x: np.asarray(x)[:n], result)
        return call.result(result) if call.numpy else jax.device_put(result)


def map_with_care(
    function: Callable[..., Result], fit: Solution, *arrays: AnyArray, **options: object
) -> Result:
    """`map_fit` for a function that filters from the start, and so takes `care`."""
    run = functools.partial(map_fit, function, fit, *arrays, **options)
    if is_traced((fit, arrays)):
        return run(care="branch")
    result = run(care="check")
    numbers = getattr(
        result, "loglik" if function is postestimation.apply else "variances"
    )
    numbers, status, coef = jax.device_get((numbers, fit.status, fit.coef))
    usable = (status <= Status.DEGENERATE) & np.isfinite(coef).all(-1)
    refused = np.isnan(numbers).all(tuple(range(status.ndim, numbers.ndim)))
    wanted = numbers.size and np.any(refused & usable)
    return run(care="always") if wanted else result


def without_own_program(
    function: Callable[..., Result], fit: Solution, *arrays: AnyArray, **options: object
) -> Result | None:
    """A function of `_BY_ROW` in NumPy arrays, or None if it needs its own program."""
    batch = fit._batch
    if not _is_plain_arma(fit) or fit.coef.dtype != arrays[0].dtype:
        return None
    fit, arrays = jax.tree.map(np.asarray, (fit, arrays))
    # A failed fit holds NaN, and so will its results.
    with np.errstate(all="ignore"):
        if function is postestimation.forecast:
            return function(fit, *arrays) if _is_proper(fit) else None
        outline = fit._outline
        assert isinstance(outline, Params)
        size = _padded_size(outline, arrays[0].shape[len(batch)])
        if size is None or not 0 < fit.status.size <= _FEW_SERIES:
            return None
        run = functools.partial(_run_padded, *size)
        series = (
            jax.tree.map(lambda x, i=i: x[(*i, ...)], (fit, *arrays))
            for i in np.ndindex(batch)
        )
        results = [function(*one, **options, run=run) for one in series]
    return jax.tree.map(lambda *x: np.reshape(x, batch + x[0].shape), *results)


def _is_plain_arma(fit: Solution) -> bool:
    constant = isinstance(fit.params, Params) and not mean_varies(
        fit.params, fit._batch
    )
    return constant and not fit.layout.model.presample


def _is_proper(fit: Solution) -> bool:
    """Whether no state is still diffuse."""
    return not np.any(np.diagonal(fit.state.diffuse, 0, -2, -1) > 0)


def _suits_host(fit: Solution, y: AnyArray, *_: AnyArray) -> bool:
    few = fit.status.size > 0 and y.shape[len(fit._batch)] <= _HOST_ROWS
    return few and _is_plain_arma(fit) and _is_proper(fit)


def _update_on_host(fit: Solution, *arrays: AnyArray) -> Solution:
    batch, count = fit._batch, fit.status.size
    flat = jax.tree.map(
        lambda x: np.reshape(x, (count, *x.shape[len(batch) :])), (fit, *arrays)
    )
    size = max(_HOST_ENTRIES // fit.state.mean.shape[-1] ** 2, 1)
    with np.errstate(all="ignore"):
        parts = [
            postestimation.update_on_host(
                *jax.tree.map(lambda x, i=i: x[i : i + size], flat)
            )
            for i in range(0, count, size)
        ]
    return jax.tree.map(
        lambda *x: np.concatenate(x).reshape(batch + x[0].shape[1:])[()], *parts
    )


def _padded_size(params: Params, n: int) -> tuple[int, int, int] | None:
    """The least blocks, starting levels and rows of a shared program with room."""
    k, d = dimension(params), sum(params.differences)
    sizes = _SIZES if k == 1 else _VECTOR_SIZES * (k <= _VARIABLES)
    for (blocks, levels), rows in itertools.product(sizes, LENGTHS):
        if state_size(params) <= blocks * k and d <= levels and n <= rows:
            return blocks, levels, rows
    return None


def _run_padded(
    blocks: int,
    levels: int,
    rows: int,
    core: Callable[..., tuple[Result, Array]],
    params: Params,
    y: np.ndarray,
    *static: object,
    care: Care,
) -> Result:
    """`analyze` for a process in NumPy, by the shared program of this size."""
    arma, k, m = to_arma(params), dimension(params), state_size(params)
    model = equations(params, blocks)
    A0 = model.T[:, :0] if model.A0 is None else model.A0
    ar, ma = place(arma.ar, blocks), place(arma.ma, blocks - 1)
    stationary = Params(ar, ma, cov=arma.cov, mean=np.zeros_like(arma.cov[0]))
    fields = {
        "d": place(mean_path(params, len(y)), rows),
        "T": model.T,
        "A0": place(A0, levels * k, axis=1),
    }
    result = run_program(
        _padded, (core, static, care), stationary, fields, with_rows(y, rows)
    )
    result = jax.tree.map(lambda x: np.asarray(x)[: len(y)], result)
    if getattr(result, "states", None) is None:
        return result
    states, state_cov = result.states[:, :m], result.state_cov[:, :m, :m]
    lag_cov = result.lag_cov[:, :m, :m]
    return result._replace(states=states, state_cov=state_cov, lag_cov=lag_cov)


def _padded(
    static: tuple[Callable, tuple, Care], stationary: Params, fields: dict, y: Array
) -> PyTree:
    """The core on the differences' form, with the fields that make it the levels'."""
    model = dataclasses.replace(as_state_space(stationary, None), **fields)
    return analyze(static[0], model, y, *static[1], care=static[2])


def _is_real(x: AnyArray) -> bool:
    return jnp.issubdtype(x.dtype, np.floating)
