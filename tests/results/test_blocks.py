"""The methods of a batch in blocks, as a CPU and as an accelerator takes them."""

import jax
import numpy as np
import pytest

import jaxvarma as jv
from bench import audit
from jaxvarma._core.lanes import as_accelerator
from jaxvarma.results import blocks
from tests import oracle
from tests.runtime.test_batch import compilations


def test_every_public_member_of_a_fit_is_audited_or_needs_no_device():
    public = {x for x in dir(jv.Fit) if x[0] != "_" and callable(getattr(jv.Fit, x))}
    assert (
        public
        == {x.split()[0] for x in audit.CALLS} - {"fit_batch"} | audit.ON_THE_HOST
    )


@pytest.mark.slow
@pytest.mark.grid
@pytest.mark.parametrize("name", audit.MODELS)
def test_wide_blocks_give_what_a_loop_does(name, monkeypatch):
    model, row = audit.MODELS[name]
    ys = np.random.default_rng(0).normal(size=(5, audit.ROWS, *row)).cumsum(1)
    ys[1, 7] = np.nan
    fits = jv.fit_batch(model, ys, stderr="observed")
    calls = ("update", "apply", "residuals", "smooth", "simulate", "impulse_response")
    looped = [audit.CALLS[x](fits, ys) for x in calls]
    monkeypatch.setattr(blocks, "_block", lambda *_: 2)
    monkeypatch.setattr("jaxvarma.results.mapping._FEW_SERIES", 0)
    with as_accelerator(True):
        wide = [audit.CALLS[x](fits, ys) for x in calls]
    for a, b in zip(*map(jax.tree.leaves, (wide, looped)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-8)


def test_another_number_of_series_compiles_nothing():
    ys = np.random.default_rng(0).normal(size=(3, 31))
    fits = jv.fit_batch(jv.ARIMA(1, 0, 0), ys[:, :30])
    fits.update(ys[:, 30:])
    many = np.arange(700) % 3
    with compilations() as events:
        later = fits[many].update(ys[many, 30:])
    assert not events
    dense = [oracle.dense_loglik(fits[i].params, y) for i, y in enumerate(ys)]
    np.testing.assert_allclose(later.loglik, np.array(dense)[many], rtol=1e-10)
