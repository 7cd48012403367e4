"""`Responses`: a fit's impulse responses or variance shares, with their bands."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence, Sized
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.labels import Labels
from .._core.linalg import matmul
from .._core.pytree import DETACHED, STATIC, pytree
from .._core.types import AnyArray, Columns, namespace
from ..fitting.solution import Solution
from ..inference.hypotheses import normal_quantile
from ..process.responses import Shocks, axes, has_own_shocks
from .mapping import map_fit
from .shocks import Impact, Question, answer, identify, shock_names

if TYPE_CHECKING:
    import pandas as pd


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Responses:
    """Impulse responses or shares of variance, and their uncertainty.

    Attributes:
        mean: The estimates, with axes of step, variable and shock after any batch
            axis. Responses begin at step 0, and shares at horizon 1. One variable has
            no axis of its own, and neither has its only shock.
        stderr: Their standard errors, or None if the fit has none.
        draws: From a bootstrap, each draw's estimates along a first axis, with NaN
            for one that did not converge; otherwise None.
        kind: "response", "cumulative response" or "share".
        identification: "cholesky", "long-run", "given", or "unit" for the shocks as
            they are.
        row: The shape of the axis of variables.
        column: That of the axis of shocks.
        own_shocks: Whether each shock belongs to a variable, and takes its name.
        labels: The names of the data, if they came from a table.
    """

    mean: AnyArray
    stderr: AnyArray | None
    draws: AnyArray | None = dataclasses.field(repr=False)
    kind: str = dataclasses.field(metadata=STATIC)
    identification: str = dataclasses.field(metadata=STATIC)
    row: tuple[int, ...] = dataclasses.field(metadata=STATIC, repr=False)
    column: tuple[int, ...] = dataclasses.field(metadata=STATIC, repr=False)
    own_shocks: bool = dataclasses.field(metadata=STATIC, repr=False)
    labels: Labels | None = dataclasses.field(
        default=None, metadata=DETACHED, repr=False
    )

    def interval(self, level: float = 0.95) -> tuple[AnyArray, AnyArray]:
        """The lower and upper ends of a confidence interval at each step on its own.

        They are the percentiles of a bootstrap, or else mean ± z · stderr, which for
        shares is cut off at 0 and 1.

        Args:
            level: The confidence.
        """
        z = normal_quantile(level)
        if self.draws is not None:
            tails = np.array([1 - level, 1 + level], self.draws.dtype) / 2
            lower, upper = _across_draws("nanquantile", self.draws, tails)
            return lower, upper
        if self.stderr is None:
            raise ValueError(
                "Bands need standard errors; fit with stderr='observed', or pass "
                "bootstrap=."
            )
        ends = self.mean - z * self.stderr, self.mean + z * self.stderr
        lower, upper = (x.clip(0, 1) if self.kind == "share" else x for x in ends)
        return lower, upper

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A tidy pandas table with a row for each series, variable, shock and step.

        Args:
            level: The confidence between the columns lower and upper.
        """
        columns = {"mean": self.mean}
        if self.stderr is not None:
            lower, upper = self.interval(level)
            columns |= {"stderr": self.stderr, "lower": lower, "upper": upper}
        columns = {name: self.in_full(x) for name, x in columns.items()}
        *_, steps, _, g = columns["mean"].shape
        shocks = shock_names(self.labels and self.labels.variables, g, self.own_shocks)
        steps = np.arange(steps) + (self.kind == "share")
        return tidy(columns, self.labels, "step", steps, shocks)

    def in_full(self, x: AnyArray) -> np.ndarray:
        """An array like `mean`, with axes of variables and shocks even for one.

        Args:
            x: The array.
        """
        front = np.shape(x)[: np.ndim(x) - len(self.row + self.column)]
        return np.asarray(x).reshape(*front, *map(math.prod, (self.row, self.column)))


def describe(
    fit: Solution,
    question: Question,
    orthogonal: bool,
    impact: Impact | None,
    order: Columns | None,
    bootstrap: Solution | None,
) -> Responses:
    """See `Fit.impulse_response` and `Fit.variance_decomposition`."""
    process, names = fit._outline, fit.labels and fit.labels.variables
    shocks, given = identify(process, orthogonal, impact, order, names)

    def over(function: Callable, fits: Solution) -> PyTree:
        shape = *fits._batch, *given.shape
        matrices = namespace(given).broadcast_to(given, shape)
        return map_fit(function, fits, matrices, shocks=shocks, question=question)

    if bootstrap is None:
        (mean, stderr), draws = over(_with_errors, fit), None
    else:
        _check_bootstrap(fit, bootstrap)
        mean, draws = over(_estimate, fit), over(_draw, bootstrap)
        draws = namespace(draws).moveaxis(draws, len(fit._batch), 0)
        stderr = _across_draws("nanstd", draws, ddof=1)
    described = question.kind, shocks.kind, *axes(process), has_own_shocks(process)
    return Responses(mean, stderr, draws, *described, fit.labels)


def tidy(
    columns: dict[str, np.ndarray],
    labels: Labels | None,
    axis: str,
    places: Sized,
    shocks: Sequence[str | int],
) -> "pd.DataFrame":
    """A pandas table of arrays with axes of any series, `axis`, variable and shock."""
    import pandas as pd

    *batch, _, k, _ = next(iter(columns.values())).shape
    if len(batch) > 1:
        raise ValueError(f"A table has one batch axis; got {tuple(batch)}.")
    labels = labels or Labels()
    keys = {"series": labels.series or range(*batch)} if batch else {}
    keys |= {"variable": labels.variables or range(k), "shock": shocks, axis: places}
    cells = np.indices([len(x) for x in keys.values()]).reshape(len(keys), -1)
    index = {
        name: pd.Index(x, tupleize_cols=False)[i]
        for (name, x), i in zip(keys.items(), cells, strict=True)
    }
    values = {name: np.moveaxis(x, -3, -1).ravel() for name, x in columns.items()}
    return pd.DataFrame(index | values)


def _estimate(fit: Solution, given: Array, shocks: Shocks, question: Question) -> Array:
    return answer(fit.params, given, shocks, question)


def _draw(fit: Solution, given: Array, shocks: Shocks, question: Question) -> Array:
    return jnp.where(fit.converged, _estimate(fit, given, shocks, question), jnp.nan)


def _with_errors(
    fit: Solution, given: Array, shocks: Shocks, question: Question
) -> tuple[Array, Array | None]:
    """The estimates, and the root of the diagonal of J coef_cov J' for their Jacobian.

    An error is NaN where it depends on a coefficient that has none.
    """
    if fit.coef_cov is None:
        return _estimate(fit, given, shocks, question), None

    def function(coef: Array) -> tuple[Array, Array]:
        values = answer(fit.layout.process(coef), given, shocks, question)
        return values.ravel(), values

    J, mean = jax.jacfwd(function, has_aux=True)(fit.coef)
    unknown = jnp.isnan(fit.coef_cov)
    variance = jnp.sum(matmul(J, jnp.where(unknown, 0, fit.coef_cov)) * J, axis=1)
    lacking = jnp.any((J != 0) & jnp.diagonal(unknown)[None], axis=1)
    # A response that is fixed has no error, and no slope in one either.
    moves = variance > 0
    stderr = jnp.where(moves, jnp.sqrt(jnp.where(moves, variance, 1)), 0)
    stderr = jnp.where(lacking | jnp.isnan(variance + mean.ravel()), jnp.nan, stderr)
    return mean, stderr.reshape(mean.shape)


def _check_bootstrap(fit: Solution, bootstrap: object) -> None:
    if not (
        isinstance(bootstrap, Solution)
        and bootstrap.layout.names == fit.layout.names
        and bootstrap._batch
        and bootstrap._batch[:-1] == fit._batch
    ):
        raise ValueError(
            "bootstrap must be the result of this fit's bootstrap method, as in "
            "bootstrap=fit.bootstrap(jax.random.key(0), y)."
        )


def _across_draws(
    statistic: str, draws: AnyArray, *arguments: object, **options: object
) -> AnyArray:
    """A statistic of the draws that converged; NaN, without a warning, if none did."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        function = getattr(namespace(draws), statistic)
        return function(draws, *arguments, axis=0, **options)
