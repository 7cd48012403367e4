"""Standard errors, profile intervals and tests."""
