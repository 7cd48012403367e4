"""Benchmarks. Run them from the repository's root; docs/benchmarks.md lists the commands."""
