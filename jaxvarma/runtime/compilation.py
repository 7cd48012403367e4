"""The programs that the library traces from end to end: compiled once, and kept.

A program is looked for in memory, then on disk, and only then traced and compiled.
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Hashable
from typing import Literal

import jax
import jax.core
from jaxtyping import PyTree

from .._core.device import current_device
from .._core.linalg import avoid_library
from .._core.sharding import on_any_mesh
from .._core.unstable import xla
from . import keys, store
from .settings import Settings
from .waiting import interruptibly, notice

# How a CPU compiles a program. A "small" one has no product that is worth a library
# call, and runs a fifth faster without. One in "lanes" is small, and vectorised.
Tuning = Literal["plain", "small", "lanes"]

# Programs held in memory. Each takes memory maps, of which a process has few.
_HELD = 96

_lock, _tracing, _events = threading.Lock(), threading.RLock(), threading.local()


def compile_program(
    function: Callable, static: Hashable, *arguments: PyTree, tuning: Tuning = "plain"
) -> Callable:
    """`function(static, *arguments)` compiled for these shapes, once for all threads.

    It is kept on disk too, unless the function or `static` holds code from outside the
    package.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = structure, tuple(map(_signature, leaves))
    with _lock:
        lock, program = _entry(function, static, shapes, tuning, Settings.current())
    with lock:
        return program()


def run_program(function: Callable, static: Hashable, *arguments: PyTree) -> PyTree:
    """`function(static, *arguments)`, by `compile_program` wherever that is possible.

    Tracers, and arrays that the caller has placed on devices, are left to `jax.jit`.
    """
    if not is_unplaced(arguments):
        return _jitted(function, static, *arguments)
    return compile_program(function, static, *arguments)(*arguments)


def is_unplaced(arrays: PyTree) -> bool:
    """Whether arrays are concrete, and the caller has chosen no devices for them."""
    return jax.sharding.get_abstract_mesh().empty and not any(
        isinstance(x, jax.core.Tracer) or (isinstance(x, jax.Array) and x.committed)
        for x in jax.tree.leaves(arrays)
    )


def forget_programs() -> None:
    """Release the programs in memory. Those on disk stay."""
    _entry.cache_clear()


@functools.partial(jax.jit, static_argnums=(0, 1))
@on_any_mesh
def _jitted(function: Callable, static: Hashable, *arguments: PyTree) -> PyTree:
    return function(static, *arguments)


def _signature(leaf: PyTree) -> tuple:
    """An argument's shape and type, and its sharding if the caller declared one."""
    declared = isinstance(leaf, jax.ShapeDtypeStruct)
    return leaf.shape, leaf.dtype, leaf.sharding if declared else None


@functools.lru_cache(maxsize=_HELD)
def _entry(
    function: Callable,
    static: Hashable,
    shapes: tuple,
    tuning: Tuning,
    _settings: Settings,
) -> tuple[contextlib.AbstractContextManager, Callable]:
    obtain = functools.partial(_obtain, function, static, shapes, tuning)
    return threading.Lock(), functools.cache(obtain)


def _obtain(
    function: Callable, static: Hashable, shapes: tuple, tuning: Tuning
) -> Callable:
    structure, leaves = shapes
    arguments = structure.unflatten(
        jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)
        for shape, dtype, sharding in leaves
    )
    name = getattr(function, "__name__", function)
    key = keys.program_key(function, static, structure, str(leaves), tuning)
    if key and (program := _load(key, arguments)):
        store.logger.debug("Loaded %s.", name)
        return program
    with notice("compiling a program, which later calls will reuse"):
        program, fresh = _compile(function, static, arguments, tuning)
    store.logger.info("Compiled %s for %s.", name, static)
    if key and fresh and keys.source_is_unchanged():
        _keep(key, program)
    return program


def _keep(key: str, program: xla.Compiled) -> None:
    try:
        content = xla.serialize(program)
    except Exception as error:  # Not every backend can write every program.
        store.logger.info("A program was not kept: %s", error)
    else:
        store.write(key, content)


def _load(key: str, arguments: tuple) -> xla.Compiled | None:
    content = store.read(key)
    if content is None:
        return None
    try:
        # The store has checked that these are the very bytes that `_keep` wrote.
        return xla.deserialize(content, arguments)
    except Exception as error:  # Whatever the reason, compiling is the remedy.
        store.logger.info("A program could not be loaded: %s", error)
        return None


def _compile(
    function: Callable, static: Hashable, arguments: tuple, tuning: Tuning
) -> tuple[xla.Compiled, bool]:
    plain = functools.partial(function, static)
    extras = xla.WHOLE_LOOPS | (xla.KEEP_LOOPS if tuning == "lanes" else {})
    device = current_device()
    if device.platform != "cpu" or (tuning == "plain" and not extras):
        return interruptibly(_run_xla, _lower(plain, arguments), None)

    tuned, options = plain, xla.NO_LIBRARY
    if tuning != "plain":
        tuned = xla.as_one_kernel(plain)
        options = options | xla.SHORT_SUMS | (xla.FEWER_COPIES if extras else {})
    if tuning == "lanes":
        options = options | xla.WIDE_VECTORS
    with avoid_library(True):
        lowered = _lower(tuned, arguments, keep_unused=bool(extras))
    try:
        if not extras or not jax.sharding.get_abstract_mesh().empty:
            return interruptibly(_run_xla, lowered, options)
        compile_ = functools.partial(xla.compile_with_extras, lowered, options)
        return interruptibly(compile_, extras, device), True
    except xla.REFUSALS as error:
        store.logger.info("XLA refused the faster form of a program: %s", error)
        return interruptibly(_run_xla, _lower(plain, arguments), None)


def _run_xla(
    lowered: jax.stages.Lowered, options: dict | None
) -> tuple[jax.stages.Compiled, bool]:
    """The program, and whether it was made here and not found in JAX's own cache.

    One that XLA has loaded cannot be saved again: the copy lacks its machine code.
    """
    _listen()
    _events.found = False
    return lowered.compile(options), not _events.found


@functools.cache
def _listen() -> None:
    def note(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _events.found = True

    jax.monitoring.register_event_listener(note)


def _lower(
    function: Callable, arguments: tuple, keep_unused: bool = False
) -> jax.stages.Lowered:
    """Trace one program at a time, so that the first compiles while the next traces.

    Tracing makes many objects that last, and collecting among them finds nothing.
    """
    program = jax.jit(function, keep_unused=keep_unused)
    with _tracing:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return program.lower(*arguments)
        finally:
            if collecting:
                gc.enable()
