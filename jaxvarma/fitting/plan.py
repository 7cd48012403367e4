"""From the arguments of a fit to its static plan."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._core.care import Care
from .._core.checks import check_count
from .._core.lanes import Hardware
from .._core.types import AnyArray, MethodName, OptimizerLike, Presample, namespace
from ..likelihood.registry import Method
from ..likelihood.routes import Route, routes_for, with_enough_digits
from ..models import density
from ..models.base import Model, checked, layout_of
from ..models.layout import Layout
from ..models.priors import PriorLike, as_prior
from .inputs import check_stderr
from .limits import check_length, check_model
from .optimizers import check_optimizer, default_max_steps


class FitOptions(NamedTuple):
    """The keywords that `jaxvarma.fit` and `fit_batch` share, not yet checked."""

    method: MethodName = "auto"
    optimizer: OptimizerLike = "auto"
    starts: int | None = None
    start: object = None
    stderr: str | None = None
    max_steps: int | None = None
    max_gaps: int | None = None
    presample: Presample = "zero"
    prior: PriorLike | None = None
    narrow: bool = False  # whether host data compute in float32


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything about a fit that is static, and so keys its compilation.

    Attributes:
        layout: The model and its prior, on data of a known shape.
        method: The likelihood, with what is known of the gaps.
        optimizer: As in `jaxvarma.fit`.
        starts: The number of starting points, or None for the model's default.
        stderr: The kind of standard errors, if any.
        padded: Whether the model is a large one, whose program smaller ones share.
    """

    layout: Layout
    method: Method
    optimizer: OptimizerLike = "auto"
    starts: int | None = None
    stderr: str | None = None
    padded: bool = False

    def for_gaps(self, gaps: int) -> "Plan":
        """The plan for series that are known to have so many gaps."""
        return dataclasses.replace(self, method=self.method.narrowed(gaps))

    def with_care(self, care: Care) -> "Plan":
        """The plan with another answer to the loss of digits near a unit root."""
        return dataclasses.replace(self, method=self.method.with_care(care))

    def routes(self, hardware: Hardware, rows: int) -> tuple[Route, ...]:
        """The route of each kind of series that the plan may meet."""
        if self.gaps_cost:
            return sum((self.for_gaps(x).routes(hardware, rows) for x in (0, 1)), ())
        complete = self.method.gap_limit == 0
        structure = density.structure(self.layout, complete, self.padded)
        routes = routes_for(structure._replace(rows=rows), hardware, self.method)
        # A program for both kinds has one final filter, which takes gaps.
        # So has the search of a family without coordinates of its own.
        if not self.layout.model.defines("search_space"):
            routes = [x._replace(search=routes[-1].search) for x in routes]
        return tuple(x._replace(report=routes[-1].report) for x in routes)

    @property
    def gaps_cost(self) -> bool:
        """Whether complete series are worth a program of their own.

        They are if the search sees them in another form: differenced, as an equivalent
        process, as cross-products, or by autocovariances.
        """
        if self.method.gap_limit is not None:
            return False
        forms = {density.structure(self.layout, complete) for complete in (True, False)}
        kernel = self.for_gaps(0).routes("cpu", 0)[0].search
        special = kernel in ("cross_products", "moment_chandrasekhar")
        return bool(self.layout.differences) or len(forms) > 1 or special


def make_plan(
    model: Model,
    row: tuple[int, ...],
    regressors: int,
    rows: int,
    dtype: np.dtype,
    options: FitOptions,
) -> Plan:
    """The plan for data of this shape; ValueError for options that do not suit it."""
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
    # Tracing a huge model to learn its size takes long, so it is first ruled out.
    if stated := model.dimensions(row, regressors):
        check_model(stated, rows, method, stderr, dtype)
    check_length(model, rows)
    layout = layout_of(model, row, regressors, as_prior(options.prior))
    size = layout.size
    if stderr == "johansen" and model.long_run() is None:
        raise ValueError(f"stderr='johansen' is for a VECM; {model} has no relations.")
    check_model(size, rows, method, stderr, dtype)
    if size.structure.system:
        _ = method.system_kernel  # Refuses a method that is for `Params` alone.
    if size.time_rows is not None and size.time_rows < rows:
        raise ValueError(
            f"The model varies in time over {size.time_rows} rows, but y has {rows}."
        )
    method = check_optimizer(options.optimizer, checked(layout), method)
    method = with_enough_digits(method, size.structure, rows, dtype)
    starts = None if starts is None else check_count(starts, "starts", 1, "starts")
    return Plan(layout, method, options.optimizer, starts, stderr)


def check_max_steps(plan: Plan, options: FitOptions) -> int:
    """The limit on the steps from each start."""
    if options.max_steps is None:
        return default_max_steps(plan.optimizer, len(plan.layout.names))
    return check_count(options.max_steps, "max_steps", 0, "steps")


def check_start(
    plan: Plan, start: AnyArray | None, batch: tuple[int, ...]
) -> AnyArray | None:
    """A caller's start, with a copy for each series."""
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
    return namespace(start).broadcast_to(start, (*batch, len(names)))
