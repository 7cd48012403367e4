"""One step of Fisher scoring, Newton's method or EM, as a pure function."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.linalg import from_triangle, invert, matvec
from .._core.precision import precision
from .._core.sharding import on_any_mesh
from .._core.types import AnyArray, Data, MethodName, Presample
from ..filters.calls import known_gaps, read_series
from ..likelihood.api import loglik, process_loglik
from ..likelihood.information.matrices import information, natural_units
from ..likelihood.registry import Method
from ..process.params import Params, dimension, mean_varies, to_arma
from ..process.stationary import is_stationary
from . import em
from .damping import damped_step, first_sound_step, with_directions

Field = Literal["ar", "ma", "mean", "cov"]
Fixed = Field | Iterable[Field]
Kind = Literal["scoring", "newton", "em"]

_FIELDS = get_args(Field)


def scoring_step(
    params: Params,
    y: Data,
    method: MethodName = "kalman",
    *,
    fixed: Fixed = (),
    control: bool = True,
    max_gaps: int | None = None,
    presample: Presample = "zero",
) -> Params:
    """One step of Fisher scoring: params + J⁻¹ score.

    The information J is Gauss and Newton's for "conditional", "profile" and "css", the
    spectral one for "whittle", and the exact expected one for the other methods. The
    cost is linear in n, and at most quadratic in the number of coefficients.

    Args:
        params: Where to start.
        y: Shape (n,) or (n, k).
        method: The likelihood, as for `loglik`.
        fixed: Which of "ar", "ma", "mean" and "cov" to fix. A mean that varies in
            time is always fixed.
        control: Whether to damp the step, if need be, until the result is stationary,
            has a definite covariance, is invertible if the start was, and is no less
            likely beyond rounding. False gives the full step wherever it lands.
        max_gaps: As for `loglik`.
        presample: As for `loglik`.

    Returns:
        A `Params` of the same shapes. It is differentiable in the start and the data,
        with the damping fixed. NaN in a traced call if the start has no
        finite likelihood.

    Raises:
        ValueError: As `loglik` does.
    """
    likelihood = Method(method, max_gaps, presample)
    return _step("scoring", params, y, likelihood, fixed, control)


def newton_step(
    params: Params,
    y: Data,
    method: MethodName = "kalman",
    *,
    fixed: Fixed = (),
    control: bool = True,
    max_gaps: int | None = None,
    presample: Presample = "zero",
) -> Params:
    """One step of Newton's method: `scoring_step` with minus the Hessian for J.

    The Hessian is the derivative of the handwritten score. Step control also damps a
    J that is not positive definite, so the step never heads for a saddle.

    Args:
        params: Where to start.
        y: Shape (n,) or (n, k).
        method: The likelihood, as for `loglik`.
        fixed: Which of "ar", "ma", "mean" and "cov" to fix.
        control: Whether to damp the step, as for `scoring_step`.
        max_gaps: As for `loglik`.
        presample: As for `loglik`.
    """
    likelihood = Method(method, max_gaps, presample)
    return _step("newton", params, y, likelihood, fixed, control)


def em_step(
    params: Params,
    y: Data,
    method: MethodName = "css",
    *,
    fixed: Fixed = (),
    control: bool = True,
) -> Params:
    """One step of generalised EM, with the time before the sample as missing data.

    The E-step is the posterior of the last p values and q shocks before the sample.
    The M-step is one Gauss-Newton step on the expected log-density of those and the
    data together (Shephard, "The relationship between the conditional sum of squares
    and the exact likelihood for autoregressive moving average models").

    Args:
        params: Where to start.
        y: Shape (n,) or (n, k).
        method: An exact likelihood. It only chooses the algorithm for the score and for
            step control.
        fixed: Which of "ar", "ma", "mean" and "cov" to fix.
        control: Whether to damp the step, as for `scoring_step`.

    Returns:
        A `Params`, as from `scoring_step`.

    Raises:
        ValueError: As `loglik` does, for gaps, and if the prior of the missing data is
            singular, as it is for a mixed model whose coefficients are zero or whose
            roots cancel. A traced call gives NaN instead.
    """
    likelihood = Method(method, max_gaps=0)
    em.check_method(likelihood)
    return _step("em", params, y, likelihood, fixed, control)


def _step(
    kind: Kind, params: Params, y: Data, method: Method, fixed: Fixed, control: bool
) -> Params:
    if not isinstance(params, Params):
        raise ValueError(
            f"{kind}_step takes a Params; got {type(params).__name__}. Fit other "
            "processes as a Custom model."
        )
    y, free = read_series(params, y), _free_fields(params, fixed)
    if (gaps := known_gaps(y)) is not None:
        (em.check_gaps if kind == "em" else method.check_gaps)(gaps)
        method = method.narrowed(gaps)
    with precision(y, params) as call:
        params, y = call.cast((params, y))
        result, sound = _compiled(params, y, kind, method, free, bool(control))
        if call.concrete and not sound:
            _explain(kind, params, y, method)
        return call.result(result)


def _free_fields(params: Params, fixed: Fixed) -> tuple[str, ...]:
    names = list(fixed) if isinstance(fixed, list | tuple | set) else [fixed]
    if not all(isinstance(name, str) and name in _FIELDS for name in names):
        raise ValueError(
            f"fixed must name fields among {_FIELDS}, which keep the values that they "
            f"have in params; got {fixed!r}."
        )
    if mean_varies(params):
        names.append("mean")
    return tuple(name for name in _FIELDS if name not in names)


def _explain(kind: Kind, params: Params, y: AnyArray, method: Method) -> None:
    loglik(params, y, method.name, max_gaps=method.max_gaps, presample=method.presample)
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
    params: Params,
    y: Array,
    kind: Kind,
    method: Method,
    free: tuple[str, ...],
    control: bool,
) -> tuple[Params, Array]:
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
            J, regular = em.complete_information(moved, directions, y)
        else:
            J = information(moved, directions, y, method)

    # In natural units, each row carries information of about 1 on each entry.
    rows = jnp.maximum(jnp.sum(~jnp.isnan(y)), 1).astype(y.dtype) / dimension(params)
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


def _chart(
    params: Params, free: tuple[str, ...]
) -> tuple[Callable[[Array], Params], Array]:
    """The map from a change in natural units to a process, and no change."""
    units, k = natural_units(params), dimension(params)
    sizes = [
        k * (k + 1) // 2 if name == "cov" else getattr(params, name).size
        for name in free
    ]

    def move(u: Array) -> Params:
        fields, parts = {}, jnp.split(u, np.cumsum(sizes)[:-1])
        for name, change in zip(free, parts, strict=True):
            old, unit = getattr(params, name), getattr(units, name)
            change = from_triangle(change) if name == "cov" else change
            fields[name] = old + unit * change.reshape(old.shape)
        return dataclasses.replace(params, **fields)

    return move, jnp.zeros(sum(sizes), params.cov.dtype)


def _improves(
    params: Params,
    y: Array,
    value: Array,
    rows: Array,
    method: Method,
    free: tuple[str, ...],
) -> Callable[[Array], Array]:
    """The test that a step must pass."""
    move, _ = _chart(params, free)
    # At a maximum the likelihood changes only by rounding. Rejecting such a step would
    # lose the derivative of the estimate.
    floor = value - 2 * jnp.finfo(y.dtype).eps * (jnp.abs(value) + rows)
    invertible = is_stationary(-to_arma(params).ma)

    def accept(step: Array) -> Array:
        moved = move(step)
        inside = is_stationary(-to_arma(moved).ma) | ~invertible
        return inside & (process_loglik(moved, y, method) >= floor)

    return accept


def _unless_unsound(params: Params, sound: Array) -> tuple[Params, Array]:
    return jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), params), sound
