"""The public namespace."""

from . import ahrabi, diagnostics
from .estimation.result import Fit
from .estimation.storage import load
from .inference.forecast import Forecast
from .inference.missing import estimate_missing
from .inference.smoothing import smooth
from .likelihood.api import loglik, score
from .likelihood.forward import observation_scores
from .likelihood.prediction import prediction_errors
from .models.arma import ARIMA, VARMA
from .models.custom import Custom
from .process.autocovariance import autocovariance
from .process.params import Params
from .process.simulate import simulate
from .process.spectrum import spectrum
from .process.statespace import StateSpace, to_state_space
from .status import Status
from .tables.api import fit, fit_batch, select, select_batch

__all__ = [
    "ARIMA",
    "VARMA",
    "Custom",
    "Fit",
    "Forecast",
    "Params",
    "StateSpace",
    "Status",
    "ahrabi",
    "autocovariance",
    "diagnostics",
    "estimate_missing",
    "fit",
    "fit_batch",
    "load",
    "loglik",
    "observation_scores",
    "prediction_errors",
    "score",
    "select",
    "select_batch",
    "simulate",
    "smooth",
    "spectrum",
    "to_state_space",
]
