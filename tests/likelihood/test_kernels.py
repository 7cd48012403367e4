"""Every kernel's value and handwritten score, as each kind of hardware runs it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxvarma as jv
from jaxvarma._core.lanes import Lanes, as_accelerator, lanewise
from jaxvarma._core.maps import map_lanes
from jaxvarma.filters.series import Series, span
from jaxvarma.likelihood import registry
from jaxvarma.likelihood.cross_products import CrossProducts
from jaxvarma.likelihood.moments import Moments
from jaxvarma.likelihood.registry import Method
from jaxvarma.process.params import Arma
from tests import oracle
from tests.likelihood.test_sums_of_squares import expected_loglik
from tests.likelihood.test_whittle import circulant_cov

ROWS = 24


class Case(NamedTuple):
    p: int
    q: int
    k: int
    differences: tuple[int, ...] = ()


CASES = {
    "arma": Case(2, 1, 1),
    "long": Case(1, 8, 1),
    "varma": Case(1, 2, 2),
    "var": Case(2, 0, 3),
    "levels": Case(1, 1, 1, (1, 4)),
}


class Row(NamedTuple):
    """A kernel, and what it takes.

    Attributes:
        evaluate: The kernel.
        cases: Keys of CASES. The first is a quick test, on a CPU.
        gaps: Whether its series have inner gaps.
        definition: The dense value of an approximation, or None if it is exact.
    """

    evaluate: Callable
    cases: tuple[str, ...] = "arma", "long", "varma", "var"
    gaps: bool = False
    definition: Callable | None = None


def given(function, **options):
    return functools.partial(function, **options)


def searched(name, **options):
    """The kernel as a search calls it, with its shortcuts."""
    method = Method(**options)

    def evaluate(arma, series):
        return registry.search_kernel(method, name, span(series.observed))(arma, series)

    return evaluate


def plain(name, **options):
    public = name if registry.KERNELS[name].public else "auto"
    return Method(public, **options).by(name).kernel


def summed(arma, series):
    """From the products of other rows, about a rough estimate and with a shift."""
    shift = jnp.array([[0.5, -1.0, 2.0]])
    moved = Series(jnp.where(series.observed, series.x - shift, 0), series.observed)
    products = CrossProducts.of(moved, 0.8 * arma.ar)
    return plain("cross_products")(arma, dataclasses.replace(products, x=shift))


def by_moments(name):
    """The kernel on the autocovariances of the moving average."""

    def moments(arma):
        taps = jnp.append(1, arma.ma)
        products = jnp.correlate(taps, taps, "full")[len(arma.ma) :]
        return Moments(arma.ar.ravel(), arma.cov[0, 0] * products)

    def evaluate(arma, series):
        process, pull_back = jax.vjp(moments, arma)
        terms, backward = searched(name)(process, series)

        def score(weight):
            d_process, d_x = backward(weight)
            return pull_back(d_process)[0], d_x

        return terms, score

    return evaluate


def after_zeros(params, y):
    """Ahrabi's: the rows before the sample are zero, and its shocks are random."""
    ar, ma, cov = oracle.matrices(params)
    x = np.pad(y.reshape(len(y), -1), ((len(ar), 0), (0, 0)))
    w = x[len(ar) :] - sum(x[len(ar) - j : -j] @ A.T for j, A in enumerate(ar, 1))
    return oracle.dense_loglik(jv.Params(ma=ma, cov=cov), w)


def squares(method, presample="zero"):
    return given(expected_loglik, method=method, presample=presample)


def circulant(params, y):
    cov = circulant_cov(Arma(*oracle.matrices(params)), len(y))
    return oracle.gaussian_logpdf(y.ravel(), cov)


ANY, SCALAR = tuple(CASES), ("arma", "long")
# Each is named after its row of the registry, with any variant after a space.
KERNELS = {
    "kalman": Row(plain("kalman"), ANY, gaps=True),
    "kalman rows": Row(searched("kalman"), ANY, gaps=True),
    "cholesky": Row(plain("cholesky", max_gaps=0)),
    "cholesky gaps": Row(plain("cholesky", max_gaps=8), ANY, gaps=True),
    "css": Row(plain("css")),
    "balanced_kalman": Row(plain("balanced_kalman"), ANY, gaps=True),
    "balanced_css": Row(plain("balanced_css")),
    "square_root": Row(plain("square_root"), ("arma", "varma", "levels"), gaps=True),
    "scalar_css": Row(searched("scalar_css"), SCALAR),
    "chandrasekhar": Row(plain("chandrasekhar"), SCALAR),
    "moment_chandrasekhar": Row(by_moments("moment_chandrasekhar"), SCALAR),
    "moment_reduction": Row(by_moments("moment_reduction"), SCALAR),
    "moment_kalman": Row(by_moments("moment_kalman"), (*SCALAR, "levels"), gaps=True),
    "cross_products": Row(summed, ("var",)),
    "autoregression": Row(plain("autoregression"), ("var",)),
    "spliced": Row(plain("spliced"), ("var",), gaps=True),
    "parallel": Row(plain("parallel"), ANY, gaps=True),
    "conditional": Row(plain("conditional"), definition=squares("conditional")),
    "conditional observed": Row(
        plain("conditional", presample="observed"),
        definition=squares("conditional", "observed"),
    ),
    "profile": Row(plain("profile"), definition=squares("profile")),
    "whittle": Row(plain("whittle"), definition=circulant),
    "ahrabi_time": Row(plain("ahrabi_time"), ("arma", "varma"), definition=after_zeros),
}
SEARCHED = "kalman rows", "scalar_css", "chandrasekhar"
# These take too long to compile for a quick test.
COSTLY = "cholesky gaps", "spliced", "parallel", "ahrabi_time", "square_root"


def test_every_row_of_the_registry_is_tested_as_what_it_claims():
    assert {name.split()[0] for name in KERNELS} == registry.KERNELS.keys()
    for name, row in registry.KERNELS.items():
        tested = [x for key, x in KERNELS.items() if key.split()[0] == name]
        assert row.takes_gaps == any(x.gaps for x in tested)
        assert row.exact == all(x.definition is None for x in tested)


def draw(row, case):
    """Processes, each with a series of another length."""
    rng = np.random.default_rng(case[:3])
    shortest = 9 if row.definition or case.differences else 1
    for rows in ROWS, 15, shortest:
        drawn = oracle.random_params(rng, *case[:3])
        params = jv.Params(
            drawn.ar, drawn.ma, cov=drawn.cov, differences=case.differences
        )
        # Too wide for the process, so that the best scale is far from 1.
        y = 2 * oracle.sample(rng, params, rows)
        if row.gaps and rows > shortest:
            y.reshape(rows, -1)[[2, 11, rows - 2], [0, -1, 0]] = y[6] = np.nan
        yield params, y


def arguments(params, y):
    """The process, the data and the mask, padded to one shape."""
    x = np.full((ROWS, y[0].size), np.nan)
    x[: len(y)] = y.reshape(len(y), -1)
    return Arma(*oracle.matrices(params)), np.nan_to_num(x), ~np.isnan(x)


def objectives(count, logdet, quadratic):
    """The log-likelihood, and that with its scale profiled out, short of constants."""
    return -jnp.stack([logdet + quadratic, logdet + count * jnp.log(quadratic)]) / 2


def dense_cov(arma):
    """`oracle.dense_cov` in JAX, for a process with an AR part."""
    (p, k, _), q = arma.ar.shape, len(arma.ma)
    top = jnp.hstack([*arma.ar, *arma.ma])
    T = np.eye((p + q) * k, k=-k)
    T[p * k : (p + 1) * k] = 0
    T = jnp.vstack([top, T[k:]])
    R = np.eye(len(T), k) + np.eye(len(T), k, -p * k)
    shocks = R @ (arma.cov + arma.cov.T) @ R.T / 2
    P = jnp.linalg.solve(np.eye(T.size) - jnp.kron(T, T), shocks.ravel())
    first = P.reshape(T.shape)[:, :k]
    gamma = jax.lax.scan(lambda c, _: (T @ c, c[:k]), first, length=ROWS)[1]
    lag = np.subtract.outer(np.arange(ROWS), np.arange(ROWS))
    blocks = jnp.concatenate([gamma[:0:-1].mT, gamma])[lag + ROWS - 1]
    return blocks.transpose(0, 2, 1, 3).reshape(ROWS * k, ROWS * k)


@jax.jit
@functools.partial(jax.jacrev, argnums=(0, 1))
def dense_scores(arma, x, of_data, of_process):
    """Of the combinations of the data that are also those of the stationary process."""
    unused = (~of_process.any(1)).astype(float)
    cov = of_process @ dense_cov(arma) @ of_process.T + jnp.diag(unused)
    w = of_data @ x.ravel()
    quadratic = w @ jnp.linalg.solve(cov, w)
    return objectives(jnp.sum(1 - unused), jnp.linalg.slogdet(cov)[1], quadratic)


def exact_scores(arma, x, observed, differences):
    D = np.eye(ROWS)
    for lag in differences:
        D = D[lag:] - D[:-lag]
    D = np.kron(D, np.eye(x.shape[1]))
    # The combinations of the differences in which no missing value takes part.
    C = scipy.linalg.null_space((D * ~observed.ravel()).T).T
    C, D = (np.pad(a, [(0, x.size - n) for n in a.shape]) for a in (C, D))
    return dense_scores(arma, x, C @ D, C)


@functools.partial(jax.jit, static_argnums=0)
def autodiff_scores(kernel, arma, x, observed):
    def both(arma, x):
        arma = arma._replace(cov=(arma.cov + arma.cov.T) / 2)
        return objectives(*kernel(arma, Series(x, observed))[0])

    return jax.jacrev(both, (0, 1))(arma, x)


def on_a_cpu(function, inputs):
    function = jax.jit(function)
    return [function(*each) for each in inputs]


def together(function, inputs):
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *inputs)
    results = jax.device_get(jax.jit(function)(*stacked))
    return [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(inputs))]


def in_vector_lanes(function, inputs):
    lanes = Lanes(len(inputs), "cpu lanes")
    return together(lambda *x: map_lanes(lambda x: function(*x), x, lanes), inputs)


def on_an_accelerator(function, inputs):
    with as_accelerator(True):
        return together(jax.vmap(lanewise(function)), inputs)


def grid():
    for name, row in KERNELS.items():
        for case in row.cases:
            for run in on_a_cpu, in_vector_lanes, on_an_accelerator:
                quick = (case, run) == (row.cases[0], on_a_cpu) and name not in COSTLY
                quick |= (case, run) == ("arma", in_vector_lanes) and name in SEARCHED
                yield pytest.param(
                    name, case, run, marks=() if quick else pytest.mark.slow
                )


@pytest.mark.grid
@pytest.mark.parametrize(("name", "case", "run"), list(grid()))
def test_value_and_score(name, case, run):
    row, case = KERNELS[name], CASES[case]

    def evaluate(arma, x, observed, profiled):
        terms, backward = row.evaluate(arma, Series(x, observed, case.differences))
        return terms, backward(jnp.where(profiled, terms.count / terms.quadratic, 1))

    samples = [(*pair, i) for pair in draw(row, case) for i in (0, 1)]
    inputs = [(*arguments(params, y), np.bool_(i)) for params, y, i in samples]
    results = jax.device_get(run(evaluate, inputs))
    for (params, y, i), (terms, (d_arma, d_x)) in zip(samples, results, strict=True):
        expected = (row.definition or oracle.dense_loglik)(params, y)
        assert terms.loglik == pytest.approx(expected, rel=1e-10)
        arma, x, observed = arguments(params, y)
        if row.definition:
            scores = autodiff_scores(row.evaluate, arma, x, observed)
        else:
            scores = exact_scores(arma, x, observed, case.differences)
        by_arma, by_x = jax.tree.map(lambda a, i=i: np.asarray(a)[i], scores)
        if name == "cross_products":  # Its derivative is in a shift of every row.
            by_x, observed = (by_x * observed).sum(0, keepdims=True), observed[:1]
        np.testing.assert_allclose(
            oracle.flat((d_arma, d_x[observed])),
            oracle.flat((by_arma, by_x[observed])),
            rtol=1e-8,
            atol=1e-8,
        )
