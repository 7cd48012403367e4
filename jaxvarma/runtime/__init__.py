"""Running fits: chunks, devices, threads, and all that is specific to XLA."""
