"""From the arguments of a fit to its static plan."""

from typing import Any, NamedTuple

import numpy as np

from .._core.checks import check_count
from ..likelihood.registry import Method
from ..models.base import Model
from ..models.priors import with_prior
from .inputs import check_stderr
from .limits import check_model
from .optimizers import check_optimizer, default_max_steps
from .solve import Plan


class Options(NamedTuple):
    """The keywords that `jaxvarma.fit` and `fit_batch` share, not yet checked."""

    method: str
    optimizer: Any
    starts: int | None
    start: Any
    stderr: str | None
    max_steps: int | None
    max_gaps: int | None
    presample: str
    prior: Any = None


def make_plan(
    model: Model,
    row: tuple[int, ...],
    regressors: int,
    rows: int,
    dtype: np.dtype,
    options: Options,
) -> Plan:
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be a Model, such as an ARIMA; got {type(model).__name__}."
        )
    try:
        hash(model)
    except TypeError as error:
        raise ValueError(
            f"The options of {model} must be hashable, such as tuples ({error})."
        ) from None
    method = Method(options.method, options.max_gaps, options.presample)
    stderr, starts = check_stderr(options.stderr), options.starts
    check_model(model.size(row, regressors), rows, method, stderr, dtype)
    layout = with_prior(model.bind(row, regressors), options.prior)
    if layout.time_rows is not None and layout.time_rows < rows:
        raise ValueError(
            f"The model varies in time over {layout.time_rows} rows, but y has {rows}."
        )
    method = check_optimizer(options.optimizer, layout, method)
    starts = None if starts is None else check_count(starts, "starts", 1)
    return Plan(layout, method, options.optimizer, starts, stderr)


def check_max_steps(plan: Plan, options: Options) -> int:
    if options.max_steps is None:
        return default_max_steps(plan.optimizer, len(plan.layout.names))
    return check_count(options.max_steps, "max_steps", 0)


def check_start(plan: Plan, start: Any, batch: tuple[int, ...]) -> Any:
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
