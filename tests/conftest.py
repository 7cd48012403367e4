import os

import jax
import pytest

# Tests spend their time compiling, and unoptimised machine code halves that. Set
# XLA_FLAGS, even to nothing, to test the code that users run.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled program holds memory maps, of which a process has few."""
    yield
    jax.clear_caches()
