"""Pictures of forecasts, backtests, residuals, spectra and the effects of shocks.

They need matplotlib (the `plot` extra), which is imported on first use.
Each function draws one series or process, on the axes `ax` or on a new figure, and
returns the axes: one, or an array if there are several panels.
"""

from .backtest import plot_backtest
from .fan import plot_forecast
from .news import plot_news
from .process import plot_spectrum
from .residuals import plot_residuals
from .shocks import plot_history, plot_impulse_response, plot_variance_decomposition

__all__ = [
    "plot_backtest",
    "plot_forecast",
    "plot_history",
    "plot_impulse_response",
    "plot_news",
    "plot_residuals",
    "plot_spectrum",
    "plot_variance_decomposition",
]
