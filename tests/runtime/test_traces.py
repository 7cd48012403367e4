import jax
import numpy as np
import pytest

import jaxvarma as jv
from jaxvarma.runtime import batch, compilation, traces

X = np.arange(3.0)
SHAPES = (jax.ShapeDtypeStruct(X.shape, X.dtype),)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "folder", tmp_path)
    yield tmp_path
    forget()


def forget():
    batch._compile.cache_clear()
    compilation._entry.cache_clear()


def times(factor, name="f", shapes=SHAPES):
    """The sum of X by the program on file, or else `factor` times it."""
    program = traces.recall(lambda x: {"sum": factor * x.sum()}, shapes, name)
    return program(X.astype(shapes[0].dtype))["sum"]


def test_a_program_is_found_by_its_name_and_shapes():
    assert times(1) == times(2) == 3
    assert times(2, "g") == 6
    assert times(3, shapes=(jax.ShapeDtypeStruct(X.shape, np.float32),)) == 9


def test_other_source_or_settings_trace_again(monkeypatch):
    assert times(1) == 3
    with jax.default_matmul_precision("highest"):
        assert times(2) == 6
    monkeypatch.setattr(traces, "_source", lambda: "edited")
    assert times(3) == 9


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:50] + b[51:]])
def test_a_damaged_file_is_replaced(folder, damage):
    times(1)
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert times(2) == times(3) == 6


def test_a_folder_that_cannot_be_written_is_done_without(folder, monkeypatch):
    monkeypatch.setattr(traces, "folder", folder / "absent")
    assert (times(1), times(2)) == (3, 6)


def test_each_model_recalls_its_own_fit(folder, monkeypatch):
    y = np.random.default_rng(0).normal(size=60).cumsum()
    models = [jv.ARIMA(1, 1, 0), jv.ARIMA(0, 1, 1)]  # Their shapes are the same.

    def fits():
        forget()
        return [jv.fit(model, y, stderr=None) for model in models]

    first = fits()
    assert len(list(folder.iterdir())) == 2
    monkeypatch.setattr(batch, "solve_without_errors", lambda *_: pytest.fail("traced"))
    for model, before, after in zip(models, first, fits(), strict=True):
        assert after.model == model and after.loglik == before.loglik
        np.testing.assert_allclose(after.loglik, jv.loglik(after.params, y), rtol=1e-12)
