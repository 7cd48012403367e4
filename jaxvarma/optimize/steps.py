"""One step of Fisher scoring, Newton's method or EM, as a pure function."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Literal, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.linalg import from_triangle, invert, matvec
from .._core.precision import precision
from .._core.sharding import on_any_mesh
from .._core.types import AnyArray, Data, MethodName, Presample, namespace
from ..filters.calls import known_gaps, read_series
from ..likelihood.api import loglik, process_loglik
from ..likelihood.information.matrices import information, natural_units
from ..likelihood.registry import Method
from ..process.params import Params, mean_varies, to_arma
from ..process.statespace import AXES, AnyProcess, Process, StateSpace, sizes, time_axes
from ..process.stationary import is_stationary
from . import em, system_em
from .damping import damped_step, first_sound_step, with_directions

Field = Literal[
    "ar", "ma", "mean", "cov", "d", "Z", "S", "c", "T", "R", "Q", "a0", "P0", "A0"
]
Fixed = Field | Iterable[Field]
Kind = Literal["scoring", "newton", "em"]

_FIELDS, _SYSTEM_FIELDS = get_args(Field)[:4], get_args(Field)[4:]
_COVARIANCES = "cov", "S", "Q", "P0"
# EM halves a step that would lower the likelihood at most so many times.
_HALVINGS = 30


def scoring_step(
    params: AnyProcess,
    y: Data,
    method: MethodName = "kalman",
    *,
    fixed: Fixed = (),
    control: bool = True,
    max_gaps: int | None = None,
    presample: Presample = "zero",
) -> AnyProcess:
    """One step of Fisher scoring: params + J⁻¹ score.

    The information J is Gauss and Newton's for "conditional", "profile" and "css", the
    spectral one for "whittle", and the exact expected one for the other methods. The
    cost is linear in n, and at most quadratic in the number of coefficients.

    Args:
        params: Where to start, a `Params` or a `StateSpace`.
        y: Shape (n,) or (n, k).
        method: The likelihood, as for `loglik`.
        fixed: The fields to fix: of "ar", "ma", "mean" and "cov", or of those of a
            `StateSpace`. One that varies in time or was left out is always fixed, and
            so are R and A0.
        control: Whether to damp the step, if need be, until the result is stationary,
            has a definite covariance, is invertible if the start was, and is no less
            likely beyond rounding. False gives the full step wherever it lands.
        max_gaps: As for `loglik`.
        presample: As for `loglik`.

    Returns:
        A process of the same shapes. It is differentiable in the start and the data,
        with the damping fixed. NaN in a traced call if the start has no
        finite likelihood.

    Raises:
        ValueError: As `loglik` does.
    """
    likelihood = Method(method, max_gaps, presample)
    return _step("scoring", params, y, likelihood, fixed, control)


def newton_step(
    params: AnyProcess,
    y: Data,
    method: MethodName = "kalman",
    *,
    fixed: Fixed = (),
    control: bool = True,
    max_gaps: int | None = None,
    presample: Presample = "zero",
) -> AnyProcess:
    """One step of Newton's method: `scoring_step` with minus the Hessian for J.

    The Hessian is the derivative of the handwritten score. Step control also damps a
    J that is not positive definite, so the step never heads for a saddle.

    Args:
        params: Where to start, a `Params` or a `StateSpace`.
        y: Shape (n,) or (n, k).
        method: The likelihood, as for `loglik`.
        fixed: The fields to fix, as for `scoring_step`.
        control: Whether to damp the step, as for `scoring_step`.
        max_gaps: As for `loglik`.
        presample: As for `loglik`.
    """
    likelihood = Method(method, max_gaps, presample)
    return _step("newton", params, y, likelihood, fixed, control)


def em_step(
    params: AnyProcess,
    y: Data,
    method: MethodName = "css",
    *,
    fixed: Fixed = (),
    control: bool = True,
) -> AnyProcess:
    """One step of generalised EM, with the time before the sample as missing data.

    The E-step is the posterior of the last p values and q shocks before the sample.
    The M-step is one Gauss-Newton step on the expected log-density of those and the
    data together (Shephard, "The relationship between the conditional sum of squares
    and the exact likelihood for autoregressive moving average models").

    For a `StateSpace` the missing data are the states and any gaps, and the step is
    Shumway and Stoffer's. With a stationary start it takes that start into account, and
    is halved if it would lower the likelihood.

    Args:
        params: Where to start, a `Params` or a `StateSpace`.
        y: Shape (n,) or (n, k).
        method: An exact likelihood. It only chooses the algorithm for the score and for
            step control.
        fixed: The fields to fix, as for `scoring_step`.
        control: Whether to damp the step, as for `scoring_step`.

    Returns:
        A process, as from `scoring_step`.

    Raises:
        ValueError: As `loglik` does, for gaps, and if the prior of the missing data is
            singular, as it is for a mixed model whose coefficients are zero or whose
            roots cancel. A traced call gives NaN instead.
    """
    likelihood = Method(method, max_gaps=0)
    em.check_method(likelihood)
    if isinstance(params, StateSpace):
        likelihood = Method(method if likelihood.algorithm.system else "kalman")
    return _step("em", params, y, likelihood, fixed, control)


def _step(
    kind: Kind, params: AnyProcess, y: Data, method: Method, fixed: Fixed, control: bool
) -> AnyProcess:
    y, free = read_series(params, y), _free_fields(params, fixed)
    if isinstance(params, StateSpace):
        _ = method.system_kernel  # Refuses a method that is for `Params` alone.
        params = _in_full(params, free)
        if kind == "em":
            system_em.check_fields(params, free)
    elif (gaps := known_gaps(y)) is not None:
        (em.check_gaps if kind == "em" else method.check_gaps)(gaps)
        method = method.narrowed(gaps)
    with precision(y, params) as call:
        params, y = call.cast((params, y))
        result, sound = _compiled(params, y, kind, method, free, bool(control))
        if call.concrete and not sound:
            _explain(kind, params, y, method)
        return cast(AnyProcess, call.result(result))


def _free_fields(params: Process, fixed: Fixed) -> tuple[str, ...]:
    names = list(fixed) if isinstance(fixed, list | tuple | set) else [fixed]
    known = _SYSTEM_FIELDS if isinstance(params, StateSpace) else _FIELDS
    if not all(isinstance(name, str) and name in known for name in names):
        raise ValueError(
            f"fixed must name fields among {known}, which keep the values that they "
            f"have in params; got {fixed!r}."
        )
    if isinstance(params, StateSpace):
        absent = [name for name in known if getattr(params, name) is None]
        names += [*absent, *time_axes(params), "R", "A0"]
    elif mean_varies(params):
        names.append("mean")
    return tuple(name for name in known if name not in names)


def _in_full(model: StateSpace, free: tuple[str, ...]) -> StateSpace:
    """The model with a vector for any free scalar that stands for several entries."""
    size, fields = sizes(model), {}
    for name in {"d", "c", "a0"} & set(free):
        if np.size(value := getattr(model, name)) < (count := size[AXES[name]]):
            fields[name] = namespace(value).broadcast_to(value, (count,))
    return dataclasses.replace(model, **fields)


def _explain(kind: Kind, params: Process, y: AnyArray, method: Method) -> None:
    loglik(params, y, method.name, max_gaps=method.max_gaps, presample=method.presample)
    if kind == "em" and isinstance(params, StateSpace):
        raise ValueError(
            "EM needs every state to be known; the data leave one diffuse."
        )
    if kind == "em":
        raise ValueError(
            "EM cannot start here: the prior of the values before the sample is "
            "singular, as when the last AR and MA coefficients are both zero or roots "
            "cancel, or the MA part is not invertible. Take a scoring_step first."
        )
    raise ValueError(f"The {kind} step overflows; rescale the data or use float64.")


@functools.partial(jax.jit, static_argnames=["kind", "method", "free", "control"])
@on_any_mesh
def _compiled(
    params: Process,
    y: Array,
    kind: Kind,
    method: Method,
    free: tuple[str, ...],
    control: bool,
) -> tuple[Process, Array]:
    if kind == "em" and isinstance(params, StateSpace):
        return _system_em_step(params, y, method, free, control)
    move, origin = _chart(params, free)
    evaluate = jax.value_and_grad(lambda u: process_loglik(move(u), y, method))
    if not origin.size:
        value = process_loglik(params, y, method)
        return _unless_unsound(params, jnp.isfinite(value))

    regular = True
    if kind == "newton":
        (value, score), (_, hessian) = with_directions(evaluate, origin)
        J = -hessian
    else:
        value, score = evaluate(origin)
        moved, directions = with_directions(move, origin)
        if kind == "em":
            assert isinstance(moved, Params) and isinstance(directions, Params)
            J, regular = em.complete_information(moved, directions, y)
        else:
            J = information(moved, directions, y, method)

    # In natural units, each row carries information of about 1 on each entry.
    cells = jnp.maximum(jnp.sum(~jnp.isnan(y)), 1).astype(y.dtype)
    rows = cells / math.prod(y.shape[1:])
    metric = rows * jnp.eye(len(J), dtype=J.dtype)
    if control:
        still = lax.stop_gradient
        accept = _improves(still(params), still(y), still(value), rows, method, free)
        _, damping, found = first_sound_step(
            still(J), still(metric), still(score), accept
        )
        step = jnp.where(found, damped_step(J, metric, score, damping)[0], 0)
    elif kind == "newton":
        step = matvec(invert(J)[0], score)
    else:
        step, _ = damped_step(J, metric, score, jnp.zeros_like(value))
    finite = jnp.isfinite(value) & jnp.isfinite(J).all()
    return _unless_unsound(move(step), regular & finite)


def _system_em_step(
    model: StateSpace, y: Array, method: Method, free: tuple[str, ...], control: bool
) -> tuple[Process, Array]:
    value, score = jax.value_and_grad(process_loglik)(model, y, method)
    changes = system_em.em_change(model, score, y, free)
    start, step, y = lax.stop_gradient((model, changes, y))
    share = jnp.ones_like(value)
    floor = _floor(lax.stop_gradient(value), len(y))

    def falls(share: Array) -> Array:
        there = process_loglik(system_em.moved(start, step, share), y, method)
        return (share > 2.0**-_HALVINGS) & ~(there >= floor)

    if control:
        share = lax.while_loop(falls, lambda share: share / 2, share)
        share = jnp.where(share > 2.0**-_HALVINGS, share, 0)
    finite = jnp.isfinite(value + sum(x.sum() for x in changes.values()))
    return _unless_unsound(system_em.moved(model, changes, share), finite)


def _chart(
    params: Process, free: tuple[str, ...]
) -> tuple[Callable[[Array], Process], Array]:
    """The map from a change in natural units to a process, and no change."""
    units, shapes = natural_units(params), [getattr(params, x).shape for x in free]
    counts = [
        math.comb((*shape, 1)[0] + 1, 2) if name in _COVARIANCES else math.prod(shape)
        for name, shape in zip(free, shapes, strict=True)
    ]

    def move(u: Array) -> Process:
        fields, parts = {}, jnp.split(u, np.cumsum(counts)[:-1])
        for name, change in zip(free, parts, strict=True):
            old, unit = getattr(params, name), getattr(units, name)
            change = from_triangle(change) if name in _COVARIANCES else change
            fields[name] = old + unit * change.reshape(old.shape)
        return dataclasses.replace(params, **fields)

    return move, jnp.zeros(sum(counts), jax.tree.leaves(params)[0].dtype)


def _improves(
    params: Process,
    y: Array,
    value: Array,
    rows: Array,
    method: Method,
    free: tuple[str, ...],
) -> Callable[[Array], Array]:
    """The test that a step must pass."""
    move, _ = _chart(params, free)
    floor, invertible = _floor(value, rows), _is_invertible(params)

    def accept(step: Array) -> Array:
        moved = move(step)
        inside = _is_invertible(moved) | ~invertible
        return inside & (process_loglik(moved, y, method) >= floor)

    return accept


def _floor(value: Array, rows: Array | int) -> Array:
    """The least likelihood that a step may reach.

    At a maximum it changes only by rounding, and rejecting such a step would lose the
    derivative of the estimate.
    """
    return value - 2 * jnp.finfo(value.dtype).eps * (jnp.abs(value) + rows)


def _is_invertible(process: Process) -> Array:
    arma = isinstance(process, Params)
    return is_stationary(-to_arma(process).ma) if arma else jnp.array(True)


def _unless_unsound(params: Process, sound: Array) -> tuple[Process, Array]:
    return jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), params), sound
