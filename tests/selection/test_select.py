"""Tests share a few searches, since each set of limits compiles its own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma import Status, select, select_batch
from jaxvarma._core.labels import Labels
from jaxvarma.results.loading import load
from jaxvarma.runtime import batch as batches
from tests import oracle
from tests.selection.conftest import SEASONAL, dense_forecast, draw

SMALL = {"max_p": 1, "max_q": 1}
NONE = {"max_p": 0, "max_q": 0, "max_P": 0, "max_Q": 0, "stderr": None}


def dense_stderr(fit, y, exog):
    """From central differences of the dense likelihood in the fit's own layout."""
    process = jax.jit(fit.layout.process)

    def loglik(coef):
        effect = exog @ coef[fit.layout.parts["exog"]]
        return oracle.dense_loglik(process(coef), y - effect)

    steps = np.diag(fit.stderr / 100)
    hessian = [
        [
            sum(
                i * j * loglik(fit.coef + i * a + j * b)
                for i in (1, -1)
                for j in (1, -1)
            )
            for a in steps
        ]
        for b in steps
    ]
    return np.diag(np.linalg.inv(-np.array(hessian) / 4)) ** 0.5 * np.diag(steps)


def assert_nested(table):
    within = (table.orders[:, None] <= table.orders[None]).all(2)
    assert not (within & (table.loglik[:, None] > table.loglik[None] + 1e-6)).any()


def assert_ranked(fit, criterion):
    table = fit.candidates
    handicap = 2 * np.log(fit.nobs) * table.near_circle
    score = (getattr(table, criterion) + handicap)[table.status <= Status.BOUNDARY]
    assert (np.diff(score) >= 0).all()
    assert table.models[0] == fit.model
    for name in "loglik", "aic", "aicc", "bic":
        assert getattr(table, name)[0] == pytest.approx(getattr(fit, name), abs=1e-6)


@pytest.fixture(scope="module")
def ys():
    pattern = np.tile([9.0, -3, -8, 2], 25)
    return [
        draw(0, ar=[0.9, -0.5], mean=10.0),
        draw(1, 110, ma=[0.6], mean=0.8, differences=(1,)),
        draw(2, 100, ar=[-0.7], mean=2.0, differences=(4,)) + pattern,
        np.r_[np.nan, draw(3, 90, ma=[0, 0, 0, 0.7]), np.nan, np.nan],
    ]


@pytest.fixture(scope="module")
def fits(ys):
    return select_batch(ys, criterion="bic", **SEASONAL)


def test_recovers_the_models(fits):
    assert fits.models == (
        jv.ARIMA(2, 0, 0),
        jv.ARIMA(0, 1, 1, mean=True),
        jv.ARIMA(1, 0, 0, seasonal=(0, 1, 0, 4), mean=True),
        jv.ARIMA(seasonal=(0, 0, 1, 4), mean=False),
    )
    assert fits.orders[2].tolist() == [1, 0, 0, 0, 1, 0]
    assert fits[2].names == ("ar1", "drift", "cov")
    assert fits[2].coef[1] == pytest.approx(0.5, abs=0.1)
    assert fits.converged.all()


def test_likelihoods_and_forecasts_are_the_dense_ones(ys, fits):
    forecast = fits.forecast(6)
    for y, fit, *moments in zip(ys, fits, forecast.mean, forecast.cov, strict=True):
        assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, y), abs=1e-7)
        assert fit.nobs == np.sum(y == y) - sum(fit.params.differences)
        np.testing.assert_allclose(
            moments, dense_forecast(fit.params, y, 6), 1e-7, 1e-9
        )
        assert_ranked(fit, "bic")


@pytest.mark.slow
def test_a_selection_is_an_ordinary_fit(ys, fits, tmp_path):
    y, fit = ys[2], select(ys[2], criterion="bic", **SEASONAL)
    assert isinstance(fit, jv.Fit)
    # One series takes a loop, and a batch by default the lanes, which round otherwise.
    looped = select_batch(ys, criterion="bic", vectorize=False, **SEASONAL)
    np.testing.assert_array_equal(fit.coef, looped[2].coef)
    np.testing.assert_allclose(fit.coef, fits[2].coef, rtol=1e-10)
    oracle.assert_close(fit.params, jax.jit(fit.layout.process)(fit.coef), 1e-12)
    expected = dense_stderr(fit, y, np.zeros((len(y), 0)))
    np.testing.assert_allclose(fit.stderr, expected, rtol=1e-3)
    fit.save(tmp_path / "fit")
    forecast = load(tmp_path / "fit").forecast(6).mean
    np.testing.assert_allclose(forecast, dense_forecast(fit.params, y, 6)[0], 1e-8)
    assert "drift" in str(fit.summary())


def test_update(ys, fits):
    new = np.array([[11.0, 9.5]])
    updated = fits[:1].update(new)[0]
    assert updated.model == fits[0].model
    expected = oracle.dense_loglik(updated.params, np.r_[ys[0], new[0]])
    assert updated.loglik == pytest.approx(expected, abs=1e-7)
    with pytest.raises(ValueError, match=r"shape \(4, n\)"):
        fits.update(new)


def test_a_saved_batch_forecasts_and_updates_as_before(ys, tmp_path):
    more = [*ys, [np.nan] * 9, 2 * ys[0], [7.0] * 50]
    fits = select_batch(more, criterion="bic", **SEASONAL)
    fits = dataclasses.replace(fits, labels=Labels(series=tuple("abcdefg")))
    fits.save(tmp_path / "fits")
    loaded = load(tmp_path / "fits")
    pd.testing.assert_frame_equal(loaded.to_frame(), fits.to_frame())
    jax.tree.map(np.testing.assert_array_equal, loaded.fits, fits.fits)
    np.testing.assert_array_equal(loaded.forecast(6).mean, fits.forecast(6).mean)
    later = loaded[:1].update([[11.0, 9.5]])
    later.save(tmp_path / "fits")
    assert load(tmp_path / "fits").loglik == fits[:1].update([[11.0, 9.5]]).loglik
    with pytest.raises(ValueError, match="model must be None"):
        load(tmp_path / "fits", jv.ARIMA())


def test_a_selection_is_tested_against_an_ordinary_fit(ys, fits):
    smaller = jv.fit(jv.ARIMA(), ys[0], stderr=None)
    test = fits[0].lr_test(smaller)
    assert test.df == 2
    assert test.statistic == pytest.approx(2 * (fits[0].loglik - smaller.loglik))


@pytest.mark.slow
def test_white_noise_nests_and_resists_roots_at_the_circle():
    noise = np.random.default_rng(0).normal(size=(30, 100))
    fits = select_batch(noise, d=0, D=0, stepwise=False, **SEASONAL)
    tempted = 0
    for fit in fits:
        table = fit.candidates
        assert len(table) == 3 * 3 * 2 * 2 * 2
        assert_nested(table)
        assert_ranked(fit, "aicc")
        tempted += table.near_circle[np.nanargmin(table.aicc)]
    assert tempted >= 5
    assert sum(fit.candidates.near_circle[0] for fit in fits) <= 1


def test_the_walk_nests_and_ends_among_fitted_neighbours():
    rng = np.random.default_rng(1)
    ys = [oracle.sample(rng, oracle.random_params(rng, 3, 3), 100) for _ in range(30)]
    for fit in select_batch(ys, d=0, D=0, **SEASONAL):
        table = fit.candidates
        assert_nested(table)
        tried = set(map(tuple, table.orders))
        for step in np.r_[np.eye(5, dtype=int), -np.eye(5, dtype=int)]:
            near = table.orders[0] + step
            assert tuple(near) in tried or near.min() < 0 or any(near > [2, 2, 1, 1, 1])


@pytest.mark.slow
def test_the_walk_is_not_trapped_by_moving_averages_that_imitate_an_ar2():
    ys = [draw(seed, ar=[0.9, -0.5]) for seed in range(20)]
    options = {"criterion": "bic", "d": 0, "D": 0, **SEASONAL}
    walked, best = (select_batch(ys, stepwise=x, **options) for x in (True, False))
    assert (walked.orders == best.orders).all(1).sum() >= 18


@pytest.mark.costly
def test_a_root_at_the_circle_wins_on_real_evidence():
    fit = select(draw(4), d=1, D=0, stderr=None, **SEASONAL)
    assert fit.candidates.near_circle[0]
    assert fit.params.ma.sum() == pytest.approx(-1, abs=0.01)


def test_units_do_not_matter(ys, fits):
    scaled = select_batch([1e9 * ys[1], ys[1] + 1e8], criterion="bic", **SEASONAL)
    assert scaled.models == (fits[1].model,) * 2
    expected = fits[1].loglik - fits[1].nobs * np.log([1e9, 1])
    np.testing.assert_allclose(scaled.loglik, expected, atol=1e-4)


def test_a_bad_series_gets_its_own_status(ys, fits):
    bad = [[], [np.nan] * 9, [1.0], [1, np.inf, 2], [7.0] * 50, 0.1 * np.arange(50)]
    batch = select_batch([ys[0], *bad, [1.0, 3, 2]], criterion="bic", **SEASONAL)
    names = "CONVERGED EMPTY EMPTY TOO_SHORT NON_FINITE DEGENERATE DEGENERATE CONVERGED"
    assert " ".join(Status(code).name for code in batch.status) == names
    np.testing.assert_array_equal(batch[0].coef, fits[0].coef)
    forecast = batch.forecast(6).mean
    assert np.isnan(forecast[1:5]).all() and np.isnan(batch.loglik[1:7]).all()
    np.testing.assert_allclose(forecast[5:7], [[7] * 6, 0.1 * np.arange(50, 56)])
    assert batch.to_frame()["status"].tolist() == names.lower().split()
    assert batch[1].candidates.to_frame().empty
    with pytest.warns(RuntimeWarning, match="degenerate"):
        select([7.0] * 100, stderr=None, **SEASONAL)


def test_one_search_serves_every_order_and_difference(ys, monkeypatch):
    programs, run_chunk = set(), batches._run_chunk
    data = [*ys[:3], ys[3][:-2], ys[0][:40]]

    def watched(program, *arguments):
        programs.add(program)
        return run_chunk(program, *arguments)

    monkeypatch.setattr(batches, "_run_chunk", watched)
    for criterion in "aic", "aicc":
        select_batch(data, criterion=criterion, average=True, **SEASONAL)
    assert len(programs) == 1


@pytest.mark.slow
@pytest.mark.parametrize("vectorize", [None, True], ids=["general programs", "pool"])
def test_every_route_makes_the_same_choices(ys, fits, vectorize, general):
    other = select_batch(ys, criterion="bic", vectorize=vectorize, **SEASONAL)
    assert other.models == fits.models
    np.testing.assert_allclose(other.loglik, fits.loglik, atol=1e-6)
    np.testing.assert_allclose(other.forecast(6).mean, fits.forecast(6).mean, atol=1e-3)


def test_the_mean_can_be_forced(ys):
    twice = draw(11, differences=(1, 1))
    data = [*ys[:2], ys[3], twice]
    assert select_batch(data, **SEASONAL).orders[3, 1] == 2
    for mean in True, False:
        for fit in select_batch(data, mean=mean, **SEASONAL):
            assert fit.converged
            assert {model.mean for model in fit.candidates.models} == {mean}


@pytest.mark.slow
def test_a_prior_acts_on_every_candidate(ys, general):
    fit = select(ys[1], prior="weak", stderr=None, **SMALL)
    assert fit.prior.kind == "weak" and fit.model.q == 1
    # The mode of the dense likelihood times 1 - ma1².
    process = jax.jit(fit.layout.process)

    def density(change):
        coef = fit.coef + change * np.equal(fit.names, "ma1")
        prior = np.log1p(-(coef[fit.names.index("ma1")] ** 2))
        return oracle.dense_loglik(process(coef), ys[1]) + prior

    assert density(0) > max(density(1e-3), density(-1e-3))


def test_labels_indexing_and_tables(fits):
    named = dataclasses.replace(fits, labels=Labels(series=tuple("abcd")))
    assert named["c"].model == named[-2].model == fits.models[2]
    assert named[named.orders[:, 0] > 0].labels.series == ("a", "c")
    assert len(named[1:]) == 3 and len(named["c"].candidates) > 5
    with pytest.raises(IndexError):
        named[4]
    frame = named.to_frame()
    assert list(frame)[-7:] == ["ar1", "ar2", "ma1", "sma1", "drift", "mean", "cov"]
    assert frame.loc["c", "drift"] == fits[2].coef[1] and pd.isna(frame.loc["a", "ma1"])
    assert named.forecast(6).to_frame()["series"].unique().tolist() == list("abcd")
    table = fits[2].candidates
    assert table.to_frame().iloc[0, :7].tolist() == [1, 0, 0, 0, 1, 0, True]
    assert str(table).splitlines()[1].startswith(str(fits[2].model))
    assert named.summary().startswith("4 series, 4 converged")


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.zeros((2, 3, 4)), {}, "select_batch"),
        ([1.0, 2, 4], {"criterion": "hqic"}, "criterion must be"),
        ([1.0, 2, 4], {"period": 0}, "period must be"),
        ([1.0, 2, 4], {"D": 1}, "needs a seasonal period"),
        ([1.0, 2, 4], {"d": 2, "mean": True}, "polynomial trend"),
        ([1.0, 2, 4], {"average": "yes"}, "average must be"),
        ([1.0, 2, 4], {"prior": "flat"}, "prior must be"),
        ([1.0, 2, 4], {"max_p": -1}, "max_p must be"),
        ([1.0, 2, 4], {"method": "whittle"}, "exact likelihoods"),
        ([1.0, 2, 4], {"stderr": "robust"}, "stderr must be"),
        ([np.nan] * 3, {"stderr": None}, "no value"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ([1.0, 2, 4], {"period": 4, "D": 1, **NONE}, "0 usable values"),
                ([1.0, 2, 4], {"exog": [1, np.nan, 2], **NONE}, "row 1, column 0"),
                ([1.0, np.nan, 4], {"method": "css", **NONE}, "has gaps"),
            ]
        ),
    ],
)
def test_errors_name_the_cause(y, options, message, general):
    with pytest.raises(ValueError, match=message):
        select(y, **options)


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match=r"no option 'maxp'.*max_p"):
        jv.select([1.0, 2, 4], maxp=1)


def test_refuses_to_be_traced():
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(select)(jnp.zeros(20))


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_regressors_and_gaps(gaps):
    x = np.random.default_rng(5).normal(size=(123, 1)) + np.arange(123)[:, None] / 20
    errors = draw(6, gaps=gaps, ar=[0.6], differences=(1,))
    y = errors + 2 * x[:120, 0]
    fit = select(y, x[:120], d=1, criterion="bic", **SMALL)
    assert fit.names == ("ar1", "x1", "cov")
    assert_ranked(fit, "bic")
    assert_nested(fit.candidates)
    errors = y - fit.coef[1] * x[:120, 0]
    assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, errors))
    np.testing.assert_allclose(fit.stderr, dense_stderr(fit, y, x[:120]), rtol=1e-3)
    expected = dense_forecast(fit.params, errors, 3)[0] + fit.coef[1] * x[120:, 0]
    np.testing.assert_allclose(fit.forecast(3, x[120:]).mean, expected, 1e-8)

    time = np.arange(120.0)[:, None]
    exogs = [x[:120], np.ones((120, 1)), time, np.where(time == 60, np.inf, time)[:99]]
    y[60] = 0 if gaps else y[60]
    batch = select_batch([y, y, y, y[:99]], exogs, d=1, **SMALL)
    assert batch.status[[1, 3]].tolist() == [Status.CONVERGED, Status.BAD_REGRESSOR]
    # A constant, which the difference removes, is left out.
    assert batch[1].loglik == pytest.approx(select(y, d=1, **SMALL).loglik)
    # Time itself takes the place of the drift.
    assert batch[2].converged and not batch[2].model.mean
    assert np.isfinite(batch.forecast(3, x[120:]).mean[[0, 2]]).all()


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.05])
def test_several_variables(gaps):
    A, cov = np.array([[[0.6, 0.3], [-0.3, 0.4]]]), [[1, 0.4], [0.4, 2]]
    ys = [
        draw(7, 250, gaps, cov, ar=A, mean=[5.0, -3]),
        draw(8, 250, gaps, cov, ma=A),
        draw(9, 250, gaps, cov, ar=A, ma=0.7 * np.eye(2)[None], mean=[9.0, 1]),
    ]
    fits = select_batch(ys, d=0, criterion="bic", max_p=2, max_q=1)
    assert fits.models == (jv.VARMA(1, 0), jv.VARMA(0, 1, mean=False), jv.VARMA(1, 1))
    for y, fit in zip(ys, fits, strict=True):
        assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, y))
        assert_ranked(fit, "bic")
        assert_nested(fit.candidates)
    oracle.assert_close(fits.forecast(2).cov[0], fits[0].forecast(2).cov, 1e-10)


@pytest.mark.slow
def test_matrices_that_run_away_do_not_win():
    y = 100 * np.log(jv.datasets.macro()[["realgdp", "realgovt"]][:-8])
    fit = select(y.to_numpy(), stderr=None)
    assert np.abs(fit.params.ar).max() < 5
    assert fit.converged and not fit.candidates.near_circle[0]


@pytest.mark.slow
def test_float32_stays_float32():
    y = jnp.asarray(draw(10, ar=[0.7], mean=3.0), jnp.float32)
    fits = select_batch(y[None], d=0, criterion="bic", **SMALL)
    fit = fits[0]
    assert fit.model == jv.ARIMA(1, 0, 0) and len(fit.candidates) > 3
    assert isinstance(fit.coef, jax.Array)
    assert fit.coef.dtype == fit.loglik.dtype == fits.forecast(2).mean.dtype == y.dtype
    params = jax.tree.map(lambda x: np.asarray(x, float), fit.params)
    assert fit.loglik == pytest.approx(oracle.dense_loglik(params, y), abs=1e-2)
    later = fits.update(y[None, :2])
    assert later.loglik.dtype == later.forecast(1).mean.dtype == y.dtype


@pytest.mark.slow
def test_agrees_with_fitting_the_winner(ys, fits):
    direct = jv.fit(fits[1].model, ys[1], stderr=None)
    oracle.assert_close(
        (fits[1].coef, fits[1].state), (direct.coef, direct.state), 1e-4
    )
