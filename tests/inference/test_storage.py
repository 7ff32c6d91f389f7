"""A saved result opens whole, whichever release wrote it.

The files in `format_1` were written in format version 1 from `studies.small_study`. They must never be made again.
"""

import json
import pickle
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from studies import small_study

import fem_diffusion as fd
from fem_diffusion.errors import Caution
from fem_diffusion.results.packing import fingerprint, pack_study, rules, unpack_study
from fem_diffusion.study.data import Model
from fem_diffusion.study.raster import Raster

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


def test_the_fingerprints_of_format_1_hold():
    small, meadows = small_study()._data, fd.Study.example()._data
    assert fingerprint(small, small.models["sexes"]) == (
        "a6129eb96fadf95b91798b42e90d8665da33c9792441f5442bcc1cceae82676d"
    )
    assert fingerprint(meadows, meadows.models["A"]) == (
        "53c6c830fad7e8da60cf669ba6a0c8f3045554d897cc3342bdf4a6579ebbe47f"
    )


def test_a_new_field_counts_only_where_it_is_used():
    @dataclass(frozen=True)
    class Later(Model):
        memory: float = 0.0

    data = small_study()._data
    assert fingerprint(data, Later()) == fingerprint(data, Model()) != fingerprint(data, Later(memory=1.0))
    assert list(rules(Later())) == ["D", "mu", "k", "p"]
    assert rules(Later(memory=1.0))["memory"] == 1.0


def test_the_fields_of_format_2_come_back_and_change_the_fingerprint():
    data, canopy = small_study()._data, Raster(np.arange(6.0).reshape(2, 3).T, 0.0, 700.0, 350.0)
    changes = {
        "traps": pd.DataFrame({"site": ["A"], "start": [1.0], "end": [2.5], "effort": [1.0], "bait": [None]}),
        "encounters": pd.DataFrame({"time": [2.0], "site": ["B"], "count": [4.0]}),
        "captures": data.records.captures.assign(x=250.25, y=np.nan),
        "position_error": 5.0,
        "batches": True,
    }
    mapped = replace(data, landscape=replace(data.landscape, rasters={"$type": canopy}))
    each = [replace(data, records=replace(data.records, **{name: value})) for name, value in changes.items()]
    assert len({fingerprint(study, Model()) for study in (data, mapped, *each)}) == len(each) + 2

    whole = replace(mapped, records=replace(data.records, **changes, time_unit="night"))
    again = unpack_study(json.loads(json.dumps(pack_study(whole))))
    assert fingerprint(again, Model()) == fingerprint(whole, Model())
    assert (again.records.unit, again.records.position_error, again.records.batches) == ("night", 5.0, True)
    assert np.array_equal(again.landscape.rasters["$type"].values, canopy.values)
    for name in ("traps", "encounters", "captures"):
        pd.testing.assert_frame_equal(getattr(again.records, name), changes[name], check_dtype=False)


def old_draws(name):
    return pd.DataFrame(json.loads((STORED / "draws.json").read_text())[name])


@pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
def test_a_bootstrap_of_format_1_is_extended_with_its_draws_unchanged(tmp_path):
    path = shutil.copy(STORED / "begun_bootstrap.h5", tmp_path)
    found = small_study().bootstrap(replicates=8, seed=3, out=path, workers=1)
    assert (found.replicates, found.failed) == (8, 0)
    assert found.draws[:6].to_numpy() == pytest.approx(old_draws("bootstrap").to_numpy(), rel=1e-12)
    assert fd.load_results(path).draws.equals(found.draws)


@pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
def test_a_posterior_of_format_1_is_extended_with_its_draws_unchanged(tmp_path):
    pytest.importorskip("nutpie")
    path = shutil.copy(STORED / "begun_posterior.h5", tmp_path)
    found = small_study().sample(seed=3, chains=3, draws=40, tune=40, out=path, workers=1)
    assert found.chains == 3
    assert found.draws[:80].to_numpy() == pytest.approx(old_draws("posterior").to_numpy(), rel=1e-12)
    assert fd.load_results(path).draws.equals(found.draws)


def test_a_comparison_of_format_1_opens():
    saved = json.loads((STORED / "draws.json").read_text())["comparison"]
    models = fd.load_results(STORED / "comparison.h5").models
    assert [{key: row[key] for key in saved[0]} for row in models] == [pytest.approx(row) for row in saved]


def test_warnings_of_format_1_get_their_kinds_and_keep_them(tmp_path):
    fit = fd.Fit.load(STORED / "doubtful_fit.h5")
    assert [warning.kind for warning in fit.warnings] == ["not_determined", "boundary"]
    odd = Caution("priors", "The fit has not converged")
    fd.Fit._of(replace(fit._result, warnings=(odd,))).save(tmp_path / "fit.h5")
    (again,) = pickle.loads(pickle.dumps(fd.Fit.load(tmp_path / "fit.h5"))).warnings
    assert (again, again.kind) == (odd, "priors")
