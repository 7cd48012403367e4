"""Threads and a progress bar, for work that comes in pieces.

A compiled call on the CPU uses one core and releases the interpreter lock, so
threads are enough to occupy every core.
"""

import collections
import contextlib
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future

from .waiting import deferred, is_watched, result_of

# The pieces in hand for each thread: enough that a slow one leaves no thread idle.
_BACKLOG = 4


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def threads(workers: int) -> Iterator[Callable[[Callable, Iterable], Iterator]]:
    """A lazy `map` over this many threads, which share the caller's `Settings`.

    Only a few results wait at a time. An exception, such as Ctrl-C, drops the pieces
    that have not begun and does not wait for the others.
    """
    if workers <= 1:
        yield map
        return
    tasks: queue.SimpleQueue[Callable | None] = queue.SimpleQueue()
    pending: set[Future] = set()

    def serve() -> None:
        for task in iter(tasks.get, None):
            task()

    def thread_map(function: Callable, pieces: Iterable) -> Iterator:
        waiting: collections.deque[Future] = collections.deque()

        def oldest() -> object:
            result = result_of(waiting[0])
            pending.remove(waiting.popleft())
            return result

        for piece in pieces:
            future, task = deferred(function, piece)
            waiting.append(future)
            pending.add(future)
            tasks.put(task)
            if len(waiting) == _BACKLOG * workers:
                yield oldest()
        while waiting:
            yield oldest()

    # Unlike an executor's threads, daemons do not hold up the end of the process.
    for _ in range(workers):
        threading.Thread(target=serve, daemon=True).start()
    try:
        yield thread_map
    finally:
        for future in pending:
            future.cancel()
        for _ in range(workers):
            tasks.put(None)


@contextlib.contextmanager
def progress_bar(total: int, show: bool | None) -> Iterator[Callable[[int], object]]:
    """A function that counts finished series, and shows them on standard error.

    By default the bar appears after two seconds, in a terminal or a notebook. It is
    plain text, which a notebook draws without widgets.
    """
    if not (is_watched() if show is None else show):
        yield lambda _: None
        return
    from tqdm import tqdm

    delay = 0 if show else 2
    with tqdm(total=total, unit=" series", delay=delay, leave=bool(show)) as bar:
        yield bar.update
