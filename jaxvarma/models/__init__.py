"""Models: maps from a coefficient vector to a process."""
