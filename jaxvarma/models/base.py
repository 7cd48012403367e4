"""`Model`: the interface of a model family, and the registry of families."""

import abc
import dataclasses
import functools
import importlib
import math
import pkgutil
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..likelihood.registry import Method
from ..optimize.barriers import variance_barrier
from ..optimize.objective import Coordinates, Objective, Starts
from ..process.params import to_arma
from ..process.statespace import Process, StateSpace
from .closed_form import Peak
from .coordinates import FamilyCoordinates
from .layout import Blocks, Layout, Size
from .objective import make_objective
from .padding import Padding
from .priors import Prior
from .sample import Sample
from .user_code import fingerprint

Fixed = tuple[tuple[str, float], ...]
# A name, or a list or nested list of names.
Names = str | Sequence[Any] | np.ndarray

# Each shortcut, and the hooks that it stands for. As with `__eq__` and `__hash__`, a
# subclass that overrides one of the hooks loses the shortcut that it would inherit.
_SEARCH = "blocks", "process", "starts", "units", "constrain", "unconstrain", "barrier"
_INSTEAD = "estimate", "equivalent", "search_space"
_AROUND_SEARCH = "on_boundary", "autoregressions", "redundancy", "input_lags"
_SHORTCUTS = {
    "shifted": ("process",),
    "equivalent": ("process",),
    "autocovariances": ("process", "units"),
    "search_space": (*_SEARCH, "estimate", "equivalent"),
    "dimensions": (*_SEARCH, *_INSTEAD),
    "padding": (*_SEARCH, *_INSTEAD, "autocovariances", "dimensions", *_AROUND_SEARCH),
    "closed_form": (*_SEARCH, *_AROUND_SEARCH, "presample", "equation", "matrices"),
}

_FAMILIES: dict[str, type["Model"]] = {}


@dataclasses.dataclass(frozen=True, eq=False)
class Model(abc.ABC):
    """A family of processes: a map from named coefficients to a process.

    A family is a frozen dataclass whose fields are its options, and defines `blocks`
    and `process`. Fitting, batches, regressors, priors, standard errors, forecasts,
    summaries and saving follow from those. The other methods have defaults, which a
    family overrides to be fitted faster or in any units. Coefficients are passed as a
    dict of blocks, and a method that returns one may leave blocks out.

    The built-in families have no other hooks, and may be subclassed too. Some hooks
    are shortcuts: `shifted`, `equivalent`, `autocovariances`, `closed_form`,
    `search_space`, `dimensions` and `padding`. A subclass that overrides what one of
    those stands for does not inherit it.

    Attributes:
        fixed: Values, by name, of coefficients that are not to be estimated.
        family: The name of the family in saved files, by default from its class.
        vector: True if the family takes rows of several variables, False if it takes
            one variable, and None if either. It decides how a table is read.
        holds_function: Whether an option is a function, which no file can hold.
        default_starts: How many of its `starts` a fit takes by default, if not all.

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
    default_starts: ClassVar[int | None] = None
    # A file leaves these out unless they are set, so that earlier releases can read it.
    _later_options: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "family" not in vars(cls):
            ours = cls.__module__.startswith(f"{__package__}.")
            cls.family = cls.__name__ if ours else f"user.{cls.__name__}"
        _FAMILIES[cls.family] = cls

        def depth(hook: str) -> int:
            owners = (i for i, x in enumerate(cls.__mro__) if hook in vars(x))
            return next(owners, len(cls.__mro__))

        for shortcut, hooks in _SHORTCUTS.items():
            if cls.defines(shortcut) and min(map(depth, hooks)) < depth(shortcut):
                setattr(cls, shortcut, getattr(Model, shortcut))

    @classmethod
    def defines(cls, hook: str) -> bool:
        """Whether the family has a version of its own of this method.

        Args:
            hook: The method's name.
        """
        return getattr(cls, hook) is not getattr(Model, hook)

    def __post_init__(self) -> None:
        vars(self)["fixed"] = as_fixed(self.fixed)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(frozenset(vars(self).items()))

    @abc.abstractmethod
    def blocks(self, row: tuple[int, ...]) -> Mapping[str, Names]:
        """The names of the coefficients, in blocks.

        Args:
            row: The shape of a row of the data, () or (k,).

        Returns:
            For each block a name, or a list or nested list of names, whose shape the
            block takes. A block called "mean", with a name for each variable,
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

    @property
    def longest_lag(self) -> int:
        """How far back it reaches, so that far shorter data are refused at once."""
        return max(self.presample, sum(self.unit_roots))

    @property
    def input_lags(self) -> int | None:
        """None if regressors move the mean of their own row, as they do by default.

        With a number, they and so many of their lags act inside the recursion of a
        `StateSpace`. The effect of lag j is added to the k states from j · k on, which
        is where the observer form keeps what is due in j rows.
        """
        return None

    @property
    def varying_inputs(self) -> bool:
        """Whether the regressors are the loadings of a `StateSpace`'s last states.

        They then have no coefficients in the mean. Instead the hooks are passed a block
        "exog", with the variance of the shocks to each of those states.
        """
        return False

    @property
    def format_version(self) -> int:
        """The earliest format of saved files whose readers know these options."""
        return 1

    def named(self, variables: Sequence[str]) -> Self:
        """The model with positions for any options that name variables.

        Args:
            variables: The names of a table's variables, in order.
        """
        return self

    def for_cells(self, observed: Bool[np.ndarray, "n k"]) -> Self:
        """The same model, with an `equivalent` that may rely on where the gaps are.

        A concrete fit of one series asks for it. Its result has this model.

        Args:
            observed: Which cells hold a value.
        """
        return self

    def long_run(self) -> tuple[tuple[str, ...], tuple[str, ...]] | None:
        """For `stderr="johansen"`: the blocks of the relations and of their weights."""
        return None

    def restrictions(self, row: tuple[int, ...]) -> Mapping[str, float]:
        """Values, by name, at which the family itself fixes some coefficients.

        Args:
            row: The shape of a row of the data.
        """
        return {}

    def redundancy(self, row: tuple[int, ...]) -> int:
        """The most variables whose exact linear relation it can fit without noise.

        Data with such a relation have no maximum, and are DEGENERATE. By default it is
        all of them if a free block "cov" holds the triangle of a covariance, or else 0.

        Args:
            row: The shape of a row of the data.
        """
        k, names = math.prod(row), np.ravel(self.blocks(row).get("cov", ()))
        free = not any(name in names for name, _ in self.fixed)
        return k if free and len(names) == k * (k + 1) // 2 else 0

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

        By default a fit climbs from each. Blocks that are left out start at any
        `estimate`, or else at zero in the search coordinates. This is traced, so it
        must be written in JAX.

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

    def shifted(
        self, coef: Blocks, level: Float[Array, " k"]
    ) -> Mapping[str, ArrayLike] | None:
        """The blocks that change when `level` is added to the variables.

        A family that says so is fitted on centred data, and so at any level. One whose
        level is a block "mean" that `process` adds to the data needs no such help.

        Args:
            coef: The coefficients.
            level: A number for each variable.
        """
        return None

    def estimate(
        self, layout: Layout, y: Float[Array, "n k"], exog: Array, guess: Array
    ) -> tuple[Float[Array, " h"], Float[Array, "h h"]] | None:
        """A closed-form estimate of the whole vector, and roughly its covariance.

        The search begins there, and takes the covariance for its curvature.

        Args:
            layout: The places in the vector: `parts` has a slice for each block and
                for "exog", and `free` says which coefficients are estimated.
            y: The series, with NaN in gaps and padding; standardised if the family has
                `units`, and centred if it has `shifted`.
            exog: Its regressors.
            guess: The fixed values, a least-squares mean and regression, and zeros.
        """
        return None

    def closed_form(
        self, layout: Layout, y: np.ndarray, exog: np.ndarray
    ) -> Peak | None:
        """The exact maximum in NumPy, which spares a small job the compiler.

        With None, the default, there is a search. So there is unless the process is a
        `StateSpace` and the peak holds the filter's `state` after the last row.

        Args:
            layout: The places in the vector, as in `estimate`.
            y: The series in float64, without gaps or padding.
            exog: Its regressors.
        """
        return None

    def equivalent(
        self, coef: Blocks, y: Array, effect: Array, complete: bool
    ) -> tuple[Process, Array, ArrayLike] | None:
        """A cheaper process and data for the search, and a term to add to their loglik.

        The sum must be the log-likelihood of y. None stands for `process` itself.

        Args:
            coef: The coefficients.
            y: The series, with NaN in gaps and padding.
            effect: What the regressors add to each row, before any recursion.
            complete: Whether y is known to have no gaps.
        """
        return None

    def autocovariances(self, coef: Blocks) -> tuple[Array, Array] | None:
        """A `StateSpace` of one variable as an ARMA process, which is searched faster.

        With x the data differenced by `unit_roots`, it is the p coefficients of a
        stationary AR polynomial φ, and the autocovariances of the moving average
        φ(L) x from lag 0 on. The family must have `units`.

        Args:
            coef: The coefficients.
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
        options = vars(self) | {"fixed": dict(self.fixed)}
        return {k: v for k, v in options.items() if v or k not in self._later_options}

    @classmethod
    def from_specification(cls, specification: dict[str, Any]) -> Self:
        """The inverse of `specification`.

        Args:
            specification: The options, with JSON's lists as tuples.
        """
        return cls(**specification)

    def search_space(
        self, sample: Sample, starts: int | None, redundant: bool
    ) -> tuple[Coordinates, Starts]:
        """The coordinates and starts of a search; by default from the hooks above.

        Args:
            sample: The series, with its regression.
            starts: How many are asked for, or None.
            redundant: Whether there may be more coordinates than coefficients.
        """
        coordinates = FamilyCoordinates(sample, starts or self.default_starts)
        return coordinates, coordinates.starts(starts or self.default_starts)

    def dimensions(self, row: tuple[int, ...], regressors: int) -> Size | None:
        """The model's size, if that is known without tracing its process.

        Args:
            row: The shape of a row of the data.
            regressors: The columns of exog.
        """
        return None

    def padding(
        self, layout: Layout, starts: int | None, complete: bool
    ) -> Padding | None:
        """The model as a larger one whose program it can share, if there is one.

        Args:
            layout: The model on its data.
            starts: The number of starting points, or None for the default.
            complete: Whether the data have no gaps, and can be differenced at no loss.
        """
        return None

    # The rest is kept for programs that were written against earlier releases.

    def bind(self, row: tuple[int, ...], regressors: int) -> Layout:
        return checked(layout_of(self, row, regressors))

    def layout(self, row: tuple[int, ...], regressors: int) -> Layout:
        return layout_of(self, row, regressors)

    def size(self, row: tuple[int, ...], regressors: int) -> Size:
        return layout_of(self, row, regressors).size

    def problem(
        self, layout: Layout, y: Array, exog: Array, method: Method
    ) -> Objective:
        return make_objective(Sample.of(layout, y, exog, method))


def layout_of(
    model: Model, row: tuple[int, ...], regressors: int, prior: Prior | None = None
) -> Layout:
    """The one layout of a model on such data, which keeps what it has worked out."""
    layout = Layout(model, row, regressors, prior)
    return _shared(dataclasses.replace(layout, code=fingerprint(layout)))


@functools.lru_cache(maxsize=8192)
def checked(layout: Layout) -> Layout:
    """The layout; ValueError unless its process, prior and fixed names suit it."""
    for name, _ in layout.model.fixed:
        if name not in layout.names:
            raise ValueError(
                f"Cannot fix {name!r}: the coefficients are {', '.join(layout.names)}."
            )
    _ = layout.size
    if layout.prior is not None:
        layout.prior.check(layout)
    return layout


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
    given = {} if fixed is None else fixed
    try:
        pairs = tuple(sorted((str(k), float(v)) for k, v in dict(given).items()))
    except (TypeError, ValueError):
        pairs = None
    if pairs is None or not all(math.isfinite(value) for _, value in pairs):
        raise ValueError(
            "fixed must map names to finite numbers, as in {'ar1': 0.5}; "
            f"got {fixed!r}."
        )
    return pairs


@functools.lru_cache(maxsize=8192)
def _shared(layout: Layout) -> Layout:
    return layout
