"""Estimation of AR matrices and MA covariances.

After Ahrabi, "Maximum likelihood estimation of the autoregressive coefficients and
moving average covariances of vector autoregressive moving average models".
"""

from ..likelihood.ahrabi import estimators, likelihood, start
from ..likelihood.ahrabi.estimators import Estimate, information
from ..likelihood.ahrabi.params import CovarianceParams, from_params, to_params
from ..tables.door import takes_tables

loglik = takes_tables(likelihood.loglik, __name__)
score = takes_tables(likelihood.score, __name__)
one_step = takes_tables(estimators.one_step, __name__)
yule_walker = takes_tables(start.yule_walker, __name__)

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
