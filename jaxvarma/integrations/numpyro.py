"""Processes as NumPyro distributions, and `Transform` as a NumPyro transform.

NumPyro is installed separately, or as the extra `jaxvarma[numpyro]`.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.util import validate_sample

from .._core.checks import check_count, check_key, is_traced
from .._core.precision import as_array
from .._core.types import AnyArray, MethodName
from ..filters.series import count_gaps
from ..filters.simulation import simulation_smoother
from ..filters.smoother import smooth
from ..likelihood.api import loglik
from ..likelihood.registry import Method
from ..process.batches import Shape, batch_shapes, map_batch, one_of, without_empty_lags
from ..process.responses import axes
from ..process.simulate import simulate
from ..process.statespace import Process
from ..process.transforms import Transform

__all__ = ["ArmaConstraint", "ArmaTransform", "TimeSeries"]


class TimeSeries(Distribution):
    """The distribution of n rows of a process, as one event.

    The event has shape (n,) for one variable and (n, k) for several. A NaN in an
    observed value is a missing cell, and is integrated out exactly, so series of
    different lengths are padded with NaN. An invalid process has log-probability -inf.

    Axes in front of a field's usual shape are batch axes, and they broadcast. In a
    field that can vary in time, the last of those is time if its length is n. If the
    batch too has n series, write a shared path with shape (1, n, ...).

    The starting levels of a differenced process, and diffuse states, have a flat prior
    in `log_prob`. Without `given`, `sample` starts them where `simulate` does.

    Args:
        process: A `Params` or a `StateSpace`, or a batch of either.
        n: The number of rows.
        given: Data to condition on: up to n rows, counted from the first, with NaN for
            missing cells and with any batch axes in front. A draw then repeats these
            values, and fills in their gaps and the rows after them.
        method: The likelihood, as for `loglik`.
        max_gaps: A bound on the missing inner cells of any one series, as for `loglik`.
        validate_args: Whether NumPyro checks that values hold no infinity.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxvarma as jv
        >>> from jaxvarma.integrations.numpyro import TimeSeries
        >>> three = jv.Params(ar=jnp.array([[0.2], [0.5], [0.8]]), cov=1.0)
        >>> series = TimeSeries(three, 40)
        >>> y = series.sample(jax.random.key(0))
        >>> y.shape, series.log_prob(y).shape
        ((3, 40), (3,))
        >>> TimeSeries(three, 46, given=y).sample(jax.random.key(1), (100,)).shape
        (100, 3, 46)
    """

    pytree_data_fields = "process", "given"
    pytree_aux_fields = "_shapes", "_method"

    def __init__(
        self,
        process: Process,
        n: int,
        *,
        given: ArrayLike | None = None,
        method: MethodName = "auto",
        max_gaps: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        n = check_count(n, "The number of rows n", 1, "rows")
        self.process = without_empty_lags(process)
        self._shapes = batch_shapes(self.process, n)
        self._method = Method(method, max_gaps)
        event = n, *axes(one_of(self.process, self._shapes))[0]
        self.given = None if given is None else _pad(as_array(given, "given"), event)
        given_batch = () if self.given is None else self.given.shape[: -len(event)]
        batch = np.broadcast_shapes(given_batch, *self._shapes)
        super().__init__(batch, event, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        """Real numbers, and NaN for a missing cell."""
        return constraints.independent(_RealOrMissing(), self.event_dim)

    @property
    def mean(self) -> Array:
        """The mean of each cell; NaN where a flat prior leaves it open."""
        return self._marginals()[0]

    @property
    def variance(self) -> Array:
        """The variance of each cell; infinite where a flat prior leaves it open."""
        return self._marginals()[1]

    def sample(self, key: Array | None, sample_shape: Shape = ()) -> Array:
        """Exact draws, which are differentiable in the process.

        Args:
            key: A JAX random key.
            sample_shape: The axes of independent draws, in front of the batch's.
        """
        batch = (*sample_shape, *self.batch_shape)
        keys = jax.random.split(check_key(key), batch)
        if self.given is None:
            return _simulate(keys, self.process, (batch, *self._shapes), self._rows)
        shapes = batch, *self._shapes, self._batch_of(self.given)
        return _complete(keys, self.process, self.given, shapes)

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """The log-density of the cells that are neither NaN nor given.

        Args:
            value: The series, with any batch axes in front.
            intermediates: Not used.
        """
        y = as_array(value, "value")
        if y.shape[-self.event_dim :] != self.event_shape:
            raise ValueError(
                f"The last axes of the value must have shape {self.event_shape}; got "
                f"{y.shape}. Pad shorter series with NaN."
            )
        if self.given is None:
            return self._loglik(y)
        whole = jnp.where(jnp.isnan(self.given), y, self.given)
        prior = self._loglik(self.given)
        return self._loglik(whole) - jnp.where(jnp.isneginf(prior), 0, prior)

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        """Independent copies, as `numpyro.plate` asks for.

        Args:
            batch_shape: A shape to which the batch broadcasts.
        """
        n = self._rows
        if batch_shapes(self.process, n, tuple(batch_shape)) != self._shapes:
            raise ValueError(
                f"There are {n} series of {n} rows, so a field's axis of that length "
                f"could be either. Begin its shape with (1, {n}) for one path in time "
                f"that all series share, or with ({n}, {n}) for a path for each."
            )
        return super().expand(batch_shape)

    @property
    def _rows(self) -> int:
        return self.event_shape[0]

    def _batch_of(self, y: AnyArray) -> Shape:
        return y.shape[: -self.event_dim]

    def _loglik(self, y: AnyArray) -> Array:
        method = self._method
        if not is_traced(y):
            # The map hides the data's gaps from `loglik`, so they are counted here.
            observed = ~np.isnan(np.asarray(y))
            cells = observed if self.event_dim == 2 else observed[..., None]
            gaps = int(count_gaps(cells).max(initial=0))
            method.check_gaps(gaps)
            method = method.narrowed(gaps)
        return _loglik(self.process, y, (*self._shapes, self._batch_of(y)), method)

    def _marginals(self) -> tuple[Array, Array]:
        y = np.full(self.event_shape, np.nan) if self.given is None else self.given
        return _smooth(self.process, y, (*self._shapes, self._batch_of(y)))


class ArmaTransform(transforms.Transform):
    """A `Transform` in NumPyro's terms: from real vectors to valid coefficients.

    NumPyro's sites hold arrays, so the result is the vector of `Transform.pack`, which
    `Transform.unpack` turns into `Params`.

    Args:
        transform: The orders and shapes of the process.
    """

    def __init__(self, transform: Transform) -> None:
        self.transform = _check_transform(transform)

    @property
    def domain(self) -> constraints.Constraint:
        """All real vectors."""
        return constraints.real_vector

    @property
    def codomain(self) -> constraints.Constraint:
        """The coefficients of valid processes."""
        return ArmaConstraint(self.transform)

    def __call__(self, x: ArrayLike) -> AnyArray:
        return self.transform.pack(self.transform.constrain(jnp.asarray(x)))

    def _inverse(self, y: ArrayLike) -> AnyArray:
        return _unconstrain(self.transform, y)

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: object = None
    ) -> AnyArray:
        """`Transform.log_jacobian`.

        Args:
            x: Unconstrained vectors.
            y, intermediates: Not used.
        """
        return self.transform.log_jacobian(jnp.asarray(x))

    def tree_flatten(self) -> tuple:
        return (), ((), {"transform": self.transform})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, ArmaTransform) and other.transform == self.transform


class ArmaConstraint(constraints.Constraint):
    """The coefficients of stationary, invertible processes with a definite covariance.

    A site with this support is sampled through `ArmaTransform`, Jacobian included.

    Args:
        transform: The orders and shapes of the process. A value is a vector in the
            order of its `pack`.
    """

    event_dim = 1

    def __init__(self, transform: Transform) -> None:
        self.transform = _check_transform(transform)

    def __call__(self, x: ArrayLike) -> AnyArray:
        return jnp.isfinite(_unconstrain(self.transform, x)).all(-1)

    def __repr__(self) -> str:
        return f"ArmaConstraint({self.transform})"

    def feasible_like(self, prototype: AnyArray) -> AnyArray:
        """The coefficients of standard white noise.

        Args:
            prototype: An array with the shape and type that are wanted.
        """
        return ArmaTransform(self.transform)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> tuple:
        return (), ((), {"transform": self.transform})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, ArmaConstraint) and other.transform == self.transform


class _RealOrMissing(constraints.Constraint):
    def __call__(self, x: AnyArray) -> AnyArray:
        return abs(x) != np.inf

    def feasible_like(self, prototype: AnyArray) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {})


transforms.biject_to.register(ArmaConstraint, lambda x: ArmaTransform(x.transform))
transforms.biject_to.register(_RealOrMissing, lambda _: transforms.IdentityTransform())


def _check_transform(transform: object) -> Transform:
    if not isinstance(transform, Transform):
        raise ValueError(f"Expected a jaxvarma.Transform; got {transform!r}.")
    return transform


def _pad(given: AnyArray, event: Shape) -> AnyArray:
    """Data of up to n rows, with rows of NaN after them."""
    (n, *row), axis = event, given.ndim - len(event)
    if axis < 0 or list(given.shape[axis + 1 :]) != row or given.shape[axis] > n:
        raise ValueError(
            f"given must end in the shape {event}, or have fewer rows; got "
            f"{given.shape}."
        )
    widths = [(0, 0)] * given.ndim
    widths[axis] = 0, n - given.shape[axis]
    pad = jnp.pad if is_traced(given) else np.pad
    return pad(given, widths, constant_values=np.nan)


# Under `jit` an invalid process gives -inf or NaN rather than an error. NumPyro needs
# that, since it also runs a model eagerly at points that it will go on to reject.


@functools.partial(jax.jit, static_argnames=["shapes", "method"])
def _loglik(process: Process, y: Array, shapes: tuple, method: Method) -> AnyArray:
    one = functools.partial(loglik, method=method.name, max_gaps=method.max_gaps)
    return map_batch(one, (process, y), shapes)


@functools.partial(jax.jit, static_argnames=["shapes", "n"])
def _simulate(keys: Array, process: Process, shapes: tuple, n: int) -> AnyArray:
    return map_batch(functools.partial(simulate, n=n), (keys, process), shapes)


@functools.partial(jax.jit, static_argnames="shapes")
def _complete(keys: Array, process: Process, y: Array, shapes: tuple) -> AnyArray:
    one = functools.partial(simulation_smoother, states=False)
    return map_batch(one, (keys, process, y), shapes).values


@functools.partial(jax.jit, static_argnames="shapes")
def _smooth(process: Process, y: Array, shapes: tuple) -> tuple[AnyArray, AnyArray]:
    smoothed = map_batch(functools.partial(smooth, states=False), (process, y), shapes)
    return smoothed.values, smoothed.variances


@functools.partial(jax.jit, static_argnames="transform")
def _unconstrain(transform: Transform, coef: Array) -> AnyArray:
    return transform.unconstrain(transform.unpack(coef))
