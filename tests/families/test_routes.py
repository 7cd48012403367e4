"""Every family keeps the same promises by every route."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._core.lanes import as_accelerator
from jaxvarma.runtime.compilation import forget_programs
from tests.families.table import FAMILIES, ROUTES, Family, N, named, pad

QUICK = "arima-single", "outsider-single"
LEVEL, PADDING, HORIZON = 1e7, 3, 2
# A search stops well within this share of a standard error of the peak.
CLOSE = 1e-3


class Cell(NamedTuple):
    """A family, and its fits by one route to each variant of its data."""

    family: Family
    fits: dict[str, jv.Fit]

    def forecast(self, fit, start=N, h=HORIZON):
        return fit.forecast(h, self.family.regressors(start, start + h))


def units(family):
    return np.reshape(family.units[: family.y[0].size], family.y.shape[1:])


def variants(family):
    """Series and their regressors. All share the programs of the first."""
    y, x = family.y[:N], family.regressors(0, N)
    series = {"plain": y, "units": y * units(family), "level": y + LEVEL}
    if y.ndim == 1:
        series["constant"] = 0 * y + 5
    else:
        series["double"] = np.c_[y[:, 0], 2 * y[:, 0], y[:, 2:]]
        series["affine"] = np.c_[y[:, 0], 0.37 * y[:, 0] + 5, y[:, 2:]]
    return {name: (y, x) for name, y in series.items()} | {
        "before": (pad(y, PADDING, 0), None if x is None else pad(x, PADDING, 0)),
        "after": (pad(y, 0, PADDING), family.regressors(0, N + PADDING)),
    }


def fitted(family, route):
    cases = variants(family)
    ys, xs = map(list, zip(*cases.values(), strict=True))
    fits = route(family.model, ys, xs if family.effect else None, stderr="observed")
    return Cell(family, dict(zip(cases, fits, strict=True)))


def cells():
    for name in (f"{family}-{route}" for family in FAMILIES for route in ROUTES):
        marks = () if name in QUICK else (pytest.mark.slow, pytest.mark.grid)
        yield pytest.param(name, marks=marks)


@pytest.fixture(scope="module")
def compiled_for():
    return set()


@pytest.fixture(scope="module", params=list(cells()))
def cell(request, compiled_for):
    family, route = request.param.split("-")
    if compiled_for - {family}:
        # Each compiled program holds memory maps, of which a process has few.
        jax.clear_caches()
        forget_programs()
        compiled_for.clear()
    compiled_for.add(family)
    return fitted(FAMILIES[family], ROUTES[route])


def assert_same_estimates(fit, plain, moved=()):
    """But for the coefficients whose names begin in one of the ways in `moved`."""
    kept = np.array([not name.startswith(moved) for name in fit.names])
    assert fit.status == jv.Status.CONVERGED
    assert fit.nobs == plain.nobs
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert_allclose(((fit.coef - plain.coef) / plain.stderr)[kept], 0, atol=CLOSE)
    assert_allclose(fit.stderr[kept], plain.stderr[kept], rtol=CLOSE)


def assert_same_forecast(mean, stderr, expected, tolerance=CLOSE):
    assert_allclose((mean - expected.mean) / expected.stderr, 0, atol=tolerance)
    assert_allclose(stderr, expected.stderr, rtol=tolerance)


def assert_at_the_peak(family, fit):
    assert fit.status == jv.Status.CONVERGED
    dense = family.dense_loglik(fit, family.y[:N])
    assert fit.loglik == pytest.approx(dense, abs=1e-8)
    assert fit.loglik == pytest.approx(family.peak, abs=1e-6)


def test_the_peak_is_that_of_the_dense_density(cell):
    assert_at_the_peak(cell.family, cell.fits["plain"])
    assert np.all(cell.fits["plain"].stderr > 0)


def test_units_change_nothing(cell):
    fit, plain, scale = cell.fits["units"], cell.fits["plain"], units(cell.family)
    assert fit.status == jv.Status.CONVERGED
    counts = np.isfinite(cell.family.y[:N]).sum(0)
    jacobian = np.sum((counts - (counts.sum() - fit.nobs) / scale.size) * np.log(scale))
    assert fit.loglik + jacobian == pytest.approx(plain.loglik, abs=1e-6)
    assert_allclose(fit.coef / fit.stderr, plain.coef / plain.stderr, CLOSE, CLOSE)
    ahead = cell.forecast(fit)
    assert_same_forecast(ahead.mean / scale, ahead.stderr / scale, cell.forecast(plain))


def test_a_level_moves_only_the_constants(cell):
    fit, plain = cell.fits["level"], cell.fits["plain"]
    assert_same_estimates(fit, plain, moved=("mean", "const", "beta.const"))
    for i, name in enumerate(fit.names):
        if name.startswith("mean"):
            error = plain.stderr[i]
            assert fit.coef[i] - LEVEL == pytest.approx(
                plain.coef[i], abs=CLOSE * error
            )
            assert fit.stderr[i] == pytest.approx(error, rel=CLOSE)
    ahead = cell.forecast(fit)
    assert_same_forecast(ahead.mean - LEVEL, ahead.stderr, cell.forecast(plain))


def test_padding_changes_nothing(cell):
    plain, before, after = (cell.fits[x] for x in ("plain", "before", "after"))
    assert_same_estimates(before, plain)
    assert_same_estimates(after, plain)
    ahead = cell.forecast(before)
    assert_same_forecast(ahead.mean, ahead.stderr, cell.forecast(plain))
    # A forecast starts after the last row given, even a missing one.
    far = cell.forecast(plain, h=PADDING + HORIZON)
    expected = cell.forecast(after, N + PADDING)
    assert_same_forecast(far.mean[PADDING:], far.stderr[PADDING:], expected)


def test_a_redundant_or_constant_variable_is_degenerate(cell):
    names = [name for name in ("constant", "double", "affine") if name in cell.fits]
    statuses = {name: jv.Status(int(cell.fits[name].status)) for name in names}
    # A Custom knows nothing of units, so it cannot always tell why its search stalled.
    allowed = {jv.Status.STALLED} if isinstance(cell.family.model, jv.Custom) else set()
    assert set(statuses.values()) <= {jv.Status.DEGENERATE, *allowed}, statuses


def test_update_equals_apply(cell):
    family, fit, end = cell.family, cell.fits["plain"], len(cell.family.y)
    updated = fit.update(family.y[N:], family.regressors(N, end))
    applied = fit.apply(family.y, family.regressors(0, end))
    dense = family.dense_loglik(fit, family.y)
    assert_allclose([updated.loglik, applied.loglik], dense, rtol=0, atol=1e-8)
    assert updated.nobs == applied.nobs == fit.nobs + np.isfinite(family.y[N:]).sum()
    ahead = cell.forecast(updated, end)
    assert_same_forecast(ahead.mean, ahead.stderr, cell.forecast(applied, end), 1e-9)


def test_saving_loses_nothing(cell, tmp_path):
    fit, model = cell.fits["plain"], cell.family.model
    fit.save(tmp_path / "fit")
    again = jv.load(tmp_path / "fit", model if model.holds_function else None)
    assert (again.model, named(again)) == (model, named(fit))
    np.testing.assert_equal(jax.tree.leaves(again), jax.tree.leaves(fit))
    assert str(again.summary()) == str(fit.summary())
    ahead = cell.forecast(again)
    assert_same_forecast(ahead.mean, ahead.stderr, cell.forecast(fit), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["arima", pytest.param("varma", marks=pytest.mark.grid)]
)
def test_a_whole_fit_by_an_accelerators_code(name):
    family = FAMILIES[name]
    # More series than lanes, so that a lane takes a second one, each in its own units.
    scales = np.arange(1.0, 41.0)
    ys, x = np.multiply.outer(scales, family.y[:N]), family.regressors(0, N)
    ys[7] = np.nan
    # Traced anew, so that no program that was compiled for a CPU can stand in.
    fit = jax.jit(lambda ys: jv.fit_batch(family.model, ys, x, vectorize=True))
    with as_accelerator(True):
        fits = jax.device_get(fit(ys))
    assert_at_the_peak(family, fits[0])
    assert fits.status.tolist() == [0] * 7 + [jv.Status.EMPTY] + [0] * 32
    peaks = np.delete(fits.loglik + fits.nobs * np.log(scales), 7)
    assert_allclose(peaks, family.peak, rtol=0, atol=1e-6)
