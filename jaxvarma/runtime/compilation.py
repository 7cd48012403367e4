"""Compiling the programs that the library traces from end to end.

From JAX 0.12, XLA makes one CPU kernel of any loop whose body needs no library
call. Earlier versions dispatch each operation of each turn, up to a hundred times
slower, unless the code is marked. A mark is an error around a library call, and a
user's transformation can add one, so it is set only here, on a finished program.
"""

import functools
import gc
import re
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func

from .._core.linalg import avoid_library
from .traces import recall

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

_lock, _tracing = threading.Lock(), threading.RLock()


def compile_program(
    function: Callable, static: Any, *arguments: Any, small: bool = False
) -> Callable:
    """`function(static, *arguments)` compiled for these shapes, once for all threads.

    A `small` program has no product that is worth a library call, and runs a fifth
    faster as a single kernel.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with _lock:
        lock, program = _entry(
            function, static, shapes, small, jax.config.read("jax_enable_x64")
        )
    with lock:
        return program()


@functools.lru_cache(maxsize=64)
def _entry(
    function: Callable, static: Any, shapes: tuple, small: bool, _x64: bool
) -> tuple[Any, Callable]:
    structure, leaves = shapes
    arguments = structure.unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    return threading.Lock(), functools.cache(
        lambda: _compile(function, static, arguments, small)
    )


def _compile(
    function: Callable, static: Any, arguments: tuple, small: bool
) -> Callable:
    needs_mark = jax.__version_info__ < (0, 12)
    if jax.default_backend() != "cpu" or not (small or needs_mark):
        return _lower(function, static, arguments).compile()

    with avoid_library(True):
        lowered = _lower(function, static, arguments)
    if needs_mark and not _LIBRARY_CALL.search(lowered.as_text()):
        _mark_as_kernel(lowered.compiler_ir())
    tuning = _SHORT_SUMS | (_FEWER_COPIES if needs_mark else {})
    try:
        return lowered.compile(_NO_LIBRARY | (tuning if small else {}))
    except jax.errors.JaxRuntimeError:
        # Neither the options nor the mark is a stable part of XLA, nor needed.
        return _lower(function, static, arguments).compile()


def _lower(function: Callable, static: Any, arguments: tuple) -> jax.stages.Lowered:
    """Trace one program at a time, so that the first compiles while the next traces.

    Tracing makes many objects that last, and collecting among them finds nothing.
    """

    def program(*arguments: Any) -> Any:
        # XLA would replace empty arguments by constants, and leave them unused.
        arguments = jax.tree.map(
            lambda x: x if x.size else jnp.zeros(x.shape, x.dtype), arguments
        )
        return function(static, *arguments)

    name = f"{function.__module__}.{function.__qualname__}({static!r})"
    with _tracing:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return jax.jit(recall(program, arguments, name)).lower(*arguments)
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
