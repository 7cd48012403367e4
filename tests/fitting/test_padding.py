"""Series of unequal lengths as one array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvarma.fitting.padding import stack_padded


@pytest.mark.parametrize(("xp", "kind"), [(np, np.ndarray), (jnp, jax.Array)])
@pytest.mark.parametrize("fill", [np.nan, 0.0])
def test_short_series_are_filled_at_the_end(xp, kind, fill):
    stacked = stack_padded(
        [np.ones((1, 2)), xp.full((2, 2), 2.0), np.ones((0, 2))], fill
    )
    assert isinstance(stacked, kind)
    expected = np.array([[1, fill], [2, 2], [fill, fill]])[..., None].repeat(2, -1)
    np.testing.assert_array_equal(stacked, expected)
