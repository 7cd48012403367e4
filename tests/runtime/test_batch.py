"""Batches: statuses, lengths and compilation. Most share one compiled ARMA(1,1)."""

import contextlib
import functools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma._core.lanes import as_accelerator
from jaxvarma.runtime import batch, sizing
from jaxvarma.runtime.chunks import padded_length
from tests import oracle

ARMA, INTEGRATED, S = jv.ARIMA(1, 0, 1), jv.ARIMA(1, 1, 1), jv.Status
TRUTH = jv.Params([0.6], [0.3], cov=1.0)
YS = np.stack([oracle.sample(np.random.default_rng(i), TRUTH, 200) for i in range(64)])
slow = pytest.mark.slow


def solo(model, y, exog=None, **options):
    return jv.fit(model, y, exog, **{"stderr": None, **options})


def assert_same(actual, expected, tolerance=0.0):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def assert_same_maximum(actual, expected):
    np.testing.assert_array_equal(actual.status, expected.status)
    np.testing.assert_array_equal(actual.nobs, expected.nobs)
    np.testing.assert_allclose(actual.loglik, expected.loglik, rtol=1e-9)
    np.testing.assert_allclose(actual.coef, expected.coef, atol=1e-4)


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, _seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def spoiled():
    ys = YS.copy()
    ys[3], ys[20], ys[41, 7] = 7.0, np.nan, np.inf
    return ys, {3: S.DEGENERATE, 20: S.EMPTY, 41: S.NON_FINITE}


@pytest.mark.parametrize("cores", [1, 3])
def test_bad_series_get_a_status_and_change_no_other(spoiled, cores, monkeypatch):
    monkeypatch.setattr(batch, "cores", lambda: cores)
    ys, causes = spoiled
    fits = jv.fit_batch(ARMA, ys)
    assert {i: fits.status[i] for i in np.flatnonzero(~fits.converged)} == causes
    assert np.isnan(fits.coef[[20, 41]]).all()
    for i in np.flatnonzero(fits.converged):
        assert_same(fits[i], solo(ARMA, ys[i]))


def test_unfinished_fits_say_so_and_report_their_own_likelihood(spoiled):
    ys, causes = spoiled
    fits = jv.fit_batch(ARMA, ys, max_steps=1)
    assert list(fits.status) == [causes.get(i, S.STEP_LIMIT) for i in range(64)]
    for i in 0, 21, 63:
        dense = oracle.dense_loglik(fits[i].params, ys[i])
        assert fits.loglik[i] == pytest.approx(dense, rel=1e-10)


def test_empty_and_short_series_get_a_status():
    ys = [YS[0, :50], [], YS[1, :3], [np.nan], YS[2]]
    fits = jv.fit_batch(ARMA, ys)
    assert list(fits.status[1:4]) == [S.EMPTY, S.TOO_SHORT, S.EMPTY]
    assert list(fits.nobs) == [50, 0, 3, 0, 200]
    for i in 0, 4:
        assert_same(fits[i], solo(ARMA, ys[i]))
    assert list(jv.fit_batch(ARMA, np.zeros((2, 0))).status) == [S.EMPTY] * 2


@pytest.mark.parametrize(
    ("model", "lengths"),
    [
        (ARMA, (30, 200, 140)),
        pytest.param(ARMA, (30, 80, 200), marks=slow),
        pytest.param(INTEGRATED, (30, 80, 200), marks=slow),
    ],
)
def test_lists_and_padding_agree_with_the_bare_series(model, lengths):
    ys = [(y.cumsum() if model.d else y)[:n] for y, n in zip(YS, lengths, strict=False)]
    fits = jv.fit_batch(model, ys)
    front, back = (
        jv.fit_batch(
            model, np.stack([pad(y, np.full(200 - len(y), np.nan)) for y in ys])
        )
        for pad in (lambda y, nan: np.r_[nan, y], lambda y, nan: np.r_[y, nan])
    )
    assert list(fits.nobs) == [n - model.d for n in lengths]
    for padded in front, back:
        assert_same_maximum(padded, fits)
        np.testing.assert_allclose(padded.bic, fits.bic)
    forecast = fits.forecast(3)
    oracle.assert_close(front.forecast(3), forecast, 1e-5)
    for i, y in enumerate(ys):
        assert_same(fits[i], solo(model, y))
        # The forecast's mean is the mode of the density of the row after the series.
        mean, sd = forecast.mean[i, 0], forecast.stderr[i, 0]
        low, high = (
            oracle.dense_loglik(fits[i].params, np.r_[y, mean + z]) for z in (-sd, sd)
        )
        assert low == pytest.approx(high, abs=1e-7)


@pytest.mark.parametrize("vectorize", [False, pytest.param(True, marks=slow)])
def test_new_values_gaps_lengths_and_batch_sizes_compile_nothing(vectorize):
    # A choice of route asks for the model's own program, whatever the size of the job.
    fit_batch = functools.partial(jv.fit_batch, ARMA, vectorize=vectorize)
    first = fit_batch(YS[:5])
    gappy = np.where(np.random.default_rng(0).random(YS.shape) < 0.1, np.nan, YS)
    if vectorize:  # Series with gaps have a pool of their own.
        fit_batch(gappy[:1])
    with compilations() as events:
        fits = fit_batch(gappy)
        fit_batch(YS[:1, :130], max_steps=3)
        fit_batch([np.r_[YS[0], YS[1, :56]], YS[2, :129]])
        many = fit_batch(np.tile(YS[:5], (120, 1)))
        assert not events
        jax.jit(lambda x: x + 1)(0.5)
        assert events
    assert_same(many[-5:], first)
    dense = oracle.dense_loglik(fits[0].params, gappy[0])
    assert fits.loglik[0] == pytest.approx(dense, rel=1e-10)


def test_padded_lengths_are_few_and_waste_little():
    lengths = np.unique(np.geomspace(1, 1e7, 5000).astype(int))
    padded = np.array([padded_length(int(n)) for n in lengths])
    assert (padded >= lengths).all()
    assert (padded <= np.where(lengths > 4096, 1.25, 2) * lengths.clip(32)).all()
    assert len(set(padded[lengths <= 4096])) == 7


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_a_memory_map_is_read_a_chunk_at_a_time(tmp_path, dtype, monkeypatch):
    monkeypatch.setattr(batch, "cores", lambda: 2)
    values = (100 * YS).astype(dtype)
    np.save(tmp_path / "ys.npy", np.tile(values, (200, 1)))
    ys = np.load(tmp_path / "ys.npy", mmap_mode="r")
    expected = jv.fit_batch(ARMA, values.astype(float), max_steps=0, vectorize=True)
    # Tracing takes memory too, and the processor decides which program this batch gets.
    jv.fit_batch(ARMA, ys, max_steps=0)
    tracemalloc.start()
    fits = jv.fit_batch(ARMA, ys, max_steps=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - sum(x.nbytes for x in jax.tree.leaves(fits)) < 8 * ys.size / 4
    assert_same(fits[-64:], expected)


def test_the_progress_bar_counts_series(capsys):
    jv.fit_batch(ARMA, YS)
    assert not capsys.readouterr().err
    jv.fit_batch(ARMA, YS, progress=True)
    assert "64/64" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("ys", "options", "message"),
    [
        (YS[0], {}, "Use fit for one series"),
        ([], {}, "no series"),
        ([YS[0], YS[:2].T], {}, r"ys\[1\] has \(200, 2\)"),
        ([YS[0], YS[1, :9]], {"exog": YS[2]}, "exog as a list"),
        (YS, {"exog": YS[:2]}, "exog must have shape"),
        (YS, {"start": np.zeros((3, 4))}, "start must hold 4 values"),
        (YS, {"mesh": "gpu"}, "jax.sharding.Mesh"),
        (YS, {"vectorize": "yes"}, "True, False or None"),
    ],
)
def test_wrong_input_is_named(ys, options, message):
    with pytest.raises(ValueError, match=message):
        jv.fit_batch(ARMA, ys, **options)


@slow
@pytest.mark.parametrize(
    ("options", "statuses"),
    [
        ({"method": "css"}, [S.CONVERGED, S.GAPS, S.GAPS]),
        pytest.param(
            {"method": "cholesky", "max_gaps": 2},
            [S.CONVERGED, S.CONVERGED, S.GAPS],
            marks=slow,
        ),
        pytest.param({"method": "cholesky"}, [S.CONVERGED] * 3, marks=slow),
    ],
)
@pytest.mark.grid
def test_gaps_that_a_method_cannot_take_give_a_status(options, statuses):
    ys = YS[:3, :60].copy()
    ys[0, :4], ys[1, 9], ys[2, 9:14] = np.nan, np.nan, np.nan
    assert list(jv.fit_batch(jv.ARIMA(1, 0, 0), ys, **options).status) == statuses


@slow
def test_regressors_starts_and_errors_follow_their_series():
    model, rng = jv.ARIMA(1, 0, 0), np.random.default_rng(0)
    exog, start = rng.normal(size=(3, 60, 1)), rng.uniform(0.1, 0.9, (3, 4))
    ys, options = YS[:3, :60] + 2 * exog[..., 0], {"stderr": "observed"}
    lists = ([x[:n] for x, n in zip(a, (40, 60, 50), strict=True)] for a in (ys, exog))
    for y, x in (ys, exog), (ys, exog[0]), tuple(lists):
        fits = jv.fit_batch(model, y, x, start=start, **options)
        for i in range(3):
            own = x if len(x) == 60 else x[i]
            assert_same(fits[i], solo(model, y[i], own, start=start[i], **options))


@slow
def test_a_larger_model_started_at_a_smaller_one_never_ends_lower():
    ys, larger = np.random.default_rng(0).normal(size=(50, 100)), jv.ARIMA(2, 0, 2)
    small = jv.fit_batch(ARMA, ys)
    start = np.insert(small.coef, [1, 2], 0, axis=1)
    nested = jv.fit_batch(larger, ys, start=start, starts=1)
    assert (nested.loglik >= small.loglik - 1e-6).all()
    missed = jv.fit_batch(larger, ys).loglik < small.loglik - 1e-4
    assert missed.sum() <= 2


@slow
@pytest.mark.parametrize("vectorize", [False, True])
def test_a_batch_under_jit_equals_the_concrete_one(spoiled, vectorize):
    ys = [
        jnp.asarray(y[: 200 - i]) for i, y in enumerate(spoiled[0][[0, 3, 20, 41, 5]])
    ]
    fits = jax.jit(lambda ys: jv.fit_batch(ARMA, ys, vectorize=vectorize))(ys)
    assert_same_maximum(fits, jv.fit_batch(ARMA, ys))
    assert list(fits.rows) == [200, 199, 198, 197, 196]


@slow
def test_the_pool_equals_the_loop_and_no_series_moves_another(spoiled):
    ys = np.tile(spoiled[0], (3, 1))[:150]
    ys[5::9, 30:40], ys[7::11, 150:] = np.nan, np.nan
    fits = jv.fit_batch(ARMA, ys, vectorize=True)
    assert_same_maximum(fits, jv.fit_batch(ARMA, ys, vectorize=False))
    others = np.r_[YS[::-1].cumsum(1), ys[:100][::-1]]
    assert_same(jv.fit_batch(ARMA, others, vectorize=True)[:63:-1], fits[:100])


@slow
def test_an_array_on_a_device_is_fitted_there(spoiled, monkeypatch):
    monkeypatch.setattr(sizing, "_QUEUE", 2)  # Two chunks, the second not full.
    ys = spoiled[0][:45]
    expected, on_device = jv.fit_batch(ARMA, ys), jnp.asarray(ys)
    kind, convert = type(on_device), np.asarray

    def guarded(x, *arguments, **keywords):
        assert not (isinstance(x, kind) and x.size > 1), "an array came to the host"
        return convert(x, *arguments, **keywords)

    with monkeypatch.context() as patch, as_accelerator(True):
        patch.setattr(np, "asarray", guarded)
        fits = jv.fit_batch(ARMA, on_device, vectorize=True)
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(fits))
    assert_same_maximum(fits, expected)


@slow
@pytest.mark.grid
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jv.ARIMA(1, 1, 1, seasonal=(1, 1, 1, 4)), {}),
        (jv.ARIMA(1, 0, 1, seasonal=(1, 0, 0, 24)), {}),
        (jv.ARIMA(2, 0, 1, fixed={"ar2": 0.1}), {"regressors": True}),
        (jv.ARIMA(1, 1, 1), {"prior": "weak"}),
        (ARMA, {"float32": True}),
    ],
    ids=str,
)
def test_vector_lanes_agree_with_the_loop(model, options):
    options, rng = dict(options), np.random.default_rng(0)
    narrow = options.pop("float32", False)
    ys = [y[: 70 + i] for i, y in enumerate(YS[:40].cumsum(1) if model.d else YS[:40])]
    ys = [np.where(np.arange(len(y)) == 5 * i + 9, np.nan, y) for i, y in enumerate(ys)]
    if options.pop("regressors", False):
        options["exog"] = [rng.normal(size=(len(y), 2)) for y in ys]
    ys = [jnp.float32(y) for y in ys] if narrow else ys
    lanes, loop = (
        jv.fit_batch(model, ys, vectorize=x, **options) for x in (True, False)
    )
    assert {route.hardware for route in lanes.routes} == {"cpu lanes"}
    assert lanes.converged.all()
    np.testing.assert_allclose(lanes.loglik, loop.loglik, atol=5e-3 if narrow else 1e-3)
