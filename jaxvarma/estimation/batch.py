"""Many series through one compiled fit.

Series are grouped by padded length, so that nearby lengths share compiled code, and
sent in chunks of a fixed capacity, so that memory is bounded and the size of a
batch compiles nothing. One compiled call uses one core, so chunks go out from a
pool of threads.
"""

import contextlib
import dataclasses
import functools
import math
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..likelihood.series import count_gaps
from ..precision import Call, as_array
from .compilation import compile_program
from .inputs import regressors_for
from .result import Fit
from .solve import Plan, Task, errors, solve, solve_without_errors

# Values in a chunk: enough to hide the cost of dispatch, few enough to stay in cache.
_CHUNK_VALUES = 1 << 16


class Batch(NamedTuple):
    """Series and their regressors, each an array or a list of unequal lengths."""

    ys: Any
    exog: Any
    start: Any = None
    max_steps: int = 0

    @classmethod
    def of(cls, ys: Any, exog: Any) -> "Batch":
        """Check the caller's data. An array stays where it is, even on disk."""
        if isinstance(ys, list | tuple):
            ys = [as_array(y, f"ys[{i}]") for i, y in enumerate(ys)]
            for i, y in enumerate(ys):
                if y.ndim not in (1, 2) or y.shape[1:] != ys[0].shape[1:]:
                    raise ValueError(
                        "Every series must have shape (n,), or every one (n, k) with "
                        f"the same k; ys[0] has {ys[0].shape} and ys[{i}] {y.shape}."
                    )
        else:
            plain = type(ys) in (np.ndarray, np.memmap) and ys.dtype.kind in "biuf"
            ys = ys if plain else as_array(ys, "ys")
            if ys.ndim not in (2, 3):
                raise ValueError(
                    f"ys must have shape (B, n) or (B, n, k), or be a list; got {ys.shape}. "
                    "Use fit for one series."
                )
        if not len(ys):
            raise ValueError("ys holds no series.")
        return cls(ys, _batch_regressors(exog, cls(ys, None).lengths))

    @property
    def lengths(self) -> np.ndarray:
        if isinstance(self.ys, list):
            return np.array([len(y) for y in self.ys])
        return np.full(len(self.ys), self.ys.shape[1])

    @property
    def row(self) -> tuple[int, ...]:
        return self.ys[0].shape[1:]

    @property
    def regressors(self) -> int:
        return self.exog[0].shape[-1]


def padded_length(n: int) -> int:
    """The length that a series is compiled for: a power of two, or closer if long."""
    step = 1 << max(n - 1, 63).bit_length()
    step = step if n <= 4096 else step // 8
    return max(-(-n // step), 1) * step


def run_batch(
    plan: Plan, batch: Batch, call: Call, progress: bool | None = False
) -> Fit:
    """Fit concrete series."""
    lengths = batch.lengths
    ys, exog = (x if isinstance(x, list) else np.asarray(x) for x in batch[:2])
    start = None if batch.start is None else np.asarray(batch.start)
    workers = _cores()

    def work(job: tuple[Plan, int, int, np.ndarray]) -> tuple[np.ndarray, Fit]:
        plan, n, capacity, members = job
        tasks = Task(
            _gather(ys, members, (capacity, n), call.dtype, np.nan),
            _gather(exog, members, (capacity, n), call.dtype, 0),
            np.resize(lengths[members], capacity).astype(np.int32),
            None
            if start is None
            else _gather(start, members, (capacity, start.shape[1]), call.dtype, 0),
            np.full(capacity, batch.max_steps, np.int32),
        )
        with jax.enable_x64(call.dtype == np.float64 or wide):
            fits = _run_chunk(plan, tasks, np.int32(len(members)))
            return members, jax.tree.map(lambda x: np.asarray(x)[: len(members)], fits)

    wide = jax.config.read("jax_enable_x64")
    jobs = list(_jobs(plan, ys, lengths, workers))
    result = None
    with (
        _progress_bar(len(lengths), progress) as advance,
        _pool(min(workers, len(jobs))) as pool_map,
    ):
        for members, fits in pool_map(work, jobs):
            if result is None:
                result = jax.tree.map(
                    lambda x: np.empty((len(lengths), *x.shape[1:]), x.dtype), fits
                )
            for whole, part in zip(
                jax.tree.leaves(result), jax.tree.leaves(fits), strict=True
            ):
                whole[members] = part
            advance(len(members))
    return result if call.numpy else jax.tree.map(jnp.asarray, result)


def run_traced(plan: Plan, batch: Batch, call: Call) -> Fit:
    """Fit series inside a JAX transformation."""
    lengths = batch.lengths

    def stack(arrays: Any, fill: float) -> Array:
        arrays = call.cast(arrays)
        if not isinstance(arrays, list):
            return arrays
        widths = [
            [(0, lengths.max() - len(x))] + [(0, 0)] * (x.ndim - 1) for x in arrays
        ]
        return jnp.stack(
            [
                jnp.pad(x, w, constant_values=fill)
                for x, w in zip(arrays, widths, strict=True)
            ]
        )

    steps = jnp.full(len(lengths), batch.max_steps, jnp.int32)
    rows = jnp.asarray(lengths, jnp.int32)
    tasks = Task(
        stack(batch.ys, np.nan),
        stack(batch.exog, 0),
        rows,
        call.cast(batch.start),
        steps,
    )
    return lax.map(functools.partial(solve, plan), tasks)


def _run_chunk(plan: Plan, tasks: Task, count: Any) -> Fit:
    # Standard errors are a program of their own, so that both can be cached.
    bare = dataclasses.replace(plan, stderr=None)
    fits = compile_program(_fit_chunk, bare, tasks, count)(tasks, count)
    if plan.stderr is None:
        return fits
    plan = dataclasses.replace(plan, optimizer="auto", starts=None)
    inputs = (tasks._replace(start=None), fits.coef, fits.status), count
    cov = compile_program(_errors_chunk, plan, *inputs)(*inputs)
    return dataclasses.replace(fits, coef_cov=cov, stderr_kind=plan.stderr)


def _fit_chunk(plan: Plan, tasks: Task, count: Array) -> Fit:
    return map_first(functools.partial(solve_without_errors, plan), tasks, count)


def _errors_chunk(plan: Plan, inputs: tuple, count: Array) -> Array:
    return map_first(lambda one: errors(plan, *one), inputs, count)


def map_first(function: Callable, inputs: Any, count: Array) -> Any:
    """`lax.map` over the first `count` entries only; later results are zero."""
    function, capacity = jax.jit(function), len(jax.tree.leaves(inputs)[0])

    def one(i: Array | int) -> Any:
        return function(
            jax.tree.map(
                lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False), inputs
            )
        )

    def body(i: Array, results: Any) -> Any:
        return jax.tree.map(
            lambda all, x: lax.dynamic_update_index_in_dim(all, x, i, 0),
            results,
            one(i),
        )

    zeros = jax.tree.map(
        lambda x: jnp.zeros((capacity, *x.shape), x.dtype), jax.eval_shape(one, 0)
    )
    return lax.fori_loop(0, count, body, zeros)


def _jobs(
    plan: Plan, ys: Any, lengths: np.ndarray, workers: int
) -> Iterator[tuple[Plan, int, int, np.ndarray]]:
    """Chunks of series that share a plan and a padded length."""
    distinct, position = np.unique(lengths, return_inverse=True)
    padded = np.array([padded_length(int(n)) for n in distinct])[position]
    narrow = plan.layout.differences or "max_gaps" in plan.method.algorithm.options
    gaps = _count_gaps(ys) if narrow else np.zeros_like(lengths)
    for n in np.unique(padded):
        groups: dict[Any, list[int]] = {}
        for count in np.unique(gaps[padded == n]).tolist():
            groups.setdefault(
                plan.method.narrowed(count) if narrow else plan.method, []
            ).append(count)
        for method, counts in groups.items():
            members = np.flatnonzero((padded == n) & np.isin(gaps, counts))
            capacity = _capacity(plan, int(n))
            size = min(
                capacity, -(-len(members) // (4 * workers if workers > 1 else 1))
            )
            for first in range(0, len(members), size):
                yield (
                    dataclasses.replace(plan, method=method),
                    int(n),
                    capacity,
                    members[first : first + size],
                )


def _capacity(plan: Plan, n: int) -> int:
    layout = plan.layout
    values = max(
        n * (layout.k + layout.regressors), len(layout.names) ** 2, layout.states**2
    )
    return min(max(_CHUNK_VALUES // values, 1), 256)


def _count_gaps(ys: Any) -> np.ndarray:
    def count(block: Any) -> Any:
        block = np.asarray(block)
        return count_gaps(
            (block == block).reshape(*block.shape[:2], math.prod(block.shape[2:]))
        )

    if isinstance(ys, list):
        return np.array(
            [count(y[None])[0] if np.isnan(np.asarray(y)).any() else 0 for y in ys]
        )
    step = max(_CHUNK_VALUES // max(ys[0].size, 1), 1)
    return np.concatenate([count(ys[i : i + step]) for i in range(0, len(ys), step)])


def _gather(
    arrays: Any, members: np.ndarray, shape: tuple[int, int], dtype: Any, fill: float
) -> np.ndarray:
    chunk = np.full(shape + arrays[0].shape[1:], fill, dtype)
    if not isinstance(arrays, list):
        chunk[: len(members), : arrays.shape[1]] = arrays[members]
    elif chunk.size:
        for slot, i in zip(chunk, members, strict=False):
            slot[: len(arrays[i])] = arrays[i]
    return chunk


def _batch_regressors(exog: Any, lengths: np.ndarray) -> Any:
    """One array for the batch if the lengths agree, and else one for each series."""
    equal = (lengths == lengths[0]).all()
    own = (
        isinstance(exog, list | tuple)
        and len(exog) == len(lengths)
        and all(map(np.ndim, exog))
    )
    if own and equal and len(lengths) == lengths[0] and np.ndim(exog[0]) == 1:
        own = False
    if own:
        first = regressors_for(exog[0], int(lengths[0]))
        return [
            regressors_for(x, int(n), (), first.shape[1])
            for x, n in zip(exog, lengths, strict=True)
        ]
    if exog is not None and not equal:
        raise ValueError(
            "Series of unequal lengths need exog as a list, with an array of shape (n, m) for each."
        )
    return regressors_for(exog, int(lengths.max()), (len(lengths),))


def _cores() -> int:
    return (
        len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count() or 1
    )


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[Callable]:
    if workers == 1:
        yield map
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _progress_bar(total: int, show: bool | None) -> Iterator[Callable[[int], Any]]:
    """By default a bar appears after two seconds, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (
        sys.stderr is not None and sys.stderr.isatty()
    )
    if not (watched if show is None else show):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" series", delay=0 if show else 2, leave=False) as bar:
        yield bar.update
