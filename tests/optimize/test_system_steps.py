"""EM, scoring and Newton steps for a `StateSpace`."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxvarma as jv
from tests import statespace_oracle

E = np.random.default_rng(1).normal(size=(40, 3))
Y = np.convolve(E[:, 0], 0.7 ** np.arange(9))[:40, None] * [1, -0.5] + E[:, 1:]
FIELDS = {"Z": np.array([[1.0], [0.2]]), "S": np.eye(2), "T": np.eye(1) / 3}
STATIONARY = jv.StateSpace(**FIELDS, Q=np.eye(1))
KNOWN = dataclasses.replace(STATIONARY, a0=np.zeros(1), P0=np.eye(1))


def moments(model):
    """Sums of E α α' over all rows and all but the last, and of E α[t + 1] α[t]'."""
    smoothed = jv.smooth(model, Y)
    a = smoothed.states
    squares = smoothed.state_cov + a[:, :, None] * a[:, None]
    lagged = smoothed.lag_cov[:-1].sum(0) + a[1:].T @ a[:-1]
    return a, squares, lagged


def test_em_is_the_step_of_shumway_and_stoffer():
    a, squares, lagged = moments(KNOWN)
    Z = Y.T @ a @ np.linalg.inv(squares.sum(0))
    T = lagged @ np.linalg.inv(squares[:-1].sum(0))
    moved = jv.em_step(KNOWN, Y, fixed=("a0", "P0"))
    expected = {
        "Z": Z,
        "S": (Y.T @ Y - Z @ a.T @ Y) / 40,
        "T": T,
        "Q": (squares[1:].sum(0) - T @ lagged.T) / 39,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(moved, name), value, rtol=1e-9)


@pytest.mark.slow
def test_fishers_identity_gives_the_gradient():
    a, squares, lagged = moments(KNOWN)
    with jax.enable_x64():
        score = jax.grad(jv.loglik)(KNOWN, Y)
    np.testing.assert_allclose(score.Z, Y.T @ a - KNOWN.Z @ squares.sum(0))
    np.testing.assert_allclose(score.T, lagged - KNOWN.T @ squares[:-1].sum(0))


@pytest.mark.slow
@pytest.mark.parametrize("step", [jv.em_step, jv.scoring_step, jv.newton_step])
def test_steps_climb_to_a_peak_through_gaps(step):
    y = np.where(np.abs(E[::-1, :2]) > 1.5, np.nan, Y)
    models = [STATIONARY]
    for _ in range(4000 if step is jv.em_step else 60):
        models.append(step(models[-1], y, fixed="Q"))
    values = [statespace_oracle.loglik(model, y) for model in models[:30]]
    assert np.diff(values).min() > -1e-10
    with jax.enable_x64():
        score = jax.grad(jv.loglik)(models[-1], y)
    assert max(np.abs(getattr(score, name)).max() for name in FIELDS) < 1e-3
    assert models[-1].Q == 1


def test_fixed_names_the_fields_of_a_state_space():
    with pytest.raises(ValueError, match="fixed must name fields"):
        jv.em_step(STATIONARY, Y, fixed="ar")
