import gc
import io
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvarma.runtime import waiting
from jaxvarma.runtime.chunks import Packed
from jaxvarma.runtime.compilation import compile_program


def scaled_sum(factor, x):
    if factor < 0:
        raise ValueError("negative")
    return factor * jnp.sum(x)


@pytest.mark.parametrize("collecting", [True, False])
def test_the_garbage_collector_is_left_as_it_was(collecting):
    x = np.arange(100.0 + collecting)
    (gc.enable if collecting else gc.disable)()
    try:
        assert compile_program(scaled_sum, 2, x, tuning="small")(x) == 2 * x.sum()
        assert gc.isenabled() == collecting
        with pytest.raises(ValueError, match="negative"):
            compile_program(scaled_sum, -1, x)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.written = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def flush(self):
        self.written.set()


def test_a_long_wait_is_explained_in_a_terminal_and_then_erased(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Screen(terminal=True))
    with waiting.notice("a short wait"):
        pass
    assert screen.getvalue() == ""
    monkeypatch.setattr(waiting, "PATIENCE", 0)
    with waiting.notice("compiling"):
        assert screen.written.wait(20)
    *_, blank, end = screen.getvalue().split("\r")
    assert "jaxvarma: compiling" in screen.getvalue() and blank.isspace() and not end


def test_nothing_is_written_to_a_log(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Screen(terminal=False))
    monkeypatch.setattr(waiting, "PATIENCE", 0)
    with waiting.notice("compiling"):
        assert not screen.written.wait(0.05)


@pytest.fixture
def ctrl_c():
    """A job in a shell's background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_does_not_wait_for_a_running_program(ctrl_c):
    def long(x):
        return Packed.of(jax.lax.fori_loop(0, 30_000, lambda _, x: jnp.sin(x) + 1, x))

    packed = jax.jit(jax.vmap(long))(np.ones((1, 3000)))
    threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        packed.unpack(0)
    assert not packed.vectors["float64"].is_ready()
    jax.block_until_ready(packed)


def test_ctrl_c_does_not_wait_for_the_work(ctrl_c):
    release, finished = threading.Event(), threading.Event()

    def work():
        signal.raise_signal(signal.SIGINT)
        release.wait(20)
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        waiting.interruptibly(work)
    assert not finished.is_set()
    release.set()
