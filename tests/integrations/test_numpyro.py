import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import biject_to
from numpyro.infer import Predictive
from numpyro.infer.util import log_density, potential_energy

import jaxvarma as jv
from jaxvarma.integrations.numpyro import ArmaConstraint, ArmaTransform, TimeSeries
from tests import oracle
from tests import statespace_oracle as dense

slow = pytest.mark.slow
N, DRAWS = 7, 4000
KEY = jax.random.key(0)
PHI = np.array([-0.5, 0.2, 0.9])
PANEL = np.random.default_rng(0).normal(size=(3, N))
PANEL[0, 2] = PANEL[1, -2:] = np.nan
ones = np.ones


@pytest.fixture(autouse=True)
def _lenient():
    # NumPyro is not written for strict promotion.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def stacked(process, *batch):
    return jax.tree.map(lambda x: np.broadcast_to(x, batch + np.shape(x)), process)


VAR = jv.Params(ones((2, 2, 2)), cov=np.eye(2))
SYSTEM = dense.random_case(0, "dZ", "known", n=N)[0]
SHAPES = {
    "one": (jv.Params([0.5], cov=1.0), (), (N,)),
    "a mean in time": (jv.Params(cov=1.0, mean=ones(N)), (), (N,)),
    "means": (jv.Params([0.5], cov=1.0, mean=ones(3)), (3,), (N,)),
    "means in time": (jv.Params(cov=1.0, mean=ones((3, N))), (3,), (N,)),
    "one series": (jv.Params(ones((1, 2)), cov=1.0, mean=ones(N)), (1,), (N,)),
    "variances": (jv.Params([0.5], cov=ones(3)), (3,), (N,)),
    "nested": (jv.Params(ones((3, 1)), cov=ones((4, 1))), (4, 3), (N,)),
    "square": (stacked(jv.Params([0.5], cov=1.0), N), (N,), (N,)),
    "square in time": (jv.Params(cov=ones(N), mean=ones((1, N))), (N,), (N,)),
    "two by two": (stacked(jv.Params([0.5], cov=1.0), 2, 2), (2, 2), (N,)),
    "vector": (VAR, (), (N, 2)),
    "vectors": (stacked(VAR, 2), (2,), (N, 2)),
    "covariances": (jv.Params(VAR.ar, cov=ones((3, 2, 2))), (3,), (N, 2)),
    "system": (SYSTEM, (), (N, 2)),
    "systems": (stacked(SYSTEM, N), (N,), (N, 2)),
    "scalar systems": (stacked(dense.local_level(1.0, 1.0), 3), (3,), (N,)),
    "some scalars": (jv.StateSpace(d=ones(N), Z=1, T=PHI, Q=1), (3,), (N,)),
}


@pytest.mark.parametrize(("process", "batch", "event"), SHAPES.values(), ids=SHAPES)
def test_batch_and_event_shapes(process, batch, event):
    series = TimeSeries(process, N)
    assert (series.batch_shape, series.event_shape) == (batch, event)


def panel(y=None, h=0):
    with numpyro.plate("series", 3):
        phi = numpyro.sample("phi", dist.Uniform(-1, 1))
        process = jv.Params(phi[:, None], cov=2.0, mean=1.0)
        numpyro.sample("y", TimeSeries(process, N), obs=y)
        if h:
            numpyro.sample("path", TimeSeries(process, N + h, given=y))


def member(phi):
    return jv.Params([phi], cov=2.0, mean=1.0)


def test_a_panel_with_gaps_has_the_dense_density():
    def truth(phi):
        logliks = map(oracle.dense_loglik, map(member, phi), PANEL)
        return sum(logliks) + 3 * np.log(0.5)

    def joint(phi):
        return log_density(panel, (PANEL,), {}, {"phi": phi})[0]

    value, slope = jax.jit(jax.value_and_grad(joint))(PHI)
    assert value == pytest.approx(truth(PHI))
    oracle.assert_close(slope, oracle.finite_differences(truth, PHI), 1e-7)


def assert_moments(draws, mean, variance):
    """Within five Monte Carlo errors, and rounding."""
    assert (abs(draws.mean(0) - mean) < 5 * (variance / DRAWS) ** 0.5 + 1e-9).all()
    rtol = 5 * (2 / DRAWS) ** 0.5
    np.testing.assert_allclose(draws.var(0), variance, rtol=rtol, atol=1e-9)


@slow
def test_predictive_draws_series_and_their_futures():
    posterior = {"phi": np.tile(PHI, (DRAWS, 1))}
    prior = np.asarray(Predictive(panel, posterior)(KEY)["y"])
    assert_moments(prior, 1, np.tile(2 / (1 - PHI[:, None] ** 2), N))

    paths = np.asarray(Predictive(panel, posterior)(KEY, PANEL, 2)["path"])
    series = TimeSeries(jv.Params(PHI[:, None], cov=2.0, mean=1.0), N + 2, given=PANEL)
    for i, phi in enumerate(PHI):
        y = np.append(PANEL[i], [np.nan] * 2)
        mean, cov = dense.posterior(jv.to_state_space(member(phi)), y, "y")
        assert_moments(paths[:, i], mean[:, 0], abs(cov[:, 0, 0]))
        oracle.assert_close((series.mean[i], series.variance[i]), (mean, cov), 1e-10)


@slow
def test_given_data_make_the_density_conditional():
    y, process = PANEL[2], member(0.6)
    series = TimeSeries(process, N, given=y[:3])
    expected = oracle.dense_loglik(process, y) - oracle.dense_loglik(process, y[:3])
    assert series.log_prob(y) == pytest.approx(expected)
    assert TimeSeries(member(1.5), N, given=y[:3]).log_prob(y) == -np.inf


@slow
def test_a_batch_of_systems_broadcasts_against_values():
    model, y = dense.random_case(0, "dZ", "mixed", n=8)
    other = jax.tree.map(lambda x: 0.9 * x, model)
    both = jax.tree.map(lambda *x: np.stack(x), model, other)
    values = np.stack([y, y + 1, y - 2])[:, None]
    result = jax.jit(TimeSeries.log_prob)(TimeSeries(both, 8), values)
    expected = [[dense.loglik(m, x[0]) for m in (model, other)] for x in values]
    np.testing.assert_allclose(result, expected)


@slow
def test_a_plate_draws_independent_copies_of_one_process():
    with numpyro.handlers.seed(rng_seed=0), numpyro.plate("series", DRAWS):
        y = np.asarray(numpyro.sample("y", TimeSeries(member(0.6), N)))
    assert_moments(y, 1, np.full(N, 2 / 0.64))
    assert biject_to(TimeSeries(member(0.6), N).support)(y) is y


@slow
def test_the_constraint_brings_the_jacobian():
    arma = jv.Transform(1, 1, k=2)
    support, u = ArmaConstraint(arma), np.linspace(-1, 1, arma.size)
    forward = biject_to(support)
    assert forward == ArmaTransform(arma) != ArmaTransform(jv.Transform(1))

    def model():
        numpyro.sample("coef", dist.ImproperUniform(support, (), (arma.size,)))

    volume = np.linalg.slogdet(jax.jit(jax.jacfwd(forward))(u))[1]
    assert -potential_energy(model, (), {}, {"coef": u}) == pytest.approx(volume)
    params, coef = arma.constrain(u), forward(u)
    parts = params.ar, params.ma, params.mean, params.cov[np.tril_indices(2)]
    oracle.assert_close(coef, parts, 1e-14)
    oracle.assert_close(arma.unpack(coef), params, 1e-14)
    np.testing.assert_allclose(forward.inv(coef), u, atol=1e-10)
    assert support(coef) and support(support.feasible_like(u))
    assert not support(coef.at[0].set(9.0)) and not support(-coef)


def test_bad_input_is_explained():
    one = member(0.5)
    with pytest.raises(ValueError, match="Params or a StateSpace"):
        TimeSeries(jv.ARIMA(1, 0, 0), N)
    with pytest.raises(ValueError, match="rows n must be"):
        TimeSeries(one, 0)
    with pytest.raises(ValueError, match=r"ar has \(3,\), mean has \(4,\)"):
        TimeSeries(jv.Params(PHI[:, None], cov=1.0, mean=ones(4)), N)
    with pytest.raises(ValueError, match="mean must have shape"):
        TimeSeries(jv.Params(cov=np.eye(2), mean=ones(3)), N)
    with pytest.raises(ValueError, match="ar must have shape"):
        TimeSeries(jv.Params(0.5, cov=1.0), N)
    with pytest.raises(ValueError, match="Pad shorter series"):
        TimeSeries(one, N).log_prob(ones(N - 1))
    with pytest.raises(ValueError, match="given must end in"):
        TimeSeries(one, N, given=ones(N + 1))
    with pytest.raises(ValueError, match="cannot take gaps"):
        TimeSeries(one, N, method="css").log_prob(PANEL)
    with pytest.raises(ValueError, match="could be either"):
        TimeSeries(jv.Params(cov=1.0, mean=ones(N)), N).expand((N,))
    with pytest.raises(ValueError, match=r"jaxvarma\.Transform"):
        ArmaConstraint(one)
