"""A user's own model."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..process.params import Params
from ..process.statespace import Process, StateSpace, check_shapes
from .layout import Fixed, Layout, Model, as_fixed


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Custom(Model):
    """Any map from a coefficient vector to a process.

    The search runs in the coefficients as given and rejects those whose process is
    invalid, so map a constrained quantity yourself (a variance as a square, say) if
    its estimate may lie on the constraint. A field that varies in time needs a row
    for each row of the data, and more for forecasts. Regressors move the mean, and
    their coefficients follow the model's own.

    Args:
        build: A JAX function from a vector to `Params` or `StateSpace`. Reuse the
            same function object, since a new one compiles again.
        start: A valid coefficient vector, whose sizes also set the search's scale.
        names: A name for each coefficient; by default c1, c2 and so on.
        fixed: Values, by name, of coefficients that are not to be estimated.
    """

    build: Callable[[Array], Process]
    start: tuple[float, ...]
    names: tuple[str, ...]
    fixed: Fixed

    def __init__(
        self,
        build: Callable[[Array], Process],
        start: Any,
        names: Sequence[str] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        if not callable(build):
            raise ValueError(f"build must be a function of a vector; got {build!r}.")
        start = np.asarray(start, float)
        if start.ndim != 1 or not start.size or not np.isfinite(start).all():
            raise ValueError(f"start must be a vector of finite numbers; got {start}.")
        if names is None:
            names = [f"c{i + 1}" for i in range(len(start))]
        if len(set(names)) != len(names) or len(names) != len(start):
            raise ValueError(
                f"names must hold {len(start)} distinct names, one for each entry of "
                f"start; got {names!r}."
            )
        vars(self).update(build=build, start=tuple(start.tolist()))
        vars(self).update(names=tuple(map(str, names)), fixed=as_fixed(fixed))

    def bind(self, row: tuple[int, ...], regressors: int) -> "CustomLayout":
        layout = _layout(self, row, regressors)
        check_shapes(layout.outline, (layout.time_rows or 1, *row))
        return layout

    def __repr__(self) -> str:
        return f"Custom({getattr(self.build, '__name__', 'build')})"


class CustomLayout(Layout):
    """The model's own coefficients, then those of the regressors."""

    @functools.cached_property
    def blocks(self) -> dict[str, tuple[str, ...]]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return {"own": self.model.names, "exog": self.regressor_names}

    @property
    def differences(self) -> tuple[int, ...]:
        return getattr(self.outline, "differences", ())

    def process(self, coef: Float[Array, " h"]) -> Process:
        process = self.model.build(coef[self.parts["own"]])
        if not isinstance(process, Params | StateSpace):
            raise ValueError(
                f"build must return a Params or a StateSpace; got {type(process)}."
            )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, coef.dtype), process)


_layout = functools.lru_cache(maxsize=128)(CustomLayout)
