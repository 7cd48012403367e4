"""Exact Gaussian maximum likelihood for ARIMA, VARMA and state-space models.

Each public name is imported on first use, so that a program loads only what it needs
and the command line can answer `--help` without JAX.
"""

import importlib as _importlib

_MODULES = ["ahrabi", "datasets", "diagnostics", "plots"]
_NAMES = {
    ".results.fit": ["Fit"],
    ".optimize.steps": ["em_step", "newton_step", "scoring_step"],
    ".results.loading": ["load"],
    ".results.forecast": ["Forecast"],
    ".likelihood.missing": ["estimate_missing"],
    ".filters.smoother": ["smooth"],
    ".likelihood.api": ["loglik", "score"],
    ".likelihood.compare": ["compare"],
    ".likelihood.information.forward": ["observation_scores"],
    ".filters.prediction": ["prediction_errors"],
    ".models.arma.model": ["ARIMA", "VARMA"],
    ".models.custom": ["Custom"],
    ".process.conversion": ["to_state_space"],
    ".process.params": ["Params"],
    ".process.simulate": ["simulate"],
    ".process.statespace": ["StateSpace"],
    ".process.transforms": ["Transform"],
    "._core.status": ["Status"],
    ".api": ["fit", "fit_batch", "select", "select_batch"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted([*_MODULES, *_HOMES])  # pyright: ignore[reportUnsupportedDunderAll]
__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _importlib.import_module(f".{name}", __name__)
    if name in _HOMES:
        module = _importlib.import_module(_HOMES[name], __name__)
        return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
