"""A function of one fit, for a fit or a batch, with as little compiling as possible."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.precision import precision
from ..fitting.solution import Solution
from ..runtime.chunks import padded_length
from ..runtime.compilation import is_unplaced, run_program
from ..runtime.general import with_rows
from . import postestimation, shortcuts

# Every horizon up to this one shares a program.
_HORIZON = 64
# Functions with a result for each row of their arrays, which later rows leave as it is
# if they are missing.
_BY_ROW = postestimation.forecast, postestimation.one_step, postestimation.smooth


def map_fit(function: Callable, fit: Solution, *arrays: Any, **options: Any) -> Any:
    """function(fit, *arrays, **options) for each series, in the fit's precision."""
    with precision(fit.coef, fit, arrays) as call:
        arrays = tuple(call.cast(x) if _is_real(x) else x for x in arrays)
        static = function, tuple(options.items())
        if not is_unplaced((fit, arrays)):
            return call.result(run_program(_mapped, static, fit, *arrays))
        single = not np.ndim(fit.status)
        if single or call.numpy:
            result = shortcuts.attempt(function, fit, arrays, options)
            if result is not None:
                return result if call.numpy else jax.device_put(result)
        if not (single and function in (*_BY_ROW, postestimation.apply)):
            return call.result(run_program(_mapped, static, fit, *arrays))

        n, least = len(arrays[0]), _HORIZON * (function is postestimation.forecast)
        pad = functools.partial(with_rows, rows=padded_length(max(n, least)))
        arrays = tuple(pad(np.asarray(x)) if _is_real(x) else x for x in arrays)
        result = run_program(_mapped, static, fit, *arrays)
        if function in _BY_ROW:
            result = jax.tree.map(lambda x: np.asarray(x)[:n], result)
        return call.result(result) if call.numpy else jax.device_put(result)


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, np.floating)


def _mapped(static: tuple[Callable, tuple], fit: Solution, *arrays: Any) -> Any:
    function, options = static

    def over(axes: int) -> Callable:
        if axes == 0:
            return lambda arguments: function(*arguments, **dict(options))
        return lambda arguments: lax.map(over(axes - 1), arguments)

    return over(fit.status.ndim)((fit, *arrays))
