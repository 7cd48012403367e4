"""Arithmetic, loops, precision and statuses, which every layer needs."""
