"""A model within a larger one, described by arrays, so that one program fits both."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._core.linalg import pad_to
from ...likelihood import chandrasekhar
from ...likelihood.kernel import Kernel
from ...likelihood.registry import Method
from ...process.params import Arma
from .layout import ArmaLayout
from .problem import ArmaProblem, start_table
from .starts import default_count

# The most starts that a member has room for, unless it is told otherwise.
CAPACITY = 16


class Member(NamedTuple):
    """The larger layout with some coefficients held. Every field may be traced.

    Attributes:
        free: Which coefficients are estimated. The others are the last lags of a
            factor, the mean, or regressors.
        pinned: Their values in data units, which are zero for lags.
        starts: Search coordinates. NaN takes the entry of the regression estimate.
        count: How many of the starts are real.
        stop_early: Whether a decisive peak may call the later starts off.
        lags: The smaller layout's `initial_lags`, with 0 for those that it lacks.
        period: Its season, which only a `GeneralLayout` lets differ from its own.
    """

    free: Bool[Array | np.ndarray, " h"]
    pinned: Float[Array | np.ndarray, " h"]
    starts: Float[Array | np.ndarray, "capacity h"]
    count: Int[Array | np.ndarray, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    stop_early: Bool[Array | np.ndarray, ""]
    lags: tuple[Int[Array | np.ndarray, " long"], Int[Array | np.ndarray, " blocks"]]
    period: Int[Array | np.ndarray, ""]

    @classmethod
    def of(
        cls,
        small: ArmaLayout,
        large: ArmaLayout,
        starts: int | None = None,
        capacity: int = CAPACITY,
    ) -> "Member":
        """A layout as a member of a larger one, with its own starts, in NumPy."""
        places, h = positions(small, large), len(large.names)
        count = default_count(small) if starts is None else starts
        free, pinned, table = np.zeros(h, bool), np.zeros(h), np.zeros((capacity, h))
        free[places], pinned[places] = small.free, small.pinned
        table[:count, places] = start_table(small, count)
        long, own = small.initial_lags
        # Room for seasonal lags even where the larger layout's coincide with others.
        room = len(large.initial_lags[0]) + sum(f.order for f in large.factors[2:])
        blocks = np.zeros(len(large.initial_lags[1]), np.int32)
        blocks[places[: len(own) * small.k**2 : small.k**2] // small.k**2] = own
        lags = np.pad(long, (0, room - len(long))), blocks
        count, period = (
            np.array(x, np.int32) for x in (count, small.factors[2].period)
        )
        return cls(free, pinned, table, count, np.array(starts is None), lags, period)

    def problem(
        self, layout: Any, y: Array, exog: Array, method: Method
    ) -> ArmaProblem:
        """The minimisation that fits this member of the layout."""
        if not isinstance(layout, MemberLayout):
            layout = MemberLayout.of(layout, self)
        held = self.free, self.pinned, self.starts
        return layout.model.problem(layout, y, exog, layout.route(method), *held)


def positions(small: ArmaLayout, large: ArmaLayout) -> Int[np.ndarray, " h"]:
    """Where each of the smaller layout's coefficients is in the larger."""
    places = {name: np.arange(x.stop - x.start) for name, x in small.parts.items()}
    for own, other in zip(small.factors, large.factors, strict=True):
        blocks = np.searchsorted(other.lags, own.lags)[:, None] * small.k**2
        places[own.name] = np.ravel(blocks + np.arange(small.k**2))
    return np.concatenate([large.parts[name].start + x for name, x in places.items()])


@dataclasses.dataclass(frozen=True, eq=False)
class MemberLayout(ArmaLayout):
    """The larger layout inside a trace, which starts a fit as its member would."""

    member: Any = None
    bound: int = 0

    # It holds tracers, so no cache may take it for another.
    __eq__, __hash__ = object.__eq__, object.__hash__  # pyright: ignore

    @classmethod
    def of(cls, large: ArmaLayout, member: Member) -> "MemberLayout":
        shape = large.row, large.regressors
        return cls(large.model, *shape, large.prior, member, large.farthest_lag)

    @functools.cached_property
    def initial_lags(self) -> tuple[Any, Any]:
        return self.member.lags

    @functools.cached_property
    def farthest_lag(self) -> int:
        return self.bound

    def on_boundary(self, coef: Float[Array, " h"]) -> Bool[Array, " h"]:
        return super().on_boundary(coef) & self.member.free

    def route(self, method: Method) -> Method:
        """How to compute the likelihood that `method` asks for."""
        return method


class GeneralLayout(MemberLayout):
    """The same for one complete variable, at its member's period and at little cost."""

    def multiply_out(self, polynomials: Sequence[Array], cov: Array) -> Arma:
        ar, ma, sar, sma = polynomials
        return Arma(self._product(ar, sar), -self._product(ma, sma), cov)

    def route(self, method: Method) -> Method:
        return _Chandrasekhar()

    def loglik(
        self, coef: Float[Array, " h"], y: Array, exog: Array, method: Method
    ) -> Float[Array, ""]:
        return super().loglik(coef, y, exog, self.route(method))

    def _product(self, plain: Array, seasonal: Array) -> Inexact[Array, "r 1 1"]:
        """The coefficients of plain(L) seasonal(Lˢ), for a traced period s."""
        order = len(plain) + self.model.seasonal[3] * len(seasonal)
        product = pad_to(plain, order)
        factor = jnp.pad(-plain, ((1, 0), (0, 0), (0, 0)), constant_values=1)
        factor = jnp.pad(factor, ((order, order), (0, 0), (0, 0)))
        for j in range(len(seasonal)):
            start = order + 1 - self.member.period * (j + 1)
            product += seasonal[j, 0, 0] * lax.dynamic_slice_in_dim(
                factor, start, order, allow_negative_indices=False
            )
        return product


@dataclasses.dataclass(frozen=True)
class _Chandrasekhar(Method):
    """The Kalman filter of complete data, in the form whose cost padding spares."""

    name: str = "chandrasekhar"
    max_gaps: int | None = 0

    def __post_init__(self) -> None:
        pass

    @property
    def algorithm(self) -> Any:
        return Method("kalman").algorithm

    @property
    def kernel(self) -> Kernel:
        return chandrasekhar.evaluate
