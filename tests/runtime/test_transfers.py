"""The bytes that an accelerator is sent, with a CPU in its place."""

import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma._core.lanes import as_accelerator
from jaxvarma.runtime import sizing, transfers

pytestmark = pytest.mark.slow

E = np.random.default_rng(0).normal(size=(70, 601))
YS = E[:, 1:] + 0.6 * E[:, :-1]


@pytest.fixture
def sent(monkeypatch):
    """The arrays that have left the host. A pool is as wide as a GPU's would be."""
    arrays, widen, put = [], transfers._widened, jax.device_put

    def record(tree):
        arrays.extend(x for x in jax.tree.leaves(tree) if isinstance(x, np.ndarray))

    monkeypatch.setattr(transfers, "_widened", lambda *x: record(x) or widen(*x))
    monkeypatch.setattr(jax, "device_put", lambda x, *y: record(x) or put(x, *y))
    monkeypatch.setattr(sizing, "_CPU_LANES", 64)
    return arrays


def test_a_batch_sends_little_more_than_its_series(sent):
    with as_accelerator(True):
        fits = jv.fit_batch(jv.ARIMA(0, 0, 1), YS, vectorize=True)
    assert YS.nbytes <= sum(x.nbytes for x in sent) <= 4 * YS.nbytes
    np.testing.assert_allclose(fits.loglik, jv.fit_batch(jv.ARIMA(0, 0, 1), YS).loglik)


def test_a_selection_sends_its_series_once(sent):
    options = {"max_p": 1, "max_q": 1, "d": 0, "criterion": "bic"}
    with as_accelerator(True):
        fits = jv.select_batch(YS, vectorize=True, **options)
    assert [x.shape for x in sent if x.shape[-1:] >= (600,)] == [YS.shape]
    assert sum(x.nbytes for x in sent) <= 4 * YS.nbytes
    assert fits[:9].models == jv.select_batch(YS[:9], **options).models
