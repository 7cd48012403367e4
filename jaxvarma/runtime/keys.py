"""The key under which a compiled program is kept on disk.

JAX's own cache finds a program by its text, and producing that text is a third of the
wait. This key is made from what the text is made from: the package's source, the
static arguments, the shapes, and the machine and settings that it is compiled for.
"""

import enum
import functools
import hashlib
import os
import sys
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._core.device import current_device
from .._core.unstable import xla
from . import store
from .settings import Settings

_PACKAGE = __name__.partition(".")[0]
# The settings of JAX that change what is traced or how it is compiled, by prefix. The
# others concern logs, caches and connections, or exist only after certain imports.
_SETTINGS = (
    "jax_accurate_",
    "jax_default_",
    "jax_disable_",
    "jax_enable_x64",
    "jax_exec_time_",
    "jax_explicit_x64",
    "jax_high_dynamic_range_",
    "jax_legacy_",
    "jax_memory_fitting_",
    "jax_numpy_",
    "jax_optimization_",
    "jax_random_",
    "jax_threefry_",
    "jax_use_shardy_",
    "jax_use_simplified_",
)
_VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS"
_PLAIN = type(None), bool, int, float, str, bytes


class _UnnamedError(Exception):
    """A value holds code from outside the package, which its name does not identify."""


def program_key(*parts: object) -> str | None:
    """A digest of the parts and of all that surrounds them, or None if there is none.

    There is none if a part holds a user's function, class or optimiser, which can
    change and keep its name.
    """
    try:
        text = _describe(parts), _source_at_import, _machine(), _settings()
    except _UnnamedError:
        return None
    except xla.REFUSALS as error:
        store.logger.info("No program is kept on this machine: %r", error)
        return None
    if _source_at_import is None:
        return None
    return hashlib.sha256(repr(text).encode()).hexdigest()


def source_is_unchanged() -> bool:
    """Whether what was just traced came from the source that the keys speak of."""
    return _source() == _source_at_import


def _describe(value: Any) -> object:
    """The whole of a static value as nested tuples of plain ones."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, np.dtype | enum.Enum):
        return kind.__name__, str(value)
    if issubclass(kind, np.ndarray | np.generic) and not value.dtype.hasobject:
        return str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, type | types.FunctionType):
        return _name(value)
    if isinstance(value, tuple | list):
        return _name(kind), *map(_describe, value)
    if kind is dict:
        return "dict", *map(_describe, value.items())
    if kind is functools.partial:
        return "partial", _describe((value.func, value.args, value.keywords))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", _describe((value.node_data(), value.children()))
    if isinstance(value, jax.sharding.Mesh) and not value.is_multi_process:
        return "mesh", repr(value), _describe(value.device_ids)
    if not hasattr(value, "__dict__"):
        raise _UnnamedError
    # What a cached property has stored follows from the rest.
    return _name(kind), *(
        (name, _describe(x))
        for name, x in sorted(vars(value).items())
        if not isinstance(getattr(kind, name, None), functools.cached_property)
    )


def _name(code: type | types.FunctionType) -> str:
    """The path of a class or function that the package's source fully defines."""
    if code in (tuple, list, dict, type(None)):
        return code.__name__
    module, name = str(code.__module__), code.__qualname__
    found = getattr(sys.modules.get(module), name, None)
    if module.partition(".")[0] != _PACKAGE or found is not code:
        raise _UnnamedError
    return f"{module}.{name}"


def _source() -> str | None:
    """A digest of the package, whose version does not follow every edit."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    files = sorted(root.rglob("*.py"))
    try:
        for file in files:
            digest.update(bytes(file.relative_to(root)) + b"\0" + file.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if files else None


_source_at_import = _source()


def _machine() -> tuple:
    device = current_device()
    return xla.describe_machine(device.platform), device.platform, device.id


def _settings() -> tuple:
    values = dict(x for x in jax.config.values.items() if x[0].startswith(_SETTINGS))
    values.pop("jax_default_device", None)  # However it was chosen, `_machine` has it.
    contexts = Settings.current().flags, jax.sharding.get_abstract_mesh()
    return (
        sorted(values.items()),
        contexts,
        [os.environ.get(name, "") for name in _VARIABLES],
    )
