"""The table from a model's names to places in one vector of coefficients."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Real

from .._core.linalg import put
from .._core.types import AnyArray, SameArray
from ..likelihood.routes import Structure
from ..process.params import FilterState, Params
from ..process.statespace import Process, StateSpace, check_shapes
from ..process.timing import time_rows, time_window
from . import effects

if TYPE_CHECKING:
    from .base import Model
    from .priors import Prior

# Coefficients by the name of their block, each block shaped like its names.
Blocks = dict[str, Array]


class Size(NamedTuple):
    """The dimensions of a model on data of a known shape.

    Attributes:
        structure: That of its process.
        coefficients: Their number, h.
        regressors: The columns of exog.
        lags: The lags that a starting point is regressed on.
        entries: The numbers in its process.
        differences: The lags of the differences that its process takes.
        time_rows: The rows over which that varies in time, if it does.
    """

    structure: Structure
    coefficients: int
    regressors: int
    lags: int
    entries: int
    differences: tuple[int, ...] = ()
    time_rows: int | None = None

    @property
    def k(self) -> int:
        return self.structure.k

    @property
    def states(self) -> int:
        return self.structure.states


@final
@dataclasses.dataclass(frozen=True)
class Layout:
    """A model's coefficients as one vector in data units, with the regressors'.

    Its methods put the hooks of `Model` in terms of that vector.

    Attributes:
        model: The `Model`.
        row: The shape of a row of data, () or (k,).
        regressors: The columns of exog.
        prior: What is added to the log-likelihood that a fit maximises, if anything.
        code: What a user's functions in the model and prior traced to. A function that
            reads a variable can change and stay the same object.
    """

    model: "Model"
    row: tuple[int, ...]
    regressors: int
    prior: "Prior | None" = None
    code: str | None = None

    @functools.cached_property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        """The names in each part of the vector. "exog" follows "mean", or is last."""
        own = [(name, tuple(x.ravel().tolist())) for name, x in self._names.items()]
        place = [*self._names].index("mean") + 1 if "mean" in self._names else len(own)
        if not self.model.varying_inputs:
            own.insert(place, ("exog", self._input_names))
        return dict(own)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return sum(self.blocks.values(), ())

    @functools.cached_property
    def parts(self) -> dict[str, slice]:
        """Where each block is in the vector."""
        ends = np.cumsum([0, *map(len, self.blocks.values())]).tolist()
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.blocks)}

    @functools.cached_property
    def linear(self) -> slice:
        """Where the coefficients of any mean and of the regressors are."""
        exog = self.parts["exog"]
        if self.model.varying_inputs:
            return self.parts.get("mean", slice(exog.start, exog.start))
        return slice(self.parts.get("mean", exog).start, exog.stop)

    @functools.cached_property
    def nonlinear(self) -> Bool[np.ndarray, " h"]:
        """Which coefficients are not among those."""
        places = np.arange(len(self.names))
        return (places < self.linear.start) | (places >= self.linear.stop)

    @property
    def k(self) -> int:
        return math.prod(self.row)

    @property
    def fixed(self) -> dict[str, float]:
        """The coefficients that the family or its user has fixed."""
        return {**self.model.restrictions(self.row), **dict(self.model.fixed)}

    @functools.cached_property
    def free(self) -> Bool[np.ndarray, " h"]:
        """Which coefficients are estimated."""
        return ~np.isin(self.names, list(self.fixed))

    @functools.cached_property
    def fixed_values(self) -> Float[np.ndarray, " h"]:
        """The values of the fixed coefficients, and zero elsewhere."""
        fixed = self.fixed
        return np.array([fixed.get(name, 0.0) for name in self.names])

    def is_free(self, block: str) -> bool:
        """Whether every coefficient of a block is estimated."""
        return bool(self.free[self.parts[block]].all())

    def regressor_names(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the regression's coefficients, given those of the columns."""
        if self.model.varying_inputs:
            return tuple(f"{name}.var" for name in columns)
        lags = range(1, (self.model.input_lags or 0) + 1)
        stems = *columns, *(f"{name}.lag{j}" for j in lags for name in columns)
        suffixes = [f"[{i}]" for i in range(self.k)] if self.row else [""]
        return tuple(stem + suffix for stem in stems for suffix in suffixes)

    def split(self, coef: Real[AnyArray, " h"]) -> Blocks:
        """The model's own coefficients, by block."""
        names = self._names.items()
        blocks = {name: coef[self.parts[name]].reshape(x.shape) for name, x in names}
        return cast(Blocks, blocks)

    def join(self, blocks: Mapping[str, ArrayLike], rest: Array) -> Array:
        """A vector of these blocks, and of `rest` in those that are left out."""
        if unknown := blocks.keys() - self._names.keys():
            raise ValueError(f"{self.model} has no block {min(unknown)!r}.")

        def part(name: str) -> Array:
            if name not in blocks:
                return rest[self.parts[name]]
            values = jnp.asarray(blocks[name], rest.dtype)
            return jnp.broadcast_to(values, self._names[name].shape).ravel()

        filled = [name for name, names in self.blocks.items() if names]
        return jnp.concatenate(list(map(part, filled))) if blocks else rest

    @functools.cached_property
    def size(self) -> Size:
        """The model's `dimensions`, or else those of its traced process."""
        if size := self.model.dimensions(self.row, self.regressors):
            return size
        process = self.outline
        check_shapes(process, (time_rows(process) or 1, *self.row))
        entries = sum(math.prod(x.shape) for x in jax.tree.leaves(process))
        counts = len(self.names), self.regressors, 0, entries
        differences = getattr(process, "differences", ())
        moments = self._answer(self.model.autocovariances) is not None
        structure = Structure.of(process)._replace(moments=moments)
        return Size(structure, *counts, differences, time_rows(process))

    @functools.cached_property
    def outline(self) -> Process:
        """The process with shapes for leaves."""
        return jax.eval_shape(lambda x: self.process(x), np.zeros(len(self.names)))

    @property
    def differences(self) -> tuple[int, ...]:
        """The differencing that the process applies."""
        return self.size.differences

    @property
    def unit_roots(self) -> tuple[int, ...]:
        """The lags of the differences that would make the data stationary."""
        return self.model.unit_roots or self.differences

    @functools.cached_property
    def knows_boundary(self) -> bool:
        """Whether the model has its own test for the edge of its range."""
        return self._answer(self.model.on_boundary) is not None

    @functools.cached_property
    def constrained(self) -> bool:
        """Whether a search among the coefficients needs `barrier`."""
        return self._answer(lambda coef: self.model.barrier(coef, coef)) is not None

    @functools.cached_property
    def rescales(self) -> bool:
        """Whether the model says how its coefficients follow the data's units."""
        units = jax.eval_shape(lambda x: self.model.units(x), np.ones(self.k))
        return units is not None

    @functools.cached_property
    def recentres(self) -> bool:
        """Whether free coefficients take up any level of the data."""
        return self._moved is not None and all(map(self.is_free, self._moved))

    @property
    def level_names(self) -> tuple[str, ...]:
        """The coefficients that do."""
        return sum((self.blocks[block] for block in self._moved or ()), ())

    def process(self, coef: Float[Array, " h"]) -> Process:
        """The process of the data less their regression."""
        process = self.model.process(self.split(coef))
        if not isinstance(process, Params | StateSpace):
            raise ValueError(
                f"{self.model} must return a Params or a StateSpace; got "
                f"{type(process)}."
            )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, coef.dtype), process)

    def matrices(self, coef: Float[Array, " h"]) -> Blocks:
        """The model's own coefficients, as the arrays that its users know."""
        return dict(self.model.matrices(self.split(coef)))

    def on_boundary(self, coef: Float[Array, " h"]) -> Bool[Array, " h"]:
        """Which coefficients belong to a part that is on the edge of its range."""
        edges = self.model.on_boundary(self.split(coef)) or {}
        return self.join(edges, jnp.zeros(len(coef), bool)) & self.free

    def barrier(self, coef: Array, inside: Array) -> Float[Array, ""]:
        """A term that is infinite on the edge of the region that holds `inside`."""
        barrier = self.model.barrier(self.split(coef), self.split(inside))
        return jnp.zeros((), coef.dtype) if barrier is None else barrier

    def units(self, scale: Float[Array, " k"]) -> Float[Array, " h"]:
        """The factor on each coefficient when the variables are multiplied by scale."""
        linear = jnp.tile(scale, (self.linear.stop - self.linear.start) // self.k)
        units = put(jnp.ones(len(self.names), scale.dtype), linear, self.linear.start)
        return self.join(self.model.units(scale) or {}, units)

    def shifted(self, coef: Array, level: Float[Array, " k"]) -> Float[Array, " h"]:
        """The coefficients for the same data plus `level`, if the model `recentres`."""
        if not self.recentres:
            return coef
        return self.join(self.model.shifted(self.split(coef), level) or {}, coef)

    def constrain(self, u: Float[Array, " h"]) -> Float[Array, " h"]:
        """The coefficients at these search coordinates."""
        return self.join(self.model.constrain(self.split(u)), u)

    def unconstrain(self, coef: Float[Array, " h"]) -> Float[Array, " h"]:
        """The inverse of `constrain`."""
        return self.join(self.model.unconstrain(self.split(coef)), coef)

    def autoregressions(self, coef: AnyArray) -> list[tuple[Array, Array]] | None:
        """The lag polynomials that a prior acts on, with their shocks' covariance."""
        parts = self.model.autoregressions(self.split(jnp.asarray(coef)))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, coef.dtype), parts)

    def log_prior(self, coef: Float[Array, " h"]) -> Float[Array, ""]:
        """The prior's log-density, or zero. The coefficients must be in data units."""
        if self.prior is None:
            return jnp.zeros((), coef.dtype)
        return self.prior.log_density(self, coef)

    def regression(self, coef: AnyArray, exog: SameArray) -> SameArray | Array:
        """The regressors' effect on each row."""
        return effects.on_rows(self, coef, exog)

    def along(self, process: Process, start: AnyArray | int, exog: AnyArray) -> Process:
        """The process over the rows of exog, of which the first is the row `start`."""
        return effects.on_loadings(self, time_window(process, start, len(exog)), exog)

    def with_inputs(
        self, state: FilterState, coef: AnyArray, exog: AnyArray, rows: AnyArray | int
    ) -> FilterState:
        """The state after `rows` rows, with what their regressors left in it."""
        return effects.on_state(self, state, coef, exog, rows)

    def aligned(self, y: Any, exog: Any) -> tuple[Array, Array, Array | int]:
        """The data from the row where the process begins, padded, and that row."""
        n, count, first = len(y), self.model.presample, 0
        if count:
            complete = jnp.pad(~jnp.isnan(y).reshape(n, -1).any(1), (0, count))
            runs = jnp.stack([complete[j : j + n] for j in range(count)]).all(0)
            first = lax.argmax(runs, 0, jnp.int32)
            # Without such a run, nothing is left after the presample.
            rows = lax.broadcasted_iota(jnp.int32, y.shape, 0)
            y = jnp.where(runs.any() | (rows < count), y, jnp.nan)
            y, exog = shift(y, -first, jnp.nan), shift(exog, -first, 0)
        if self.model.input_lags is not None:
            # A regressor that is unknown in a gap still acts on the rows after it.
            exog = jnp.where(jnp.cumsum(~jnp.isfinite(exog), axis=0) > 0, jnp.nan, exog)
        return y, exog, first

    @functools.cached_property
    def _names(self) -> dict[str, np.ndarray]:
        names = {k: np.array(x, str) for k, x in self.model.blocks(self.row).items()}
        flat = [name for x in names.values() for name in x.ravel().tolist()]
        if "exog" in names or len(set(flat)) < len(flat) or not flat:
            raise ValueError(
                f"{self.model} must name its coefficients, each once, and no block "
                f"'exog'; got {flat} in the blocks {list(names)}."
            )
        if "mean" in names and names["mean"].size not in (0, self.k):
            raise ValueError(
                f"The block 'mean' of {self.model} must have a name for each of the "
                f"{self.k} variables."
            )
        if self.model.varying_inputs:
            names["exog"] = np.array(self._input_names, str)
        return names

    @property
    def _input_names(self) -> tuple[str, ...]:
        return self.regressor_names(tuple(f"x{j + 1}" for j in range(self.regressors)))

    @functools.cached_property
    def _moved(self) -> Mapping | None:
        if not self.model.defines("shifted"):
            return None
        return self._answer(lambda coef: self.model.shifted(coef, jnp.ones(self.k)))

    def _answer(self, hook: Callable) -> Mapping | None:
        """The shapes that a hook returns, for any coefficients."""
        return jax.eval_shape(lambda x: hook(self.split(x)), np.zeros(len(self.names)))


def shift(x: SameArray, rows: Array | int, fill: float) -> SameArray | Array:
    """x moved later by at most its length, or earlier, with `fill` in the rows left."""
    if isinstance(rows, int) and not rows:
        return x
    padding = jnp.full_like(x, fill)
    padded = jnp.concatenate([padding, x, padding])
    return lax.dynamic_slice_in_dim(padded, len(x) - rows, len(x))
