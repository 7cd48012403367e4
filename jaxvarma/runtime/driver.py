"""Fits of arrays, from the precision of a call to the errors for one series."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from .._core.device import host_device
from .._core.precision import Call, as_array, precision
from .._core.sharding import on_any_mesh
from .._core.status import Status
from .._core.types import AnyArray
from ..filters.series import count_gaps
from ..fitting.inputs import check_regressors, one_series, regressors_for
from ..fitting.limits import check_results
from ..fitting.optimizers import check_gaps
from ..fitting.plan import FitOptions, Plan, check_max_steps, check_start, make_plan
from ..fitting.screening import data_status, usable_values
from ..fitting.sharpening import is_blurred, sharpened
from ..fitting.solution import Solution
from ..fitting.solve import Task, solve
from ..models.base import Model
from ..models.sample import Sample
from .batch import run_batch, run_traced
from .chunks import Batch
from .compilation import run_program
from .devices import Placement, first_device
from .shared import Job, fit_each, fit_one, is_small
from .waiting import notice
from .workers import progress_bar


def fit(model: Model, y: object, exog: object, options: FitOptions) -> Solution:
    """Fit a model to one series; `jaxvarma.fit` describes the arguments."""
    y = one_series(y, instead="fit_batch")
    exog = regressors_for(exog, len(y))
    start = None if options.start is None else as_array(options.start, "start")
    with precision(y, exog, start, narrow=options.narrow) as call:
        plan = make_plan(
            model, y.shape[1:], exog.shape[-1], len(y), call.dtype, options
        )
        start, max_steps = check_start(plan, start, ()), check_max_steps(plan, options)
        if not call.concrete:
            y, exog, start = call.cast((y, exog, start))
            task = Task(y, exog, jnp.int32(len(y)), start, jnp.int32(max_steps))
            return _solve(_for_tracing(plan, call), task)
        y, exog = np.asarray(y), np.asarray(exog)
        start = None if start is None else np.asarray(start)
        if _is_too_short(plan, y, exog):
            _explain(plan, Status.TOO_SHORT, y, exog, call)
        with notice(f"fitting {model}"):
            job = Job(plan, y, exog, start, max_steps)
            result = fit_one(job, call)
            if is_blurred(plan, result):
                result = fit_one(job._replace(plan=plan.with_care("always")), call)
        _explain(plan, Status(int(result.status)), y, exog, call)
        return _handed_back(result, [result], call)


def fit_batch(
    model: Model,
    ys: object,
    exog: object,
    options: FitOptions,
    progress: bool | None,
    mesh: jax.sharding.Mesh | None,
    vectorize: bool | None,
) -> Solution:
    """Fit a model to many series; `jaxvarma.fit_batch` describes the arguments."""
    batch = Batch.of(ys, exog)
    count, shape = len(batch.ys), (batch.row, batch.regressors)
    start = None if options.start is None else as_array(options.start, "start")
    # A caller who asks for lanes gets the device's, however few the series.
    where = {"series": np.inf if vectorize else count, "device": first_device(mesh)}
    with precision(*batch[:2], start, narrow=options.narrow, **where) as call:
        plan = make_plan(model, *shape, int(batch.lengths.max()), call.dtype, options)
        start = check_start(plan, start, (count,))
        batch = batch._replace(start=start, max_steps=check_max_steps(plan, options))
        placement = Placement.of(mesh, vectorize, call.concrete, batch.ys)
        if not call.concrete:
            return run_traced(_for_tracing(plan, call), batch, call, placement)
        check_results(plan.layout.size, count, plan.stderr, call.dtype)
        chosen = vectorize is not None or placement != Placement()
        if (
            chosen
            or mesh is not None
            or not is_small(plan, count, int(batch.lengths.max()))
        ):
            fits = run_batch(plan, batch, call, placement, progress)
        else:
            fits = _run_small(plan, batch.on_host(), call, progress)
        return _refitted(fits, plan, batch, call)


def _for_tracing(plan: Plan, call: Call) -> Plan:
    """The plan of a traced call, which cannot look at its fits and then try again.

    A branch doubles the wait for the compiler. In float64 too few series need it.
    """
    wanted = call.dtype == np.float32 and plan.layout.size.structure.may_need_care
    return plan.with_care("branch") if wanted else plan


def _refitted(fits: Solution, plan: Plan, batch: Batch, call: Call) -> Solution:
    """The fits, with those that are blurred made again with care."""
    indices = np.flatnonzero(is_blurred(plan, fits))
    if not len(indices):
        return fits
    few, on_host = batch.take(indices), call._replace(numpy=True)
    with jax.default_device(host_device()):
        careful, loop = plan.with_care("always"), Placement(None, "cpu")
        again = run_batch(careful, few, on_host, loop, progress=False)

    def replace(whole: AnyArray, part: np.ndarray) -> AnyArray:
        mended = np.array(jax.device_get(whole))
        mended[indices] = part
        placed = isinstance(whole, jax.Array)
        return jax.device_put(mended, whole.sharding) if placed else mended

    routes = tuple(sorted({*fits.routes, *again.routes}))
    return dataclasses.replace(jax.tree.map(replace, fits, again), routes=routes)


def _run_small(plan: Plan, batch: Batch, call: Call, progress: bool | None) -> Solution:
    """Fit a few series, each as `fit` would."""
    starts = [None] * len(batch.ys) if batch.start is None else batch.start
    jobs = [
        Job(plan, y, exog[: len(y)], start, batch.max_steps)
        for y, exog, start in zip(batch.ys, batch.exog, starts, strict=True)
    ]
    with progress_bar(len(jobs), progress) as advance:
        fits = fit_each(jobs, call, advance)
    return _handed_back(jax.tree.map(lambda *parts: np.stack(parts), *fits), fits, call)


def _handed_back(fit: Solution, parts: list[Solution], call: Call) -> Solution:
    """A fit in the caller's kind of array, with the routes of its parts."""
    routes = tuple(sorted({route for part in parts for route in part.routes}))
    return dataclasses.replace(
        fit if call.numpy else jax.device_put(fit), routes=routes
    )


@functools.partial(jax.jit, static_argnums=0)
@on_any_mesh
def _solve(plan: Plan, task: Task) -> Solution:
    return sharpened(functools.partial(solve, task=task), plan)


def _is_too_short(plan: Plan, y: np.ndarray, exog: np.ndarray) -> bool:
    """What the program would find, without the wait for it."""
    with np.errstate(over="ignore"):
        status = data_status(plan.layout, y, exog, plan.layout.free, None)
    return bool(status == Status.TOO_SHORT)


def _explain(
    plan: Plan, status: Status, y: np.ndarray, exog: np.ndarray, call: Call
) -> None:
    """Raise for a series that cannot be fitted, and warn of a fit that fell short."""
    layout = plan.layout
    if status <= Status.BOUNDARY:
        return
    if status <= Status.DEGENERATE:
        warnings.warn(
            f"The fit did not converge: {status.message}.", RuntimeWarning, stacklevel=4
        )
        return
    detail = ""
    if status in (Status.EMPTY, Status.TOO_SHORT):
        short = usable_values(layout, y) < layout.free.sum()
        own = y if short else layout.aligned(y, exog)[0]
        usable = max(int(usable_values(layout, own)), 0)
        needed = max(layout.free.sum(), 1)
        detail = f" ({usable} usable values, {needed} needed)"
    elif status == Status.NON_FINITE:
        detail = f" (row {np.nanargmax(np.abs(y)) // layout.k})"
    elif status == Status.GAPS:
        gaps = int(count_gaps(~np.isnan(y).reshape(len(y), -1)))
        check_gaps(plan.optimizer, plan.method, gaps)
    elif status == Status.BAD_REGRESSOR:
        check_regressors(exog, y)
    elif status == Status.COLLINEAR:
        data = call.cast((y, np.nan_to_num(exog)))
        collinear = np.asarray(run_program(_collinear, plan, *data)).any(0)
        # The columns are any mean or drift, the regressors, and then their lags.
        place = int(collinear.argmax()) - bool(layout.blocks.get("mean"))
        column = place % max(layout.regressors, 1)
        name = f"x{column + 1}, column {column} of exog" if place >= 0 else "the drift"
        detail = f", so {name} is not identified"
    raise ValueError(f"Cannot fit {layout.model}: {status.message}{detail}.")


def _collinear(plan: Plan, y: jax.Array, exog: jax.Array) -> jax.Array:
    return Sample.of(plan.layout, y, exog, plan.method).regression.collinear
