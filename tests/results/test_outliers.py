"""Wild values, by the smoother's residuals."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma.filters.smoother import run_deletions
from tests import oracle

MODEL = jv.ARIMA(1, 0, 0)
Y = 50 + oracle.sample(np.random.default_rng(0), jv.Params([0.7], cov=1.0), 80)


def spoiled(*rows):
    return np.where(np.isin(np.arange(len(Y)), rows), 0, Y)


def test_deletion_residuals_are_those_of_the_dense_precision():
    y, n = Y[:12], 12
    process = jv.Params(np.zeros(0), np.array([0.4]), cov=2.0, differences=(1,))
    changes = np.diff(np.eye(n), axis=0)
    cov = oracle.dense_cov(jv.Params(ma=[0.4], cov=2.0), n - 1)
    precision = changes.T @ np.linalg.solve(cov, changes)
    z, _ = jax.jit(run_deletions)(process, y)
    assert_allclose(z, precision @ y / np.sqrt(precision.diagonal()), atol=1e-9)


@pytest.mark.parametrize("rows", [(), (0,), (30, 79)])
def test_wild_values_become_gaps(rows):
    fit = jv.fit(MODEL, spoiled(*rows), outliers=True, stderr=None)
    assert fit.outliers.tolist() == list(rows)
    blanked = np.where(spoiled(*rows) == 0, np.nan, Y)
    assert fit.loglik == jv.fit(MODEL, blanked, stderr=None).loglik


def test_a_step_is_no_outlier():
    y = Y + 30 * (np.arange(len(Y)) > 40)
    assert not len(jv.fit(MODEL, y, outliers=True, stderr=None).outliers)


def test_update_screens_one_row_and_believes_a_second(tmp_path):
    jv.fit(MODEL, Y[:70], outliers=True, stderr=None).save(tmp_path / "fit")
    fit = jv.load(tmp_path / "fit")
    later = fit.update([0, Y[71], 90, 90])
    assert later.outliers.tolist() == [70, 72]
    assert later.nobs == 72
    assert "rows 70, 72" in str(later.summary())


@pytest.mark.slow
def test_a_selection_never_sees_them():
    ys = [spoiled(79), Y, Y[:5], np.full(20, np.nan)]
    fits = jv.select_batch(ys, outliers=True, boxcox=0, average=True)
    assert [x.tolist() for x in fits.outliers] == [[79], [], [], []]
    assert fits.to_frame()["outliers"].tolist() == [1, 0, 0, 0]
    later = fits[:2].update(np.array([[50.0], [0.0]]))
    assert [x.tolist() for x in later.outliers] == [[79], [80]]
    assert_allclose(later.forecast(2).mean, 50, atol=3)
