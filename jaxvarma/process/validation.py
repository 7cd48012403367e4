"""Say why a concrete process is not a valid one."""

import numpy as np

from .params import Params, to_arma
from .stationary import is_definite, is_stationary


def check_valid(params: Params) -> None:
    """Raise ValueError unless a concrete process is stationary with a proper noise."""
    for name in "ar", "ma", "cov", "mean":
        if not np.isfinite(getattr(params, name)).all():
            raise ValueError(f"{name} must be finite.")
    arma = to_arma(params)
    if not is_definite(arma.cov):
        raise ValueError("The noise covariance cov must be positive definite.")
    if not is_stationary(arma.ar):
        raise ValueError(
            "The AR part is not stationary: it has a root on or inside the unit "
            "circle. Express unit roots with differences=."
        )
