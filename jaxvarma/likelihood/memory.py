"""Refuse at once what would otherwise end with the process being killed."""

import functools

import numpy as np

from .._core.memory import Need, require_needs
from .footprints import Workload
from .registry import Method
from .routes import Structure


@functools.lru_cache(maxsize=1024)
def check_likelihood(
    structure: Structure, n: int, method: Method, score: bool, dtype: np.dtype
) -> None:
    """Raise ValueError if the likelihood of n rows cannot be held in memory."""
    require_needs(
        likelihood_needs(structure, n, method, score), dtype, "The likelihood"
    )


def likelihood_needs(
    structure: Structure, n: int, method: Method, score: bool
) -> list[Need]:
    """The largest arrays of a likelihood, and of its score if that is wanted."""
    # Without gaps, a kernel runs on the differences.
    structure = structure._replace(d=0) if method.gap_limit == 0 else structure
    matrix, row, others = method.footprint(
        Workload(structure, n, method.gap_limit, score)
    )
    return [
        Need(
            3 * matrix,  # two factors and their product
            f"the matrices of a state of size {structure.states:,}",
            "lower the orders or the period, or model the season by regressors",
        ),
        Need(
            n * (row + 2 * structure.k),  # with the data and their derivative
            f"{n:,} rows of a state of size {structure.states:,}",
            "take a shorter stretch, or lower the orders",
        ),
        *others,
    ]
