"""The one-step functions, against the same steps assembled densely by autodiff."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import jaxvarma as jv
from jaxvarma.optimize.steps import em_step, newton_step, scoring_step
from tests import oracle

slow = pytest.mark.slow
TRUTH = jv.Params([0.6], [0.3], cov=1.0)
Y = oracle.sample(np.random.default_rng(0), TRUTH, 60)
STEPS = [functools.partial(step, method="css") for step in (scoring_step, newton_step)]
STEPS.append(em_step)


class Dense:
    """A random case as a vector, with its moments written in plain JAX."""

    def __init__(self, p, q, k, n=12):
        rng = np.random.default_rng(p + 3 * q + 9 * k)
        self.p, self.q, self.k, self.n = p, q, k, n
        self.params = oracle.random_params(rng, p, q, k)
        self.y = oracle.sample(rng, self.params, n)
        self.theta = self.pack(self.params)

    def pack(self, params):
        ar, ma, cov = oracle.matrices(params)
        return oracle.flat([ar, ma, params.mean, cov[np.tril_indices(self.k)]])

    def unpack(self, theta):
        p, q, k = self.p, self.q, self.k
        ar, ma, mean, lower = jnp.split(theta, np.cumsum([p * k * k, q * k * k, k]))
        cov = jnp.zeros((k, k)).at[np.tril_indices(k)].set(lower)
        cov += jnp.tril(cov, -1).T
        return ar.reshape(p, k, k), ma.reshape(q, k, k), jnp.tile(mean, self.n), cov

    def operator(self, blocks, lags):
        """Σ_j lags(j) ⊗ blocks[j - 1]."""
        zero = np.kron(lags(0), np.zeros((self.k, self.k)))
        return sum((jnp.kron(lags(j + 1), b) for j, b in enumerate(blocks)), zero)

    def polynomials(self, theta, shift):
        ar, ma, *_ = self.unpack(theta)
        identity = np.eye(self.n * self.k)
        return identity - self.operator(ar, shift), identity + self.operator(ma, shift)

    def lag(self, j):
        return np.eye(self.n, k=-j)

    def shocks(self, theta, a, skip=0):
        """The shocks when the presample adds `a` to the first rows."""
        Phi, Theta = self.polynomials(theta, self.lag)
        w = Phi @ (self.y.ravel() - self.unpack(theta)[2])
        w = (w - jnp.pad(a, (0, len(w) - len(a))))[skip * self.k :]
        return jnp.linalg.solve(Theta[skip * self.k :, skip * self.k :], w)

    def loadings(self, theta):
        """The effect on each row of the values, then the shocks, before the sample."""

        def reach(count, j):
            return 1.0 * (np.add.outer(np.arange(self.n), np.arange(count)) == j - 1)

        parts = self.unpack(theta)[:2]
        return jnp.hstack(
            [self.operator(b, functools.partial(reach, len(b))) for b in parts]
        )

    def prior(self, theta):
        p, q, k = self.p, self.q, self.k
        T = np.eye((p + q) * k, k=-k)
        T[p * k : (p + 1) * k] = 0
        T = jnp.asarray(T).at[:k].add(self.loadings(theta)[:k] * float(p > 0))
        R = np.vstack([np.eye(p * k, k), np.eye(q * k, k)])
        noise = (R @ self.unpack(theta)[3] @ R.T).ravel()
        return jnp.linalg.solve(np.eye(T.size) - jnp.kron(T, T), noise).reshape(T.shape)

    def noise(self, theta, skip=0):
        return jnp.kron(np.eye(self.n - skip), self.unpack(theta)[3])

    def exact_cov(self, theta):
        (Phi, Theta), M = self.polynomials(theta, self.lag), self.loadings(theta)
        inner = Theta @ self.noise(theta) @ Theta.T + M @ self.prior(theta) @ M.T
        return jnp.linalg.solve(Phi, jnp.linalg.solve(Phi, inner).T)

    def circulant_cov(self, theta):
        Phi, Theta = self.polynomials(theta, lambda j: np.roll(np.eye(self.n), j, 0))
        root = jnp.linalg.solve(Phi, Theta)
        return root @ self.noise(theta) @ root.T

    def loglik(self, theta, method, **options):
        ar, ma, mean, cov = self.unpack(theta)
        params = jv.Params(ar, ma, cov=cov, mean=mean[: self.k])
        y = self.y.reshape(self.n, self.k)
        return jv.loglik(params, y, method, derivative="autodiff", **options)

    def assert_step(self, result, information, score):
        expected = np.linalg.solve(information, score)
        oracle.assert_close(self.pack(result) - self.theta, expected, 1e-8)


def cov_information(cov, theta):
    relative = jnp.einsum(
        "ij,jkh->hik", jnp.linalg.inv(cov(theta)), jax.jacfwd(cov)(theta)
    )
    return jnp.einsum("aij,bji->ab", relative, relative) / 2


@slow
@pytest.mark.parametrize(
    ("method", "presample", "order"),
    [
        ("css", "zero", (1, 1, 1)),
        pytest.param("css", "zero", (1, 2, 2), marks=slow),
        pytest.param("profile", "zero", (2, 1, 2), marks=slow),
        pytest.param("conditional", "zero", (1, 1, 2), marks=slow),
        pytest.param("conditional", "observed", (2, 1, 1), marks=slow),
    ],
)
@pytest.mark.grid
def test_scoring_on_a_sum_of_squares_is_gauss_newton(method, presample, order):
    case = Dense(*order, n=16)
    skip, (p, q, k) = case.p * (presample == "observed"), order
    size = 0 if method == "conditional" else max(p, q) * k

    @jax.jit
    def assemble(theta):
        """Gauss-Newton in the parameters and the presample, with that eliminated."""
        shocks, a = functools.partial(case.shocks, skip=skip), jnp.zeros(size)
        W, V = jnp.linalg.inv(case.noise(theta, skip)), jax.jacfwd(shocks, 1)(theta, a)
        M, block = case.loadings(theta)[:size], V.T @ W @ V
        if method == "css":
            block += jnp.linalg.inv(M @ case.prior(theta) @ M.T)
        a = -jnp.linalg.solve(block, V.T @ W @ shocks(theta, a))
        D = jax.jacfwd(shocks)(theta, a)
        J = D.T @ W @ D - D.T @ W @ V @ jnp.linalg.solve(block, V.T @ W @ D)
        J += cov_information(functools.partial(case.noise, skip=skip), theta)
        return J, jax.grad(case.loglik)(theta, method, presample=presample)

    result = scoring_step(
        case.params, case.y, method, presample=presample, control=False
    )
    case.assert_step(result, *assemble(case.theta))


@slow
@pytest.mark.parametrize(
    ("method", "order", "gaps"),
    [
        ("whittle", (1, 1, 2), []),
        ("kalman", (1, 1, 2), [5]),
        ("cholesky", (2, 1, 1), []),
    ],
)
@pytest.mark.grid
def test_scoring_uses_the_fisher_information(method, order, gaps):
    case = Dense(*order)
    case.y.ravel()[gaps] = np.nan
    seen = np.flatnonzero(~np.isnan(case.y))

    def cov(theta):
        whole = case.circulant_cov if method == "whittle" else case.exact_cov
        return whole(theta)[np.ix_(seen, seen)]

    def mean(theta):
        return case.unpack(theta)[2][seen]

    def density(theta):
        logpdf = jax.scipy.stats.multivariate_normal.logpdf
        return logpdf(case.y.ravel()[seen], mean(theta), cov(theta))

    @jax.jit
    def assemble(theta):
        D = jax.jacfwd(mean)(theta)
        J = cov_information(cov, theta) + D.T @ jnp.linalg.solve(cov(theta), D)
        return J, jax.grad(density)(theta)

    result = scoring_step(case.params, case.y, method, control=False)
    case.assert_step(result, *assemble(case.theta))


@slow
def test_newton_uses_the_hessian():
    case = Dense(1, 1, 1)
    score = functools.partial(jax.grad(case.loglik), method="kalman")
    hessian, gradient = jax.jit(lambda x: (jax.jacfwd(score)(x), score(x)))(case.theta)
    case.assert_step(
        newton_step(case.params, case.y, control=False), -hessian, gradient
    )


@slow
@pytest.mark.parametrize("order", [(1, 1, 1), (2, 1, 2), (0, 2, 1)])
def test_em_is_gauss_newton_on_the_expected_log_density(order):
    case = Dense(*order)

    def logpdf(rows, cov):
        squares = jnp.sum(rows.T * jnp.linalg.solve(cov, rows.T), axis=0)
        return -(jnp.linalg.slogdet(cov)[1] + squares) / 2

    def shocks(theta, z):
        return case.shocks(theta, case.loadings(theta) @ z)

    @jax.jit
    def assemble(theta):
        Omega, W = case.prior(theta), jnp.linalg.inv(case.noise(theta))
        zero = jnp.zeros(len(Omega))
        V = jax.jacfwd(shocks, 1)(theta, zero)
        C = jnp.linalg.inv(jnp.linalg.inv(Omega) + V.T @ W @ V)
        # The mean over these points is the posterior mean of any quadratic.
        spokes = jnp.linalg.cholesky(len(C) * C).T
        points = (
            jnp.vstack([spokes, -spokes]) - (C @ V.T @ W @ shocks(theta, zero))[None]
        )

        def Q(theta):
            e = jax.vmap(shocks, (None, 0))(theta, points)
            data = logpdf(e, case.noise(theta))
            return jnp.mean(data + logpdf(points, case.prior(theta)))

        D = jax.vmap(jax.jacfwd(shocks), (None, 0))(theta, points)
        J = jnp.einsum("sia,ij,sjb->ab", D, W, D) / len(points)
        J += cov_information(case.noise, theta) + cov_information(case.prior, theta)
        return J, jax.grad(Q)(theta)

    case.assert_step(em_step(case.params, case.y, control=False), *assemble(case.theta))


def climb(step, params, y, count):
    """The last of some steps, after checking that none of them went down."""
    values = [oracle.dense_loglik(params, y)]
    for _ in range(count):
        params = step(params, y)
        values.append(oracle.dense_loglik(params, y))
    assert np.diff(values).min() > -1e-11 * abs(values[-1])
    return params


@functools.cache
def maximum():
    def objective(c):
        return -oracle.dense_loglik(jv.Params(c[:1], c[1:2], cov=c[2], mean=c[3]), Y)

    bounds = [(0.1, 0.9), (-0.2, 0.9), (0.3, 2), (-1, 1)]
    return scipy.optimize.minimize(
        objective, [0.6, 0.3, 1, 0], bounds=bounds, tol=1e-14
    ).x


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("start", [(0.1, 0.1, 30.0, 3.0), (0.95, -0.5, 0.01, 0.0)])
@pytest.mark.costly
def test_steps_climb_to_the_maximum(step, start):
    params = jv.Params(start[:1], start[1:2], cov=start[2], mean=start[3])
    np.testing.assert_allclose(
        oracle.flat(climb(step, params, Y, 50)), maximum(), atol=1e-5
    )


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_cancelling_roots_stop_only_em(start):
    params = jv.Params([start], [-start], cov=1.0)
    for step in STEPS[:2]:
        end = climb(step, params, Y, 30)
        np.testing.assert_allclose(oracle.flat(end), maximum(), atol=1e-5)
    with pytest.raises(ValueError, match=r"prior.*singular.*scoring_step"):
        em_step(params, Y)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("c", [1e9, 1e-9])
def test_units_do_not_matter(step, c):
    base = step(jv.Params([0.9], [0.8], cov=9.0, mean=2.0), Y)
    scaled = step(jv.Params([0.9], [0.8], cov=9 * c**2, mean=2 * c), c * Y)
    np.testing.assert_allclose(oracle.flat(scaled) / [1, 1, c**2, c], oracle.flat(base))


@slow
def test_shephards_experiment():
    truth = jv.Params(ma=[-0.7], cov=1.0)
    y, known = oracle.sample(np.random.default_rng(1), truth, 20), ("mean", "cov")

    def best(objective):
        options = {"bounds": (-0.99, 0), "options": {"xatol": 1e-10}}
        return scipy.optimize.minimize_scalar(objective, **options).x

    params = jv.Params(ma=[0.5], cov=1.0)
    for _ in range(40):
        params = scoring_step(params, y, "conditional", fixed=known)
    css = best(lambda ma: np.sum(scipy.signal.lfilter([1], [1, ma], y) ** 2))
    assert params.ma[0] == pytest.approx(css, abs=1e-7)

    path = [params]
    for _ in range(40):
        path.append(em_step(path[-1], y, fixed=known))
    mle = best(lambda ma: -oracle.dense_loglik(jv.Params(ma=[ma], cov=1.0), y))
    assert abs(css - mle) > 1e-3
    assert oracle.flat(path[-1]) == pytest.approx([mle, 1, 0], abs=1e-7)
    moves = np.diff([params.ma[0] for params in path[:7]])
    gains = np.diff([oracle.dense_loglik(params, y) for params in path[:7]])
    rate = moves[-1] / moves[-2]
    assert abs(rate) < 0.6
    np.testing.assert_allclose(moves[3:] / moves[2:-1], rate, rtol=0.05)
    np.testing.assert_allclose(gains[3:] / gains[2:-1], rate**2, rtol=0.1)


def test_bad_input_is_explained():
    holed = np.where(np.arange(60) == 9, np.nan, Y)
    with pytest.raises(ValueError, match=r"EM cannot take gaps.*'kalman'"):
        em_step(TRUTH, holed)
    with pytest.raises(ValueError, match=r"'css' cannot take gaps.*'kalman'"):
        scoring_step(TRUTH, holed, "css")
    with pytest.raises(ValueError, match="exact likelihood"):
        em_step(TRUTH, Y, "whittle")
    with pytest.raises(ValueError, match="fixed must name"):
        newton_step(TRUTH, Y, fixed={"ar": 0.5})
    with pytest.raises(ValueError, match="StateSpace"):
        newton_step(jv.StateSpace(Z=1.0, T=0.5, Q=1.0), Y, "whittle")
    with pytest.raises(ValueError, match="stationary"):
        em_step(jv.Params([1.2], [0.3], cov=1.0), Y)


@slow
@pytest.mark.parametrize("step", [scoring_step, em_step])
def test_an_overfitted_varma_climbs_in_any_units(step):
    rng, units = np.random.default_rng(1), np.array([1e9, 1e-9])
    y = oracle.sample(rng, oracle.random_params(rng, 1, 0, 2, (1,)), 40)
    y[:2] = y[-1] = np.nan
    ar = np.eye(2)[None] * (0.2 if step is em_step else 0)
    base = jv.Params(ar, 0 * ar, cov=np.eye(2), differences=(1,))
    scaled = dataclasses.replace(base, cov=np.diag(units**2))
    before = oracle.dense_loglik(base, y[2:-1])
    for _ in range(5):
        base, scaled = step(base, y), step(scaled, y * units)
        assert before < (before := oracle.dense_loglik(base, y[2:-1]))
    np.testing.assert_allclose(
        scaled.ma / np.outer(units, 1 / units), base.ma, atol=1e-6
    )
    np.testing.assert_allclose(scaled.mean / units, base.mean, atol=1e-6)


@slow
@pytest.mark.parametrize("step", [em_step, scoring_step, newton_step])
def test_steps_have_reverse_derivatives(step):
    gradient = jax.grad(lambda params, y: step(params, y).cov, (0, 1))
    d_params, d_y = jax.eval_shape(gradient, TRUTH, Y)
    assert (d_params.ar.shape, d_y.shape) == ((1,), Y.shape)


@slow
def test_steps_compose_with_transformations():
    step = functools.partial(scoring_step, method="conditional")
    start = jv.Params(ma=[0.9], cov=0.2)

    def estimate(c):
        y = Y[:20] + c * Y[20:40]
        return jax.lax.scan(lambda p, _: (step(p, y), None), start, length=3)[0].ma[0]

    def derivatives(c):
        return jax.jvp(jax.value_and_grad(estimate), (c,), (1.0,))

    h = 1e-5
    results = jax.jit(jax.vmap(derivatives))(h * jnp.arange(-1.0, 2))
    (value, slope), (forward, curve) = np.array(results)
    np.testing.assert_allclose(forward, slope, rtol=1e-9)
    assert slope[1] == pytest.approx((value[2] - value[0]) / (2 * h), rel=1e-6)
    assert curve[1] == pytest.approx((slope[2] - slope[0]) / (2 * h), rel=1e-5)


@slow
def test_float32_and_traced_failure():
    starts = jv.Params(
        [[0.5], [0], [2]], [[0.1], [0], [0]], cov=np.ones(3), mean=np.zeros(3)
    )
    starts, y = jax.tree.map(jnp.float32, (starts, Y))
    result = jax.vmap(em_step, (0, None))(starts, y)
    assert result.ar.dtype == jnp.float32
    expected = em_step(jv.Params([0.5], [0.1], cov=1.0), Y)
    oracle.assert_close(jax.tree.map(lambda x: x[0], result), expected, 1e-4)
    assert np.isnan(result.ar[1:]).all()
