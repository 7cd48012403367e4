"""The choice of optimiser."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from ..likelihood.methods import Method
from ..models.layout import Layout
from .bfgs import Run
from .problem import Problem
from .search import search


class Sample(NamedTuple):
    """One series in data units."""

    y: Float[Array, "n *k"]
    exog: Float[Array, "n m"]


def check_optimizer(optimizer: Any, layout: Layout, method: Method) -> None:
    """Raise ValueError unless the optimiser suits the model and the method."""
    if optimizer != "auto":
        raise ValueError(f"optimizer must be 'auto'; got {optimizer!r}.")


def optimize(
    optimizer: Any,
    problem: Problem,
    starts: Float[Array, "count h"],
    max_steps: Array,
    sample: Sample,
    method: Method,
) -> Run:
    """The best point reached from the starts, in the problem's coordinates."""
    return search(problem, starts, max_steps)
