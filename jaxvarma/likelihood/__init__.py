"""Likelihood algorithms, each with its handwritten score."""
