"""`select` and `select_batch` on arrays: many walks, and their candidates in rounds."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._core.precision import Call, precision
from .._core.status import Status
from ..fitting.inputs import check_regressors, one_series, regressors_for
from ..fitting.limits import check_length, check_model
from ..fitting.plan import Plan
from ..models.arma.family import ArmaModel
from ..models.base import checked
from ..runtime.chunks import Batch, padded_length
from ..runtime.devices import Placement, first_device
from ..runtime.shared import is_small
from ..runtime.workers import progress_bar
from .averaging import Choice, choose, walks_for
from .candidates import Fitter, Subject
from .differencing import choose_differences, independent_columns, observed_span
from .known import Known, refitted, request_for
from .options import SelectionOptions, check_options
from .orders import Orders, like, room_for, supported
from .stepwise import Walk
from .units import Standard

# From this many series, a search has a program of its own. For fewer, the shared
# programs take less time than compiling it would.
_MANY = 32
# From this many, it has one for each seasonal order, which sets the size of the state.
# Series with gaps need those for each d and D, and so must be `_WORTH_COMPILING`.
_VERY_MANY = 128
# A series has up to about this many candidates, and typically so many in a round.
_CANDIDATES, _ROUND = 64, 8
# The memory for the candidates of the series that walk side by side. On a CPU those are
# at most so many, which keeps the cores busy and the progress bar moving.
_BLOCK_BYTES, _CPU_BLOCK = 1 << 29, 128
# Compiling a program costs about as much as selecting for this many series.
_WORTH_COMPILING = 1000
# A group of fewer joins one whose rows are at most this many times as many.
_STRETCH = 4


def select(
    y: object, exog: object, names: Sequence[str] | None, **options: Any
) -> Choice:
    """Select a model for one series, whose regressors may have these names."""
    y = one_series(y, instead="select_batch")
    exog = regressors_for(exog, len(y))
    (choice,), _ = select_batch([y], [exog], False, lenient=False, **options)
    fit, y, exog = choice.members[0], np.asarray(y), np.asarray(exog)
    status, detail = Status(int(fit.status)), ""
    if status == Status.BAD_REGRESSOR:
        check_regressors(exog, y)
    elif status == Status.TOO_SHORT:
        detail = f" ({fit.nobs} usable values)"
    elif status == Status.COLLINEAR:
        X, model = observed_span(y.reshape(len(y), -1), exog), fit.model
        assert isinstance(model, ArmaModel)
        (lost,) = np.nonzero(~independent_columns(X, model.differences, model.mean))
        lost = [
            names[j] if names else f"x{j + 1} (column {j} of exog)"
            for j in lost.tolist()
        ]
        detail = f"; leave out {', '.join(map(str, lost))}" if lost else ""
    if status > Status.DEGENERATE:
        raise ValueError(f"Cannot select a model: {status.message}{detail}.")
    if not fit.converged:
        message = f"The fit did not converge: {status.message}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return choice


def select_batch(
    ys: object,
    exog: object,
    progress: bool | None,
    mesh: Mesh | None = None,
    vectorize: bool | None = None,
    narrow: bool = False,
    lenient: bool = True,
    known: Sequence[Sequence[Known] | None] | None = None,
    **keywords: Any,
) -> tuple[list[Choice], Orders]:
    """Each series' choice, and orders that hold all of their members.

    If `narrow`, host data are searched in float32, and the members need a new filter.
    If `lenient`, a series leaves out the regressors that it cannot estimate. One whose
    members are `known` keeps their orders and weights, if they can still be fitted.
    """
    batch = Batch.of(ys, exog)
    options = check_options(batch.row, batch.regressors, **keywords)
    options = dataclasses.replace(options, lenient=lenient)
    lengths, family = _shared_lengths(batch.lengths), options.family
    count, longest = len(lengths), int(lengths.max())
    given = [x or 0 for x in options.differences]
    check_length(family._replace(d=given[0], D=given[1]).model(Orders()), longest)
    largest = supported(room_for(Orders(), options.largest), longest, family)
    fits = np.inf if vectorize else count * _ROUND * (count >= _MANY)
    with precision(
        *batch[:2], series=fits, narrow=narrow, device=first_device(mesh)
    ) as call:
        if not call.concrete:
            raise ValueError(
                "Order selection cannot be traced, since the model depends on the "
                "values. Select outside jit or vmap, and pass its model to fit."
            )
        layout = family.layout(largest)
        size = layout.size
        check_model(size, longest, options.method, options.stderr, call.dtype)
        checked(layout)
        placement = Placement.of(mesh, vectorize, concrete=True)
        chosen = mesh is not None or vectorize is not None or placement != Placement()
        plan = Plan(layout, options.method, "auto", options.starts + 1, None)
        small = count < _MANY and not chosen and is_small(plan, 1, longest)
        each = _CANDIDATES * 2 * size.states**2 * call.dtype.itemsize
        step = min(_BLOCK_BYTES // each + 1, _CPU_BLOCK if placement.on_cpu else count)
        route = None if small else placement
        host = batch.on_host()
        holed = sum(bool(np.isnan(y).any()) for y in host.ys)
        by_size = holed >= _WORTH_COMPILING, count >= _VERY_MANY
        sizes = min(step, count) * _ROUND, by_size
        fitter = Fitter(options, call._replace(numpy=True), route, *sizes, {})
        units = [Standard.of(y, options) if narrow else None for y in host.ys]
        data = zip(host.ys, host.exog, units, lengths.tolist(), strict=True)
        series, results = (_series(*x, options, call) for x in data), []
        with progress_bar(count, progress) as advance:
            while block := list(itertools.islice(series, step)):
                own = known and known[len(results) :][: len(block)]
                results += _choices(block, own, fitter._replace(sent={}))
                advance(len(block))
        pairs = zip(units, results, strict=True)
        results = [own.restored(choice) if own else choice for own, choice in pairs]
        if not call.numpy:
            sample = jnp.zeros((), call.dtype)
            results = [x._replace(members=like(x.members, sample)) for x in results]
    chosen = map(Orders.of, {x.layout for choice in results for x in choice.members})
    return results, Orders(*np.max([largest, *chosen], 0).tolist())


def _series(
    y: np.ndarray,
    exog: np.ndarray,
    units: Standard | None,
    length: int,
    options: SelectionOptions,
    call: Call,
) -> Subject:
    """The series in the units and the precision of the search."""
    y = (y - units.level) / units.scale if units else y
    with np.errstate(over="ignore"):
        y, exog = np.asarray(y, call.dtype), np.asarray(exog[: len(y)], call.dtype)
    family, centred = options.family, bool(units and units.level.any())
    return Subject(y, exog, family, length, centred)


def _differenced(series: Subject, options: SelectionOptions) -> Subject:
    """The series with its differences. Unsound data get none, and a fit says why."""
    if not series.is_sound:
        return series
    y, period = series.y.reshape(series.seen.shape), series.family.period
    limits = options.differences, options.max_differences, bool(options.mean)
    d, D = choose_differences(y, series.exog, period, *limits)
    return series.under(d, D, options.mean, options.lenient)


def _choices(
    block: list[Subject], known: Sequence[Sequence[Known] | None] | None, fitter: Fitter
) -> list[Choice]:
    """The known members with new coefficients, and a search for the other series."""
    kept = refitted(block, known, fitter) if known else [None] * len(block)
    others = [x for x, choice in zip(block, kept, strict=True) if choice is None]
    found = iter(_select([_differenced(x, fitter.options) for x in others], fitter))
    choices = [choice or next(found) for choice in kept]
    return _with_errors(block, choices, fitter) if fitter.options.stderr else choices


def _select(block: list[Subject], fitter: Fitter) -> list[Choice]:
    """Fit what the walks have due, round after round, until all of them have ended."""
    walks = [walks_for(series, fitter.options) for series in block]
    going: Iterable[Walk] = itertools.chain(*walks)
    while due := [(walk, request) for walk in going for request in walk.due()]:
        outcomes = fitter.fit([request for _, request in due])
        for (walk, request), outcome in zip(due, outcomes, strict=True):
            walk.record(request.orders, outcome)
        going = dict.fromkeys(walk for walk, _ in due)
    return list(map(choose, walks))


def _with_errors(
    block: list[Subject], choices: list[Choice], fitter: Fitter
) -> list[Choice]:
    """The winners with standard errors, from a second fit that starts at their peak."""
    kind, requests, results = fitter.options.stderr, [], []
    for series, choice in zip(block, choices, strict=True):
        fit = choice.members[0]
        coef = np.asarray(fit.coef)
        start = coef if np.isfinite(coef).all() else None
        requests.append(request_for(series, fit.layout, start, fitter.options))
    for again, choice in zip(fitter.fit(requests, kind), choices, strict=True):
        (fit, *others), cov = choice.members, again.solution().coef_cov
        assert cov is not None
        cov = cov if fit.status < Status.DEGENERATE else cov * np.nan
        fit = dataclasses.replace(fit, coef_cov=cov, stderr_kind=kind)
        results.append(choice._replace(members=(fit, *others)))
    return results


def _shared_lengths(lengths: np.ndarray) -> np.ndarray:
    """The rows to compile for, which a small group shares with a longer one."""
    padded = np.array([padded_length(int(n)) for n in lengths])
    sizes, position, counts = np.unique(padded, return_inverse=True, return_counts=True)
    for i in reversed(range(len(sizes) - 1)):
        if counts[i] < _WORTH_COMPILING and sizes[i + 1] <= _STRETCH * sizes[i]:
            sizes[i] = sizes[i + 1]
    return sizes[position]
