"""Exact Gaussian maximum likelihood for ARIMA, VARMA and state-space models.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that
a program loads only what it needs and the command answers `--help` without JAX.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)  # pyright: ignore[reportUnsupportedDunderAll]
