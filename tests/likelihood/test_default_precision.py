"""Float64 data while JAX is left in its 32-bit mode."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxvarma as jv
from tests import oracle

PARAMS = jv.Params([0.6], [0.3], cov=1.0, mean=1e8)
Y = oracle.sample(np.random.default_rng(0), PARAMS, 200)


def test_loglik_keeps_every_digit():
    with jax.enable_x64(False):
        value = jv.loglik(PARAMS, Y)
        assert not jax.config.jax_enable_x64
    assert isinstance(value, np.float64)
    assert value == pytest.approx(oracle.dense_loglik(PARAMS, Y), rel=1e-9)


def test_tracing_float64_data_warns_and_float32_data_does_not():
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="rounded to float32") as caught:
            jax.eval_shape(lambda params: jv.loglik(params, Y), PARAMS)
        result = jax.eval_shape(jv.loglik, PARAMS, Y.astype(np.float32))
    assert caught[0].filename == __file__
    assert result.dtype == np.float32


@pytest.mark.slow
def test_fit_keeps_every_digit():
    model = jv.ARIMA(1, 0, 1)
    with jax.enable_x64(False):
        far, near = (jv.fit(model, y, stderr=None) for y in (Y, Y - 1e8))
        ahead = far.forecast(3).mean - near.forecast(3).mean
    assert far.loglik == pytest.approx(oracle.dense_loglik(far.params, Y), rel=1e-8)
    np.testing.assert_allclose(far.coef - near.coef, [0, 0, 1e8, 0], rtol=0, atol=1e-4)
    np.testing.assert_allclose(ahead, 1e8, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_importing_leaves_the_mode_alone():
    code = "from jaxvarma import *; import jax; print(jax.config.jax_enable_x64)"
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment)
    assert output.strip() == b"False"
