"""Optimisers, and the search from several starts."""
