"""Run the recipes of docs/pipelines.md, and check what they find."""

import contextlib
import io

import jax
import numpy as np
import pytest
import scipy.stats

import jaxvarma as jv
from tests import manual, oracle

pytestmark = pytest.mark.slow
EXAMPLES = manual.examples(manual.ROOT / "docs" / "pipelines.md")


@pytest.fixture(scope="module")
def page():
    """The page's variables, and under "printed" the output of each example."""
    names = {"printed": []}
    # NumPyro is not written for strict promotion.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for example in EXAMPLES:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(example.code, names)
            names["printed"].append(output.getvalue())
    return names


def test_the_examples_print_what_the_page_shows(page):
    for example, printed in zip(EXAMPLES, page["printed"], strict=True):
        assert example.output is None or manual.agree(example.output, printed), printed


def test_the_network_learns_the_signal_and_its_errors(page):
    y, signal, noise, learned = map(page.get, ("y", "signal", "noise", "learned"))
    assert -page["losses"][-1] * len(y) > jv.loglik(noise, y - signal)
    # The errors' mean is hard to tell from the signal's level; compare shapes.
    misfit = np.asarray(page["network"](page["weights"], page["x"])) - signal
    assert misfit.std(0).max() < 0.05
    np.testing.assert_allclose(learned.ar, noise.ar, atol=0.15)
    np.testing.assert_allclose(learned.ma, noise.ma, atol=0.15)
    np.testing.assert_allclose(learned.cov, noise.cov, atol=0.02)


def test_nuts_agrees_with_importance_sampling_in_the_plain_coefficients(page):
    draws = np.column_stack(jax.tree.leaves(page["posterior"]))
    assert not page["mcmc"].get_extra_fields()["diverging"].any()
    assert (abs(draws.mean(0) - oracle.flat(page["truth"])) < 3 * draws.std(0)).all()

    proposal = scipy.stats.multivariate_t(
        draws.mean(0), 1.5 * np.cov(draws.T), 8, seed=0
    )
    points = proposal.rvs(10_000)
    points = points[(abs(points[:, :2]) < 1).all(1) & (points[:, 2] > 0)]
    loglik = jax.vmap(
        lambda x: jv.loglik(
            jv.Params(x[:1], x[1:2], cov=x[2], mean=x[3]), page["series"]
        )
    )(points)
    log_weights = np.asarray(loglik) + scipy.stats.invgamma(2).logpdf(points[:, 2])
    weights = scipy.special.softmax(log_weights - proposal.logpdf(points))
    mean = weights @ points
    spread = (weights @ (points - mean) ** 2) ** 0.5
    # Three or four Monte Carlo errors, at an effective sample of several hundred.
    np.testing.assert_allclose((draws.mean(0) - mean) / spread, 0, atol=0.15)
    np.testing.assert_allclose(draws.std(0), spread, rtol=0.12)


def test_the_panel_pools_its_series_and_forecasts_them(page):
    past, truth = page["past"], page["persistence"]
    x = past - np.nanmean(past, 1, keepdims=True)
    alone = np.nanmean(x[:, 1:] * x[:, :-1], 1) / np.nanvar(x, 1)
    pooled = np.mean(page["draws"]["ar"], 0)
    assert np.linalg.norm(pooled - truth) < np.linalg.norm(alone - truth)
    seen = ~np.isnan(past)
    assert (np.asarray(page["paths"])[..., :-4][:, seen] == past[seen]).all()
    assert page["covered"] > 0.75


def test_the_forecast_follows_a_shift_of_the_data_and_leans_on_the_last_value(page):
    influence = np.asarray(page["influence"])
    assert influence.sum() == pytest.approx(1, abs=1e-6)
    assert influence.argmax() == len(influence) - 1
