"""Threads and a progress bar, for work that comes in pieces.

A compiled call on the CPU uses one core and releases the interpreter lock, so
threads are enough to occupy every core.
"""

import collections
import contextlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

# The pieces in hand for each thread: enough that a slow one leaves no thread idle.
_BACKLOG = 4


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def pool(workers: int) -> Iterator[Callable[[Callable, Iterable], Iterator]]:
    """A lazy `map` over this many threads, which share the caller's precision.

    Only a few results wait at a time. An exception, such as Ctrl-C, drops the pieces
    that have not begun and does not wait for the others.
    """
    if workers <= 1:
        yield map
        return
    executor, wide = ThreadPoolExecutor(workers), jax.config.read("jax_enable_x64")

    def run(function: Callable, piece: Any) -> Any:
        with jax.enable_x64(wide):
            return function(piece)

    def pool_map(function: Callable, pieces: Iterable) -> Iterator:
        pending: collections.deque[Future] = collections.deque()
        for piece in pieces:
            pending.append(executor.submit(run, function, piece))
            if len(pending) == _BACKLOG * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    try:
        yield pool_map
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def progress_bar(total: int, show: bool | None) -> Iterator[Callable[[int], Any]]:
    """A function that counts finished series, and shows them on standard error.

    By default the bar appears after two seconds, in a terminal or a notebook. It is
    plain text, which a notebook draws without widgets.
    """
    if not (_is_watched() if show is None else show):
        yield lambda _: None
        return
    from tqdm import tqdm

    delay = 0 if show else 2
    with tqdm(total=total, unit=" series", delay=delay, leave=bool(show)) as bar:
        yield bar.update


def _is_watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
