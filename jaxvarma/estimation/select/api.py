"""`select` and `select_batch` on arrays: options, precision, threads and errors."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...inference.stderr import KINDS
from ...likelihood.methods import ALGORITHMS, Method
from ...precision import as_array, precision
from ...status import Status
from ..chunks import Batch, padded_length
from ..inputs import check_count, check_regressors, regressors_for
from ..limits import Size, check_model
from ..workers import cores, pool, progress_bar
from .orders import Family, Orders
from .results import Selection, Selections, like
from .series import Options, select_series, supported
from .stepwise import CRITERIA

# The series that a thread takes at a time.
_BLOCK = 8
# Compiling a search costs about as much as running it on this many series.
_WORTH_COMPILING = 1000
_MAX_STEPS = 500
# Beyond this period a second seasonal lag is not tried unless asked for: the cost of
# a likelihood grows with the cube of the longest lag.
_LONG_PERIOD = 24


def select(
    y: Any, exog: Any = None, *, stderr: str | None = "observed", **options: Any
) -> Selection:
    """Choose an ARIMA model for y of shape (n,), or a VARMA for (n, k), and fit it.

    Seasonal strength decides D, and the KPSS test d. A stepwise search then chooses
    p, q, P, Q and whether to fit a mean or drift. The model depends on the values, so
    the call cannot be traced.

    Args:
        y: The series, with NaN for missing values.
        exog: Regressors of shape (n, m), which every candidate includes.
        stderr: The kind of standard errors for the winner, as in `fit`.
        **options: Any of the following.

            - period: The rows in a season; 1, the default, for none.
            - criterion: "aicc" (the default), "aic" or "bic".
            - d, D: The numbers of differences, if they are not to be chosen.
            - max_d, max_D: Their limits otherwise, 2 and 1.
            - max_p, max_q: 5, and below the period if seasonal lags are tried; for
              several variables 4 and 2.
            - max_P, max_Q: 2, or 1 for a period above 24; for several variables 0.
            - stepwise: False tries every order within the limits.
            - starts: Each candidate's starting points besides the nested model; 1.
            - method, max_steps: As in `fit`. The method must be exact.

    Returns:
        The winner's `Fit`, with the table of `candidates`.

    Raises:
        ValueError: For wrong shapes or options, or a series that cannot be fitted.
    """
    y = as_array(y)
    if y.ndim not in (1, 2):
        raise ValueError(
            f"y must have shape (n,) or (n, k); got {y.shape}. Use select_batch for "
            "several series."
        )
    exog = regressors_for(exog, len(y))
    fit = _select(Batch([y], [exog]), False, stderr=stderr, **options)[0]
    status = Status(int(fit.status))
    if status == Status.BAD_REGRESSOR:
        check_regressors(exog, y)
    if status > Status.DEGENERATE:
        short = f" ({fit.nobs} usable values)" if status == Status.TOO_SHORT else ""
        raise ValueError(f"Cannot select a model: {status.message}{short}.")
    if not fit.converged:
        message = f"The fit did not converge: {status.message}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return fit


def select_batch(
    ys: Any,
    exog: Any = None,
    *,
    stderr: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Selections:
    """`select` for each of many series, on every core.

    `ys`, `exog` and `progress` are as in `fit_batch`, and the options as in `select`.
    A series that cannot be fitted has a status that says why, and changes no other.
    """
    return _select(Batch.of(ys, exog), progress, stderr=stderr, **options)


def _select(batch: Batch, progress: bool | None, **keywords: Any) -> Selections:
    options = _options(batch.row, batch.regressors, **keywords)
    lengths, workers = _shared_lengths(batch.lengths), cores()
    longest = int(lengths.max())
    largest = supported(options.largest, longest, options.family)
    with precision(batch.ys, batch.exog) as call:
        if not call.concrete:
            raise ValueError(
                "Order selection cannot be traced, since the model depends on the "
                "values. Select outside jit or vmap, and pass its model to fit."
            )
        size = Size.of(options.family.model(largest), batch.row, batch.regressors)
        check_model(size, longest, options.method, options.stderr, call.dtype)
        ys, exog, *_ = batch.on_host()
        sample = None if call.numpy else jnp.zeros((), call.dtype)

        def one(i: int) -> Selection:
            y, x = (np.asarray(values[i], call.dtype) for values in (ys, exog))
            fit = select_series(options, y, x[: len(y)], int(lengths[i]))
            return like(fit, sample)

        def work(first: int) -> list[Selection]:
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
    return Selections(tuple(fits), largest, options.family.period)


def _shared_lengths(lengths: np.ndarray) -> np.ndarray:
    """The rows to compile for. A small group joins one up to four times as long."""
    padded = np.array([padded_length(int(n)) for n in lengths])
    sizes, position, counts = np.unique(padded, return_inverse=True, return_counts=True)
    for i in reversed(range(len(sizes) - 1)):
        if counts[i] < _WORTH_COMPILING and sizes[i + 1] <= 4 * sizes[i]:
            sizes[i] = sizes[i + 1]
    return sizes[position]


def _options(
    row: tuple[int, ...],
    regressors: int,
    *,
    period: int = 1,
    criterion: str = "aicc",
    d: int | None = None,
    D: int | None = None,
    max_d: int = 2,
    max_D: int = 1,
    max_p: int | None = None,
    max_q: int | None = None,
    max_P: int | None = None,
    max_Q: int | None = None,
    stepwise: bool = True,
    method: str = "auto",
    starts: int | None = None,
    stderr: str | None = None,
    max_steps: int | None = None,
) -> Options:
    def given(value: Any, name: str, default: Any = None) -> Any:
        return default if value is None else check_count(value, name, 0)

    period = check_count(period, "period", 1)
    if period == 1 and D:
        raise ValueError(f"D={D} needs a seasonal period, such as period=12.")
    if criterion not in CRITERIA:
        raise ValueError(f"criterion must be one of {CRITERIA}; got {criterion!r}.")
    if stderr is not None and stderr not in KINDS:
        raise ValueError(f"stderr must be None or one of {KINDS}; got {stderr!r}.")
    if not Method(method).algorithm.exact:
        exact = ["auto", *(name for name, a in ALGORITHMS.items() if a.exact)]
        raise ValueError(
            f"Criteria compare exact likelihoods, so method must be one of {exact}; "
            f"got {method!r}."
        )
    seasons = 0 if row else 2 if period <= _LONG_PERIOD else 1
    P, Q = given(max_P, "max_P", seasons), given(max_Q, "max_Q", seasons)
    P, Q = (P, Q) if period > 1 else (0, 0)
    p, q = (4, 2) if row else (5, 5)
    # A plain lag at the period would duplicate the first seasonal one.
    p = given(max_p, "max_p", min(p, period - 1) if P else p)
    q = given(max_q, "max_q", min(q, period - 1) if Q else q)
    return Options(
        family=Family(row, regressors, period),
        largest=Orders(p, q, P, Q),
        differences=(given(d, "d"), given(D, "D")),
        max_differences=(
            check_count(max_d, "max_d", 0),
            check_count(max_D, "max_D", 0),
        ),
        criterion=criterion,
        stepwise=bool(stepwise),
        method=Method(method),
        starts=1 if starts is None else check_count(starts, "starts", 1),
        stderr=stderr,
        max_steps=given(max_steps, "max_steps", _MAX_STEPS),
    )
