"""Processes as pytrees, and what follows from one without any data."""
