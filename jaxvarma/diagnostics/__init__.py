"""Correlations, spectra, roots, impulse responses, and tests on data and residuals.

A process is a `Params` or a `StateSpace`, or a batch of them as in `fits.params`.
Data have shape (n,) or (n, k) with NaN for missing values; a batch has shape
(B, n, k), or (B, n) with `batch=True`. Results of a batch have a leading axis, and are
NaN for a process that has none.
"""

from ..inference.cointegration import Johansen
from .correlations import autocorrelation, autocovariance, partial_autocorrelation
from .dynamics import Roots, impulse_response, roots, variance_decomposition
from .residuals import jarque_bera, ljung_box, portmanteau
from .spectra import Periodogram, periodogram, spectrum
from .structure import johansen, kronecker_indices

__all__ = [
    "Johansen",
    "Periodogram",
    "Roots",
    "autocorrelation",
    "autocovariance",
    "impulse_response",
    "jarque_bera",
    "johansen",
    "kronecker_indices",
    "ljung_box",
    "partial_autocorrelation",
    "periodogram",
    "portmanteau",
    "roots",
    "spectrum",
    "variance_decomposition",
]
