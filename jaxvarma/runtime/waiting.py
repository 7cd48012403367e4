"""Long waits: a line that explains them, and a way out by Ctrl-C."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import TypeVar

import jax
import numpy as np

from .._core.types import AnyArray
from .settings import Settings

Result = TypeVar("Result")

# The seconds after which a wait is explained.
PATIENCE = 2.0
# The seconds between updates of the line, and between looks for Ctrl-C.
_TICK = 0.2


def is_watched() -> bool:
    """Whether this is a terminal or a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    with contextlib.suppress(AttributeError, ValueError):
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    return False


class _Line(threading.Thread):
    """One line on standard error, with the latest of the reasons for waiting."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.reasons: list[str] = []
        self.over, self.began = threading.Event(), time.monotonic()

    def run(self) -> None:
        shown, delay = "", PATIENCE
        with contextlib.suppress(OSError, ValueError):
            while not self.over.wait(delay):
                reason, delay = "".join(self.reasons[-1:]), _TICK
                text = f"jaxvarma: {reason} ({time.monotonic() - self.began:.0f} s)"
                if text.ljust(len(shown)) != shown:
                    shown = text.ljust(len(shown))
                    print(f"\r{shown}", end="", file=sys.stderr, flush=True)
            if shown:
                print(f"\r{' ' * len(shown)}\r", end="", file=sys.stderr, flush=True)


_line: _Line | None = None
_lock = threading.Lock()


@contextlib.contextmanager
def notice(reason: str) -> Iterator[None]:
    """Show the reason if the block lasts long and someone is watching, then erase it.

    Blocks that overlap, in any threads, share one line and one clock.
    """
    global _line
    if not is_watched():
        yield
        return
    with _lock:
        line = _line = _line or _Line()
        line.reasons.append(reason)
        if line.ident is None:
            line.start()
    try:
        yield
    finally:
        with _lock:
            line.reasons.remove(reason)
            if not line.reasons:
                _line = None
                line.over.set()
                line.join()


def interruptibly(function: Callable[..., Result], *arguments: object) -> Result:
    """The function's result, or KeyboardInterrupt as soon as Ctrl-C is pressed.

    XLA cannot be stopped, and Python hears no signal while its main thread is in XLA.
    So the work goes to another thread, which after an interrupt finishes on its own.
    """
    if threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    future, task = deferred(function, *arguments)
    threading.Thread(target=task, daemon=True).start()
    return result_of(future)


def fetch(x: AnyArray) -> np.ndarray:
    """A program's result in NumPy. `np.asarray` alone would wait through Ctrl-C."""
    return np.asarray(x.block_until_ready() if isinstance(x, jax.Array) else x)


def deferred(
    function: Callable[..., Result], *arguments: object
) -> tuple[Future[Result], Callable[[], None]]:
    """A future, and a task that fulfils it on any thread, in this one's settings."""
    future, settings = Future(), Settings.current()

    def task() -> None:
        if not future.set_running_or_notify_cancel():
            return
        try:
            with settings.applied():
                future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    return future, task


def result_of(future: Future[Result]) -> Result:
    """Its result, polled for, since Windows cannot interrupt a long wait."""
    while not future.done():
        wait([future], _TICK)
    return future.result()
