"""Priors: log-densities on the process, which a fit adds to the log-likelihood.

A prior is static and hashable, and is kept in the `Layout`. It sees coefficients in
data units. The built-in ones act on the lag polynomials that a family lists in
`Model.autoregressions`, are free of units, and are unchanged by further lags of zero.
"""

import abc
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.linalg import cholesky, diagonal, outer, pad_to
from ..process.polynomials import to_partials
from ..process.statespace import Process
from ..process.stationary import companion, lyapunov, stack_blocks
from .layout import Layout


class Prior(abc.ABC):
    """A log-density on the process, up to a constant.

    Attributes:
        kind: Its name in saved files.
        scale_free: Whether it ignores a common factor on the covariance, which a
            search may then profile out.
        guards_roots: Whether it vanishes on the unit circle and is NaN beyond, so that
            a search needs no barrier.
        holds_function: Whether it is a user's function, which no file can hold.
    """

    kind: ClassVar[str]
    scale_free: ClassVar[bool] = True
    guards_roots: ClassVar[bool] = False
    holds_function: ClassVar[bool] = False

    @abc.abstractmethod
    def log_density(self, layout: Layout, coef: Float[Array, " h"]) -> Float[Array, ""]:
        """Its value at coefficients in data units.

        Args:
            layout: The model, bound to the shape of the data.
            coef: The coefficients.
        """

    def check(self, layout: Layout) -> None:
        """Raise ValueError unless it is defined for this model.

        Args:
            layout: The model, bound to the shape of the data.
        """
        coef = np.zeros(len(layout.names))
        if jax.eval_shape(layout.autoregressions, coef) is None:
            raise ValueError(
                f"{self} acts on lag polynomials, and {layout.model} has none that it "
                "knows of. Pass a function from the process to a log-density instead."
            )

    def specification(self) -> dict[str, Any]:
        """Its kind and options as JSON values, for a saved file."""
        return {"kind": self.kind} | vars(self)


@dataclasses.dataclass(frozen=True)
class Weak(Prior):
    """The density Π det(I - P P') over each polynomial's partial autocorrelations P.

    For one variable that is Π (1 - r²). It equals det Σ / det Γ, where Γ is the
    variance of the autoregression that the polynomial makes of the shocks, so it falls
    to zero as a root nears the unit circle, and also as a matrix grows without bound.
    """

    kind = "weak"
    guards_roots = True

    def log_density(self, layout: Layout, coef: Float[Array, " h"]) -> Float[Array, ""]:
        parts = layout.autoregressions(coef) or []
        gains = (log_variance_ratio(ar, cov) for ar, cov in parts if len(ar))
        return -sum(gains, jnp.zeros((), coef.dtype))

    def __str__(self) -> str:
        return "prior='weak'"


@dataclasses.dataclass(frozen=True)
class Minnesota(Prior):
    """Normal priors that shrink a vector autoregression towards separate random walks.

    The effect of variable j on variable i at lag l has the standard deviation

        tightness / l^decay · (1 if i = j, else cross · σ[i] / σ[j]),

    where σ holds the deviations of the model's own shocks. Its mean is zero, except
    for a variable's own first lag. Seasonal and MA matrices are shrunk to zero in the
    same way, and the mean and regressors are left alone. After Litterman, "Forecasting
    with Bayesian vector autoregressions: five years of experience".

    Args:
        tightness: The deviation of a variable's own first lag.
        cross: The factor on the deviations of the other variables' lags.
        decay: The power of the lag by which deviations shrink.
        first_lag: The mean of a variable's own first lag, or one for each variable. By
            default it is 1, or 0 if the model differences the data. Give 0 for data
            that are already growth rates.

    Examples:
        >>> import jaxvarma as jv
        >>> jv.Minnesota(tightness=0.1, first_lag=[1, 0])
        Minnesota(tightness=0.1, cross=0.5, decay=1.0, first_lag=(1.0, 0.0))
    """

    tightness: float = 0.2
    cross: float = 0.5
    decay: float = 1.0
    first_lag: float | Sequence[float] | None = None

    kind = "minnesota"

    def __post_init__(self) -> None:
        for name in "tightness", "cross", "decay":
            x = getattr(self, name)
            finite = isinstance(x, numbers.Real) and math.isfinite(x)
            if not finite or x < 0 or (x == 0 and name != "decay"):
                kind = "at least 0" if name == "decay" else "above 0"
                raise ValueError(f"{name} must be a finite number {kind}; got {x!r}.")
            vars(self)[name] = float(x)
        if self.first_lag is None:
            return
        means = np.asarray(self.first_lag)
        if (
            means.dtype.kind not in "iuf"
            or means.ndim > 1
            or not np.isfinite(means).all()
        ):
            raise ValueError(
                "first_lag must be a finite number, or one for each variable; got "
                f"{self.first_lag!r}."
            )
        means = means.astype(float).tolist()
        vars(self)["first_lag"] = tuple(means) if isinstance(means, list) else means

    def check(self, layout: Layout) -> None:
        super().check(layout)
        ar, _ = jax.eval_shape(layout.autoregressions, np.zeros(len(layout.names)))[0]
        if isinstance(self.first_lag, tuple) and len(self.first_lag) != ar.shape[-1]:
            raise ValueError(
                f"first_lag must be one number, or one for each of the {ar.shape[-1]} "
                f"variables; got {self.first_lag}."
            )

    def log_density(self, layout: Layout, coef: Float[Array, " h"]) -> Float[Array, ""]:
        total = jnp.zeros((), coef.dtype)
        for i, (ar, cov) in enumerate(layout.autoregressions(coef) or []):
            mean, deviation = self.moments(layout, ar.shape, leading=i == 0)
            z = (_standardized(ar, cov)[0] - mean.astype(ar.dtype)) / deviation.astype(
                ar.dtype
            )
            total -= jnp.sum(z**2) / 2
        return total

    def moments(
        self, layout: Layout, shape: tuple[int, ...], leading: bool
    ) -> tuple[Float[np.ndarray, "p k k"], Float[np.ndarray, "p k k"]]:
        """The means and deviations of a polynomial's entries, for shocks of size 1.

        Args:
            layout: The model on its data.
            shape: That of the polynomial.
            leading: Whether it is the AR polynomial, whose first lag has a mean.
        """
        (p, k, _), first = shape, self.first_lag
        mean, lags = np.zeros(shape), np.arange(1.0, p + 1)[:, None, None]
        if leading:
            mean[:1] = np.eye(k) * (not layout.unit_roots if first is None else first)
        weights = np.where(np.eye(k, dtype=bool), 1, self.cross)
        return mean, self.tightness / lags**self.decay * weights


@dataclasses.dataclass(frozen=True, eq=False)
class Function(Prior):
    """A user's function from the process to a log-density.

    Attributes:
        name: What a summary and a saved file call it.
        function: The function, or None in a fit that was loaded without it.
    """

    name: str
    function: Callable[[Process], ArrayLike] | None = None

    kind = "function"
    scale_free = False
    holds_function = True

    def log_density(self, layout: Layout, coef: Float[Array, " h"]) -> Float[Array, ""]:
        if self.function is None:
            raise ValueError(
                f"This needs the prior {self.name}, which a file cannot hold; pass it "
                "again, as in load(path, prior=function)."
            )
        value = self.function(layout.process(coef))
        shape = getattr(value, "shape", ())
        if shape or not isinstance(value, jax.Array | np.ndarray | numbers.Real):
            got = f"shape {shape}" if shape else repr(value)
            raise ValueError(
                f"The prior {self.name} must return one number, its log-density; got "
                f"{got}. Sum the terms of independent coefficients."
            )
        return jnp.asarray(value, coef.dtype)

    def check(self, layout: Layout) -> None:
        if self.function is not None:
            coef = np.zeros(len(layout.names))
            jax.eval_shape(functools.partial(self.log_density, layout), coef)

    def specification(self) -> dict[str, Any]:
        return {"kind": self.kind, "name": self.name}

    def __str__(self) -> str:
        return f"prior={self.name}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple:
        # By identity, since a callable that holds arrays cannot be hashed. A bound
        # method is made anew at each access, so its object stands for it.
        owner = getattr(self.function, "__self__", None)
        return (
            self.name,
            id(owner),
            id(getattr(self.function, "__func__", self.function)),
        )


# What `prior=` takes. A function maps the process to its log-density.
PriorLike = Literal["weak", "minnesota"] | Prior | Callable[[Process], ArrayLike]

_KINDS: dict[str, type[Prior]] = {x.kind: x for x in (Weak, Minnesota, Function)}


def as_prior(prior: object) -> Prior | None:
    """The `prior=` of a fit as a `Prior`; ValueError if it is none."""
    if prior is None or isinstance(prior, Prior):
        return prior
    if isinstance(prior, str) and prior in (Weak.kind, Minnesota.kind):
        return _KINDS[prior]()
    if callable(prior) and not isinstance(prior, type):
        function = cast(Callable[[Process], ArrayLike], prior)
        return Function(getattr(prior, "__name__", type(prior).__name__), function)
    raise ValueError(
        "prior must be 'weak', 'minnesota', a Minnesota(...), or a function from the "
        f"process to a log-density; got {prior!r}."
    )


def saved_prior(specification: dict[str, Any] | None) -> Prior | None:
    """The inverse of `Prior.specification`."""
    options = dict(specification or {})
    return _KINDS[options.pop("kind")](**options) if options else None


def log_variance_ratio(
    ar: Float[Array, "p k k"], cov: Float[Array, "k k"]
) -> Float[Array, ""]:
    """log det Γ - log det cov, for the variance Γ of this autoregression.

    It is the same in any linear coordinates of the variables, and is not finite unless
    the autoregression is stationary.
    """
    p, k, _ = ar.shape
    if k == 1:
        r = to_partials(ar.ravel())
        return -jnp.sum(jnp.log((1 - r) * (1 + r)))
    ar, cov = _standardized(ar, cov)
    variance = lyapunov(companion(stack_blocks(ar, p)), pad_to(cov, p * k, p * k))
    ratios = diagonal(cholesky(variance[:k, :k])) / diagonal(cholesky(cov))
    return 2 * jnp.sum(jnp.log(ratios))


def _standardized(ar: Array, cov: Array) -> tuple[Array, Array]:
    """The same autoregression in units in which each shock has a size of 1."""
    size = jnp.sqrt(diagonal(cov))
    return ar * outer(1 / size, size)[None], cov / outer(size, size)
