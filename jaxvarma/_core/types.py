"""The types that signatures share, and the module that suits an array.

They are for readers and type checkers. A public function still checks its own
arguments, so that a wrong choice raises a ValueError that names the right ones.
"""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, Literal, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

# NumPy data give NumPy results, and JAX data JAX results: see `precision`.
AnyArray = jax.Array | np.ndarray
# For a function that returns the kind of array that it was given.
SameArray = TypeVar("SameArray", jax.Array, np.ndarray, AnyArray)
# A batch as one array, or as a list if its series differ in length.
Ragged = AnyArray | list[AnyArray]


class Frame(Protocol):
    """A frame or column of Polars, Arrow or xarray."""

    def to_pandas(self) -> object: ...


class LazyFrame(Protocol):
    """A frame whose rows are still to be computed."""

    def collect_schema(self) -> object: ...


class ArrowStream(Protocol):
    """The result of a query, or a frame of pandas."""

    def __arrow_c_stream__(self) -> object: ...


class OptaxOptimizer(Protocol):
    """An `optax.GradientTransformation`; optax itself is slow to import."""

    @property
    def update(self) -> Callable: ...


# One series, or a batch in one piece: an array, nested lists, or a table. A Series of
# pandas counts as an array.
Data = ArrayLike | Frame | LazyFrame | ArrowStream
# A batch, which may also come as a list or dict of series of any lengths.
BatchData = Data | Sequence[Data] | Mapping[Any, Data]
# The name of a column, or of several.
Columns = str | int | Sequence[str | int]
# Regressors as data of their own, or as columns of the table that holds the series.
Regressors = BatchData | Columns
# Part of a batch: a position, a slice, a mask or several positions.
Index = int | np.integer | slice | Sequence[int] | AnyArray

Precision = Literal["float32", "float64"] | type | np.dtype
MethodName = Literal[
    "auto", "kalman", "cholesky", "css", "profile", "conditional", "whittle", "parallel"
]
OptimizerName = Literal[
    "auto",
    "scoring",
    "newton",
    "em",
    "ahrabi-time-scoring",
    "ahrabi-time-newton",
    "ahrabi-frequency-scoring",
    "ahrabi-frequency-newton",
]
OptimizerLike = OptimizerName | OptaxOptimizer
StderrKind = Literal["observed", "expected", "opg", "sandwich", "johansen"]
Presample = Literal["zero", "observed"]
Derivative = Literal["analytic", "autodiff"]
Criterion = Literal["aic", "aicc", "bic"]
PointForecast = Literal["median", "mean"]
# The power of a Box-Cox transformation, or one for each variable.
Power = Literal["auto"] | float | Sequence[float] | AnyArray


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of these is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np
