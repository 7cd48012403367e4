"""Kalman filters and what they give: predictions, smoothed values, forecasts."""
