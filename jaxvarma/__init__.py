"""Exact Gaussian maximum likelihood for ARIMA, VARMA and state-space models.

The public names are gathered in `_public`, which is imported on first use, so that
the command line can answer `--help` without loading JAX.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from ._public import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> _typing.Any:
    if name == "__all__" or not name.startswith("_"):
        public = _importlib.import_module("._public", __name__)
        if name == "__all__" or name in public.__all__:
            return globals().setdefault(name, getattr(public, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
