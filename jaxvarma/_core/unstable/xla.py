"""Compiling with options that JAX has no way to pass, and keeping what comes out.

Two of XLA's options for a CPU are entries of a map, which `compiler_options=` cannot
set. They are appended to the serialised options, and the program is then compiled and
run through the client.
"""

import functools
import os
import pickle
import re
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

# Keeps XLA from turning reductions into library calls.
NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
# A short sum needs no second stage, and each stage is a kernel to compile.
SHORT_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
# A loop that keeps its carry in memory pays for every copy.
FEWER_COPIES = {"xla_cpu_copy_insertion_use_region_analysis": True}
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}

# LLVM would unroll a loop over the lanes before its vectoriser sees it.
KEEP_LOOPS = {"xla_cpu_disable_loop_unrolling": ""}
# From JAX 0.12, a loop that calls no library is one kernel. Earlier versions dispatch
# each operation of each step, up to a hundred times slower, unless the loop is "small".
WHOLE_LOOPS = (
    {"xla_cpu_small_while_loop_byte_threshold": str(10**15)}
    if jax.__version_info__ < (0, 12)
    else {}
)

# The numbers of the fields executable_build_options, debug_options and
# xla_backend_extra_options, each of which is within the one before.
_BUILD, _DEBUG, _EXTRA = 3, 3, 500
# The event by which JAX tells its listeners of a compilation.
_COMPILED = "/jax/core/compile/backend_compile_duration"
# What a refusal looks like, by XLA or by a JAX that has changed.
REFUSALS = jax.errors.JaxRuntimeError, AttributeError, ImportError, TypeError


class Executable(NamedTuple):
    """A program on one device, called like a `jax.stages.Compiled`."""

    code: Any
    constants: list[np.ndarray]  # that JAX passes before the arguments
    results: Any  # their structure

    def __call__(self, *arguments: PyTree) -> PyTree:
        (device,) = self.code.local_devices()
        leaves = [_as_plain(leaf) for leaf in jax.tree.leaves(arguments)]
        inputs = jax.device_put(self.constants + leaves, device)
        return self.results.unflatten(self.code.execute(inputs))

    def as_text(self) -> str:
        return self.code.hlo_modules()[0].to_string()


Compiled = jax.stages.Compiled | Executable


@functools.cache
def vector_width(dtype: np.dtype) -> int:
    """The numbers in a vector register, which is taken to have at least 32 bytes."""
    config: Any = np.show_config(mode="dicts")
    sets = config.get("SIMD Extensions", {})
    found = " ".join(sets.get("baseline", []) + sets.get("found", []))
    held_back = re.search("max_isa=(?!AVX512|AMX)", os.environ.get("XLA_FLAGS", ""))
    wide = re.search("AVX512|X86_V4", found) and not held_back
    return (64 if wide else 32) // dtype.itemsize


@functools.cache
def describe_machine(platform: str) -> tuple:
    """The libraries and devices. A CPU's topology lists its instruction sets."""
    import jaxlib.version
    from jaxlib.xla_client import get_topology_for_devices

    devices = jax.local_devices(backend=platform)
    topology = get_topology_for_devices(devices)
    versions = sys.version, jax.__version__, jaxlib.version.__version__, np.__version__
    kinds = [(device.id, device.device_kind) for device in devices]
    return versions, devices[0].client.platform_version, kinds, topology.fingerprint()


def as_one_kernel(function: Callable) -> Callable:
    """The function, with a request that a CPU compile all of it as one kernel.

    From JAX 0.12.2, XLA dispatches the operations of a loop one by one if there are
    over 512, as in a search, which is then up to a quarter slower.
    """
    if jax.__version_info__ < (0, 12, 2) or not jax.sharding.get_abstract_mesh().empty:
        return function
    from jax.experimental.xla_metadata import xla_metadata_call

    return xla_metadata_call(function, xla_cpu_small_call=True, inlineable=False)


def compile_with_extras(
    lowered: jax.stages.Lowered,
    options: Mapping,
    extras: Mapping[str, str],
    device: Any,
) -> Executable:
    """A program that was lowered with all its arguments kept, for one CPU."""
    from jax.extend.backend import get_compile_options

    text = lowered.as_text()
    if "callback" in text:
        raise TypeError("only JAX can run a program that calls back into Python")
    assignment = np.array([[device.id]])
    plain = get_compile_options(1, 1, assignment, env_options_overrides=dict(options))
    entries = b"".join(
        _field(_EXTRA, _field(1, key.encode()) + _field(2, value.encode()))
        for key, value in extras.items()
    )
    message = plain.SerializeAsString() + _field(_BUILD, _field(_DEBUG, entries))
    began = time.monotonic()
    code = device.client.compile_and_load(
        text, [device], plain.ParseFromString(message)
    )
    jax.monitoring.record_event_duration_secs(_COMPILED, time.monotonic() - began)
    constants = [np.array(x) for x in lowered._lowering.const_args]
    if len(code.get_parameter_layouts()) != len(constants) + lowered.in_tree.num_leaves:
        raise TypeError("only JAX knows the program's other arguments")
    return Executable(code, constants, lowered.out_tree)


def serialize(program: Compiled) -> bytes:
    """The program as bytes, which only this machine and these libraries can load."""
    from jax.experimental import serialize_executable

    if own := isinstance(program, Executable):
        code, *results = program
        content = code.client.serialize_executable(code)
    else:
        code: Any = program.runtime_executable()
        content, _, results = serialize_executable.serialize(program)
    devices = [device.id for device in code.local_devices()]
    return pickle.dumps((own, content, results, code.client.platform, devices))


def deserialize(content: bytes, arguments: tuple) -> Compiled:
    """The inverse of `serialize`. It runs code, so the bytes must be trusted."""
    from jax.experimental import serialize_executable

    own, code, results, platform, ids = pickle.loads(content)
    known = {device.id: device for device in jax.local_devices(backend=platform)}
    devices = [known[i] for i in ids]
    if b"lapack_" in code:
        _link_lapack()
    if own:
        return Executable(
            devices[0].client.deserialize_executable(code, devices), *results
        )
    inputs = jax.tree.structure((arguments, {}))
    return serialize_executable.deserialize_and_load(
        code, inputs, results, platform, devices
    )


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call, and a call before that crashes."""
    matrix = jax.ShapeDtypeStruct((2, 2), jnp.float32)
    jax.jit(jnp.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


def _field(number: int, payload: bytes) -> bytes:
    """A length-delimited field of a protocol buffer."""
    return _varint(number << 3 | 2) + _varint(len(payload)) + payload


def _varint(x: int) -> bytes:
    return bytes([x]) if x < 128 else bytes([x & 127 | 128]) + _varint(x >> 7)


def _as_plain(leaf: Any) -> Any:
    """XLA knows a random key only as its integers."""
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(leaf)
    return leaf
