"""Kept only until the command stops calling it."""


def use_cache() -> None:
    """The library keeps its own programs."""
