"""A model bound to data of a known shape, as the rest of the package sees it."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import product, put
from ..likelihood.api import process_loglik
from ..likelihood.memory import Orders
from ..likelihood.registry import Method
from ..process.params import FilterState, Params, mean_rows
from ..process.polynomials import difference
from ..process.statespace import Process, StateSpace, field
from ..process.timing import time_rows, time_window
from .regression import Regression, regress

# Coefficients by the name of their block, each block shaped like its names.
Blocks = dict[str, Array]


class Size(NamedTuple):
    """The dimensions of a model on data of a known shape.

    Attributes:
        orders: Those of its process.
        coefficients: Their number, h.
        regressors: The columns of exog.
        lags: The lags that a starting point is regressed on.
        entries: The numbers in its process.
    """

    orders: Orders
    coefficients: int
    regressors: int
    lags: int
    entries: int

    @property
    def k(self) -> int:
        return self.orders.k

    @property
    def states(self) -> int:
        return self.orders.states


@dataclasses.dataclass(frozen=True)
class Layout:
    """The coefficients as one vector in data units: the model's, then the regressors'.

    Its methods put the questions of `Model` in terms of that vector.

    Attributes:
        model: The `Model`.
        row: The shape of a row of data, () or (k,).
        regressors: The columns of exog.
        prior: What is added to the log-likelihood that a fit maximises, if anything.
    """

    model: Any
    row: tuple[int, ...]
    regressors: int
    prior: Any = None

    def __post_init__(self) -> None:
        for name, _ in self.model.fixed:
            if name not in self.names:
                raise ValueError(
                    f"Cannot fix {name!r}: the coefficients are "
                    f"{', '.join(self.names)}."
                )

    @functools.cached_property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        """The names in each part of the vector, in order. The last part is "exog"."""
        own = {name: tuple(x.ravel().tolist()) for name, x in self._names.items()}
        return own | {"exog": self.regressor_names}

    @property
    def differences(self) -> tuple[int, ...]:
        """The differencing that the process applies."""
        return getattr(self.outline, "differences", ())

    @property
    def unit_roots(self) -> tuple[int, ...]:
        """The lags of the differences that would make the data stationary."""
        return self.model.unit_roots or self.differences

    @property
    def gaps_cost(self) -> bool:
        """Whether series without gaps have a much cheaper likelihood than others."""
        return bool(self.differences)

    def process(self, coef: Float[Array, " h"]) -> Process:
        """The process of the data less their regression."""
        process = self.model.process(self.split(coef))
        if not isinstance(process, Params | StateSpace):
            raise ValueError(
                f"{self.model} must return a Params or a StateSpace; got "
                f"{type(process)}."
            )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, coef.dtype), process)

    @functools.cached_property
    def knows_boundary(self) -> bool:
        """Whether the model has its own test for the edge of its range."""
        return self._answers(self.model.on_boundary)

    def on_boundary(self, coef: Float[Array, " h"]) -> Bool[Array, " h"]:
        """Which coefficients belong to a part that is on the edge of its range."""
        edges = self.model.on_boundary(self.split(coef)) or {}
        return self.join(edges, jnp.zeros(len(coef), bool)) & self.free

    def nears_boundary(self, coef: Float[Array, " h"]) -> Bool[Array, ""]:
        """Whether the edge is close enough to be what has stopped a search."""
        return self.on_boundary(coef).any()

    @functools.cached_property
    def constrained(self) -> bool:
        """Whether a search among the coefficients needs `barrier`."""
        return self._answers(lambda coef: self.model.barrier(coef, coef))

    def barrier(self, coef: Array, inside: Array) -> Float[Array, ""]:
        """A term that is infinite on the edge of the region that holds `inside`."""
        barrier = self.model.barrier(self.split(coef), self.split(inside))
        return jnp.zeros((), coef.dtype) if barrier is None else barrier

    @functools.cached_property
    def rescales(self) -> bool:
        """Whether the model says how its coefficients follow the data's units."""
        return jax.eval_shape(self.model.units, np.ones(self.k)) is not None

    def scale(self, coef: Array, y: Array, exog: Array) -> Float[Array, " k"]:
        """The size of each variable, by which it is divided to be standardised."""
        if not self.rescales:
            return jnp.ones(self.k, y.dtype)
        return self.regress(y, exog, self.free, gaps=True).scale

    def units(self, scale: Float[Array, " k"]) -> Float[Array, " h"]:
        """The factor on each coefficient when the variables are multiplied by scale."""
        linear = jnp.tile(scale, (self.linear.stop - self.linear.start) // self.k)
        units = put(jnp.ones(len(self.names), scale.dtype), linear, self.linear.start)
        return self.join(self.model.units(scale) or {}, units)

    def sizes(self, coef: Float[Array, " h"]) -> Float[Array, " h"]:
        """A sizeable change in each coefficient, near these standardised values."""
        zeros = jnp.zeros_like(coef)
        steps = jnp.abs(self.constrain(zeros + 1) - self.constrain(zeros))
        own = np.arange(len(coef)) < self.linear.start
        return jnp.where(own, jnp.maximum(jnp.where(steps > 0, steps, 1), abs(coef)), 1)

    def constrain(self, u: Float[Array, " h"]) -> Float[Array, " h"]:
        """The coefficients at these search coordinates."""
        return self.join(self.model.constrain(self.split(u)), u)

    def unconstrain(self, coef: Float[Array, " h"]) -> Float[Array, " h"]:
        """The inverse of `constrain`."""
        return self.join(self.model.unconstrain(self.split(coef)), coef)

    def split(self, coef: Float[Array, " h"]) -> Blocks:
        """The model's own coefficients, by block."""
        names = self._names.items()
        return {name: coef[self.parts[name]].reshape(x.shape) for name, x in names}

    def matrices(self, coef: Float[Array, " h"]) -> Blocks:
        """The model's own coefficients, as the arrays that its users know."""
        return dict(self.model.matrices(self.split(coef)))

    def join(self, blocks: Mapping[str, Any], rest: Array) -> Array:
        """A vector of these blocks, and of `rest` in those that are left out."""
        if unknown := blocks.keys() - self._names.keys():
            raise ValueError(f"{self.model} has no block {min(unknown)!r}.")
        for name, values in blocks.items():
            values = jnp.asarray(values, rest.dtype)
            values = jnp.broadcast_to(values, self._names[name].shape).ravel()
            rest = put(rest, values, self.parts[name].start)
        return rest

    @functools.cached_property
    def linear(self) -> slice:
        """Where the coefficients of the `design` are: any mean, and the regressors'."""
        exog = self.parts["exog"]
        return slice(self.parts.get("mean", exog).start, exog.stop)

    def design(self, exog: Float[Array, "n m"]) -> Float[Array, "n J"]:
        """The regressors, after a column for the mean or drift if there is one."""
        if not self.blocks.get("mean"):
            return exog
        time = lax.broadcasted_iota(exog.dtype, (len(exog), 1), 0)
        return jnp.concatenate([time if self.unit_roots else time * 0 + 1, exog], 1)

    def regress(self, y: Array, exog: Array, free: Any, gaps: bool) -> Regression:
        """Least squares on the columns of the design whose coefficients are `free`."""
        return regress(
            y.reshape(len(y), self.k),
            self.design(exog),
            jnp.asarray(free[self.linear]),
            jnp.asarray(self.pinned[self.linear], y.dtype),
            self.unit_roots,
            gaps,
        )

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
        self, coef: Float[Array, "*batch h"], exog: Float[Array, "*batch n m"]
    ) -> Array:
        """The regressors' effect on each row, in NumPy for its arrays."""
        shape = *coef.shape[:-1], self.regressors, self.k
        effects = coef[..., self.parts["exog"]].reshape(shape)
        return product(exog, effects).reshape(*exog.shape[:-1], *self.row)

    def with_inputs(
        self, state: FilterState, coef: Array, exog: Array, rows: Array | int
    ) -> FilterState:
        """The state after `rows` rows, with what their regressors left in it.

        A regression on the same row leaves nothing. One inside the recursion does.
        """
        return state

    def aligned(self, y: Array, exog: Array) -> tuple[Array, Array, Array | int]:
        """The data from the row where the process begins, padded, and that row."""
        n, count = len(y), self.model.presample
        if not count:
            return y, exog, 0
        complete = jnp.pad(~jnp.isnan(y).reshape(n, -1).any(1), (0, count))
        runs = jnp.stack([complete[j : j + n] for j in range(count)]).all(0)
        first = lax.argmax(runs, 0, jnp.int32)
        # Without such a run, nothing is left after the presample.
        left = lax.broadcasted_iota(jnp.int32, y.shape, 0) < jnp.where(
            runs.any(), n, count
        )
        return (
            shift(jnp.where(left, y, jnp.nan), -first, jnp.nan),
            shift(exog, -first, 0),
            first,
        )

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

    def log_posterior(
        self, coef: Float[Array, " h"], y: Array, exog: Array, method: Method
    ) -> Float[Array, ""]:
        """What a fit maximises: the log-likelihood, plus any prior's log-density."""
        return self.loglik(coef, y, exog, method) + self.log_prior(coef)

    def log_prior(self, coef: Float[Array, " h"]) -> Float[Array, ""]:
        """The prior's log-density, or zero. The coefficients must be in data units."""
        if self.prior is None:
            return jnp.zeros((), coef.dtype)
        return self.prior.log_density(self, coef)

    def autoregressions(self, coef: Array) -> list[tuple[Array, Array]] | None:
        """The lag polynomials that a prior acts on, with their shocks' covariance."""
        parts = self.model.autoregressions(self.split(coef))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, coef.dtype), parts)

    def per_variable(self, *stems: str) -> tuple[str, ...]:
        """Names for coefficients of which each variable has its own."""
        suffixes = [f"[{i}]" for i in range(self.k)] if self.row else [""]
        return tuple(stem + suffix for stem in stems for suffix in suffixes)

    @property
    def regressor_names(self) -> tuple[str, ...]:
        names = tuple(f"x{j + 1}" for j in range(self.regressors))
        return self.per_variable(*self.regressor_stems(names))

    def regressor_stems(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the regression's terms, given those of the regressors."""
        return names

    @functools.cached_property
    def _names(self) -> dict[str, np.ndarray]:
        names = {k: np.array(x, str) for k, x in self.model.blocks(self.row).items()}
        flat = [name for x in names.values() for name in x.ravel().tolist()]
        if "exog" in names or len(set(flat)) < len(flat) or not flat:
            raise ValueError(
                f"{self.model} must name its coefficients, each once, and no block "
                f"'exog'; got {flat} in the blocks {list(names)}."
            )
        mean = names.get("mean")
        if mean is not None and ([*names][-1] != "mean" or mean.size != self.k):
            raise ValueError(
                f"The block 'mean' of {self.model} must come last, with a name for "
                f"each of the {self.k} variables."
            )
        return names

    def _answers(self, question: Any) -> bool:
        """Whether a method of the model returns something, for any coefficients."""
        coef = np.zeros(len(self.names))
        return jax.eval_shape(lambda x: question(self.split(x)), coef) is not None


def shift(x: Array, rows: Array | int, fill: float) -> Array:
    """x moved later by at most its length, or earlier, with `fill` in the rows left."""
    if isinstance(rows, int) and not rows:
        return x
    padding = jnp.full_like(x, fill)
    padded = jnp.concatenate([padding, x, padding])
    return lax.dynamic_slice_in_dim(padded, len(x) - rows, len(x))
