"""The public namespace."""

from .likelihood.api import loglik, score
from .process.params import Params

__all__ = [
    "Params",
    "loglik",
    "score",
]
