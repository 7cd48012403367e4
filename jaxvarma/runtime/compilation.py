"""The programs that the library traces from end to end: compiled once, and kept.

A program is looked for in memory, then on disk, and only then traced and compiled.

From JAX 0.12, XLA makes one CPU kernel of any loop whose body needs no library
call. Earlier versions dispatch each operation of each step, up to a hundred times
slower, unless the code is marked. A mark is an error around a library call, and a
user's transformation can add one, so it is set only here, on a finished program.
"""

import contextlib
import functools
import gc
import pickle
import re
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.experimental import serialize_executable
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func
from jaxtyping import PyTree

from .._core.linalg import avoid_library
from .._core.sharding import on_any_mesh
from . import keys, store
from .settings import Settings
from .waiting import interruptibly, notice

_MARK = '{xla_cpu_small_call = "true", inlineable = "false"}'
_LIBRARY_CALL = re.compile(
    r"sdy\.|stablehlo\.(convolution|custom_call|dot_general|fft|scatter|sort)"
)

# Keeps XLA from turning reductions into library calls.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
# A short sum needs no second stage, and each stage is a kernel to compile.
_SHORT_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
# A marked loop keeps its scalars in memory, where every spared copy counts.
_FEWER_COPIES = {"xla_cpu_copy_insertion_use_region_analysis": True}

# Programs held in memory. Each takes memory maps, of which a process has few.
_HELD = 96

_lock, _tracing, _events = threading.Lock(), threading.RLock(), threading.local()


def compile_program(
    function: Callable, static: Hashable, *arguments: PyTree, small: bool = False
) -> Callable:
    """`function(static, *arguments)` compiled for these shapes, once for all threads.

    It is kept on disk too, unless the function or `static` holds code from outside the
    package. A `small` program has no product that is worth a library call, and runs a
    fifth faster as a single kernel.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with _lock:
        lock, program = _entry(function, static, shapes, small, Settings.current())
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


@functools.lru_cache(maxsize=_HELD)
def _entry(
    function: Callable,
    static: Hashable,
    shapes: tuple,
    small: bool,
    _settings: Settings,
) -> tuple[contextlib.AbstractContextManager, Callable]:
    obtain = functools.partial(_obtain, function, static, shapes, small)
    return threading.Lock(), functools.cache(obtain)


def _obtain(
    function: Callable, static: Hashable, shapes: tuple, small: bool
) -> Callable:
    structure, leaves = shapes
    arguments = structure.unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    name = getattr(function, "__name__", function)
    key = keys.program_key(function, static, structure, str(leaves), small)
    if key and (program := _load(key, arguments)):
        store.logger.debug("Loaded %s.", name)
        return program
    with notice("compiling a program, which later calls will reuse"):
        program, fresh = _compile(function, static, arguments, small)
    store.logger.info("Compiled %s for %s.", name, static)
    if key and fresh and keys.source_is_unchanged():
        _keep(key, program)
    return program


def _keep(key: str, program: jax.stages.Compiled) -> None:
    try:
        code, _, results = serialize_executable.serialize(program)
        executable: Any = program.runtime_executable()
        devices = [device.id for device in executable.local_devices()]
        content = pickle.dumps((code, results, executable.client.platform, devices))
    except Exception as error:  # Not every backend can write every program.
        store.logger.info("A program was not kept: %s", error)
    else:
        store.write(key, content)


def _load(key: str, arguments: tuple) -> jax.stages.Compiled | None:
    content = store.read(key)
    if content is None:
        return None
    try:
        # The store has checked that these are the very bytes that `_keep` wrote.
        code, results, platform, ids = pickle.loads(content)
        if b"lapack_" in code:
            _link_lapack()
        devices = {device.id: device for device in jax.local_devices(backend=platform)}
        inputs = jax.tree.structure((arguments, {}))
        return serialize_executable.deserialize_and_load(
            code, inputs, results, platform, [devices[i] for i in ids]
        )
    except Exception as error:  # Whatever the reason, compiling is the remedy.
        store.logger.info("A program could not be loaded: %s", error)
        return None


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call, and a call before that crashes."""
    matrix = jax.ShapeDtypeStruct((2, 2), jnp.float32)
    jax.jit(jnp.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


def _compile(
    function: Callable, static: Hashable, arguments: tuple, small: bool
) -> tuple[jax.stages.Compiled, bool]:
    needs_mark = jax.__version_info__ < (0, 12)
    if jax.default_backend() != "cpu" or not (small or needs_mark):
        return interruptibly(_run_xla, _lower(function, static, arguments), None)

    with avoid_library(True):
        lowered = _lower(function, static, arguments)
    if needs_mark and not _LIBRARY_CALL.search(lowered.as_text()):
        _mark_as_kernel(lowered.compiler_ir())
    tuning = _SHORT_SUMS | (_FEWER_COPIES if needs_mark else {})
    try:
        return interruptibly(_run_xla, lowered, _NO_LIBRARY | (tuning if small else {}))
    except jax.errors.JaxRuntimeError as error:
        # Neither the options nor the mark is a stable part of XLA, nor needed.
        store.logger.info("XLA refused the faster form of a program: %s", error)
        return interruptibly(_run_xla, _lower(function, static, arguments), None)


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
    function: Callable, static: Hashable, arguments: tuple
) -> jax.stages.Lowered:
    """Trace one program at a time, so that the first compiles while the next traces.

    Tracing makes many objects that last, and collecting among them finds nothing.
    """

    def program(*arguments: PyTree) -> PyTree:
        # XLA would replace empty arguments by constants, and leave them unused.
        arguments = jax.tree.map(
            lambda x: x if x.size else jnp.zeros(x.shape, x.dtype), arguments
        )
        return function(static, *arguments)

    with _tracing:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return jax.jit(program).lower(*arguments)
        finally:
            if collecting:
                gc.enable()


def _mark_as_kernel(module: Any) -> None:
    """Put the whole of `main` behind a marked call.

    XLA aborts on a marked function that leaves an argument unused, so this one also
    returns its arguments. `set_xla_metadata` would mark every call within as well.
    """
    with module.context, ir.Location.unknown():
        inner: Any = ir.SymbolTable(module.operation)["main"]
        signature, end = inner.type, list(inner.entry_block.operations)[-1]
        func.ReturnOp([*end.operands, *inner.arguments], ip=ir.InsertionPoint(end))
        end.erase()
        results = [*signature.results, *signature.inputs]
        wider = ir.FunctionType.get(signature.inputs, results)
        inner.attributes["function_type"] = ir.TypeAttr.get(wider)
        inner.attributes["sym_name"] = ir.StringAttr.get("kernel")
        inner.attributes["sym_visibility"] = ir.StringAttr.get("private")
        if "res_attrs" in inner.attributes:
            del inner.attributes["res_attrs"]
        front = ir.InsertionPoint.at_block_begin(module.body)
        main = func.FuncOp("main", signature, ip=front)
        with ir.InsertionPoint(main.add_entry_block()):
            call = func.CallOp(inner, list(main.arguments))
            call.attributes["mhlo.frontend_attributes"] = ir.Attribute.parse(_MARK)
            func.ReturnOp(list(call.results)[: len(signature.results)])
