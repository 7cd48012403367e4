"""A file of format 3 with all that a catalogue adds, against what it gave unsaved."""

import json
import pathlib

import numpy as np

import jaxvarma as jv

SAVED = pathlib.Path(__file__).parent / "saved"


def answers(fits):
    ahead = fits.forecast(3)
    return {
        "mean": ahead.mean.tolist(),
        "stderr": ahead.stderr.tolist(),
        "weights": fits["b"].weights.tolist(),
        "outliers": np.asarray(fits["a"].outliers).tolist(),
        "calibration": fits.calibration[0].tolist(),
    }


def test_a_saved_catalogue_opens_whole():
    recorded = json.loads((SAVED / "v3-catalogue.json").read_text())
    assert recorded["outliers"]
    for name, value in answers(jv.load(SAVED / "v3-catalogue.fit")).items():
        np.testing.assert_allclose(value, recorded[name], rtol=1e-10)
