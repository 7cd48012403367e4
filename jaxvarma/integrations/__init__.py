"""Adapters to other libraries, each of which is imported only on request."""
