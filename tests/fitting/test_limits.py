"""Sizes that are refused, and large ones that are not."""

import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxvarma as jv
from jaxvarma._core import memory
from jaxvarma.fitting import limits
from jaxvarma.likelihood import memory as needs
from jaxvarma.runtime import batch
from tests import oracle

Y = np.random.default_rng(0).normal(size=1500)
DAILY = jv.ARIMA(0, 1, 1, seasonal=(0, 1, 1, 365))


def zeros(*shape):
    return np.broadcast_to(0.0, shape)


@pytest.fixture
def small_machine(monkeypatch):
    """16 GB of memory, and a failure if anything gets as far as being compiled."""
    monkeypatch.setattr(memory, "capacity", lambda host=False: 16e9)
    monkeypatch.setattr(batch, "compile_program", lambda *_: pytest.fail("compiled"))
    limits.check_fit.cache_clear()
    needs.check_likelihood.cache_clear()


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (jv.ARIMA(10**9, 0, 0), Y, "1,000,000,00"),
        (jv.ARIMA(10**9, 0, 0, fixed={"ar1": 0}), Y, "lower the orders"),
        (jv.ARIMA([1, 10**6]), Y, "state of size 1,000,000"),
        (jv.ARIMA(0, 0, 0, seasonal=(0, 1, 0, 86_400)), Y, "the period"),
        (jv.VARMA(1, 1), zeros(3, 5000), "coefficients .k = 5,000"),
        (jv.ARIMA(1, 0, 1), zeros(2 * 10**9), "shorter stretch"),
        (jv.VARMA(1, 1), zeros(2 * 10**6, 4), "standard errors.*stderr=None"),
    ],
    ids=range(7),
)
def test_a_fit_too_large_is_refused_before_binding(
    model, y, message, small_machine, monkeypatch
):
    monkeypatch.setattr(type(model), "bind", lambda *_: pytest.fail("bound"))
    with pytest.raises(ValueError, match=message):
        jv.fit(model, y)
    with pytest.raises(ValueError, match=r"needs about .* GB .* there are 16 GB"):
        jv.fit_batch(model, y[None], stderr="observed")


def test_results_too_large_are_refused(small_machine):
    with pytest.raises(ValueError, match=r"10,000 fits.*in parts"):
        jv.fit_batch(DAILY, zeros(10_000, 1500))


def test_too_many_gap_columns_are_refused(small_machine):
    y = np.resize([1.0, np.nan, 2.0], 300_000)
    message = "column for each of up to 131,072 gaps.*method='kalman'"
    with pytest.raises(ValueError, match=message):
        jv.fit(jv.ARIMA(1, 0, 0), y, method="cholesky", stderr=None)
    with pytest.raises(ValueError, match=message):
        jv.fit_batch(jv.ARIMA(1, 0, 0), [Y, y], method="cholesky")
    with pytest.raises(ValueError, match=message):
        jv.loglik(jv.Params([0.5], cov=1.0), y, "cholesky")


def test_a_likelihood_too_large_is_refused(small_machine):
    params = jv.Params(np.zeros(10**5), cov=1.0)
    for function in jv.loglik, jv.score, jax.jit(jv.loglik):
        with pytest.raises(ValueError, match="state of size 100,000"):
            function(params, Y)


@pytest.mark.parametrize(
    ("model", "row"),
    [
        (jv.ARIMA([1, 5], 1, 2, seasonal=(2, 1, [2], 4)), ()),
        (jv.VARMA(2, 3, d=1, mean=True), (3,)),
    ],
)
def test_sizes_from_the_orders_are_those_of_the_layout(model, row):
    size, layout = model.size(row, 2), model.bind(row, 2)
    process = layout.process(np.zeros(len(layout.names)))
    states = len(jv.to_state_space(process, 30).T)
    assert (size.coefficients, size.states) == (len(layout.names), states)
    assert size.entries == sum(x.size for x in jax.tree.leaves(layout.outline))


def daily_process(theta, seasonal, cov):
    ma = np.zeros(366)
    ma[[0, 364, 365]] = theta, seasonal, theta * seasonal
    return jv.Params(ma=ma, cov=cov, differences=(1, 365))


def daily_density(params, y):
    w, theta = np.diff(y[365:] - y[:-365]), np.r_[1, params.ma, np.zeros(767)]
    gamma = params.cov * np.correlate(theta, theta, "full")[len(w) - 1 :]
    return oracle.gaussian_logpdf(w - params.mean, scipy.linalg.toeplitz(gamma))


DAILY_SCRIPT = """
import pathlib, pickle, re, sys
import jaxvarma as jv

file = pathlib.Path(sys.argv[1])
model, params, y = pickle.loads(file.read_bytes())
value, score, fit = jv.loglik(params, y), jv.score(params, y), jv.fit(model, y)
peak = re.search(r"VmHWM:\\s+(\\d+) kB", pathlib.Path("/proc/self/status").read_text())
results = value, score, fit.params, fit.loglik, fit.stderr, 1024 * int(peak[1])
file.write_bytes(pickle.dumps(results))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_a_period_of_365_is_exact_within_a_gigabyte(tmp_path):
    params, file = daily_process(-0.4, -0.4, 1.0), tmp_path / "daily.pickle"
    w = np.convolve(Y, np.r_[1, params.ma])[:1500]
    y = np.r_[w, np.zeros(325)].reshape(5, 365).cumsum(0).ravel()[:1500].cumsum()
    file.write_bytes(pickle.dumps((DAILY, params, y)))
    command = [sys.executable, "-c", DAILY_SCRIPT, file]
    subprocess.run(command, check=True, env=os.environ | {"XLA_FLAGS": ""})
    value, score, fitted, maximum, stderr, peak = pickle.loads(file.read_bytes())
    assert value == pytest.approx(daily_density(params, y), rel=1e-9)
    direction = jax.tree.map(
        lambda x: np.cos(np.arange(x.size)).reshape(x.shape), score
    )
    ahead, behind = (
        daily_density(jax.tree.map(lambda x, d, h=h: x + h * d, params, direction), y)
        for h in (1e-7, -1e-7)
    )
    slope = oracle.flat(score) @ oracle.flat(direction)
    assert slope == pytest.approx((ahead - behind) / 2e-7, rel=1e-6)
    assert maximum == pytest.approx(daily_density(fitted, y), rel=1e-9)
    assert maximum > value
    assert ((stderr > 0.01) & (stderr < 0.1)).all()
    assert peak < 1e9
