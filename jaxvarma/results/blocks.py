"""A function of one fit over a batch, in blocks that suit the hardware and its memory.

A CPU takes the series one after another, and an accelerator a block of them at once. A
batch on the host goes in blocks of a fixed size, so that its own size compiles nothing.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.device import current_device
from .._core.lanes import as_accelerator, lanewise
from .._core.maps import map_lanes
from .._core.memory import capacity
from .._core.types import AnyArray
from ..fitting.solution import Solution
from ..runtime.compilation import run_program
from ..runtime.workers import cores, threads

# A function, and its keywords as pairs.
Job = tuple[Callable, tuple]

# A block's share of the device's memory, and the copies of a tape that XLA may hold.
_SHARE, _COPIES = 1 / 4, 4
# A method that is given no rows is planned for this many.
_ROWS = 64
# A CPU's block has at most so many series, and so many bytes of tapes.
_CPU_SERIES, _CPU_BYTES = 256, 1 << 26


def over_batch(job: Job, fit: Solution, *arrays: AnyArray) -> PyTree:
    """The function of each fit of a batch that is traced, or on its devices."""
    axes, block = len(fit._batch), _block(fit, arrays, _SHARE * capacity())
    return run_program(_mapped, (job, axes, block), fit, *arrays)


def over_host_batch(job: Job, fit: Solution, *arrays: AnyArray) -> PyTree:
    """The same for a batch in NumPy arrays."""
    batch, count = fit._batch, math.prod(fit._batch)
    wide = as_accelerator.value or current_device().platform != "cpu"
    if wide:
        size = min(
            _block(fit, arrays, _SHARE * capacity()), 1 << (count - 1).bit_length()
        )
    else:
        size = min(_block(fit, arrays, _CPU_BYTES), _CPU_SERIES)
    flat = jax.tree.map(
        lambda x: x.reshape(count, *x.shape[len(batch) :]), (fit, *arrays)
    )

    def run(first: int) -> PyTree:
        used = min(size, count - first)
        inputs = jax.tree.map(lambda x: x[first + np.arange(size) % used], flat)
        if wide:
            results = run_program(_mapped, (job, 1, size), *inputs)
        else:
            results = run_program(_looped, job, inputs, np.int32(used))
        return jax.tree.map(lambda x: np.asarray(x)[:used], results)

    firsts = range(0, count, size)
    with threads(1 if wide else min(cores(), len(firsts))) as thread_map:
        parts = list(thread_map(run, firsts))
    return jax.tree.map(
        lambda *x: np.concatenate(x).reshape(batch + x[0].shape[1:]), *parts
    )


def _block(fit: Solution, arrays: tuple[AnyArray, ...], room: float) -> int:
    """How many series have their tapes in this room: a power of two."""
    # The layout's size would need a user's function, which a loaded fit may lack.
    axes, states = len(fit._batch), fit.state.mean.shape[-1]
    lengths = [x.shape[axes] for x in arrays if x.ndim > axes]
    real = [jnp.issubdtype(x.dtype, np.floating) for x in arrays if x.ndim > axes]
    rows = max(
        (n for n, is_real in zip(lengths, real, strict=True) if is_real), default=0
    )
    draws = math.prod(
        n for n, is_real in zip(lengths, real, strict=True) if not is_real
    )
    width = states + fit.layout.k
    entries = max(rows, _ROWS) * width * (width + draws + fit.coef.shape[-1])
    each = _COPIES * entries * fit.coef.dtype.itemsize
    return 1 << max(int(room // each), 1).bit_length() - 1


def _mapped(static: tuple[Job, int, int], fit: Solution, *arrays: Array) -> PyTree:
    (function, options), axes, block = static
    one = functools.partial(function, **dict(options))
    if not axes:
        return one(fit, *arrays)
    batch = fit._batch
    flat = jax.tree.map(
        lambda x: x.reshape(math.prod(batch), *x.shape[axes:]), (fit, *arrays)
    )
    results = jax.vmap(lanewise(one, block=block))(*flat)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)


def _looped(job: Job, inputs: tuple, used: Array) -> PyTree:
    function, options = job
    return map_lanes(lambda x: function(*x, **dict(options)), inputs, None, used)
