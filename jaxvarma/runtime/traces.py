"""Traced programs kept on disk, so that a later process need not trace them.

JAX's compilation cache finds a program by its text, and producing that text is half
of a short run. These files are found by what the text is made from.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._core.atomic import replacing
from .._core.linalg import avoid_library

# Where the files are kept, if anywhere. Only the command sets it: the repr of its
# models says all about them, which is not so of a user's own functions.
folder: Path | None = None


def recall(function: Callable, arguments: tuple, name: str) -> Callable:
    """`function` for these shapes, from its file if that is sound, or else saved to it.

    `name` must tell the function from every other in this package. Programs for
    accelerators are not kept, since they depend on the devices present.
    """
    if folder is None or jax.default_backend() != "cpu":
        return function
    path = folder / f"trace-{_digest(name, arguments)}"
    try:
        code, results = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):
        code, results = saved = _export(function, arguments)
        with contextlib.suppress(OSError), replacing(path) as file:
            file.write(zlib.compress(pickle.dumps(saved)))
    call = jax.export.deserialize(code).call
    return lambda *arguments: results.unflatten(call(*jax.tree.leaves(arguments)))


def _export(function: Callable, arguments: tuple) -> tuple[bytearray, Any]:
    """The program from leaves to leaves, and the structure of its results."""
    leaves, structure = jax.tree.flatten(arguments)
    results = []

    def flat(*leaves: Any) -> list:
        values, tree = jax.tree.flatten(function(*structure.unflatten(leaves)))
        results.append(tree)
        return values

    return jax.export.export(jax.jit(flat))(*leaves).serialize(), results[0]


def _digest(name: str, arguments: tuple) -> str:
    versions = _source(), sys.version, jax.__version__, np.__version__
    settings = jax.config.values, avoid_library.value
    text = repr((name, arguments, versions, settings))
    return hashlib.sha256(text.encode()).hexdigest()


@functools.cache
def _source() -> str:
    """A digest of the package, whose version does not follow every edit."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
