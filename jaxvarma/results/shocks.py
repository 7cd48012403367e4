"""Questions about a process's shocks, from what callers write to static options."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._core.checks import check_count, is_traced
from .._core.precision import as_array
from .._core.types import AnyArray, Columns
from ..process.responses import (
    IDENTIFICATIONS,
    Shocks,
    axes,
    check_constant,
    has_own_shocks,
    impact_matrix,
    responses,
    to_dynamics,
    variance_shares,
)
from ..process.statespace import Process

# How structural shocks are identified: by a rule, or by their instant effects.
Impact = Literal["cholesky", "long-run"] | ArrayLike


class Question(NamedTuple):
    """What is asked about the shocks.

    Attributes:
        kind: "response", "cumulative response" or "share".
        steps: The last step or horizon.
        levels: Whether it is asked of a differenced process's data or differences.
    """

    kind: str
    steps: int
    levels: bool

    @classmethod
    def responses(cls, steps: int, cumulative: bool, levels: bool) -> "Question":
        kind = "cumulative response" if cumulative else "response"
        return cls(kind, check_count(steps, "steps", 0, "horizon"), bool(levels))

    @classmethod
    def shares(cls, steps: int, levels: bool) -> "Question":
        return cls("share", check_count(steps, "steps", 1, "horizon"), bool(levels))


def answer(process: Process, given: Array, shocks: Shocks, question: Question) -> Array:
    """The responses or shares of one process, with axes of step, variable and shock."""
    dynamics = to_dynamics(process, question.levels)
    B = impact_matrix(process, shocks, given)
    if question.kind == "share":
        values = variance_shares(dynamics, B, question.steps)
    else:
        values = responses(dynamics, B, question.steps + 1)
    if question.kind == "cumulative response":
        values = jnp.cumsum(values, axis=0)
    return values.reshape(len(values), *sum(axes(process), ()))


def identify(
    process: Process,
    orthogonal: bool,
    impact: Impact | None,
    order: Columns | None,
    names: Sequence[str] | None = None,
) -> tuple[Shocks, AnyArray]:
    """A caller's choice of shocks for one process, and any matrix that was given."""
    check_constant(process)
    k, g = map(math.prod, axes(process))
    if impact is None:
        impact = "cholesky" if orthogonal or order is not None else np.eye(g)
        kind = "cholesky" if isinstance(impact, str) else "unit"
    else:
        kind = impact if isinstance(impact, str) else "given"
    if isinstance(impact, str):
        if impact not in IDENTIFICATIONS:
            raise ValueError(
                f"impact must be 'cholesky', 'long-run' or a matrix; got {impact!r}."
            )
        if impact == "long-run" and k != g:
            raise ValueError(
                "Long-run restrictions need a shock for each variable; this process "
                f"has {g} for {k}. Pass an impact matrix."
            )
        impact = np.eye(g)
    elif order is not None:
        raise ValueError("An impact matrix needs no order; pass one or the other.")
    given = as_array(impact, "impact")
    given = given.reshape(1, 1) if g == 1 and not given.ndim else given
    finite = is_traced(given) or np.isfinite(np.asarray(given)).all()
    if given.shape != (g, g) or not finite:
        raise ValueError(
            f"impact must be a finite matrix of shape {(g, g)}, with a column for each "
            f"structural shock; got shape {given.shape}."
        )
    names = names if has_own_shocks(process) else None
    chosen = positions(range(g) if order is None else order, names, g, "order")
    if len(chosen) != g:
        raise ValueError(f"order must list all {g} variables or shocks; got {order!r}.")
    # The identity that stands in for a matrix is float32, so it never raises precision.
    return Shocks(kind, chosen), given if kind == "given" else given.astype(np.float32)


def positions(
    chosen: Columns, names: Sequence[str] | None, k: int, argument: str
) -> tuple[int, ...]:
    """Where distinct variables are, given by name or position; one may stand alone."""
    known = {str(name): i for i, name in enumerate(names or ())}
    found = []
    several: Any = [chosen] if np.ndim(chosen) == 0 else chosen
    for x in several:
        if isinstance(x, str) and x in known:
            found.append(known[x])
        elif (
            not isinstance(x, str | bool)
            and np.issubdtype(np.asarray(x).dtype, np.integer)
            and -k <= x < k
        ):
            found.append(int(x) % k)
        else:
            choices = f"{', '.join(known)}, or " * bool(known)
            raise ValueError(
                f"{argument} holds {x!r}, but the variables are {choices}the positions "
                f"0 to {k - 1}."
            )
    if not found or len(set(found)) < len(found):
        raise ValueError(f"{argument} must name variables, each once; got {chosen!r}.")
    return tuple(found)


def shock_names(
    variables: Sequence[str] | None, g: int, own: bool
) -> list[str] | list[int]:
    """Shocks are named after their variables if they have any, and else counted."""
    return list(variables) if own and variables else list(range(g))
