"""Estimation of AR matrices and MA covariances.

After Ahrabi, "Maximum likelihood estimation of the autoregressive coefficients and
moving average covariances of vector autoregressive moving average models".
"""

from ..likelihood.ahrabi.estimators import Estimate, information, one_step
from ..likelihood.ahrabi.likelihood import loglik, score
from ..likelihood.ahrabi.params import CovarianceParams, from_params, to_params
from ..likelihood.ahrabi.start import yule_walker

__all__ = [
    "CovarianceParams",
    "Estimate",
    "from_params",
    "information",
    "loglik",
    "one_step",
    "score",
    "to_params",
    "yule_walker",
]
