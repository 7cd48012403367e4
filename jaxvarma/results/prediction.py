"""`forecast`: predictions from a process and its data, without a fit."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from .._core.checks import check_count
from .._core.types import AnyArray, Data
from ..filters.calls import analyze, known_gaps, observed_cells, read_series
from ..filters.forecast import predict
from ..likelihood.report import run_filter
from ..process.params import Params
from ..process.statespace import Process
from ..tables.door import read_array
from .forecast import Forecast


def forecast(process: Process, y: Data, h: int) -> Forecast:
    """Predict the h rows after the last row of y, missing or not.

    This is a pure function, differentiable in the process and the data. For a batch of
    series or of posterior draws, use `jax.vmap`. It costs about as much as `loglik`,
    and O(h m³) more for a state of size m.

    Args:
        process: A `Params` or a `StateSpace`. Fields that vary in time, such as a mean
            that a network gives, have a row for each row of y and of the future.
        y: Shape (n,) or (n, k), with NaN for missing values. A table lends the
            forecast its names and dates.
        h: The number of rows to predict; static under `jit`.

    Returns:
        A `Forecast`, whose rows are shaped like those of y.

    Raises:
        ValueError: For wrong shapes, and in a concrete call for an invalid process or
            unusable data, which give NaN in a traced one.

    Examples:
        >>> import jaxvarma as jv
        >>> result = jv.forecast(jv.Params(ar=[0.5], cov=1.0), [1.0, 4.0], 2)
        >>> result.mean, result.cov
        (array([2., 1.]), array([1.  , 1.25]))
    """
    h = check_count(h, "The horizon h", 1, "horizon")
    y, labels = read_array(y)
    y = read_series(process, y, h)
    result = analyze(_forecast, process, y, h, _needs_levels(process, y), care="branch")
    return dataclasses.replace(result, labels=labels)


def _needs_levels(process: Process, y: AnyArray) -> bool:
    """Whether a differenced process needs the larger filter, with unknown levels.

    It is spared if the data begin with a whole set of starting levels and have no gap.
    """
    if not (isinstance(process, Params) and process.differences):
        return False
    if known_gaps(y) != 0:
        return True
    return bool(observed_cells(y).all(1).sum() <= sum(process.differences))


def _forecast(
    process: Process, y: Array, h: int, gaps: bool, careful: bool
) -> tuple[Forecast, Array]:
    rows = jnp.int32(len(y))
    loglik, _, state, ratio = run_filter(process, y, rows, gaps, careful)
    mean, cov = predict(process, state, rows, jnp.zeros((h, *y.shape[1:]), y.dtype))
    ratio = jnp.where(jnp.isfinite(loglik), 1 if careful else ratio, jnp.nan)
    return Forecast(mean, cov, vector=y.ndim > 1), ratio
