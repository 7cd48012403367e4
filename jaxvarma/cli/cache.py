"""Keep compiled code between runs, where the system allows it."""

import contextlib
import os
import sys
import warnings
from pathlib import Path

import jax

from ..runtime import traces


def use_cache() -> None:
    """Keep traced and compiled programs in JAX's cache folder, or else the user's.

    A folder that cannot be written is only read, and one that cannot be made is
    done without: the cache saves time and never changes a result.
    """
    warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
    with contextlib.suppress(OSError, RuntimeError):
        folder = jax.config.jax_compilation_cache_dir  # pyright: ignore
        if not folder:
            folder = _user_cache() / "jaxvarma"
            # Whoever can write here can run code as this user.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        traces.folder = Path(folder)


def _user_cache() -> Path:
    if folder := os.environ.get("XDG_CACHE_HOME"):
        return Path(folder)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
