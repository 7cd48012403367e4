"""Every optimiser and every method, through `fit` and `fit_batch`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvarma as jv
from tests import oracle

slow = pytest.mark.slow
ARMA = jv.ARIMA(1, 0, 1)
Y = oracle.sample(np.random.default_rng(0), jv.Params([0.6], [0.3], cov=1.0), 60)
HOLED = np.where(np.isin(np.arange(60), [7, 30, 31]), np.nan, Y)
NOISE = np.random.default_rng(3).normal(size=61)
LBFGS, ADAM = optax.lbfgs(), optax.adam(0.05)
CHOICES = [
    "em",
    pytest.param("scoring", marks=slow),
    pytest.param("newton", marks=slow),
    pytest.param(LBFGS, id="lbfgs", marks=slow),
    pytest.param(ADAM, id="adam", marks=slow),
]


def fit(model, y, **options):
    return jv.fit(model, y, stderr=None, **options)


def assert_peak(result, loglik):
    """By finite differences, no free coefficient can be moved for the better."""
    assert result.status == jv.Status.CONVERGED
    top, h = loglik(result.coef), 1e-4
    for change in h * np.eye(len(result.coef))[result.layout.free]:
        up, down = loglik(result.coef + change), loglik(result.coef - change)
        # The gain that a parabola through the three points leaves.
        assert 0 <= (up - down) ** 2 / (8 * (2 * top - up - down)) < 1e-6


def arma(coef):
    return jv.Params(coef[:1], coef[1:2], mean=coef[2], cov=coef[3])


def dense(y):
    return lambda coef: oracle.dense_loglik(arma(coef), y)


@slow
@pytest.mark.parametrize("optimizer", CHOICES)
@pytest.mark.grid
def test_an_optimiser_ends_at_the_maximum_in_any_units(optimizer):
    result = fit(ARMA, Y, optimizer=optimizer)
    assert_peak(result, dense(Y))
    batch = jv.fit_batch(ARMA, [1e9 * Y, 1e-9 * Y, Y[:2]], optimizer=optimizer)
    assert batch.status.tolist() == [0, 0, jv.Status.TOO_SHORT]
    for coef, c in zip(batch.coef[:2], (1e9, 1e-9), strict=True):
        np.testing.assert_allclose(coef / [1, 1, c, c * c], result.coef, atol=1e-4)


# At a constant rate, Adam runs out of steps on so flat a maximum.
@pytest.mark.parametrize("optimizer", CHOICES[:-1])
@pytest.mark.slow
def test_an_optimiser_reaches_an_ma_unit_root(optimizer):
    y = np.diff(NOISE)
    result = fit(ARMA, y, optimizer=optimizer)
    assert result.status == jv.Status.BOUNDARY
    assert -1 <= result.coef[1] < -0.9998
    slope = oracle.finite_differences(dense(y), result.coef, step=1e-6)
    np.testing.assert_allclose(slope, 0, atol=0.02)


@pytest.mark.parametrize("optimizer", CHOICES)
@pytest.mark.costly
def test_the_step_limit_is_reported(optimizer):
    with pytest.warns(RuntimeWarning, match="step limit"):
        result = fit(ARMA, Y, optimizer=optimizer, max_steps=1)
    assert result.status == jv.Status.STEP_LIMIT


def test_em_reports_gaps():
    with pytest.raises(ValueError, match=r"EM cannot take gaps.*3 missing"):
        fit(ARMA, HOLED, optimizer="em")
    batch = jv.fit_batch(ARMA, [HOLED, Y], optimizer="em")
    assert batch.status.tolist() == [jv.Status.GAPS, jv.Status.CONVERGED]


@slow
def test_em_leaves_a_singular_start():
    for start in [0, 0, 0, 1], [0.5, -0.5, 0, 1]:
        assert_peak(fit(ARMA, Y, optimizer="em", start=start, starts=1), dense(Y))


def level(coef):
    return jv.StateSpace(Z=1.0, T=1.0, S=coef[0] ** 2, Q=coef[1] ** 2, diffuse=True)


def test_a_clash_is_explained():
    for optimizer in "adam", optax.adam, None:
        with pytest.raises(ValueError, match=r"'scoring'.*optax.lbfgs"):
            fit(ARMA, Y, optimizer=optimizer)
    with pytest.raises(ValueError, match="exact likelihood"):
        fit(ARMA, Y, optimizer="em", method="conditional")
    with pytest.raises(ValueError, match="StateSpace"):
        fit(jv.Custom(level, [1, 1]), Y, optimizer="em")


@slow
@pytest.mark.parametrize(
    ("method", "y"),
    [("css", Y), ("cholesky", Y), ("cholesky", HOLED), ("parallel", HOLED)],
)
@pytest.mark.grid
def test_exact_methods_share_their_estimate(method, y):
    result = fit(ARMA, y, method=method)
    assert_peak(result, dense(y))
    batch = jv.fit_batch(ARMA, [y, y[5:]], method=method)
    np.testing.assert_allclose(batch.coef[0], result.coef)
    assert_peak(batch[1], dense(y[5:]))


@slow
@pytest.mark.parametrize(
    ("method", "optimizer"),
    [
        ("profile", "auto"),
        ("conditional", "auto"),
        ("whittle", "auto"),
        ("whittle", "scoring"),
    ],
)
def test_an_approximation_is_maximised(method, optimizer):
    options = {"method": method, "optimizer": optimizer}
    result = fit(ARMA, Y, **options)
    assert_peak(result, lambda coef: jv.loglik(arma(coef), Y, method))
    assert result.loglik == pytest.approx(dense(Y)(result.coef))
    padded = np.pad(Y, (1, 2), constant_values=np.nan)
    batch = jv.fit_batch(ARMA, [padded, HOLED], **options)
    np.testing.assert_allclose(batch.coef[0], result.coef, atol=1e-6)
    assert batch.status[1] == jv.Status.GAPS


@slow
@pytest.mark.parametrize(
    ("k", "optimizer"),
    [
        (1, "auto"),
        pytest.param(1, "scoring", marks=slow),
        pytest.param(2, "auto", marks=slow),
        pytest.param(2, "scoring", marks=slow),
    ],
)
@pytest.mark.grid
def test_a_conditional_autoregression_is_least_squares(k, optimizer):
    rng = np.random.default_rng(k)
    y = oracle.sample(rng, oracle.random_params(rng, 2, 0, k), 60)
    explosive = y + 1.1 ** np.arange(60).reshape(60, *[1] * (k > 1))
    model = jv.ARIMA(2, 0, 0) if k == 1 else jv.VARMA(2, 0)
    options = {"method": "conditional", "presample": "observed", "optimizer": optimizer}
    result = fit(model, y, **options)

    rows = y.reshape(60, k)
    X = np.hstack([rows[1:-1], rows[:-2], np.ones((58, 1))])
    solution = np.linalg.lstsq(X, rows[2:])[0]
    errors, ar = rows[2:] - X @ solution, solution[:-1].reshape(2, k, k).mT
    mean = np.linalg.solve(np.eye(k) - ar.sum(0), solution[-1])
    oracle.assert_close(result.params, [ar, errors.T @ errors / 58, mean], 1e-4)
    batch = jv.fit_batch(model, [y, explosive], **options)
    # Scoring creeps along the edge for several variables, and runs out of steps.
    edge = (
        jv.Status.STEP_LIMIT if (k, optimizer) == (2, "scoring") else jv.Status.BOUNDARY
    )
    assert batch.status.tolist() == [jv.Status.CONVERGED, edge]


@slow
@pytest.mark.parametrize("optimizer", ["scoring", "em"])
@pytest.mark.grid
def test_seasonal_factors_regressors_and_fixed_coefficients(optimizer):
    rng = np.random.default_rng(4)
    model = jv.ARIMA(2, 1, 0, seasonal=(0, 0, 1, 4), fixed={"ar2": 0.1})
    exog, y = rng.normal(size=(60, 1)), Y.cumsum()

    def loglik(c):
        params = jv.Params(c[:2], [0, 0, 0, c[2]], cov=c[4], differences=(1,))
        return oracle.dense_loglik(params, y - c[3] * exog[:, 0])

    result = fit(model, y, exog=exog, optimizer=optimizer)
    assert result.coef[1] == 0.1
    assert_peak(result, loglik)


@slow
@pytest.mark.parametrize("optimizer", ["em", "newton"])
@pytest.mark.grid
def test_varma(optimizer):
    truth = jv.Params(
        [[[0.7, 0.2], [-0.2, 0.5]]], [[[0.4, 0], [0.3, 0.4]]], cov=np.eye(2)
    )
    y = oracle.sample(np.random.default_rng(0), truth, 60)

    def loglik(c):
        ar, ma = c[:8].reshape(2, 1, 2, 2)
        params = jv.Params(ar, ma, mean=c[8:10], cov=c[[10, 11, 11, 12]].reshape(2, 2))
        return oracle.dense_loglik(params, y)

    result = fit(jv.VARMA(1, 1), y, optimizer=optimizer)
    assert_peak(result, loglik)
    assert np.abs(np.linalg.eigvals(result.params.ma[0])).max() < 1


@slow
def test_scoring_fits_a_state_space_model_with_gaps():
    exog = NOISE[:60, None]
    y = HOLED + np.random.default_rng(1).normal(size=60) + 2 * exog[:, 0]
    result = fit(jv.Custom(level, [1, 1]), y, exog=exog, optimizer="scoring")
    assert_peak(result, lambda c: jv.loglik(level(c), y - c[2] * exog[:, 0]))


@slow
def test_optax_under_jit_in_float32():
    run = jax.jit(lambda y: fit(ARMA, y, method="css", optimizer=LBFGS, starts=1))
    result = run(jnp.float32(Y))
    assert result.coef.dtype == jnp.float32
    assert result.status == jv.Status.CONVERGED
    slope = oracle.finite_differences(dense(Y), np.float64(result.coef))
    np.testing.assert_allclose(slope, 0, atol=0.2)
