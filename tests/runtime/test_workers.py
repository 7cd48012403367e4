"""The threads and the progress bar."""

import functools
import io
import sys
import threading
import types

import jax
import pytest
import tqdm

from jaxvarma.runtime.workers import progress_bar, threads


def test_results_come_in_order_and_few_are_pending():
    taken = []
    pieces = (taken.append(i) or i for i in range(100))
    with threads(2) as thread_map:
        for i, result in enumerate(thread_map(lambda x: x * x, pieces)):
            assert result == i * i
            assert len(taken) <= i + 8
    assert len(taken) == 100


@pytest.mark.parametrize("wide", [False, True])
def test_threads_share_the_callers_precision(wide):
    with jax.enable_x64(wide), threads(2) as thread_map:
        modes = thread_map(lambda _: jax.config.read("jax_enable_x64"), range(4))
        assert set(modes) == {wide}


def test_an_interrupt_neither_waits_nor_starts_more():
    release, started, finished = threading.Event(), [], []

    def work(i):
        started.append(i)
        if i:
            release.wait(60)
            finished.append(i)

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt), threads(2) as thread_map:
        for _ in thread_map(work, range(1000)):
            raise KeyboardInterrupt
    assert not finished
    release.set()
    for thread in set(threading.enumerate()) - before:
        thread.join()
    assert len(started) <= 3


@pytest.mark.parametrize("place", ["terminal", "notebook", "pipe"])
def test_the_bar_appears_by_itself_where_it_is_watched(place, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    shell = types.SimpleNamespace(kernel=object()) if place == "notebook" else None
    ipython = types.SimpleNamespace(get_ipython=lambda: shell)
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setattr(sys, "stderr", stream)
    eager = functools.partial(tqdm.tqdm, mininterval=0)
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: eager(**options | {"delay": 0}))
    for show in False, None:
        assert not stream.getvalue()
        with progress_bar(10, show) as advance:
            advance(7)
    assert ("7/10" in stream.getvalue()) == (place != "pipe")
