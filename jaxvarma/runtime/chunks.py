"""The way of a caller's series into a few compiled shapes, and of results back."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._core.precision import Call, as_array
from .._core.pytree import STATIC, pytree
from ..filters.series import count_gaps
from ..fitting.inputs import regressors_for
from ..fitting.solve import Task
from ..models.padding import Restriction
from .waiting import fetch

# Values in a chunk: enough to hide the cost of dispatch, few enough to stay in cache.
CHUNK_VALUES = 1 << 16
# XLA uses a host array in place, without a copy, if it starts on a cache line.
_ALIGNMENT = 64

Indices = Int[np.ndarray, " count"]


class Lookup(NamedTuple):
    """What many fits of a batch have in common, which an accelerator is sent once.

    Attributes:
        series: Each fit's place in `data`.
        kind: Its place in `restrictions`.
        data: The series, their regressors and their sizes, which are on the devices.
        restrictions: One for each kind, stacked in NumPy.
    """

    series: Indices
    kind: Indices
    data: tuple[Array, Array, Array]
    restrictions: Restriction


class Batch(NamedTuple):
    """Series and their regressors, each an array or a list of unequal lengths."""

    ys: Any
    exog: Any
    start: Any = None
    max_steps: int = 0
    restriction: Restriction | None = None  # one for each series, stacked in NumPy
    length: int = 0  # the least number of rows to compile for
    typical: int = 0  # a number of series to size a pool for, whatever this batch has
    lookup: Lookup | None = None  # the same series and restrictions, without repeats

    @classmethod
    def of(cls, ys: Any, exog: Any) -> "Batch":
        """Check the caller's data. An array stays where it is, even on disk."""
        if _spans_processes(ys) or _spans_processes(exog):
            raise ValueError(
                "The data are spread over several processes; pass each process its "
                "own series."
            )
        if isinstance(ys, list | tuple):
            ys = _series_list(ys)
        else:
            ys = ys if _is_plain(ys) else as_array(ys, "ys")
            if ys.ndim not in (2, 3):
                raise ValueError(
                    "ys must have shape (B, n) or (B, n, k), or be a list; got "
                    f"{ys.shape}. Use fit for one series."
                )
        if not len(ys):
            raise ValueError("ys holds no series.")
        return cls(ys, _regressors(exog, cls(ys, None).lengths))

    @property
    def lengths(self) -> Int[np.ndarray, " B"]:
        if isinstance(self.ys, list):
            return np.fromiter(map(len, self.ys), int, len(self.ys))
        return np.full(len(self.ys), self.ys.shape[1])

    @property
    def row(self) -> tuple[int, ...]:
        return _row(self.ys)

    @property
    def regressors(self) -> int:
        return _row(self.exog)[0]

    def on_host(self) -> "Batch":
        """Concrete data as NumPy arrays, of which those on the host are views."""

        def view(x: Any) -> Any:
            return list(map(np.asarray, x)) if isinstance(x, list) else np.asarray(x)

        start = None if self.start is None else np.asarray(self.start)
        return self._replace(ys=view(self.ys), exog=view(self.exog), start=start)

    def take(self, indices: Indices) -> "Batch":
        """These series alone, on the host."""
        batch = self.on_host()
        ys, exog = ([x[i] for i in indices] for x in batch[:2])
        start = None if batch.start is None else batch.start[indices]
        return Batch(ys, exog, start, self.max_steps)

    def gaps(self, indices: Indices, n: int) -> Indices:
        """The number of gaps in each of these series, of at most n rows."""
        step, counts = max(CHUNK_VALUES // (n * math.prod(self.row)), 1), []
        for first in range(0, len(indices), step):
            some = indices[first : first + step]
            y = np.full((len(some), n, *self.row), np.nan)
            _copy(self.ys, some, y, np.arange(len(some)))
            counts.append(count_gaps(~np.isnan(y).reshape(len(some), n, -1)))
        return np.concatenate(counts)

    def gather(self, indices: Indices, slots: Indices, shapes: Task) -> Task:
        """A chunk with these series in these slots. The other slots are never set."""
        y, exog, rows, start, max_steps, restriction = jax.tree.map(_allocate, shapes)
        y[slots], exog[slots], max_steps[slots] = np.nan, 0, self.max_steps
        rows[slots] = _copy(self.ys, indices, y, slots)
        # What overflows float32 becomes infinite, and gets its status.
        with np.errstate(over="ignore"):
            if exog.size:
                _copy(self.exog, indices, exog, slots)
            given = jax.tree.leaves((self.start, self.restriction))
            for chunk, x in zip(
                jax.tree.leaves((start, restriction)), given, strict=True
            ):
                chunk[slots] = x[indices]
        return Task(y, exog, rows, start, max_steps, restriction)

    def stack(self, call: Call) -> Task:
        """All the series as one chunk of JAX arrays, for a traced call."""
        lengths = self.lengths

        def pad(x: Array, fill: float) -> Array:
            widths = [(0, lengths.max() - len(x))] + [(0, 0)] * (x.ndim - 1)
            return jnp.pad(x, widths, constant_values=fill)

        y, exog = (
            jnp.stack([pad(x, fill) for x in xs]) if isinstance(xs, list) else xs
            for xs, fill in zip(call.cast(self[:2]), (np.nan, 0), strict=True)
        )
        steps = jnp.full(len(lengths), self.max_steps, jnp.int32)
        rows = jnp.asarray(lengths, jnp.int32)
        return Task(y, exog, rows, call.cast(self.start), steps)


@pytree
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree as one vector for each dtype.

    Every array that a compiled call returns costs microseconds to hand over, and the
    sixteen of a `Fit` would together cost more than a small fit does.
    """

    vectors: dict[str, Any]
    places: tuple = dataclasses.field(metadata=STATIC)
    structure: Any = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        groups, places = {}, []
        for leaf in leaves:
            group = groups.setdefault(leaf.dtype.name, [])
            first = sum(map(len, group))
            group.append(leaf.ravel())
            places.append((leaf.dtype.name, first, first + leaf.size, leaf.shape))
        vectors = {name: jnp.concatenate(group) for name, group in groups.items()}
        return cls(vectors, tuple(places), structure)

    def unpack(self, slots: Indices | int) -> Any:
        """The tree at these slots of the leading axis that a map added, in NumPy."""
        rows = {name: fetch(x).take(slots, 0) for name, x in self.vectors.items()}
        batch = np.shape(slots)
        return self.structure.unflatten(
            rows[name][..., first:end].reshape(batch + shape)[()]
            for name, first, end, shape in self.places
        )


def padded_length(n: int) -> int:
    """The length that a series is compiled for: a power of two, or closer if long."""
    step = 1 << max(n - 1, 63).bit_length()
    step = step if n <= 4096 else step // 8
    return max(-(-n // step), 1) * step


def _allocate(like: Any) -> Any:
    size = math.prod(like.shape) * like.dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -memory.__array_interface__["data"][0] % _ALIGNMENT
    return np.ndarray(like.shape, like.dtype, memory, offset)


def _copy(arrays: Any, indices: Indices, chunk: np.ndarray, slots: Indices) -> Any:
    """Write some arrays at the front of their slots, and return their lengths."""
    if not isinstance(arrays, list):
        chunk[slots, : arrays.shape[1]] = arrays[indices]
        return arrays.shape[1]
    chosen = [arrays[i] for i in indices.tolist()]
    for slot, x in zip(slots.tolist(), chosen, strict=True):
        chunk[slot, : len(x)] = x
    return list(map(len, chosen))


def _is_plain(data: Any) -> bool:
    """Whether data can be converted a chunk at a time."""
    return type(data) in (np.ndarray, np.memmap) and data.dtype.kind in "biuf"


def _spans_processes(data: Any) -> bool:
    concrete = isinstance(data, jax.Array) and not isinstance(data, jax.core.Tracer)
    return concrete and not data.is_fully_addressable


def _row(arrays: Any) -> tuple[int, ...]:
    return arrays[0].shape[1:] if isinstance(arrays, list) else arrays.shape[2:]


def _series_list(ys: list | tuple) -> list:
    ys = [y if _is_plain(y) else as_array(y, f"ys[{i}]") for i, y in enumerate(ys)]
    first = next((i for i, y in enumerate(ys) if y.size), 0)
    for i, y in enumerate(ys):
        if y.ndim in (1, 2) and y.shape[1:] == ys[first].shape[1:]:
            continue
        if y.shape != (0,):
            raise ValueError(
                "Every series must have shape (n,), or every one (n, k) with the same "
                f"k; ys[{first}] has {ys[first].shape} and ys[{i}] has {y.shape}."
            )
        ys[i] = y.reshape(0, *ys[first].shape[1:])
    return ys


def _regressors(exog: Any, lengths: np.ndarray) -> Any:
    """One array for the batch, or a list with one for each series."""
    count, n = len(lengths), int(lengths.max())
    equal = lengths.min() == n
    own = isinstance(exog, list | tuple) and len(exog) == count
    # With as many series as rows, a list of vectors is the rows of a shared matrix.
    if own and np.ndim(exog[0]) > (equal and count == n):
        columns = regressors_for(exog[0], int(lengths[0])).shape[1]
        pairs = zip(exog, lengths.tolist(), strict=True)
        return [regressors_for(x, rows, (), columns) for x, rows in pairs]
    if exog is None or getattr(exog, "shape", None) == (count, n, 0):
        return regressors_for(None, n, (count,))
    if not equal:
        raise ValueError(
            "Series of unequal lengths need exog as a list, with an array of shape "
            "(n, m) for each."
        )
    if _is_plain(exog) and np.shape(exog)[:-1] == (count, n):
        return exog
    return regressors_for(exog, n, (count,))
