"""`fit` and `fit_batch` on arrays: validation, precision, and errors for one series."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..inference.stderr import KINDS
from ..likelihood.methods import Method
from ..likelihood.series import count_gaps
from ..models.layout import Model
from ..precision import Call, as_array, precision
from ..status import Status
from .batch import run_batch, run_one, run_traced
from .chunks import Batch
from .devices import Placement
from .inputs import check_count, check_regressors, regressors_for
from .limits import Size, check_model, check_results
from .optimizers import Sample, check_gaps, check_optimizer, default_max_steps
from .result import Fit
from .solve import Plan, Task, pose, solve, usable_values

MAX_STEPS = None  # each optimiser has its own


def fit(
    model: Model,
    y: Any,
    exog: Any = None,
    *,
    method: str = "auto",
    optimizer: Any = "auto",
    starts: int | None = None,
    start: Any = None,
    stderr: str | None = "observed",
    max_steps: int | None = MAX_STEPS,
    max_gaps: int | None = None,
    presample: str = "zero",
) -> Fit:
    """Fit a model to one series; `jaxvarma.fit` describes the arguments."""
    y = as_array(y)
    if y.ndim not in (1, 2):
        raise ValueError(
            f"y must have shape (n,) or (n, k); got {y.shape}. Use fit_batch for "
            "several series."
        )
    exog = regressors_for(exog, len(y))
    options = Method(method, max_gaps, presample), optimizer, starts, stderr
    start = None if start is None else as_array(start, "start")
    with precision(y, exog, start) as call:
        plan = _plan(model, y.shape[1:], exog.shape[-1], len(y), call.dtype, *options)
        start, max_steps = _start(plan, start, ()), _max_steps(plan, max_steps)
        if not call.concrete:
            y, exog, start = call.cast((y, exog, start))
            return _solve(
                plan, Task(y, exog, jnp.int32(len(y)), start, jnp.int32(max_steps))
            )
        y, exog = np.asarray(y), np.asarray(exog)
        start = None if start is None else np.asarray(start)[None]
        result = run_one(plan, Batch(y[None], exog[None], start, max_steps), call)
        _explain(plan, result, Sample(y, exog), call)  # pyright: ignore
        return result


def fit_batch(
    model: Model,
    ys: Any,
    exog: Any = None,
    *,
    method: str = "auto",
    optimizer: Any = "auto",
    starts: int | None = None,
    start: Any = None,
    stderr: str | None = None,
    max_steps: int | None = MAX_STEPS,
    max_gaps: int | None = None,
    presample: str = "zero",
    progress: bool | None = None,
    mesh: jax.sharding.Mesh | None = None,
    vectorize: bool | None = None,
) -> Fit:
    """Fit a model to many series; `jaxvarma.fit_batch` describes the arguments."""
    batch = Batch.of(ys, exog)
    count, shape = len(batch.ys), (batch.row, batch.regressors)
    options = Method(method, max_gaps, presample), optimizer, starts, stderr
    start = None if start is None else as_array(start, "start")
    with precision(batch.ys, batch.exog, start) as call:
        plan = _plan(model, *shape, int(batch.lengths.max()), call.dtype, *options)
        start, max_steps = _start(plan, start, (count,)), _max_steps(plan, max_steps)
        batch = batch._replace(start=start, max_steps=max_steps)
        placement = Placement.of(mesh, vectorize, call.concrete)
        if not call.concrete:
            return run_traced(plan, batch, call, placement)
        check_results(Size.of(model, *shape), count, stderr, call.dtype)
        return run_batch(plan, batch, call, placement, progress)


_solve = jax.jit(solve, static_argnums=0)


def _plan(
    model: Model,
    row: tuple[int, ...],
    regressors: int,
    rows: int,
    dtype: np.dtype,
    method: Method,
    optimizer: Any,
    starts: int | None,
    stderr: str | None,
) -> Plan:
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be an ARIMA, a VARMA or a Custom; got {type(model).__name__}."
        )
    if stderr is not None and stderr not in KINDS:
        raise ValueError(f"stderr must be None or one of {KINDS}; got {stderr!r}.")
    check_model(Size.of(model, row, regressors), rows, method, stderr, dtype)
    layout = model.bind(row, regressors)
    if layout.time_rows is not None and layout.time_rows < rows:
        raise ValueError(
            f"The model varies in time over {layout.time_rows} rows, but y has {rows}."
        )
    method = check_optimizer(optimizer, layout, method)
    starts = None if starts is None else check_count(starts, "starts", 1)
    return Plan(layout, method, optimizer, starts, stderr)


def _max_steps(plan: Plan, max_steps: int | None) -> int:
    if max_steps is None:
        return default_max_steps(plan.optimizer)
    return check_count(max_steps, "max_steps", 0)


def _start(plan: Plan, start: Any, batch: tuple[int, ...]) -> Any:
    if start is None:
        return None
    names = plan.layout.names
    if start.shape not in ((len(names),), (*batch, len(names))):
        raise ValueError(
            f"start must hold {len(names)} values, for {', '.join(names)}; got shape "
            f"{start.shape}."
        )
    if not batch and isinstance(start, np.ndarray) and not np.isfinite(start).all():
        raise ValueError(f"start must be finite; got {start}.")
    return start.__array_namespace__().broadcast_to(start, (*batch, len(names)))


def _explain(plan: Plan, result: Fit, sample: Sample, call: Call) -> None:
    """Raise for a series that cannot be fitted, and warn of a fit that fell short."""
    status, layout, y = Status(int(result.status)), plan.layout, sample.y
    if status <= Status.BOUNDARY:
        return
    if status <= Status.DEGENERATE:
        warnings.warn(
            f"The fit did not converge: {status.message}.", RuntimeWarning, stacklevel=4
        )
        return
    detail = ""
    if status in (Status.EMPTY, Status.TOO_SHORT):
        usable, needed = max(usable_values(layout, y), 0), max(layout.free.sum(), 1)
        detail = f" ({usable} usable values, {needed} needed)"
    elif status == Status.NON_FINITE:
        detail = f" (row {np.nanargmax(np.abs(y)) // layout.k})"
    elif status == Status.GAPS:
        gaps = count_gaps(~np.isnan(y).reshape(len(y), -1))
        check_gaps(plan.optimizer, plan.method, gaps)
    elif status == Status.BAD_REGRESSOR:
        check_regressors(sample.exog, y)
    elif status == Status.COLLINEAR:
        sample = call.cast(sample._replace(exog=np.nan_to_num(sample.exog)))
        collinear = jax.jit(lambda sample: pose(plan, sample).regression.collinear)(
            sample
        )
        column = (
            int(np.asarray(collinear).any(0).argmax())
            - collinear.shape[1]
            + layout.regressors
        )
        name = f"x{column + 1}, column {column} of exog" if column >= 0 else "the drift"
        detail = f", so {name} is not identified"
    raise ValueError(f"Cannot fit {layout.model}: {status.message}{detail}.")
