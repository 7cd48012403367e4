import gc

import jax.numpy as jnp
import numpy as np
import pytest

from jaxvarma.runtime.compilation import compile_program


def scaled_sum(factor, x):
    if factor < 0:
        raise ValueError("negative")
    return factor * jnp.sum(x)


@pytest.mark.parametrize("collecting", [True, False])
def test_the_garbage_collector_is_left_as_it_was(collecting):
    x = np.arange(100.0 + collecting)
    (gc.enable if collecting else gc.disable)()
    try:
        assert compile_program(scaled_sum, 2, x, small=True)(x) == 2 * x.sum()
        assert gc.isenabled() == collecting
        with pytest.raises(ValueError, match="negative"):
            compile_program(scaled_sum, -1, x)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
