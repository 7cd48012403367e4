"""The `jaxvarma` command. Nothing heavy is imported until the arguments are read."""

import contextlib
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from .arguments import parse

# Enough new objects that a short run ends before the first search for garbage.
OBJECTS_PER_COLLECTION = 1_000_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status.

    That is 0 if any series was fitted, 1 after an error or if none was, 2 for wrong
    arguments and 130 after an interrupt. Every error is one line on standard error.
    """
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # pyright: ignore
    try:
        arguments = parse(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with _few_collections(), _warnings_as_notes(), _tidy_termination():
            return arguments.command.run(arguments)
    except KeyboardInterrupt:
        print("jaxvarma: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has what it wanted; spare it a complaint when Python flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if arguments.traceback:
            raise
        print("jaxvarma: error:", " ".join(_explain(error).split()), file=sys.stderr)
        return 1
    finally:
        if argv is None:
            gc.freeze()  # The process is about to end: spare it the last search too.


@contextlib.contextmanager
def _few_collections() -> Iterator[None]:
    """Importing and tracing make many objects and little garbage to search for."""
    thresholds = gc.get_threshold()
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextlib.contextmanager
def _warnings_as_notes() -> Iterator[None]:
    """A user of the command wants what a warning says, and not where it arose."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_: print(f"Note: {text}", file=sys.stderr)
        yield


@contextlib.contextmanager
def _tidy_termination() -> Iterator[None]:
    """SIGTERM unwinds as an exit does, so that a half-written file is removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ValueError | OSError):
        return getattr(error, "for_command", str(error))
    return f"{type(error).__name__}: {error} (--traceback shows where)"
