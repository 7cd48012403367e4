"""Quarterly variables among monthly ones, and the news between two vintages."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import jaxvarma as jv
from jaxvarma.plots import plot_news

pytestmark = pytest.mark.slow


def vintages():
    e = np.random.default_rng(3).normal(size=(94, 4))
    months = np.convolve(e[:, 0], 0.7 ** np.arange(20))[:94, None] + e[:, 1:]
    months[:, 2] = np.convolve(months[:, 2], [1, 2, 3, 2, 1])[:94] / 5
    index = pd.period_range("2010-01", periods=90, freq="M")
    new = pd.DataFrame(months[4:], index, ["a", "b", "gdp"])
    new.loc[(index.month % 3 > 0) | (index == index[-1]), "gdp"] = np.nan
    old = new[:-1].copy()
    old.iloc[-1, 1] = np.nan
    old.iloc[-2, 0] += 0.7
    return old, new


OLD, NEW = vintages()


def statsmodels_at(fit, table):
    quarters = table.gdp[table.index.month % 3 == 0].to_frame()
    model = DynamicFactorMQ(
        table[["a", "b"]],
        endog_quarterly=quarters.set_axis(quarters.index.asfreq("Q")),
        idiosyncratic_ar1=bool(fit.model.error_order),
        standardize=False,
    )
    named = fit.matrices()
    errors = named["error"].ravel() if fit.model.error_order else []
    parts = named["loadings"], named["ar"], [1.0], errors, named["var"]
    return model.smooth(np.concatenate([np.ravel(x) for x in parts]))


@pytest.fixture(scope="module", params=[0, 1])
def fit(request):
    options = {"error_order": request.param, "mean": False, "quarterly": "gdp"}
    return jv.fit(jv.DynamicFactor(**options), OLD, stderr=None)


def test_the_likelihood_is_that_of_statsmodels_and_no_lower(fit):
    theirs = statsmodels_at(fit, OLD)
    assert fit.converged
    assert fit.loglik == pytest.approx(theirs.llf, abs=1e-7)
    climbed = theirs.model.fit(disp=False, em_initialization=False)
    assert fit.loglik > climbed.llf - 0.5


def test_news_is_that_of_statsmodels(fit):
    news = fit.news(OLD, NEW, "gdp", "2017Q2")
    theirs = statsmodels_at(fit, NEW).news(
        statsmodels_at(fit, OLD),
        impact_date="2017-06",
        impacted_variable="gdp",
        comparison_type="previous",
    )
    table = news.to_frame()
    impacts = table.groupby("kind").impact.sum()
    assert news.old == pytest.approx(theirs.prev_impacted_forecasts.gdp.item())
    assert news.new == pytest.approx(theirs.post_impacted_forecasts.gdp.item())
    assert impacts.revision == pytest.approx(theirs.revision_impacts.gdp.item())
    assert impacts.release == pytest.approx(theirs.update_impacts.gdp.item())
    weights = table.weight[table.kind == "release"]
    np.testing.assert_allclose(weights, theirs.weights.to_numpy()[:, -1], rtol=1e-7)


def test_withdrawn_values_are_accounted_for_and_plotted(fit):
    news = fit.news(NEW, OLD, "gdp", "2017Q3")
    assert set(news.kinds) == {"withdrawal", "revision"}
    assert news.old + news.impacts.sum() == pytest.approx(news.new)
    assert plot_news(news).patches
    with pytest.raises(ValueError, match="on the data's calendar"):
        fit.news(OLD, NEW, "gdp", "1999Q1")


def test_quarterly_names_need_a_table():
    with pytest.raises(ValueError, match="quarterly must list"):
        jv.fit(jv.DynamicFactor(quarterly="gdp"), OLD.to_numpy())
