"""Filtered states, and the filter as a step that a caller can put in a loop."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from .._core.checks import check_no_infinity
from .._core.memory import require_memory
from .._core.precision import as_array
from .._core.types import AnyArray, Data
from ..process.conversion import as_state_space
from ..process.params import FilterState
from ..process.statespace import Process, check_shapes, state_size
from ..process.system import initial_state
from ..process.timing import time_rows, time_window
from .calls import analyze, read_series
from .forecast import advance_filter, continuation
from .prediction import scan_predictions


class FilteredStates(NamedTuple):
    """Each row's state, given the rows up to it.

    What those leave diffuse has a NaN mean and an infinite variance.

    Attributes:
        states: Shape (n, m); for `Params`, those of `to_state_space`.
        state_cov: Shape (n, m, m).
        loglik: The log-likelihood of all the rows.
    """

    states: AnyArray
    state_cov: AnyArray
    loglik: AnyArray


class Prediction(NamedTuple):
    """The state of the next row: N(mean, cov + κ diffuse) as κ → ∞.

    Attributes:
        mean: Shape (m,). Under differencing it includes the trend so far.
        cov: Shape (m, m).
        diffuse: Shape (m, m); zero once the rows have absorbed a diffuse start.
        time: How many rows have been taken.
    """

    mean: AnyArray
    cov: AnyArray
    diffuse: AnyArray
    time: AnyArray


def filtered_states(process: Process, y: Data) -> tuple[AnyArray, AnyArray]:
    """The first two fields of `FilteredStates`, as a public call."""
    y, m = read_series(process, y), state_size(process)
    what = f"Filtering {len(y)} rows with a state of size {m}"
    require_memory(2 * len(y) * m * m * y.dtype.itemsize, what, "use filter_step")
    return analyze(_filtered, process, y, care="branch")


def filter_start(process: Process) -> Prediction:
    """The prediction of the first state, from which `filter_step` begins.

    Args:
        process: A `Params` or a `StateSpace`.

    Raises:
        ValueError: For wrong shapes, and in a concrete call for an invalid process.
    """
    check_shapes(process)
    state = analyze(_start, process, np.zeros(0))
    return Prediction(*state, np.zeros((), np.int32))


def filter_step(
    process: Process, state: Prediction, row: ArrayLike
) -> tuple[Prediction, AnyArray]:
    """Take in one row, and predict the next state. A pure function, for `lax.scan`.

    The log-densities sum to `loglik`, after a diffuse start too. A step costs O(m³) for
    a state of size m. It is the plain filter, without the care that `loglik` and
    `filter` take near a unit root.

    Args:
        process: A `Params` or a `StateSpace`. Fields that vary in time are read at the
            state's `time`.
        state: From `filter_start`, or from the step before.
        row: Shape () or (k,), with NaN for missing values.

    Returns:
        The next state, and the log-density of the row given the earlier ones.

    Raises:
        ValueError: For wrong shapes. In a concrete call also for an invalid process, a
            row without a density, or one beyond the rows of a process that varies in
            time; those give NaN if traced.

    Examples:
        >>> import jaxvarma as jv
        >>> level = jv.StateSpace(Z=1.0, S=1.0, T=1.0, Q=2.0, diffuse=True)
        >>> state, _ = jv.filter_step(level, jv.filter_start(level), 3.0)
        >>> state, loglik = jv.filter_step(level, state, 5.0)
        >>> print(state.mean, loglik.round(4))
        [4.5] -2.1121
    """
    row, rows = as_array(row, "row"), time_rows(process)
    check_shapes(process, (rows or 1, *row.shape))
    check_no_infinity(row[None], "row")
    m = state_size(process)
    if not isinstance(state, Prediction) or np.shape(state.mean) != (m,):
        raise ValueError(
            f"state must come from filter_start or filter_step, with {m} states."
        )
    if rows and isinstance(state.time, np.generic | np.ndarray) and state.time >= rows:
        raise ValueError(f"The process varies in time over {rows} rows, all taken.")
    belief, loglik = analyze(_step, process, row, state=state)
    return Prediction(*belief, time=state.time + 1), loglik


def _filtered(process: Process, y: Array, careful: bool) -> tuple[PyTree, Array]:
    rows = y.reshape(len(y), math.prod(y.shape[1:]))
    return scan_predictions(
        lambda _, __, y: (y, None), process, rows, careful=careful, states=True
    )


def _start(process: Process, _: Array) -> tuple[FilterState, Array]:
    """A differenced process's first levels are unknown, and so is its trend so far."""
    state = initial_state(as_state_space(time_window(process, 0, 1), 1))
    return state, state.cov


def _step(process: Process, row: Array, *, state: Prediction) -> tuple[PyTree, Array]:
    belief = FilterState(*(jnp.asarray(x, row.dtype) for x in state[:3]))
    model = continuation(process, state.time, 1)
    loglik, _, belief, _ = advance_filter(model, row[None], belief)
    rows = time_rows(process)
    loglik = loglik if rows is None else jnp.where(state.time < rows, loglik, jnp.nan)
    return (belief, loglik), loglik
