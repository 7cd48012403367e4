"""What every model provides: a map from a coefficient vector to a process."""

import abc
import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.linalg import matmul
from ..likelihood.api import process_loglik
from ..likelihood.registry import Method
from ..process.params import mean_rows
from ..process.polynomials import difference
from ..process.statespace import Process, StateSpace, field
from ..process.timing import time_rows, time_window

Fixed = tuple[tuple[str, float], ...]


class Model(abc.ABC):
    """A family of processes. Hashable, since it keys the compilation cache."""

    fixed: Fixed

    @abc.abstractmethod
    def bind(self, row: tuple[int, ...], regressors: int) -> "Layout":
        """The coefficients for data with rows of this shape, () or (k,)."""


@dataclasses.dataclass(frozen=True)
class Layout(abc.ABC):
    """A model applied to data of a known shape. Coefficients are in data units."""

    model: Any
    row: tuple[int, ...]
    regressors: int

    def __post_init__(self) -> None:
        for name, _ in self.model.fixed:
            if name not in self.names:
                raise ValueError(
                    f"Cannot fix {name!r}: the coefficients are "
                    f"{', '.join(self.names)}."
                )

    @property
    @abc.abstractmethod
    def blocks(self) -> dict[str, tuple[str, ...]]:
        """The names in each part of the vector, in order. One part is "exog"."""

    @property
    @abc.abstractmethod
    def differences(self) -> tuple[int, ...]:
        """The differencing that the process applies."""

    @abc.abstractmethod
    def process(self, coef: Float[Array, " h"]) -> Process:
        """The process of the data less their regression."""

    def on_boundary(self, coef: Float[Array, " h"]) -> Bool[Array, " h"]:
        """Which coefficients belong to a part that is on the edge of its range."""
        return jnp.zeros(len(coef), bool)

    @functools.cached_property
    def outline(self) -> Process:
        """The process with shapes for leaves."""
        return jax.eval_shape(self.process, np.zeros(len(self.names)))

    @property
    def time_rows(self) -> int | None:
        """The number of rows over which the process varies in time, if it does."""
        return time_rows(self.outline)

    @property
    def k(self) -> int:
        return math.prod(self.row)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return sum(self.blocks.values(), ())

    @property
    def fixed(self) -> dict[str, float]:
        return dict(self.model.fixed)

    @functools.cached_property
    def free(self) -> Bool[np.ndarray, " h"]:
        """Which coefficients are estimated."""
        return ~np.isin(self.names, list(self.fixed))

    @functools.cached_property
    def pinned(self) -> Float[np.ndarray, " h"]:
        """The values of the fixed coefficients, and zero elsewhere."""
        fixed = self.fixed
        return np.array([fixed.get(name, 0.0) for name in self.names])

    @functools.cached_property
    def parts(self) -> dict[str, slice]:
        """Where each block is in the vector."""
        ends = np.cumsum([0, *map(len, self.blocks.values())]).tolist()
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.blocks)}

    def regression(
        self, coef: Float[Array, " h"], exog: Float[Array, "n m"]
    ) -> Float[Array, " n *k"]:
        """The regressors' effect on each row."""
        effects = coef[self.parts["exog"]].reshape(self.regressors, self.k)
        return matmul(exog, effects).reshape(len(exog), *self.row)

    def process_over(self, coef: Float[Array, " h"], n: int) -> Process:
        """The process with n rows in any field that varies in time."""
        return time_window(self.process(coef), 0, n)

    def process_with_regression(self, coef: Float[Array, " h"], exog: Array) -> Process:
        """The process of the data themselves, with the regression in its mean."""
        n = len(exog)
        process = self.process_over(coef, n)
        if not self.regressors:
            return process
        effect = self.regression(coef, exog).reshape(n, self.k)
        if isinstance(process, StateSpace):
            d = jnp.broadcast_to(field(process, "d"), effect.shape)
            return dataclasses.replace(process, d=d + effect)
        effect = difference(effect, process.differences)
        mean = mean_rows(process, n) + jnp.pad(effect, ((n - len(effect), 0), (0, 0)))
        return dataclasses.replace(process, mean=mean.reshape(n, *self.row))

    def loglik(
        self, coef: Float[Array, " h"], y: Array, exog: Array, method: Method
    ) -> Float[Array, ""]:
        """The log-likelihood, differentiated by the method's handwritten score."""
        errors = y - self.regression(coef, exog)
        return process_loglik(self.process_over(coef, len(y)), errors, method)

    def per_variable(self, *stems: str) -> tuple[str, ...]:
        """Names for coefficients of which each variable has its own."""
        suffixes = [f"[{i}]" for i in range(self.k)] if self.row else [""]
        return tuple(stem + suffix for stem in stems for suffix in suffixes)

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return self.per_variable(*(f"x{j + 1}" for j in range(self.regressors)))


def as_fixed(fixed: Mapping[str, float] | Iterable[tuple[str, float]] | None) -> Fixed:
    """Fixed coefficients in a hashable form."""
    try:
        pairs = tuple(sorted((str(k), float(v)) for k, v in dict(fixed or {}).items()))
    except (TypeError, ValueError):
        pairs = None
    if pairs is None or not all(math.isfinite(value) for _, value in pairs):
        raise ValueError(
            "fixed must map names to finite numbers, as in {'ar1': 0.5}; "
            f"got {fixed!r}."
        )
    return pairs
