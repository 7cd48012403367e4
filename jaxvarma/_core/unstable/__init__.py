"""All that leans on unstable parts of JAX and XLA. Losing one costs only speed."""
