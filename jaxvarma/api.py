"""Fitting and selection, for arrays and tables alike.

Arrays go straight to the engine. pandas is imported only if the caller has done so.
"""

import copy
import dataclasses
from collections.abc import Sized
from typing import Any, Literal, TypeVar, Unpack, cast

from jax.sharding import Mesh
from numpy.typing import ArrayLike

from ._core.checks import holds_tables, is_table
from ._core.labels import Labels
from ._core.types import (
    BatchData,
    Columns,
    Criterion,
    Data,
    MethodName,
    OptimizerLike,
    Power,
    Precision,
    Presample,
    Ragged,
    Regressors,
    StderrKind,
)
from .fitting.inputs import one_series, regressors_for
from .fitting.padding import blank_leading
from .fitting.plan import FitOptions
from .fitting.units import narrows
from .models.base import Model, as_fixed
from .models.priors import PriorLike
from .results import narrowing
from .results.average import Selection
from .results.fit import Fit
from .results.preparation import Preparation, Prepared, period_of, preparation_for
from .results.refitting import plain_options
from .results.selection import Selections
from .runtime import driver
from .runtime.chunks import Batch
from .selection import driver as selector
from .selection import notices
from .selection.options import SearchOptions

AnyFit = TypeVar("AnyFit", bound=Fit)


@dataclasses.dataclass(frozen=True)
class Labelled:
    """Data that have been read already, which any entry point takes in place of y."""

    y: Ragged
    exog: Ragged | None
    labels: Labels | None


def fit(
    model: Model,
    y: Data,
    exog: Regressors | None = None,
    *,
    prior: PriorLike | None = None,
    method: MethodName = "auto",
    optimizer: OptimizerLike = "auto",
    starts: int | None = None,
    start: ArrayLike | None = None,
    stderr: StderrKind | None = "observed",
    max_steps: int | None = None,
    max_gaps: int | None = None,
    presample: Presample = "zero",
    boxcox: Power | None = None,
    outliers: bool = False,
    dtype: Precision | None = None,
    id: Columns | None = None,
    time: Columns | Literal[False] | None = None,
    value: Columns | None = None,
    freq: str | None = None,
) -> Fit:
    """Fit a model to one series by maximum likelihood.

    On arrays this is a pure function, which `jax.jit` and `jax.vmap` accept. A table
    is sorted by time, and a time absent from its calendar becomes a gap.

    Args:
        model: An `ARIMA`, a `VARMA` or a model of your own.
        y: Shape (n,) or (n, k), with NaN for missing values; a pandas Series; a wide
            frame whose columns are the variables; or a long one whose ids are.
        exog: Regressors that move the mean: shape (n, m), a Series or frame that is
            matched by time, or the names of columns of `y`.
        prior: What to add to the log-likelihood, so that the estimate is a posterior
            mode: "weak", which keeps roots off the unit circle; "minnesota" or a
            `Minnesota`, for large VARs; or a JAX function from the process, in data
            units, to its log-density. `Fit.loglik` stays the plain log-likelihood.
        method: The likelihood to maximise. "auto" is the fastest exact route;
            `loglik` describes the others.
        optimizer: "auto", "scoring", "newton", "em", an optax optimiser, or one of
            Ahrabi's: "ahrabi-{time,frequency}-{scoring,newton}".
        starts: The number of starting points; by default it suits the model.
        start: Your own coefficients, in the order of `Fit.names`, tried first.
        stderr: "observed", "expected", "opg", "sandwich", or None for no errors. A
            `VECM` also takes "johansen".
        max_steps: The limit for each start; by default it suits the optimiser.
        max_gaps: As in `loglik`.
        presample: As in `loglik`.
        boxcox: The power λ of a transformation (y^λ - 1) / λ of positive data: 0 for
            logs, one for each variable, or "auto" for Guerrero's choice. Forecasts,
            fitted values, paths and `loglik` are on the scale of the data.
        outliers: Whether to treat isolated wild values as gaps, here and in `update`.
            `Fit.outliers` lists them. Such a call cannot be traced.
        dtype: "float32" searches in that type, for a device that is slow in float64 or
            lacks it. Host data are centred and scaled first, and the result is in
            float64. JAX arrays always compute in their own type.
        id: The column, or list of columns, that names the series of a long frame.
        time: The column of times, or a list such as ["year", "month"]. False takes
            the rows in order. By default it is recognised, or is the index.
        value: The column or columns to fit. By default they are all that hold
            numbers, other than ids and times; beside unique_id and ds it is y.
        freq: The calendar, if it is not to be inferred: a pandas frequency such as
            "D" or "B", or "M", "Q" or "Y" to let any date stand for its period.

    Returns:
        A `Fit`, which keeps a table's names and dates. It warns if it has not
        converged, unless traced.

    Raises:
        ValueError: For wrong shapes or options; for duplicate or irregular times and
            regressors that do not line up, naming the first; and in a concrete call
            for a series that cannot be fitted.

    Examples:
        >>> import jaxvarma as jv
        >>> fit = jv.fit(jv.ARIMA(2, 0, 0), jv.datasets.macro()["unemp"])
        >>> fit.names, fit.coef.round(2)
        (('ar1', 'ar2', 'mean', 'cov'), array([ 1.65, -0.69,  6.07,  0.06]))
    """
    y, exog, labels = to_arrays(model, y, exog, (id, time, value), freq, batch=False)
    options = FitOptions(
        method, optimizer, starts, start, stderr, max_steps, max_gaps, presample, prior
    )
    model = _fixed_by_position(model, labels)
    data = preparation_for(model, labels, boxcox, outliers, prior).of_series(y, exog)
    run = narrowing.fit if narrows(dtype, y, exog) else driver.fit
    return _finish(Fit(**vars(run(model, data.values, exog, options))), data, labels)


def fit_batch(
    model: Model,
    ys: BatchData | Labelled,
    exog: Regressors | None = None,
    *,
    prior: PriorLike | None = None,
    method: MethodName = "auto",
    optimizer: OptimizerLike = "auto",
    starts: int | None = None,
    start: ArrayLike | None = None,
    stderr: StderrKind | None = None,
    max_steps: int | None = None,
    max_gaps: int | None = None,
    presample: Presample = "zero",
    boxcox: Power | None = None,
    outliers: bool = False,
    dtype: Precision | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    vectorize: bool | None = None,
    id: Columns | None = None,
    time: Columns | Literal[False] | None = None,
    value: Columns | None = None,
    freq: str | None = None,
) -> Fit:
    """Fit a model to each of many series, on every core and in bounded memory.

    Args:
        model: The model of every series.
        ys: Shape (B, n) or (B, n, k); a list of unequal lengths; a wide frame with a
            column for each series; a long one (for a VARMA, with a value column for
            each variable); or a list or dict of Series or frames.
        exog: Shape (n, m) if shared, or else (B, n, m) or a list. With a table, also
            the names of its columns, or a frame with or without ids.
        start: One vector of coefficients, or one for each series.
        stderr: None by default, so that a batch does not pay for them.
        progress: Whether to show a bar; by default, on long runs that are watched.
        mesh: A `jax.sharding.Mesh` to share the series among. By default a concrete
            call uses every local accelerator, or else every core. Under
            `jax.distributed`, each process passes its own series and gets their fits.
        vectorize: Whether a device takes its series in lanes or one after another. By
            default an accelerator does, and so does a CPU for many of one variable.
        prior, method, optimizer, starts, max_steps, max_gaps, presample: As in `fit`.
        outliers, dtype: As in `fit`.
        boxcox: As in `fit`; "auto" gives each series its own power.
        id, time, value, freq: How a table is read, as in `fit`.

    Returns:
        A `Fit` with a leading axis: `fits[i]` or `fits["name"]` is a single one. A
        series that cannot be fitted has a status that says why, and changes no other.

    Examples:
        >>> import jaxvarma as jv
        >>> fits = jv.fit_batch(jv.ARIMA(1, 1, 1), jv.datasets.macro())
        >>> len(fits), fits["unemp"].coef[:2].round(2)
        (12, array([0.56, 0.19]))
    """
    ys, exog, labels = to_arrays(model, ys, exog, (id, time, value), freq, batch=True)
    options = FitOptions(
        method, optimizer, starts, start, stderr, max_steps, max_gaps, presample, prior
    )
    model = _fixed_by_position(model, labels)
    data = preparation_for(model, labels, boxcox, outliers, prior).of_batch(ys, exog)
    run = narrowing.fit_batch if narrows(dtype, ys, exog) else driver.fit_batch
    fits = run(model, data.values, exog, options, progress, mesh, vectorize)
    return _finish(Fit(**vars(fits)), data, labels)


def select(
    y: Data,
    exog: Regressors | None = None,
    *,
    period: int | None = None,
    criterion: Criterion = "aicc",
    average: bool = False,
    mean: bool | None = None,
    prior: PriorLike | None = None,
    boxcox: Power | None = None,
    outliers: bool = False,
    dtype: Precision | None = None,
    stderr: StderrKind | None = "observed",
    id: Columns | None = None,
    time: Columns | Literal[False] | None = None,
    value: Columns | None = None,
    freq: str | None = None,
    **search: Unpack[SearchOptions],
) -> Selection:
    """Choose an ARIMA model for one variable, or a VARMA for several, and fit it.

    Seasonal strength decides D, and the KPSS test d. A stepwise search then chooses
    p, q, P, Q and whether to fit a mean or drift. The model depends on the values, so
    the call cannot be traced.

    Args:
        y, id, time, value, freq: The data, as in `fit`.
        exog: Regressors, as in `fit`, which every candidate includes.
        period: The rows in a season, or 1 for none. By default it is 4, 12, 7, 5 or
            24 if the times are quarters, months, days, weekdays or hours, and else 1.
        criterion: "aicc", "aic" or "bic".
        average: Whether forecasts combine the good candidates, by the weights in their
            table. That is usually more accurate, and intervals take in their
            disagreement.
        mean: True gives every candidate a mean or drift, and False none. By default
            it is chosen.
        prior: As in `fit`. Candidates are compared by their plain log-likelihoods.
        boxcox: A transformation, as in `fit`, which every candidate shares.
        outliers: As in `fit`. They are found before the search, by a pilot model.
        dtype: As in `fit`.
        stderr: The kind of standard errors for the winner, as in `fit`.
        **search: Any of the following.

            - d, D: The numbers of differences, if they are not to be chosen.
            - max_d, max_D: Their limits otherwise, 2 and 1.
            - max_p, max_q: 5, and below the period if seasonal lags are tried; for
              several variables 4 and 2.
            - max_P, max_Q: 2, or 1 for a period above 24; for several variables 0.
            - stepwise: False tries every order within the limits.
            - starts: Each candidate's starting points besides the nested model; 1.
            - method, max_steps: As in `fit`. The method must be exact.

    Returns:
        The winner's `Fit`, with the table of `candidates`, or an `Average`. It warns
        of a season that the dates hide, and of differencing cointegrated variables.

    Raises:
        ValueError: As `fit` does.

    Examples:
        >>> import jaxvarma as jv
        >>> best = jv.select(jv.datasets.macro()["unemp"], period=1, criterion="bic")
        >>> best.model
        ARIMA(1, 1, 0)
    """
    y, exog, labels = to_arrays(None, y, exog, (id, time, value), freq, batch=False)
    options = {"criterion": criterion, "average": average, "mean": mean, "prior": prior}
    season, names = period_of(period, labels), labels and labels.regressors
    data = Preparation(None, lambda: season, boxcox, outliers, prior).of_series(y, exog)
    y = data.values
    options["narrow"] = narrow = narrows(dtype, y, exog)
    best = selector.select(
        y, exog, names, period=season, stderr=stderr, **options, **search
    )
    notices.give(
        [y],
        [regressors_for(exog, len(data.values))],
        [best],
        _hidden_cycle(period, labels),
        search,
    )
    fit = Selection.of(*best)
    return _finish(narrowing.filtered(fit, y, exog) if narrow else fit, data, labels)


def select_batch(
    ys: BatchData | Labelled,
    exog: Regressors | None = None,
    *,
    period: int | None = None,
    criterion: Criterion = "aicc",
    average: bool = False,
    mean: bool | None = None,
    prior: PriorLike | None = None,
    boxcox: Power | None = None,
    outliers: bool = False,
    dtype: Precision | None = None,
    stderr: StderrKind | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    vectorize: bool | None = None,
    id: Columns | None = None,
    time: Columns | Literal[False] | None = None,
    value: Columns | None = None,
    freq: str | None = None,
    **search: Unpack[SearchOptions],
) -> Selections:
    """`select` for each of many series, on every core or accelerator.

    Args:
        ys: The series, as in `fit_batch`. A long frame with several value columns gets
            a VARMA for each id.
        exog, progress, mesh, vectorize, id, time, value, freq: As in `fit_batch`.
        period, criterion, average, mean, prior, boxcox, dtype, search: As in `select`.
        outliers: As in `select`.
        stderr: None by default, so that a batch does not pay for them.

    Returns:
        A selection for each series, as `fits[i]` or `fits["name"]`. A series that
        cannot be fitted has a status that says why, and changes no other. A regressor
        that a series cannot estimate is left out of its models.
    """
    ys, exog, labels = to_arrays(None, ys, exog, (id, time, value), freq, batch=True)
    options = {"criterion": criterion, "average": average, "mean": mean, "prior": prior}
    season, placement = period_of(period, labels), (progress, mesh, vectorize)
    data = Preparation(None, lambda: season, boxcox, outliers, prior).of_batch(ys, exog)
    ys = data.values
    options["narrow"] = narrow = narrows(dtype, ys, exog)
    results, largest = selector.select_batch(
        ys, exog, *placement, period=season, stderr=stderr, **options, **search
    )
    notices.give(
        *Batch.of(ys, exog)[:2], results, _hidden_cycle(period, labels), search
    )
    fits = tuple(Selection.of(*result) for result in results)
    if narrow:
        fits = narrowing.filtered_each(Selections(fits, largest, season), ys, exog)
    kept = options | search | {"stderr": stderr, "boxcox": boxcox, "outliers": outliers}
    fits = tuple(map(_finish, fits, data.each()))
    return Selections(fits, largest, season, labels, plain_options(kept))


def to_arrays(
    model: object,
    y: BatchData | Labelled,
    exog: Regressors | None,
    columns: tuple,
    freq: str | None,
    batch: bool,
) -> tuple[Any, Any, Labels | None]:
    """The data as the engine takes them, and their labels if they had any.

    Only the `vector` of the model is read. `columns` are id, time and value.
    """
    labels = None
    if isinstance(y, Labelled):
        y, exog, labels = y.y, y.exog, y.labels
    elif holds_tables(y):
        from .tables.inputs import tabulate
        from .tables.layout import Roles

        vector = getattr(model, "vector", None)
        y, exog, labels = tabulate(y, exog, Roles(*columns), freq, batch, vector)
    elif freq is not None or any(column is not None for column in columns):
        raise ValueError(
            f"id, time, value and freq describe a pandas table; got {type(y).__name__}."
        )
    elif is_table(exog):
        from .tables.regressors import named_regressors

        exog, labels = named_regressors(exog, len(cast(Sized, y)) if batch else None)
    if exog is None:
        return y, exog, labels
    if batch:
        return blank_leading(*Batch.of(y, exog)[:2]), exog, labels
    y = one_series(y, instead="the batch function")
    return blank_leading(y, regressors_for(exog, len(y))), exog, labels


def _finish(fit: AnyFit, data: Prepared, labels: Labels | None = None) -> AnyFit:
    """The result on the scale of its data, with their outliers and labels."""
    fit = data.attach(fit)
    return fit if labels is None else dataclasses.replace(fit, labels=labels)


def _fixed_by_position(model: Model, labels: Labels | None) -> Model:
    """The model with column names made positions, as in x1 or ar1[0,1] of `fixed`."""
    if isinstance(model, Model) and labels and labels.variables:
        model = model.named(labels.variables)
    if not (labels and getattr(model, "fixed", None)):
        return model
    positions = {name: f"x{j + 1}" for j, name in enumerate(labels.regressors or ())}

    def rename(name: str) -> str:
        stem, bracket, variable = labels.indexed(name).partition("[")
        if stem not in positions and stem.removesuffix(".var") in positions:
            return positions[stem.removesuffix(".var")] + ".var"
        return positions.get(name) or positions.get(stem, stem) + bracket + variable

    model = copy.copy(model)
    vars(model)["fixed"] = as_fixed({rename(k): v for k, v in model.fixed})
    return model


def _hidden_cycle(period: int | None, labels: Labels | None) -> float | None:
    """The length of a season that the dates suggest but that is no default period."""
    if period is not None or not (labels and labels.calendars):
        return None
    from .tables.selections import hidden_cycle

    return hidden_cycle(labels)
