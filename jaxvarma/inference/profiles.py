"""Profile-likelihood intervals.

The interval for a coefficient holds the values b at which the likelihood, maximised
over the other coefficients, has not fallen too far:

    r(b) = √(2 (max loglik - max loglik given b)) ≤ z.

r is close to linear on either side of the estimate, so a secant search walks out to
each end in a few maximisations. Which coefficient is fixed is an input of the one
compiled maximisation, so neither a new value nor a new coefficient compiles again.
Under a prior, the posterior density stands in for the likelihood.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import matvec, outer
from .._core.precision import precision
from .._core.status import Status
from .._core.types import AnyArray
from ..filters.series import count_gaps
from ..likelihood.registry import Method
from ..models import density
from ..models.layout import Layout
from ..optimize import bfgs
from ..optimize.objective import Point
from .basis import Standardized, standardize
from .hypotheses import normal_quantile

# The weights of the barrier, in successive runs.
_BARRIERS = (1e-2, 1e-4, 1e-6)
_MAX_STEPS = 1000
_MAX_TRIALS = 300
# In first steps, which are about a standard error: how closely an end is located, and
# how far away it is taken for infinite.
_NEAR, _FAR = 1e-6, 1e8


class _Maximum(NamedTuple):
    loglik: AnyArray  # not finite if the start is invalid
    restart: AnyArray  # coefficients near the maximum and clear of the barrier
    converged: AnyArray


def profile_intervals(
    layout: Layout,
    maximized: Method,
    coef: AnyArray,
    converged: AnyArray,
    y: AnyArray,
    exog: AnyArray,
    chosen: list[int],
    level: float,
) -> tuple:
    """The lower and upper ends for the chosen coefficients of each converged fit."""
    z = normal_quantile(level)
    with precision(coef, y, exog) as call:
        if not call.concrete:
            raise ValueError(
                "Profile intervals need values; call outside jit and vmap."
            )
        coef, y, exog = (np.asarray(x, call.dtype) for x in (coef, y, exog))
        ends = np.full((2, *coef.shape[:-1], len(chosen)), np.nan, call.dtype)
        for i in np.ndindex(coef.shape[:-1]):
            seen = ~np.isnan(y[i]).reshape(-1, layout.k)
            if not converged[i] or not np.isfinite(exog[i][seen.any(1)]).all():
                continue
            method = Method() if maximized.algorithm.exact else maximized
            method = method.narrowed(int(count_gaps(seen)))
            x = np.where(np.isfinite(exog[i]), exog[i], 0)
            series, x, _ = jax.device_get(layout.aligned(y[i], x))
            ends[:, *i] = _intervals(layout, method, coef[i], series, x, chosen, z)
        return tuple(ends if call.numpy else map(jnp.asarray, ends))


def _intervals(
    layout: Layout,
    method: Method,
    coef: np.ndarray,
    y: np.ndarray,
    exog: np.ndarray,
    chosen: list[int],
    z: float,
) -> Float[np.ndarray, "2 chosen"]:
    def maximize(frame: Standardized, fixed: AnyArray, start: AnyArray) -> _Maximum:
        fixed, start = (x.astype(coef.dtype) for x in (fixed, start))
        return jax.device_get(_maximize(layout, method, frame, exog, fixed, start))

    @functools.cache
    def peak(centre: bool) -> tuple[Standardized, _Maximum]:
        frame = _standardize(layout, coef, y, exog, layout.free, method, centre)
        frame = jax.device_get(frame)
        return frame, maximize(frame, np.zeros_like(coef), frame.coef)

    ends = np.tile(coef[list(chosen)], (2, 1))
    for column, j in enumerate(chosen):
        if not layout.free[j]:
            continue
        # A constant of the centred data would be another coefficient.
        frame, best = peak(layout.names[j] not in layout.level_names)
        basis = np.asarray(frame.basis) * layout.free[None]
        # The shortest move, as the basis measures it, that raises coefficient j by 1.
        length = np.linalg.norm(basis[j])
        fixed, step = basis[j] / length, length / math.sqrt(np.sum(y == y))
        move = basis @ fixed / length
        for side, sign in enumerate((-step, step)):
            t = _walk(functools.partial(maximize, frame, fixed), best, sign * move, z)
            ends[side, column] = frame.unit[j] * (best.restart[j] + sign * t)
    return ends


def _walk(
    maximize: Callable[[AnyArray], _Maximum],
    best: _Maximum,
    move: np.ndarray,
    z: float,
) -> float:
    """After how many moves r reaches z, or the model ends; NaN if a search fails."""
    if not math.isfinite(best.loglik):
        return math.nan
    rounding = 100 * float(np.finfo(move.dtype).eps * abs(best.loglik))
    inside, outside, start = 0.0, math.inf, best.restart
    t, last = z, (0.0, 0.0)
    for _ in range(_MAX_TRIALS):
        found = maximize(start + (t - inside) * move)
        if not np.isfinite(found.loglik):
            # The other coefficients may yet make room, so this is no bound on the end.
            if t - inside < _NEAR * max(inside, 1):
                return inside
            t = (inside + t) / 2
            continue
        r = math.sqrt(2 * max(best.loglik - found.loglik, 0))
        if abs(r - z) < max(1e-5, rounding) or outside - inside < _NEAR * t:
            return t if found.converged else math.nan
        reach = t + 2 * (t - inside)
        if r < z:
            inside, start = t, found.restart
        else:
            outside = t
        if inside > _FAR:
            return math.inf
        slope = (r - last[1]) / (t - last[0])
        last, t = (t, r), min(t + (z - r) / slope if slope > 0 else math.inf, reach)
        if not inside < t < outside:
            t = (inside + outside) / 2
    return math.nan


_standardize = jax.jit(standardize, static_argnums=(0, 5, 6))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _maximize(
    layout: Layout,
    method: Method,
    frame: Standardized,
    exog: Array,
    fixed: Float[Array, " h"],
    start: Float[Array, " h"],
) -> _Maximum:
    """The maximum over start + basis · u, for u normal to the unit vector `fixed`."""
    projection = jnp.diag(layout.free.astype(fixed.dtype)) - outer(fixed, fixed)
    count = jnp.sum(~jnp.isnan(frame.y)).astype(fixed.dtype)

    def place(u: Array) -> Array:
        return start + matvec(frame.basis, matvec(projection, u))

    def run(u: Array, weight: Array) -> tuple[Array, tuple]:
        def objective(u: Array) -> Array:
            loglik = density.loglik(layout, place(u), frame.y, exog, method)
            loglik += layout.log_prior(frame.restore(layout, place(u)))
            return weight * layout.barrier(place(u), frame.coef) - loglik

        def evaluate(u: Array) -> Point:
            return Point(u, *jax.value_and_grad(objective)(u), jnp.ones_like(count))

        point, _, status = bfgs.minimize(
            evaluate,
            u,
            projection / count,
            count,
            jnp.int32(_MAX_STEPS),
            lambda *_: jnp.array(False),
        )
        coef = place(point.u)
        loglik = weight * layout.barrier(coef, frame.coef) - point.value
        return point.u, (loglik, coef, status == Status.CONVERGED)

    weights = jnp.asarray(_BARRIERS if layout.constrained else [0], fixed.dtype)
    loglik, coef, converged = lax.scan(run, jnp.zeros_like(start), weights)[1]
    return _Maximum(loglik[-1], coef[0], converged.any())
