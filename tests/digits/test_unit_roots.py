"""Values and scores near unit roots, against high precision."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvarma as jv
from tests.digits import cases, exact

slow = pytest.mark.slow
# Beyond this many times the noise, the rounding of the data exceeds the tolerances.
LARGEST = 1e8


def crowded(roots, ma=(0.3,), rows=40):
    ar, rng = cases.lags(roots), np.random.default_rng(0)
    return jv.Params(ar, ma, cov=1.0), cases.series(rng, ar, ma, rows)


def in_float32(tree):
    return jax.tree.map(lambda x: jnp.asarray(np.float32(x)), tree)


def distance(found, wanted):
    found, wanted = exact.flat(found), exact.flat(wanted)
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def check(process, y, method="kalman"):
    """The value, and the score along a random direction that `exact` can follow."""
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: rng.normal(size=np.shape(x)), process)
    if isinstance(process, jv.Params):
        direction = dataclasses.replace(direction, mean=0 * direction.mean)
    else:
        direction = dataclasses.replace(direction, S=np.diag(direction.S.diagonal()))
    direction, score = exact.flat(direction), exact.flat(jv.score(process, y, method))
    assert abs(jv.loglik(process, y, method) - exact.loglik(process, y)) < 1e-5
    error = score @ direction - exact.slope(process, y, direction)
    assert abs(error) < 1e-4 * np.linalg.norm(score)


@pytest.mark.parametrize("method", ["kalman", pytest.param("css", marks=slow)])
@pytest.mark.every_part
@pytest.mark.costly
def test_every_entry_of_the_score_of_crowded_roots(method):
    for roots in [0.99] * 4 + [0], [0.95] * 5:
        params, y = crowded(roots)
        wanted = [exact.slope(params, y, axis) for axis in np.eye(8)[:7]]
        found = exact.flat(jv.score(params, y, method))[:7]
        np.testing.assert_allclose(found, wanted, rtol=1e-4)
        assert abs(jv.loglik(params, y, method) - exact.loglik(params, y)) < 1e-6


@pytest.mark.costly
def test_an_ma_part_that_is_not_invertible():
    params, y = crowded([0.95] * 5, ma=[2.0])
    check(params, y)


@slow
@pytest.mark.parametrize("family", cases.FAMILIES)
def test_a_sweep_in_float64(family):
    drawn = [x for x in cases.draw(family, 10, 40) if np.abs(x[1]).max() < LARGEST]
    assert len(drawn) >= 8
    for i, (process, y) in enumerate(drawn):
        if i % 2:
            y.ravel()[[1, 4, 5, 20]] = np.nan
        check(process, y)


@slow
def test_differences_and_a_long_gap():
    params, y = crowded([0.99] * 4, rows=120)
    params, y = dataclasses.replace(params, differences=(1,)), y.cumsum()
    y[[1, 7]] = np.nan
    check(params, y)
    y[20:100] = np.nan
    check(params, y)
    assert np.isnan(jax.jit(jv.loglik)(params, y))


@slow
@pytest.mark.parametrize("method", ["cholesky", "parallel"])
def test_the_other_exact_methods_hand_over(method):
    params, y = crowded([0.99] * 4)
    assert abs(jv.loglik(params, y, method) - exact.loglik(params, y)) < 1e-6


def test_a_refusal_is_nan_in_the_score_too():
    params, y = jv.Params(ma=[3.0], cov=1.0), np.sin(np.arange(60.0))
    score = jax.jit(functools.partial(jv.score, method="css"))(params, y)
    assert np.isnan(exact.flat(score)).all()


TRANSFORM = jv.Transform(3, 2, mean=False)


@functools.partial(jax.jit, static_argnums=(0, 1))
def through(transform, method, u, y):
    def loglik(u):
        return jv.loglik(transform.constrain(u), y, method)

    return jax.value_and_grad(loglik)(u)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kalman", pytest.param("css", marks=slow)])
def test_a_float32_gradient_through_the_transform(method):
    params, y = crowded([0.99, 0.95, 0.8], [0.5, 0.2], rows=100)
    u, y = in_float32((TRANSFORM.unconstrain(params), y))
    wide = jnp.asarray(u, float)
    params, directions = (
        TRANSFORM.constrain(wide),
        jax.jacfwd(TRANSFORM.constrain)(wide),
    )
    columns = np.vstack([np.atleast_2d(x) for x in jax.tree.leaves(directions)]).T
    wanted = np.array([exact.slope(params, y, column) for column in columns])
    value, gradient = through(TRANSFORM, method, u, y)
    assert gradient.dtype == np.float32
    assert distance(gradient, wanted) < 2e-3
    assert abs(float(value) - exact.loglik(params, y)) < 0.02


@slow
@pytest.mark.parametrize(
    ("family", "transform"),
    [
        ("arma", jv.Transform(5, 2, mean=False)),
        ("var", jv.Transform(3, 0, 2, mean=False)),
    ],
)
@pytest.mark.grid
def test_a_sweep_in_float32(family, transform):
    """The float64 gradient stands for the truth, as the other sweep allows."""

    def gradient(u, y, dtype):
        return through(transform, "kalman", *(np.asarray(x, dtype) for x in (u, y)))[1]

    errors = []
    for params, y in cases.draw(family, 40, 200):
        rounded = np.float32(transform.unconstrain(params)), np.float32(y)
        wanted = gradient(*rounded, "float64")
        # The coefficients are inputs too, and a larger variance leaves them no digits.
        moved = distance(wanted, gradient(transform.unconstrain(params), y, "float64"))
        if moved < 1e-3 and np.abs(y).max() < 1e3:
            errors.append(distance(gradient(*rounded, "float32"), wanted))
    assert len(errors) >= 20
    assert max(errors) < 0.01


@pytest.mark.costly
def test_the_transform_survives_float32():
    y = np.sin(np.arange(100, dtype="float32"))
    u = np.float32([6.6, 3.4, 3.7, 4.5, 4.1, 3.3])
    wanted = exact.loglik(TRANSFORM.constrain(np.float64(u)), y)
    assert through(TRANSFORM, "kalman", u, y)[0] == pytest.approx(wanted, rel=1e-3)
    for u in np.random.default_rng(0).choice([-10, -3, 6, 10], (200, TRANSFORM.size)):
        value, gradient = through(TRANSFORM, "kalman", np.float32(u), y)
        assert np.isfinite(value) and np.isfinite(gradient).all()


@slow
def test_a_gradient_leads_back_from_a_process_that_float32_cannot_hold():
    transform, u = jv.Transform(4, 0, mean=False), np.float32([6, 6, 6, 6, 0])
    y = np.random.default_rng(0).normal(size=100).astype("float32")
    values = []
    for _ in range(40):
        value, gradient = through(transform, "kalman", u, y)
        values.append(value)
        u = u + np.float32(0.2) * jnp.sign(gradient)
    assert np.isfinite(values).all()
    assert np.abs(u[:4]).max() < 1 and values[-1] > -160


def test_a_transform_leaves_alone_what_float32_can_hold():
    params, _ = crowded([0.99, 0.95, 0.8], [0.5, 0.2])
    u = in_float32(TRANSFORM.unconstrain(params))
    np.testing.assert_allclose(TRANSFORM.constrain(u).ar, params.ar, rtol=1e-6)


@slow
def test_the_smoother_errors_and_forecasts_use_the_careful_start():
    params, y = crowded([0.99, 0.95, 0.8], [0.5, 0.2], rows=60)
    y[[0, 2]] = np.nan
    single = in_float32((params, y))
    double = jax.tree.map(np.float64, single)
    smoothed, wanted = jv.smooth(*single), jv.smooth(*double)
    np.testing.assert_allclose(smoothed.variances, wanted.variances, rtol=5e-3)
    np.testing.assert_allclose(smoothed.shocks, wanted.shocks, atol=0.01)
    errors, wanted = jv.prediction_errors(*single), jv.prediction_errors(*double)
    np.testing.assert_allclose(errors.variances, wanted.variances, rtol=0.02)
    short = [(process, y[:6]) for process, y in (single, double)]
    forecast, wanted = (jax.jit(jv.forecast, static_argnums=2)(*x, 3) for x in short)
    np.testing.assert_allclose(forecast.cov, wanted.cov, rtol=5e-3)
    np.testing.assert_allclose(forecast.mean, wanted.mean, atol=0.02)


@slow
def test_a_fit_that_ends_near_a_unit_root_is_made_again_with_care():
    model, (_, y) = jv.ARIMA(3, mean=False), crowded([0.99, 0.95, 0.8], [], rows=300)
    ys = np.float32([y, np.random.default_rng(0).normal(size=300)])
    fits = jv.fit_batch(model, jnp.asarray(ys), stderr="observed")
    wanted = jv.fit(model, np.float64(ys[0]))
    assert fits.converged.all()
    assert "balanced_kalman" in {route.search for route in fits.routes}
    assert fits.loglik[0] == pytest.approx(
        exact.loglik(fits[0].params, ys[0]), abs=0.02
    )
    assert fits.loglik[0] == pytest.approx(wanted.loglik, abs=0.05)
    np.testing.assert_allclose(fits.stderr[0], wanted.stderr, rtol=0.05)
    applied = fits[0].apply(jnp.asarray(ys[0]))
    assert applied.loglik == pytest.approx(float(fits.loglik[0]), abs=0.02)
    residuals = fits[0].residuals(jnp.asarray(ys[0]))
    assert np.isfinite(residuals).all()
    status = jnp.int32(jv.Status.DEGENERATE)
    degenerate = dataclasses.replace(fits[0], status=status)
    np.testing.assert_array_equal(degenerate.residuals(jnp.asarray(ys[0])), residuals)


@slow
def test_a_traced_fit_branches_to_care_in_float32_and_refuses_in_float64():
    fit = jax.jit(functools.partial(jv.fit, jv.ARIMA(2, mean=False), stderr=None))
    y = np.float32(crowded([0.998, 0.98], [], rows=300)[1])
    single = fit(y)
    assert single.converged
    assert single.loglik == pytest.approx(exact.loglik(single.params, y), abs=0.02)
    double = fit(np.random.default_rng(0).normal(size=3000).cumsum().cumsum())
    assert not double.converged and np.isnan(double.loglik)


@slow
def test_a_float64_fit_of_crowded_roots_is_at_the_peak():
    params, y = crowded([0.99] * 4, [], rows=300)
    fit = jv.fit(jv.ARIMA(4, mean=False), y)
    assert fit.converged and fit.loglik > exact.loglik(params, y)
    assert fit.loglik == pytest.approx(exact.loglik(fit.params, y), abs=1e-6)
    assert fit.stderr[-1] == pytest.approx(fit.coef[-1] * (2 / 300) ** 0.5, rel=0.05)


@slow
def test_the_information_is_right_or_refuses():
    params, y = crowded([0.99, 0.95, 0.8], [0.5, 0.2], rows=100)
    u, y = in_float32((TRANSFORM.unconstrain(params), y))
    wanted = jv.information(
        TRANSFORM.constrain, np.float64(u), np.float64(y), "observed"
    )
    assert (
        distance(jv.information(TRANSFORM.constrain, u, y, "observed"), wanted) < 0.02
    )
    with pytest.raises(ValueError, match="no accurate value"):
        jv.information(TRANSFORM.constrain, u, y)


@slow
def test_compare_says_when_float32_is_not_enough():
    params, y = crowded([0.5, 0.2, 0.1, 0.1])
    assert "float32" not in repr(jv.compare(params, y, "conditional"))
    comparison = jv.compare(*crowded([0.99] * 4), "conditional")
    assert not comparison.float32_suffices
    assert "float32 is not enough" in repr(comparison)
