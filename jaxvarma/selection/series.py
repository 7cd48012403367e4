"""The whole selection for one series, from its data to the chosen model's fit.

A complete series is differenced here, in NumPy, so that one compiled search serves
every d and D. A series with gaps stays in levels, where none of its values is lost.
The winner is filtered as a member of the largest model and then cut down to size,
so nothing is compiled for the orders that happen to win.
"""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._core.status import Status
from ..filters.forecast import run_filter
from ..filters.series import count_gaps
from ..fitting.solution import Solution
from ..inference.stderr import coefficient_cov
from ..likelihood.registry import Method
from ..models.arma.layout import ArmaLayout
from ..process.params import FilterState, Params
from ..runtime.compilation import compile_program
from .differencing import choose_differences, differenced
from .options import Options
from .orders import Family, Orders, Ranking, nested_orders, resize, transfer
from .stepwise import CRITERIA, Rules, Space, Trial, active_coefficients, explore


def select_series(
    options: Options, y: np.ndarray, exog: np.ndarray, length: int
) -> tuple[Solution, Ranking]:
    """Select a model, in programs compiled for `length` rows. Trouble is a status."""
    table = y.reshape(len(y), math.prod(y.shape[1:]))
    seen = ~np.isnan(table)
    gaps = int(count_gaps(seen))
    method = options.method.narrowed(gaps)
    flaw = _screen(table, exog, gaps, method)
    if flaw:
        return _unusable(options, flaw, y, int(seen.sum()))
    exog = np.where(seen.any(1, keepdims=True), exog, 0)
    d, D = choose_differences(
        table.astype(np.float64),
        exog.astype(np.float64),
        options.family.period,
        options.differences,
        options.max_differences,
    )
    family = options.family._replace(d=d, D=D)
    smallest = family.layout(Orders())
    nobs = int(seen.sum()) - sum(smallest.differences) * smallest.k
    if nobs < len(smallest.names):
        return _unusable(options, Status.TOO_SHORT, y, max(nobs, 0))

    largest = supported(options.largest, length, family)
    layout = searched = family.layout(largest)
    data = levels = _padded(length, y, exog)
    if gaps and method.name == "auto":
        method = Method("kalman")
    if not gaps:
        searched = options.family.layout(largest)
        data = _padded(length, *(differenced(x, layout.differences) for x in (y, exog)))
    limits = supported(Orders.of(layout), int(seen.any(1).sum()), family)
    criterion = CRITERIA.index(options.criterion)
    settings = limits, nobs, criterion, options.stepwise, options.max_steps
    rules = Rules._make(np.array(x, np.int32) for x in settings)
    trials, row = _run(explore, Space(searched, method, options.starts), *data, rules)
    grid, status = nested_orders(Orders.of(searched)), trials.status[row]
    if status > Status.DEGENERATE:
        return _unusable(options, Status(status), y, nobs)

    # The mean of the differences is the drift times the steps that they span.
    units = np.ones(len(searched.names), y.dtype)
    units[searched.parts["mean"]] = 1 if gaps else 1 / math.prod(layout.differences)
    coef = transfer(units * trials.coef[row], searched, layout)
    cov = None
    if options.stderr is not None:
        plan = options.stderr, searched, method
        cov = _run(_errors, plan, trials.coef[row], grid[row], *data)
        cov = transfer(np.outer(units, units) * cov, searched, layout)
        cov = cov if status < Status.DEGENERATE else cov * np.nan
    rows = np.int32(len(y))
    params, loglik, count, state = _run(
        _filter, (layout, gaps > 0), coef, *levels, rows
    )
    fit = Solution(
        params=params,
        coef=coef,
        coef_cov=cov,
        loglik=loglik if status < Status.DEGENERATE else loglik * np.nan,
        nobs=np.int32(count),
        steps=trials.steps.sum(dtype=np.int32),
        status=status,
        state=state,
        rows=rows,
        layout=layout,
        method=options.method,
        stderr_kind=options.stderr,
    )
    winner = family.layout(Orders(*grid[row].tolist()))
    return resize(fit, winner), _candidates(family, grid, trials, row)


def _screen(y: np.ndarray, exog: np.ndarray, gaps: int, method: Method) -> Status:
    """What is wrong with the data, or CONVERGED if nothing is."""
    seen = ~np.isnan(y)
    with np.errstate(over="ignore"):
        flaws = {
            Status.EMPTY: not seen.any(0).all(),
            Status.NON_FINITE: not np.isfinite(np.nansum(y**2)),
            Status.GAPS: method.gap_limit is not None and gaps > method.gap_limit,
            Status.BAD_REGRESSOR: not np.isfinite(exog[seen.any(1)]).all(),
        }
    return next((status for status, found in flaws.items() if found), Status.CONVERGED)


def supported(orders: Orders, rows: int, family: Family) -> Orders:
    """The orders, lowered until no factor reaches back over a third of the rows.

    A lag of k variables counts k times, as it takes k coefficients in each equation.
    """
    k, reach = math.prod(family.row), rows // 3
    plain, seasonal = reach // k, reach // max(family.period, k)
    return Orders(*map(min, orders, (plain, plain, seasonal, seasonal, 1)))


def _padded(length: int, y: np.ndarray, exog: np.ndarray) -> tuple[np.ndarray, ...]:
    y_rows = np.full((length, *y.shape[1:]), np.nan, y.dtype)
    exog_rows = np.zeros((length, exog.shape[1]), y.dtype)
    y_rows[: len(y)], exog_rows[: len(y)] = y, exog
    return y_rows, exog_rows


def _run(function: Any, static: Any, *arguments: Any) -> Any:
    results = compile_program(function, static, *arguments)(*arguments)
    return jax.tree.map(lambda x: np.asarray(x)[()], results)


def _filter(
    plan: tuple[ArmaLayout, bool], coef: Array, y: Array, exog: Array, rows: Array
) -> tuple:
    layout, gaps = plan
    params = layout.process(coef)
    return params, *run_filter(params, y - layout.regression(coef, exog), rows, gaps)


def _errors(
    plan: tuple[str, ArmaLayout, Method],
    coef: Array,
    orders: Array,
    y: Array,
    exog: Array,
) -> Array:
    active = active_coefficients(plan[1], orders)
    return coefficient_cov(*plan, coef, y, exog, active=active)


def _candidates(
    family: Family, grid: np.ndarray, trials: Trial, winner: int
) -> Ranking:
    (rows,) = np.nonzero(trials.status >= 0)
    rows = rows[np.lexsort((trials.score[rows], rows != winner))]
    values = np.column_stack([trials.loglik[rows], trials.criteria[rows]])
    values[trials.status[rows] >= Status.DEGENERATE] = np.nan
    loglik, aic, aicc, bic = values.T
    status, near_circle = (
        np.take(x, rows) for x in (trials.status, trials.near_circle)
    )
    return Ranking(family, grid[rows], loglik, aic, aicc, bic, status, near_circle)


def _unusable(
    options: Options, status: Status, y: np.ndarray, nobs: int
) -> tuple[Solution, Ranking]:
    """White noise with NaN estimates, for a series that cannot be fitted."""
    layout = options.family.layout(Orders())
    row, k, h = layout.row, layout.k, len(layout.names)

    def unknown(*shape: int) -> Any:
        return np.full(shape, np.nan, y.dtype)[()]

    lags, none = unknown(0, *row, *row), np.zeros(0, np.int32)
    columns: tuple[Any, ...] = none.reshape(0, 5), *unknown(4, 0), none, none > 0
    fit = Solution(
        params=Params(lags, lags, cov=unknown(*row, *row), mean=unknown(*row)),
        coef=unknown(h),
        coef_cov=None if options.stderr is None else unknown(h, h),
        loglik=unknown(),
        nobs=np.int32(nobs),
        steps=np.int32(0),
        status=np.int32(status),
        state=FilterState(unknown(k), unknown(k, k), unknown(k, k)),
        rows=np.int32(len(y)),
        layout=layout,
        method=options.method,
        stderr_kind=options.stderr,
    )
    return fit, Ranking(options.family, *columns)
