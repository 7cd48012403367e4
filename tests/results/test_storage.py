"""Saved fits. Every release must open the files in saved/: never write them again."""

import dataclasses
import json
import os
import pathlib
import pickle
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma.results.loading import load
from tests import oracle

SAVED = pathlib.Path(__file__).parent / "saved"
FILES = {kind: SAVED / f"v1-{kind}.fit" for kind in ("arima", "varma-batch", "custom")}
FILES |= {kind: SAVED / f"v2-{kind}.fit" for kind in ("structural", "prior-boxcox")}
FILES["boxcox"] = SAVED / "v3-boxcox.fit"
# What the release that wrote each of these files gave, before it was saved.
RECORDED = json.loads((SAVED / "v2-recorded.json").read_text())
AVERAGES = "average", "averages"
FILES |= {kind: SAVED / f"v2-{kind}.fit" for kind in RECORDED if kind not in AVERAGES}

# The fits saw the first 40 rows of these.
T = np.arange(44.0)
X = np.cos(T)
Y = np.where(T == 9, np.nan, np.sin(T**2) + np.sin(T**2.1).cumsum() + T / 2 + 2 * X)
YS = np.sin(np.multiply.outer([[1, 2], [3, 4]], T**2)).transpose(0, 2, 1)
LEVELS = YS[1, :, :1].cumsum(0) + YS[0]
PANEL = np.c_[LEVELS, YS[1, :, 0].cumsum() + YS[1, :, 1]]


def local_level(c):
    return jv.StateSpace(Z=1.0, S=c[0], T=1.0, Q=c[1], diffuse=True)


CUSTOM = jv.Custom(local_level, [1, 1], ["noise", "level"])


@dataclasses.dataclass(frozen=True)
class SavedSeason(jv.Model):
    lag: int = 1

    def blocks(self, row):
        return {"echo": "echo", "cov": "cov", "mean": "mean"}

    def process(self, coef):
        ar = coef["echo"] * np.eye(self.lag)[-1]
        return jv.Params(ar, cov=coef["cov"], mean=coef["mean"])

    def starts(self, y):
        return [{"cov": 1.0}]


# The model, data and regressor behind each recorded file.
SOURCES = {
    "vecm": (jv.VECM(1, 1, "restricted trend"), LEVELS, None),
    "vecm-constant": (jv.VECM(1, 1), LEVELS, X),
    "varx": (jv.VARX(1, 1), LEVELS, X),
    "echelon": (jv.Echelon((1, 0)), LEVELS, None),
    "factor": (jv.DynamicFactor(1, 1), PANEL, None),
    "minnesota": (jv.VARMA(2), LEVELS, None),
    "custom-boxcox": (CUSTOM, Y + 5, None),
    "own-family": (SavedSeason(2, fixed={"cov": 0.5}), YS[0, :, 0], X),
}


def outcome(fit, kind):
    """The numbers that are recorded for a file."""
    _, y, x = SOURCES.get(kind, (None, Y, None))
    x = None if x is None else x[40:]
    forecast = fit.forecast(4, x)
    numbers = {"forecast": forecast.mean, "forecast stderr": forecast.stderr}
    if kind == "averages":
        numbers |= {"weights": np.concatenate([each.weights for each in fit])}
        return numbers | {"coef": fit[1].coef, "loglik": fit.loglik}
    later = fit.update(y[40:], x)
    numbers |= {"coef": fit.coef, "stderr": fit.stderr, "loglik": fit.loglik}
    numbers |= {"later loglik": later.loglik, "later": later.forecast(4, x).mean}
    return numbers | ({"weights": fit.weights} if kind == "average" else {})


def version(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json"))["version"]


def rewritten(path, change):
    """The ARIMA file, with its header and members changed in place by a function."""
    with zipfile.ZipFile(FILES["arima"]) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members.pop("fit.json"))
    change(header, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    return path


def test_a_version_1_fit_forecasts_and_updates():
    fit = load(FILES["arima"])
    assert fit.model == jv.ARIMA(1, 1, 1, mean=True, fixed={"ar1": 0.25})
    assert fit.names == ("ar1", "ma1", "drift", "price", "cov")
    errors = Y - fit.coef[3] * X
    assert fit.loglik == pytest.approx(oracle.dense_loglik(fit.params, errors[:40]))
    later = fit.update(Y[40:], X[40:])
    assert later.loglik == pytest.approx(oracle.dense_loglik(fit.params, errors))
    row = fit.forecast(1, X[40:41]).to_frame().iloc[0]
    assert row.time == pd.Timestamp("2023-05-01")
    density = oracle.dense_loglik(fit.params, errors[:41]) - fit.loglik
    z = (Y[40] - row["mean"]) / row.stderr
    assert density == pytest.approx(-(np.log(2 * np.pi * row.stderr**2) + z**2) / 2)


def test_a_version_1_batch_updates():
    fits = load(FILES["varma-batch"])
    assert fits.labels.series == ("north", "south")
    assert fits.stderr is None
    later = fits.update(YS[:, 40:])
    for name, y in zip(fits.labels.series, YS, strict=True):
        expected = oracle.dense_loglik(fits[name].params, y)
        assert later[name].loglik == pytest.approx(expected)


def test_a_custom_fit_needs_its_function_only_to_move_its_coefficients():
    fit = load(FILES["custom"])
    noise, level = fit.coef
    theta = np.roots([noise, level + 2 * noise, noise]).max()
    same = jv.Params(ma=[theta], cov=-noise / theta, differences=(1,))
    assert fit.update(Y[40:]).loglik == pytest.approx(oracle.dense_loglik(same, Y))
    assert fit.apply(Y).loglik == pytest.approx(oracle.dense_loglik(same, Y))
    assert "Custom(local_level)" in str(pickle.loads(pickle.dumps(fit)).summary())
    with pytest.raises(ValueError, match="model=model"):
        jv.fit(fit.model, Y)
    assert load(FILES["custom"], CUSTOM).model == CUSTOM
    for other in jv.ARIMA(), jv.Custom(local_level, [1, 1]):
        with pytest.raises(ValueError, match="not the one"):
            load(FILES["custom"], other)


def test_version_1_selections_forecast_as_their_release_did(tmp_path):
    load(SAVED / "v1-selections.fit").save(tmp_path / "again")
    assert version(tmp_path / "again") == 1
    for path in SAVED / "v1-selections.fit", tmp_path / "again":
        fits = load(path)
        assert fits.orders[:, :3].tolist() == [[0, 1, 3], [2, 1, 2], [2, 1, 2]]
        infl = jv.datasets.macro()["infl"].to_numpy()
        dense = oracle.dense_loglik(fits["infl"].params, infl)
        assert fits["infl"].loglik == pytest.approx(dense)
        assert np.isfinite(fits["unemp"].stderr).all()
        table = fits.forecast(2).to_frame()
        assert table.time.astype(str).tolist() == ["2009Q4", "2010Q1"] * 3
        means = 9.77514574, 9.77865633, 1.578998, 1.91197532, 0.33197363, 0.20954079
        errors = 0.25478369, 0.50585643, 2.26504681, 2.45052351, 0.81687357, 1.23825491
        np.testing.assert_allclose(table[["mean", "stderr"]].T, [means, errors], 1e-6)


def test_a_version_2_family_updates():
    fit = load(FILES["structural"])
    assert fit.model == jv.Structural("level")
    noise, level = fit.coef
    theta = np.roots([noise, level + 2 * noise, noise]).max()
    same = jv.Params(ma=[theta], cov=-noise / theta, differences=(1,))
    assert fit.update(Y[40:]).loglik == pytest.approx(oracle.dense_loglik(same, Y))


def test_a_version_2_fit_keeps_its_prior_and_transformation():
    fit, z = load(FILES["prior-boxcox"]), YS[0, :, 0]
    assert (str(fit.prior), fit.boxcox) == ("prior='weak'", 0)
    expected = oracle.dense_loglik(fit.params, z) - z.sum()
    assert fit.update(np.exp(z[40:])).loglik == pytest.approx(expected)


def test_a_version_3_fit_keeps_the_offset_and_scale_of_its_transformation():
    fit, y = load(FILES["boxcox"]), 1e100 * (2 + YS[0, :, 0])
    assert version(FILES["boxcox"]) == 3
    assert (fit.boxcox, fit.boxcox_offset, fit.boxcox_scale) == (-1, 0, 1e100)
    jacobian = np.sum(np.log(1e100 / y**2))
    expected = oracle.dense_loglik(fit.params, -1e100 / y) + jacobian
    assert fit.update(y[40:]).loglik == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("kind", RECORDED)
def test_a_version_2_file_gives_what_its_release_did(kind):
    path = SAVED / f"v2-{kind}.fit"
    fit = load(path, CUSTOM if kind == "custom-boxcox" else None)
    assert version(path) == 2
    if kind in SOURCES:
        assert fit.model == SOURCES[kind][0]
    numbers = outcome(fit, kind)
    assert set(numbers) == set(RECORDED[kind])
    for name, expected in RECORDED[kind].items():
        np.testing.assert_allclose(numbers[name], expected, 1e-9, err_msg=name)


def test_a_version_2_fit_keeps_the_options_of_its_prior():
    assert load(FILES["minnesota"]).prior == jv.Minnesota(0.3, 0.4, first_lag=(1, 0.5))


@pytest.mark.parametrize("kind", AVERAGES)
def test_saving_an_average_again_loses_nothing(kind, tmp_path):
    fit = load(SAVED / f"v2-{kind}.fit")
    fit.save(tmp_path / "fit")
    again = load(tmp_path / "fit")
    assert version(tmp_path / "fit") == 2
    np.testing.assert_equal(outcome(again, kind), outcome(fit, kind))


@pytest.mark.parametrize("kind", FILES)
def test_saving_loses_nothing(kind, tmp_path):
    fit = load(FILES[kind])
    fit.save(tmp_path / "fit")
    again = load(tmp_path / "fit")
    jax.tree.map(np.testing.assert_array_equal, again, fit)
    assert (again.labels, again.layout) == (fit.labels, fit.layout)
    assert version(tmp_path / "fit") == version(FILES[kind])
    np.testing.assert_array_equal(np.load(tmp_path / "fit")["coef"], fit.coef)
    assert os.listdir(tmp_path) == ["fit"]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    fit, path = load(FILES["arima"]), tmp_path / "fit"
    fit.save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        dataclasses.replace(fit, coef=2 * fit.coef).save(path)
    np.testing.assert_array_equal(load(path).coef, fit.coef)
    assert os.listdir(tmp_path) == ["fit"]


def test_damage_is_reported_or_harmless(tmp_path):
    content, path = FILES["arima"].read_bytes(), tmp_path / "fit"
    fit = load(FILES["arima"])
    for other in b"", b"a,b\n1,2\n", content[:100], content[:-30]:
        path.write_bytes(other)
        with pytest.raises(ValueError, match="damaged"):
            load(path)
    for i in range(0, len(content), 5):
        path.write_bytes(content[:i] + bytes([content[i] ^ 0x55]) + content[i + 1 :])
        try:
            jax.tree.map(np.testing.assert_array_equal, load(path), fit)
        except ValueError as error:
            assert "damaged" in str(error)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(version=4), "version 4.*upgrade"),
        (lambda header, _: header.update(format="other"), "not a saved fit"),
        (lambda header, _: header["model"].update(p=2), "do not suit"),
        (lambda _, files: files.pop("params.mean.npy"), "damaged"),
        (lambda _, files: files.update({"coef.npy": files["state.mean.npy"]}), "suit"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load(rewritten(tmp_path / "fit", change))
