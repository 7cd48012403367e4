"""A user's own model."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..process.statespace import Process
from .base import Model, Names, as_fixed
from .layout import Blocks


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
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

    holds_function = True

    def __init__(
        self,
        build: Callable[[Array], Process],
        start: ArrayLike | Sequence[float],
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

    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Names]:
        return {"own": self.names}

    def process(self, coef: Blocks) -> Process:
        return self.build(coef["own"])

    def constrain(self, u: Blocks) -> Blocks:
        start, size = self._start_and_size(u["own"].dtype)
        return {"own": jnp.add(start, size * u["own"])}

    def unconstrain(self, coef: Blocks) -> Blocks:
        start, size = self._start_and_size(coef["own"].dtype)
        return {"own": (coef["own"] - start) / size}

    def specification(self) -> dict[str, Any]:
        options = {"function": self._name, "start": self.start, "names": self.names}
        return options | {"fixed": dict(self.fixed)}

    @classmethod
    def from_specification(cls, specification: dict[str, Any]) -> Self:
        options = dict(specification)
        return cls(_Unsaved(options.pop("function")), **options)

    def __repr__(self) -> str:
        return f"Custom({self._name})"

    @property
    def _name(self) -> str:
        return getattr(self.build, "__name__", "build")

    def _start_and_size(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        start = np.array(self.start, dtype)
        return start, np.where(start == 0, 1, np.abs(start)).astype(dtype)


class _Unsaved:
    """Stands in for the function of a loaded `Custom`."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unsaved) and other.__name__ == self.__name__

    def __hash__(self) -> int:
        return hash(self.__name__)

    def __call__(self, coef: Array) -> NoReturn:
        raise ValueError(
            f"This needs the function {self.__name__}, which a file cannot hold; pass "
            "the Custom model again, as in load(path, model=model)."
        )
