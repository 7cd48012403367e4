"""Seeded Monte Carlo on a VARMA(1,1) whose unrestricted form is not identified."""

import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.diagnostics import impulse_response, kronecker_indices

# Indices (1, 0). The second variable is white noise, so the first does not cause it.
AR, MA = np.array([[0.6, 0], [0, 0]]), np.array([[0.5, 0.4], [0, 0]])
COV = np.array([[1, 0.3], [0.3, 1]])


def samples(count, ar=(AR,), ma=(MA,), n=500):
    e = np.random.default_rng(0).multivariate_normal([0, 0], COV, (n + 50, count))
    y = e.copy()
    for t in range(2, len(y)):
        y[t] += sum(
            y[t - j - 1] @ A.T + e[t - j - 1] @ ma[j].T for j, A in enumerate(ar)
        )
    return y[50:].swapaxes(0, 1)


@pytest.fixture(scope="module")
def fits():
    return jv.fit_batch(jv.Echelon((1, 0)), samples(300), stderr="observed")


def test_the_pattern_is_lutkepohls():
    names = jv.Echelon((2, 1), mean=False).bind((2,), 0).names[:-3]
    assert " ".join(names) == (
        "ar0[1,0] ar1[0,0] ar1[1,0] ar1[1,1] ar2[0,0] ar2[0,1] "
        "ma1[0,0] ma1[0,1] ma1[1,0] ma1[1,1] ma2[0,0] ma2[0,1]"
    )


@pytest.mark.slow
def test_errors_are_finite_and_true_where_a_varma_has_none(fits):
    assert (fits.status == jv.Status.CONVERGED).all()
    np.testing.assert_allclose(fits.stderr.mean(0), fits.coef.std(0), rtol=0.15)
    full = jv.fit_batch(jv.VARMA(1, 1), samples(20), stderr="observed")
    # Beside a ridge an error is missing, or else is whatever its slight bend gives.
    widest = np.nan_to_num(full.stderr[:, :8].max(1), nan=np.inf)
    assert (widest > 4 * fits.stderr[:20, :4].max(1)).all()


@pytest.mark.slow
def test_bands_cover_the_true_responses(fits):
    truth = impulse_response(jv.Params([AR], [MA], cov=COV), 3, orthogonal=True)
    lower, upper = fits.impulse_response(3).interval()
    shares = ((lower <= truth) & (truth <= upper)).mean(0)[upper[0] > lower[0]]
    assert (shares >= 0.90).all() and (shares <= 0.98).all()


@pytest.mark.slow
def test_the_granger_test_has_its_size_and_power_with_an_ma_part(fits):
    true, false = fits.granger_test(0, 1), fits.granger_test(1, 0)
    assert 0.02 < np.mean(true.pvalue < 0.05) < 0.09
    assert (false.pvalue < 0.01).all()


@pytest.mark.slow
def test_the_true_indices_are_found_in_any_units_and_with_gaps():
    ar = np.array([[[0.5, 0], [0.4, 0.5]], [[-0.4, 0.3], [0, 0]]])
    ma = np.array([[[0.4, 0.3], [-0.3, 0.5]], [[0.3, -0.4], [0, 0]]])
    for truth, ys in ((1, 0), samples(10)), ((2, 1), samples(10, ar, ma)):
        ys[:3][np.random.default_rng(1).uniform(size=ys[:3].shape) < 0.05] = np.nan
        assert (kronecker_indices(ys * [1e-6, 1e6]) == truth).all(1).mean() >= 0.8


def test_white_noise_has_no_lags_and_unusable_data_no_indices():
    y = np.random.default_rng(0).normal(size=(200, 2))
    assert kronecker_indices(y.cumsum(0), 2, d=1) == (0, 0)
    assert kronecker_indices(np.stack([y * 0, y * np.nan])).tolist() == [[-1, -1]] * 2
    with pytest.raises(ValueError, match="follows exactly"):
        kronecker_indices(y[:, [0, 0]])
    with pytest.raises(ValueError, match="an index for each"):
        jv.fit(jv.Echelon((1, 0, 1)), y)
