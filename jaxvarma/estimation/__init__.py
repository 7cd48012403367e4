"""Optimisers, fits, batches and order selection."""
