"""Seasonal ARIMA and VARMA models, with their starts and search coordinates."""
