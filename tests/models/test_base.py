"""The manual's family, defined outside the package, gets what the built-in ones do."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxvarma as jv
from tests import manual

PAGE = {"__name__": __name__}
exec(manual.examples(manual.ROOT / "docs" / "families.md")[0].code, PAGE)
NoisySignal = PAGE["NoisySignal"]
Y = jv.datasets.macro()["infl"]


@pytest.fixture(scope="module")
def fit():
    return jv.fit(NoisySignal(), Y)


def test_it_finds_the_maximum_of_the_equivalent_arma(fit):
    arma = jv.fit(jv.ARIMA(1, 0, 1), Y)
    assert fit.status == jv.Status.CONVERGED
    assert fit.loglik == pytest.approx(arma.loglik, abs=1e-7)
    np.testing.assert_allclose(fit.coef[[0, 3]], arma.coef[[0, 2]], rtol=1e-4)
    np.testing.assert_allclose(fit.stderr[[0, 3]], arma.stderr[[0, 2]], rtol=1e-3)
    np.testing.assert_allclose(
        fit.forecast(4).interval(), arma.forecast(4).interval(), atol=1e-4
    )
    np.testing.assert_allclose(fit.residuals(Y), arma.residuals(Y), atol=1e-4)
    assert "persistence" in str(fit.summary())


def test_a_batch_in_any_units_is_saved_whole(fit, tmp_path):
    frame = Y.to_frame().assign(large=1e9 * Y + 1e13)
    jv.fit_batch(NoisySignal(), frame).save(tmp_path / "fit")
    fits = jv.load(tmp_path / "fit")
    assert fits.model == NoisySignal()
    large = (fits["large"].coef - [0, 0, 0, 1e13]) / [1, 1e18, 1e18, 1e9]
    np.testing.assert_allclose(large, fit.coef, rtol=1e-4)


def test_a_file_of_an_undefined_family_says_so(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(NoisySignal, "family", "user.Gone")
    fit.save(tmp_path / "fit")
    with pytest.raises(ValueError, match=r"user\.Gone; define or import"):
        jv.load(tmp_path / "fit")


@pytest.mark.slow
def test_regressors_fixed_values_and_a_prior_under_jit():
    y, x = Y.to_numpy(), jv.datasets.macro()[["unemp"]].to_numpy()
    model = NoisySignal(fixed={"noise": 0.0})

    def prior(process):
        return -50 * (process.T - 0.5) ** 2

    fit = jax.jit(lambda y: jv.fit(model, y, x, prior=prior))(y)
    same = jv.fit(jv.ARIMA(1), y, x, prior=lambda p: -50 * (p.ar[0] - 0.5) ** 2)
    np.testing.assert_allclose(fit.coef[np.r_[0, 3, 4, 1]], same.coef, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr[np.r_[0, 3, 4, 1]], same.stderr, rtol=1e-3)


def family(blocks, process=None, **methods):
    methods |= {
        "blocks": lambda *_: blocks,
        "process": lambda *_: process or jv.Params(cov=1.0),
    }
    return type("Faulty", (jv.Model,), methods)()


@dataclasses.dataclass(frozen=True)
class Listed(NoisySignal):
    lags: list = dataclasses.field(default_factory=list)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (family({"a": ["x", "x"]}), "each once"),
        (family({"mean": ["a", "b"]}), "a name for each of the 1 variables"),
        (family({"a": "a"}, "text"), "a Params or a StateSpace"),
        (family({"a": "a"}, starts=lambda *_: [{"b": 1}]), "no block 'b'"),
        (Listed(), "hashable"),
        (NoisySignal, "must be a Model"),
    ],
    ids=range(6),
)
def test_a_faulty_family_is_told_why(model, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(model, Y.to_numpy(), stderr=None)


@pytest.mark.parametrize("hook", ["estimate", "search_space", "autocovariances"])
def test_a_subclass_with_its_own_search_shares_no_program(hook):
    own = type("Own", (jv.Structural,), {hook: lambda *_: None})
    assert jv.Structural.defines("padding") and not own.defines("padding")
