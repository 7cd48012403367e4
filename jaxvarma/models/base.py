"""`Model`: the interface of a model family, and the registry of families."""

import abc
import dataclasses
import functools
import importlib
import math
import pkgutil
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..likelihood.memory import Orders
from ..likelihood.registry import Method
from ..optimize.barriers import variance_barrier
from ..process.params import to_arma
from ..process.statespace import Process, StateSpace, check_shapes
from .layout import Blocks, Layout, Size
from .problem import DefaultProblem, ModelProblem

Fixed = tuple[tuple[str, float], ...]

_FAMILIES: dict[str, type["Model"]] = {}


@dataclasses.dataclass(frozen=True, eq=False)
class Model(abc.ABC):
    """A family of processes: a map from named coefficients to a process.

    A family is a frozen dataclass whose fields are its options, and defines `blocks`
    and `process`. Fitting, batches, regressors, priors, standard errors, forecasts,
    summaries and saving follow from those. The other methods have defaults, which a
    family overrides to be fitted faster or in any units. Coefficients are passed as a
    dict of blocks, and a method that returns one may leave blocks out.

    Attributes:
        fixed: Values, by name, of coefficients that are not to be estimated.
        family: The name of the family in saved files, by default from its class.
        vector: True if the family takes rows of several variables, False if it takes
            one variable, and None if either. It decides how a table is read.
        holds_function: Whether an option is a function, which no file can hold.

    Examples:
        >>> import dataclasses, jaxvarma as jv
        >>> @dataclasses.dataclass(frozen=True)
        ... class Walk(jv.Model):
        ...     def blocks(self, row):
        ...         return {"step": "step"}
        ...     def process(self, coef):
        ...         return jv.Params(cov=coef["step"], differences=(1,))
        ...     def starts(self, y):
        ...         return [{"step": 1.0}]
        >>> print(f"{jv.fit(Walk(), [0.0, 2.0, 0.0, 2.0, 4.0]).coef[0]:.2f}")
        4.00
    """

    fixed: Any = dataclasses.field(default=(), kw_only=True, repr=False)

    family: ClassVar[str]
    vector: ClassVar[bool | None] = None
    holds_function: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "family" not in vars(cls):
            ours = cls.__module__.startswith(f"{__package__}.")
            cls.family = cls.__name__ if ours else f"user.{cls.__name__}"
        _FAMILIES[cls.family] = cls

    def __post_init__(self) -> None:
        vars(self)["fixed"] = as_fixed(self.fixed)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(frozenset(vars(self).items()))

    @abc.abstractmethod
    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Any]:
        """The names of the coefficients, in blocks.

        Args:
            row: The shape of a row of the data, () or (k,).

        Returns:
            For each block a name, or a list or nested list of names, whose shape the
            block takes. A last block called "mean", with a name for each variable,
            starts from least squares like the regressors. `process` must add it to the
            data or, if there are `unit_roots`, take it as their drift in each row.

        Raises:
            ValueError: If the family cannot take such rows.
        """

    @abc.abstractmethod
    def process(self, coef: Blocks) -> Process:
        """The `Params` or `StateSpace` of the data less their regression.

        Args:
            coef: JAX arrays, by block.
        """

    @property
    def unit_roots(self) -> tuple[int, ...]:
        """The lags of the differences that make a `StateSpace` family stationary.

        Regressors and the data's scale are first estimated on those differences.
        """
        return ()

    @property
    def presample(self) -> int:
        """The first rows that a diffuse start absorbs, if it needs them complete.

        The process then begins at the first run of that many complete rows.
        """
        return 0

    @property
    def season(self) -> int:
        """The rows in a season, over which `boxcox="auto"` compares deviations."""
        return 1

    def states(self, row: tuple[int, ...]) -> Mapping[str, int]:
        """The positions of the states that `Fit.components` gives, by name.

        Args:
            row: The shape of a row of the data.
        """
        return {}

    def matrices(self, coef: Blocks) -> Blocks:
        """The coefficients as `Fit.matrices` gives them; by default their blocks.

        Args:
            coef: The coefficients.
        """
        return coef

    def starts(self, y: Float[Array, "n k"]) -> list[Mapping[str, ArrayLike]]:
        """Coefficients to start from, the most promising first.

        By default a fit climbs from each. Any that are left out start at zero in the
        search coordinates. This is traced, so it must be written in JAX.

        Args:
            y: The data less their least-squares mean and regression, with NaN in gaps
                and padding; standardised if the family has `units`.
        """
        return [{}]

    def units(self, scale: Float[Array, " k"]) -> Mapping[str, ArrayLike] | None:
        """The factor on each block when the variables are multiplied by `scale`.

        A family that says so is fitted on standardised data, and so in any units.
        With None, the default, it is fitted on the data as they are.

        Args:
            scale: A factor for each variable.
        """
        return None

    def constrain(self, u: Blocks) -> Mapping[str, ArrayLike]:
        """The coefficients at a point of the search; by default the point itself.

        The best coordinates make every point valid, and the information in one row
        about 1. A fixed coefficient's coordinate does not move.

        Args:
            u: Coordinates, in the blocks of the coefficients.
        """
        return {}

    def unconstrain(self, coef: Blocks) -> Mapping[str, ArrayLike]:
        """The inverse of `constrain`.

        Args:
            coef: The coefficients.
        """
        return {}

    def barrier(self, coef: Blocks, inside: Blocks) -> Float[Array, ""] | None:
        """A term that is infinite on an edge where the likelihood stays finite.

        A search adds ever less of it, so as to slide along the edge and not stall
        there. By default it guards the variances of a `StateSpace`. None is for a
        family with no such edge.

        Args:
            coef: The coefficients.
            inside: Coefficients that are clear of the edge.
        """
        process = self.process(coef)
        if not isinstance(process, StateSpace):
            return None
        dtype = next(iter(coef.values())).dtype
        pair = process, self.process(inside)
        return variance_barrier(*jax.tree.map(lambda x: jnp.asarray(x, dtype), pair))

    def on_boundary(self, coef: Blocks) -> Mapping[str, ArrayLike] | None:
        """Which coefficients are on the edge of their range, as booleans.

        They get no standard error, and the fit gets the status BOUNDARY. With None,
        the default, a coefficient lacks its error if an invalid process is beside it.

        Args:
            coef: The coefficients, in data units.
        """
        return None

    def autoregressions(self, coef: Blocks) -> list[tuple[Array, Array]] | None:
        """The lag polynomials on which the weak and Minnesota priors act.

        Each is a pair: stationary matrices (p, k, k) in the AR sign, and the covariance
        of their shocks. The AR part comes first. By default they are the two parts of
        a `Params`; a `StateSpace` has None, and takes only a function as its prior.

        Args:
            coef: The coefficients.
        """
        process = self.process(coef)
        if isinstance(process, StateSpace):
            return None
        ar, ma, cov = to_arma(process)
        return [(ar, cov), (-ma, cov)]

    def specification(self) -> dict[str, Any]:
        """The options as JSON values, for a saved file; by default the fields."""
        return vars(self) | {"fixed": dict(self.fixed)}

    @classmethod
    def from_specification(cls, specification: dict[str, Any]) -> Self:
        """The inverse of `specification`.

        Args:
            specification: The options, with JSON's lists as tuples.
        """
        return cls(**specification)

    def size(self, row: tuple[int, ...], regressors: int) -> Size:
        """The dimensions by which a fit too large for memory is refused.

        Args:
            row: The shape of a row of the data.
            regressors: The columns of exog.
        """
        layout = self.bind(row, regressors)
        entries = sum(math.prod(x.shape) for x in jax.tree.leaves(layout.outline))
        orders = Orders.of(layout.outline)
        return Size(orders, len(layout.names), regressors, 0, entries)

    def bind(self, row: tuple[int, ...], regressors: int) -> Layout:
        """The coefficients as one vector, once the process is seen to suit the data.

        Args:
            row: The shape of a row of the data.
            regressors: The columns of exog.
        """
        return _bind(self, row, regressors)

    def layout(self, row: tuple[int, ...], regressors: int) -> Layout:
        """`bind` without its checks, which a family may answer with a subclass.

        Args:
            row: The shape of a row of the data.
            regressors: The columns of exog.
        """
        return Layout(self, row, regressors)

    def problem(
        self, layout: Layout, y: Array, exog: Array, method: Method
    ) -> ModelProblem:
        """The minimisation that fits a series, if the methods above cannot express it.

        Args:
            layout: The result of `bind`.
            y: The series.
            exog: Its regressors.
            method: The likelihood to maximise.
        """
        return DefaultProblem(layout, y, exog, method)


def family_named(name: str) -> type[Model]:
    """The family with this name in saved files; LookupError if it is not defined.

    A file never chooses what is imported: only the families here are looked for.
    """
    if name not in _FAMILIES:
        package = importlib.import_module(str(__package__))
        for module in pkgutil.walk_packages(package.__path__, f"{__package__}."):
            importlib.import_module(module.name)
    return _FAMILIES[name]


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


@functools.lru_cache(maxsize=1024)
def _bind(model: Model, row: tuple[int, ...], regressors: int) -> Layout:
    layout = model.layout(row, regressors)
    check_shapes(layout.outline, (layout.time_rows or 1, *row))
    return layout
