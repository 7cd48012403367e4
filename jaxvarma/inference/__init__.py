"""What follows from a process and data: errors, smoothing, forecasts, tests."""
