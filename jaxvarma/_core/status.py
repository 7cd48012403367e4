"""How a fit ended."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


class Status(enum.IntEnum):
    """The code in `Fit.status`. The first two count as converged."""

    CONVERGED = 0
    BOUNDARY = 1
    STEP_LIMIT = 2
    STALLED = 3
    DEGENERATE = 4
    EMPTY = 5
    TOO_SHORT = 6
    NON_FINITE = 7
    GAPS = 8
    BAD_REGRESSOR = 9
    COLLINEAR = 10
    INVALID_START = 11
    NOT_POSITIVE = 12

    @property
    def message(self) -> str:
        """What happened, and what can be done about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.BOUNDARY: (
        "converged on the model's edge: a root on the unit circle, or AR and MA "
        "matrices that cancel as they grow"
    ),
    Status.STEP_LIMIT: "stopped at the step limit; raise max_steps",
    Status.STALLED: "no step helped, short of a maximum; try more starts",
    Status.DEGENERATE: (
        "degenerate: the model fits a variable, or a combination of variables, "
        "exactly, so the likelihood is unbounded"
    ),
    Status.EMPTY: "the series, or one of its variables, holds no value",
    Status.TOO_SHORT: "the series has fewer usable values than coefficients",
    Status.NON_FINITE: "the series holds an infinite value, or one too large to square",
    Status.GAPS: "the series has gaps that this method or optimiser cannot take",
    Status.BAD_REGRESSOR: "a regressor is not finite where the series is observed",
    Status.COLLINEAR: "once differenced, a regressor is zero or made up of others",
    Status.INVALID_START: "no starting point has a finite likelihood; pass start=",
    Status.NOT_POSITIVE: "boxcox needs positive values, and the series has others",
}


def first_status(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike) -> Array:
    """The code of the first (condition, code) whose condition holds."""
    status = jnp.int32(otherwise)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.int32(code), status)
    return status
