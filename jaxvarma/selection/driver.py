"""`select` and `select_batch` on arrays: precision, threads and errors."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.precision import precision
from .._core.status import Status
from ..fitting.inputs import check_regressors, one_series, regressors_for
from ..fitting.limits import check_model
from ..fitting.solution import Solution
from ..runtime.chunks import Batch, padded_length
from ..runtime.workers import cores, pool, progress_bar
from .options import check_options
from .orders import Orders, Ranking, like
from .series import select_series, supported

# The series that a thread takes at a time.
_BLOCK = 8
# Compiling a search costs about as much as running it on this many series.
_WORTH_COMPILING = 1000


class Choices(NamedTuple):
    """Each series' winner and ranking, and orders that hold every winner."""

    results: list[tuple[Solution, Ranking]]
    largest: Orders
    period: int


def select(
    y: Any, exog: Any = None, *, stderr: str | None = "observed", **options: Any
) -> tuple[Solution, Ranking]:
    """Select a model for one series; `jaxvarma.select` describes the arguments."""
    y = one_series(y, instead="select_batch")
    exog = regressors_for(exog, len(y))
    fit, ranking = _select(Batch([y], [exog]), False, stderr=stderr, **options).results[
        0
    ]
    status = Status(int(fit.status))
    if status == Status.BAD_REGRESSOR:
        check_regressors(exog, y)
    if status > Status.DEGENERATE:
        short = f" ({fit.nobs} usable values)" if status == Status.TOO_SHORT else ""
        raise ValueError(f"Cannot select a model: {status.message}{short}.")
    if not fit.converged:
        message = f"The fit did not converge: {status.message}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return fit, ranking


def select_batch(
    ys: Any, exog: Any = None, progress: bool | None = None, **options: Any
) -> Choices:
    """The same for many; `jaxvarma.select_batch` describes the arguments."""
    return _select(Batch.of(ys, exog), progress, **options)


def _select(batch: Batch, progress: bool | None, **keywords: Any) -> Choices:
    options = check_options(batch.row, batch.regressors, **keywords)
    lengths, workers = _shared_lengths(batch.lengths), cores()
    longest = int(lengths.max())
    largest = supported(options.largest, longest, options.family)
    with precision(batch.ys, batch.exog) as call:
        if not call.concrete:
            raise ValueError(
                "Order selection cannot be traced, since the model depends on the "
                "values. Select outside jit or vmap, and pass its model to fit."
            )
        size = options.family.model(largest).size(batch.row, batch.regressors)
        check_model(size, longest, options.method, options.stderr, call.dtype)
        ys, exog, *_ = batch.on_host()
        sample = None if call.numpy else jnp.zeros((), call.dtype)

        def one(i: int) -> tuple[Solution, Ranking]:
            y, x = (np.asarray(values[i], call.dtype) for values in (ys, exog))
            fit, ranking = select_series(options, y, x[: len(y)], int(lengths[i]))
            return like(fit, sample), ranking

        def work(first: int) -> list[tuple[Solution, Ranking]]:
            return [one(i) for i in range(first, min(first + step, len(ys)))]

        fits, step = [], min(_BLOCK, -(-len(ys) // workers))
        blocks = range(0, len(ys), step)
        with (
            progress_bar(len(ys), progress) as advance,
            pool(min(workers, len(blocks))) as pool_map,
        ):
            for block in pool_map(work, blocks):
                fits += block
                advance(len(block))
    return Choices(fits, largest, options.family.period)


def _shared_lengths(lengths: np.ndarray) -> np.ndarray:
    """The rows to compile for. A small group joins one up to four times as long."""
    padded = np.array([padded_length(int(n)) for n in lengths])
    sizes, position, counts = np.unique(padded, return_inverse=True, return_counts=True)
    for i in reversed(range(len(sizes) - 1)):
        if counts[i] < _WORTH_COMPILING and sizes[i + 1] <= 4 * sizes[i]:
            sizes[i] = sizes[i + 1]
    return sizes[position]
