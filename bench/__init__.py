"""Benchmarks. Run them from the repository's root; README.md lists the commands."""
