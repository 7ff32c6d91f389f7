"""A saved result opens whole, whichever release wrote it.

The files in `format_1` were written in format version 1 from `studies.small_study`. They must never be made again.
"""

import json
import shutil
from pathlib import Path

import h5py
import pandas as pd
import pytest

import fem_diffusion as fd

STORED = Path(__file__).parent / "format_1"


def test_a_fit_comes_back_whole(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.h5")
    again = fd.Fit.load(tmp_path / "fit.h5")
    assert again.to_dict() == small_fit.to_dict()
    pd.testing.assert_frame_equal(again.segments, small_fit.segments)
    pd.testing.assert_frame_equal(again.study.captures, small_fit.study.captures, check_dtype=False)
    assert again.study.sites == small_fit.study.sites
    assert again.study.loglik(again) == pytest.approx(small_fit.loglik, abs=1e-6)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.h5"]


@pytest.mark.parametrize("name", ["fit", "bootstrap", "profile"])
def test_files_of_format_1_give_the_numbers_that_they_were_saved_with(name):
    found = (fd.Fit.load if name == "fit" else fd.load_results)(STORED / f"{name}.h5")
    saved = json.loads((STORED / "estimates.json").read_text())[name]
    for ours, theirs in zip(found.estimates, saved, strict=True):
        assert (ours["parameter"], ours["where"]) == (theirs["parameter"], theirs["where"])
        assert all(ours[key] == pytest.approx(theirs[key]) for key in ("estimate", "lower", "upper"))


def test_a_fit_of_format_1_still_solves():
    fit = fd.Fit.load(STORED / "fit.h5")
    assert fit.study.loglik(fit) == pytest.approx(fit.loglik, abs=1e-3)


def test_a_later_format_and_a_damaged_file_are_refused(tmp_path):
    path = Path(shutil.copy(STORED / "fit.h5", tmp_path))
    with h5py.File(path, "r+") as file:
        assert file.attrs["format_version"] == 1
        file.attrs["format_version"] = 99
    with pytest.raises(fd.InputError, match=r"format version 99.*Upgrade"):
        fd.Fit.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(fd.InputError, match="damaged"):
        fd.Fit.load(path)
