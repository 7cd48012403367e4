import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_toeplitz

from jaxvarma.process.polynomials import from_partials, to_partials


@pytest.mark.parametrize("p", [0, 1, 2, 3, 6])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_partials_are_the_last_yule_walker_coefficients_in_either_library(p, dtype):
    acf = 0.6 ** np.arange(p + 1) * np.cos(np.arange(p + 1))
    fits = [solve_toeplitz(acf[:j], acf[1 : j + 1]) for j in range(1, p + 1)]
    partials = np.array([ar[-1] for ar in fits], dtype)
    ar = np.array(fits[-1] if p else [], dtype)
    close = {"atol": 100 * np.finfo(dtype).eps}
    for step, given, expected in (
        (to_partials, ar, partials),
        (from_partials, partials, ar),
    ):
        found = step(given)
        assert isinstance(found, np.ndarray)
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected, **close)
        np.testing.assert_allclose(jax.jit(step)(jnp.asarray(given)), expected, **close)
