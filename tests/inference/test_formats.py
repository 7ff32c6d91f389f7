"""Results of formats 2 and 3 open whole. Their files, of small simulated studies, must never be made again."""

import json
from pathlib import Path

import h5py
import pytest

import fem_diffusion as fd

STORED = {version: Path(__file__).parent / f"format_{version}" for version in (2, 3)}
SAVED = {version: json.loads((folder / "estimates.json").read_text()) for version, folder in STORED.items()}
BATCHES = ("bootstrap", "profile")


@pytest.mark.parametrize(("version", "name"), [(version, name) for version in SAVED for name in SAVED[version]])
def test_they_give_the_numbers_that_they_were_saved_with(version, name):
    path = STORED[version] / f"{name}.h5"
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == version
    found = (fd.load_results if name in BATCHES else fd.Fit.load)(path)
    for ours, theirs in zip(found.estimates, SAVED[version][name], strict=True):
        assert (ours["parameter"], ours["where"]) == (theirs["parameter"], theirs["where"])
        assert all(ours[key] == pytest.approx(theirs[key]) for key in ("estimate", "lower", "upper"))


@pytest.mark.parametrize(
    ("version", "name"),
    [(2, "fit"), (2, "traps-drift"), (2, "positions"), (2, "classes"), (3, "homing"), (3, "individual")],
)
def test_their_coefficients_keep_their_meaning(version, name):
    fit = fd.Fit.load(STORED[version] / f"{name}.h5")
    afresh = fit.study.with_mesh(tolerance=0.2).loglik(fit)
    assert afresh == pytest.approx(fit.loglik, abs=fit.accuracy["loglik"] + 0.2)


def test_the_unit_of_time_is_kept():
    assert fd.load_results(STORED[2] / "bootstrap.h5").time_unit == "week"
