import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa import stattools
from statsmodels.tsa.api import VAR

from jaxvarma import diagnostics
from tests import oracle

rng = np.random.default_rng(0)
Y = oracle.sample(rng, oracle.random_params(rng, 1, 1, 2), 60)
GAPS = np.where(rng.uniform(size=Y.shape) < 0.15, np.nan, Y)
y, gaps = Y[:, 0], GAPS[:, 0]


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("adjusted", [False, True])
def test_autocovariances_match_statsmodels(adjusted):
    for x in y, gaps:
        expected = stattools.acovf(x, adjusted, missing="conservative", nlag=5)
        close(diagnostics.autocovariance(x, 5, adjusted=adjusted), expected)


def test_correlations_match_statsmodels():
    R = diagnostics.autocorrelation(Y, 5)
    close(R[:, 0, 0], stattools.acf(y, nlags=5))
    close(R[:, 0, 1], stattools.ccf(*Y.T, adjusted=False)[:6])
    expected = stattools.pacf(y, 5, method="ywm")
    close(diagnostics.partial_autocorrelation(y, 5), expected)


def test_periodogram_matches_scipy_and_keeps_the_variance_with_gaps():
    frequencies, density = diagnostics.periodogram(Y)
    cycles, cross = scipy.signal.csd(
        Y[:, 1], Y[:, 0], window="boxcar", nperseg=60, return_onesided=False
    )
    close(frequencies, 2 * np.pi * abs(cycles[1:31]))
    close(density[:, 0, 1], cross[1:31] / (2 * np.pi))
    density = diagnostics.periodogram(gaps).density
    close((2 * density.sum() - density[-1]) * 2 * np.pi / 60, np.nanvar(gaps))


def test_statistics_match_statsmodels():
    whiteness = diagnostics.ljung_box(Y, 5, fitted=2)
    normality = diagnostics.jarque_bera(GAPS)
    assert whiteness.df.tolist() == [3, 3]
    for i in range(2):
        expected = acorr_ljungbox(Y[:, i], [5], model_df=2).to_numpy()[0]
        close([whiteness.statistic[i], whiteness.pvalue[i]], expected)
        expected = jarque_bera(GAPS[~np.isnan(GAPS[:, i]), i])[:2]
        close([normality.statistic[i], normality.pvalue[i]], expected)


def test_portmanteau_matches_statsmodels():
    peer = VAR(Y).fit(1)
    expected = peer.test_whiteness(5, adjusted=True)
    result = diagnostics.portmanteau(peer.resid, 5, fitted=4)
    close(result, [expected.test_statistic, expected.df, expected.pvalue])


def test_padding_and_offsets_change_nothing_and_a_bad_series_spares_its_batch():
    padded = [np.pad(y + 1e4, (i, 7 - i), constant_values=np.nan) for i in (0, 3)]
    batch = np.stack([*padded, np.full(67, np.nan), np.full(67, 0.1)])
    result = diagnostics.ljung_box(batch, 5, batch=True)
    close(result.statistic[:2], acorr_ljungbox(y, [5])["lb_stat"].item())
    assert np.isnan(result.pvalue[2:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("test", [diagnostics.ljung_box, diagnostics.portmanteau])
def test_size_is_right_with_gaps_and_a_variable_seen_every_other_row(test):
    rng = np.random.default_rng(1)
    noise = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], (1500, 300))
    noise[rng.uniform(size=noise.shape) < 0.2] = np.nan
    noise[:, ::2, 1] = np.nan
    rejected = np.mean(test(noise, 6).pvalue < 0.05, axis=0)
    np.testing.assert_allclose(rejected, 0.05, atol=0.017)  # three standard errors


@pytest.mark.slow
def test_float32_is_differentiable_through_gaps():
    def statistic(x):
        return diagnostics.ljung_box(x, 5).statistic

    gradient = jax.jit(jax.grad(statistic))(jnp.asarray(gaps, jnp.float32))
    assert gradient.dtype == np.float32
    oracle.assert_close(gradient, oracle.finite_differences(statistic, gaps), 1e-4)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.full(60, 0.1), {}, "two distinct values"),
        (np.full(60, np.nan), {}, "two distinct values"),
        (np.append(y[1:], np.inf), {}, "infinite in row 59"),
        (Y.T, {}, "batch=True"),
        (y, {"fitted": 5}, "no degree of freedom"),
        (y, {"batch": True}, "must have shape"),
    ],
)
def test_unusable_data_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        diagnostics.ljung_box(data, 5, **options)
