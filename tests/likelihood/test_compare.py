import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.likelihood import compare as module
from jaxvarma.likelihood.compare import compare
from tests import oracle
from tests.methods import METHODS

PARAMS = jv.Params(ma=[0.4], cov=2.0, mean=1.0)
Y = oracle.sample(np.random.default_rng(0), PARAMS, 40)
SOME = "kalman", "css", "conditional"


@pytest.mark.slow
@pytest.mark.parametrize("methods", [SOME, None])
@pytest.mark.grid
def test_the_paths_agree(methods):
    result = compare(PARAMS, Y, methods)
    assert list(result.paths) == list(methods or METHODS)
    exact = oracle.dense_loglik(PARAMS, Y)
    score = oracle.finite_differences(lambda p: oracle.dense_loglik(p, Y), PARAMS)
    for name, path in result.paths.items():
        assert (path.loglik == pytest.approx(exact, rel=1e-12)) == path.exact
        assert f"{path.loglik:.13g}" in repr(result).split(f"\n{name}")[1]
        if path.exact:
            oracle.assert_close((path.analytic, path.autodiff), (score, score), 1e-7)
    assert result.disagreement < 1e-10
    assert result.exact_score_disagreement < 1e-10
    assert result.exact_loglik_disagreement < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("c", [1.0, 1e9])
def test_a_wrong_score_shows_in_any_units(monkeypatch, c):
    def faulty(params, y, method, derivative="analytic", **options):
        right = jv.score(params, y, method, derivative=derivative, **options)
        error = 0.01 * (method == "css" and derivative == "analytic") / params.cov
        return jv.Params(ma=right.ma, cov=right.cov + error, mean=right.mean)

    monkeypatch.setattr(module, "score", faulty)
    result = compare(jv.Params(ma=[0.4], cov=2 * c**2, mean=c), c * Y, SOME)
    assert result.paths["kalman"].disagreement < 1e-10
    assert 1e-4 < result.disagreement == result.paths["css"].disagreement < 1e-1
    assert result.exact_score_disagreement == pytest.approx(result.disagreement)


@pytest.mark.costly
def test_refusals_are_listed():
    holed = compare(PARAMS, np.where(np.arange(40) == 5, np.nan, Y), SOME)
    assert list(holed.paths) == ["kalman"]
    assert "cannot take gaps" in holed.refused["conditional"]
    explosive = compare(jv.Params(ma=[3.0], cov=2.0, mean=1.0), Y, SOME)
    assert "not invertible" in explosive.refused["css"]
    assert explosive.refused["css"] in repr(explosive)


@pytest.mark.slow
def test_a_state_space_model_takes_two_paths():
    result = compare(jv.StateSpace(Z=1.0, S=1.0, T=0.5, Q=1.0), Y)
    assert list(result.paths) == ["kalman", "parallel"]
    assert max(result.disagreement, result.exact_loglik_disagreement) < 1e-10


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="definite"):
        compare(jv.Params(ma=[0.4], cov=-1.0), Y)
    with pytest.raises(ValueError, match="method must be"):
        compare(PARAMS, Y, ["kalman", "kallman"])
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(compare)(PARAMS, Y)
