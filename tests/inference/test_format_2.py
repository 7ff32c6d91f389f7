"""Results of format 2 open whole. The files in `format_2`, of small simulated studies, must never be made again."""

import json
from pathlib import Path

import h5py
import pytest

import fem_diffusion as fd

STORED = Path(__file__).parent / "format_2"
SAVED = json.loads((STORED / "estimates.json").read_text())
BATCHES = ("bootstrap", "profile")


@pytest.mark.parametrize("name", SAVED)
def test_they_give_the_numbers_that_they_were_saved_with(name):
    with h5py.File(STORED / f"{name}.h5") as file:
        assert file.attrs["format_version"] == 2
    found = (fd.load_results if name in BATCHES else fd.Fit.load)(STORED / f"{name}.h5")
    for ours, theirs in zip(found.estimates, SAVED[name], strict=True):
        assert (ours["parameter"], ours["where"]) == (theirs["parameter"], theirs["where"])
        assert all(ours[key] == pytest.approx(theirs[key]) for key in ("estimate", "lower", "upper"))


@pytest.mark.parametrize("name", ["fit", "traps-drift", "positions", "classes"])
def test_their_coefficients_keep_their_meaning(name):
    fit = fd.Fit.load(STORED / f"{name}.h5")
    afresh = fit.study.with_mesh(tolerance=0.2).loglik(fit)
    assert afresh == pytest.approx(fit.loglik, abs=fit.accuracy["loglik"] + 0.2)


def test_the_unit_of_time_is_kept():
    assert fd.load_results(STORED / "bootstrap.h5").time_unit == "week"
