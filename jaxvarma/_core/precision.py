"""Where a caller's data become arrays, and in which precision and where a call runs.

Concrete NumPy or pandas data compute in float64 whatever mode JAX is in, and come
back as NumPy arrays. JAX arrays and traced calls follow their dtype.
"""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .checks import is_traced
from .device import Device, check_not_forked, choose_device, current_device
from .types import AnyArray

Tree = TypeVar("Tree")


class Call(NamedTuple):
    """How one public call computes.

    Attributes:
        dtype: The floating type of the whole computation.
        concrete: Whether values are known, so that bad ones can raise.
        numpy: Whether results are returned as NumPy arrays.
    """

    dtype: np.dtype
    concrete: bool
    numpy: bool

    def cast(self, tree: Tree) -> Tree:
        """Give every leaf the call's floating type."""
        convert = np.asarray if self.numpy else jnp.asarray
        return jax.tree.map(lambda leaf: convert(leaf, self.dtype), tree)

    def result(self, tree: Tree) -> Tree:
        """Hand a result back in the caller's kind of array."""
        if not self.numpy:
            return tree
        return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


@contextlib.contextmanager
def precision(
    data: PyTree,
    *others: PyTree,
    series: float = 1,
    narrow: bool = False,
    device: Device | None = None,
) -> Iterator[Call]:
    """Enter the precision that `data` ask for, and the device of a concrete call.

    Args:
        data: The inputs that decide the precision.
        *others: The remaining ones.
        series: The size of the job.
        narrow: Whether host data compute in float32.
        device: One that the caller has named.
    """
    check_not_forked()
    leaves = jax.tree.leaves(data)
    everything = leaves + jax.tree.leaves(others)
    dtype = _jax_dtype(leaves)
    if is_traced(everything):
        dtype = dtype or _jax_dtype(everything) or jnp.result_type(float)
        if not jax.config.read("jax_enable_x64") and any(map(_is_float64, leaves)):
            warnings.warn(
                "float64 data are rounded to float32, because the call is traced "
                "while JAX is in 32-bit mode. Set jax.config.update('jax_enable_x64',"
                " True), or pass float32 data.",
                stacklevel=_caller_level(sys._getframe()),
            )
        yield Call(dtype, concrete=False, numpy=False)
        return
    host = np.dtype(np.float32 if narrow else np.float64)
    call = Call(dtype or host, concrete=True, numpy=dtype is None)
    device = choose_device(everything, series, call.dtype, device)
    with contextlib.ExitStack() as stack:
        if call.dtype == np.float64:
            stack.enter_context(jax.enable_x64(True))
        if device != current_device():
            stack.enter_context(jax.default_device(device))
        # Inputs may all be constants of an enclosing trace; compute on them right away.
        stack.enter_context(jax.core.eval_context())
        yield call


def as_array(data: object, name: str = "y") -> AnyArray:
    """Data as a floating array with NaN for missing values, never modified.

    JAX arrays stay JAX arrays. Lists, integers, and nullable or masked arrays
    become NumPy float64.
    """
    if isinstance(data, jax.Array):
        if jnp.issubdtype(data.dtype, jnp.complexfloating):
            raise ValueError(f"{name} must be real, not {data.dtype}.")
        if not jnp.issubdtype(data.dtype, jnp.floating):
            return data.astype(float)
        # LAPACK has no half precision, and a likelihood would drown in it.
        return data.astype(jnp.float32) if data.dtype.itemsize < 4 else data
    try:
        return _to_numpy(data)
    except jax.errors.TracerArrayConversionError:
        return as_array(jnp.asarray(data), name)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers, with NaN for "
            f"missing values ({error})."
        ) from None


def _to_numpy(data: Any) -> np.ndarray:
    if not np.ma.isMaskedArray(data):
        values = np.asarray(data)
        if values.dtype == object and hasattr(data, "isna"):
            values = np.where(np.asarray(data.isna()), np.nan, values)
        data = values
    if data.dtype.kind not in "biufO":
        raise TypeError(f"it holds {data.dtype}")
    return np.ma.filled(data.astype(np.float64, copy=False), np.nan)


def _jax_dtype(leaves: list[object]) -> np.dtype | None:
    """The widest floating type among JAX arrays, if there are any."""
    dtypes = [
        leaf.dtype
        for leaf in leaves
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=None)


def _caller_level(frame: FrameType | None) -> int:
    """The `stacklevel` at which a warning from this frame leaves the package."""
    level, own = 1, ("jaxvarma", "jaxtyping", "contextlib")
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in own:
        level, frame = level + 1, frame.f_back
    return level


def _is_float64(leaf: Any) -> bool:
    return getattr(leaf, "size", 0) > 1 and leaf.dtype == np.float64
