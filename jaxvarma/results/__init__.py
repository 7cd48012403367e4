"""What users receive: fits, forecasts, summaries and saved files."""
