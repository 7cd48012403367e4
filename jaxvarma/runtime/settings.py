"""What a caller has set around a call, which changes the code that is traced.

JAX keeps these for each thread. They key every compiled program, and follow work to
the threads that do it.
"""

import contextlib
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax

from .._core.lanes import as_accelerator, hardware, wide
from .._core.linalg import avoid_library, elementwise
from .._core.loops import keep_arrays

FLAGS = as_accelerator, avoid_library, elementwise, hardware, keep_arrays, wide


class Settings(NamedTuple):
    """JAX's precision and default device, and the value of each of `FLAGS`."""

    x64: bool
    device: Hashable
    flags: tuple[bool | str, ...]

    @classmethod
    def current(cls) -> "Settings":
        """Those of this thread."""
        device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        flags = tuple(flag.value for flag in FLAGS)
        return cls(jax.config.read("jax_enable_x64"), device, flags)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Make them this thread's for a block."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.enable_x64(self.x64))
            stack.enter_context(jax.default_device(self.device))
            for flag, value in zip(FLAGS, self.flags, strict=True):
                stack.enter_context(flag(value))
            yield
