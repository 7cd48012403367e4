import jax
import numpy as np

from jaxvarma.filters.series import span


def test_a_span_ends_at_the_last_row_with_a_value():
    observed = np.zeros((3, 5, 2), bool)
    observed[0, 1, 0] = observed[0, 3, 1] = observed[2, 4, 0] = True
    assert isinstance(span(observed), np.ndarray)
    np.testing.assert_array_equal(span(observed), [4, 0, 5])
    np.testing.assert_array_equal(jax.jit(span)(observed), [4, 0, 5])
    assert span(observed[0]) == 4
    assert span(observed[0, :0]) == 0
