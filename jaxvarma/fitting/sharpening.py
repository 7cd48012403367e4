"""Fits that ended too near a unit root for their kernels, made again with care."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .._core.checks import is_traced
from .._core.lanes import anywhere
from .._core.status import Status
from .._core.types import AnyArray, namespace
from ..optimize.machine import select
from .plan import Plan
from .solution import Solution


def is_blurred(plan: Plan, fits: Solution) -> AnyArray:
    """Which fits may have ended as they did only because their kernels lost digits.

    Those that knew it have stalled with no value. And a search that stops short with
    next to no noise is taken for a degenerate one. A search by autocovariances
    only stalls.
    """
    structure = plan.layout.size.structure
    figures = fits.status, fits.loglik, fits.steps
    status, loglik, steps = figures if is_traced(figures) else jax.device_get(figures)
    stalled = (status == int(Status.STALLED)) & namespace(loglik).isnan(loglik)
    if structure.moments:
        stalled |= status == int(Status.STALLED)
    collapsed = (status == int(Status.DEGENERATE)) & (steps > 0)
    return stalled | (collapsed & (structure.may_need_care and not structure.system))


def sharpened(run: Callable[[Plan], Solution], plan: Plan) -> Solution:
    """`run(plan)` for one traced fit or many, with a branch if the plan has one."""
    fits = run(plan)
    if plan.method.care != "branch":
        return fits
    blurred = jnp.asarray(is_blurred(plan, fits))
    choose = jax.vmap(select) if blurred.ndim else select
    return lax.cond(
        anywhere(blurred),
        lambda: choose(blurred, run(plan.with_care("always")), fits),
        lambda: fits,
    )
