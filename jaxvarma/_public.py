"""The public namespace."""

from .estimation.fit import fit, fit_batch
from .estimation.result import Fit
from .inference.forecast import Forecast
from .likelihood.api import loglik, score
from .models.arma import ARIMA, VARMA
from .models.custom import Custom
from .process.params import Params
from .process.statespace import StateSpace, to_state_space
from .status import Status

__all__ = [
    "ARIMA",
    "VARMA",
    "Custom",
    "Fit",
    "Forecast",
    "Params",
    "StateSpace",
    "Status",
    "fit",
    "fit_batch",
    "loglik",
    "score",
    "to_state_space",
]
