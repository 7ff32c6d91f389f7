"""The search for a better model. `benchmarks/suggest.py` measures how often it takes the true term."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from shapely import box

import fem_diffusion as fd
from fem_diffusion.cli import main
from fem_diffusion.diagnose import search, sparing
from fem_diffusion.diagnose.suggestions import _alternatives

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")

FIELD = {"field": box(0, 0, 40, 40)}
UNEVEN_DAYS = (0.7, 0.25, 0.75, 0.3)


def closed_site(p, transients=0.0):
    """Simulated: 1,200 animals that survive 90% of days. Some are gone as soon as they are marked."""
    rng = np.random.default_rng(0)
    alive = np.cumprod(rng.random((1200, len(p))) < 0.9, axis=1) * (rng.random((1200, 1)) >= transients)
    animal, day = np.nonzero(np.column_stack([np.ones(1200), alive * (rng.random(alive.shape) < p)]))
    captures = pd.DataFrame({"individual": animal, "time": day, "site": "field"})
    return fd.Study(habitats=FIELD, sites=FIELD, captures=captures, searches="all", models={"my model": {"D": 100}})


@pytest.fixture(scope="module")
def two_faults(tmp_path_factory):
    folder = tmp_path_factory.mktemp("suggest")
    fit = closed_site(UNEVEN_DAYS, transients=0.4).fit()
    fit.save(folder / "fit.h5")
    return folder, fit, fit.suggest(5, workers=1, out=folder / "search.h5")


def test_it_takes_both_true_terms_and_stops_when_the_check_passes(two_faults):
    _, fit, found = two_faults
    assert (found.chosen, found.stopped) == (["day_p", "classes_mu"], "passes")
    assert found.start["p_value"] == fit.goodness_of_fit().p_value <= 0.05 < found.p_value
    assert [(row["step"], row["term"]) for row in found.candidates] == [
        (1, "day_p"),
        (1, "classes_mu"),
        (2, "classes_mu"),
    ]
    assert found.candidates[0]["gain"] == pytest.approx(found.fits["my model_day_p"].loglik - fit.loglik)
    assert found.start["mu"] == pytest.approx(fit.estimates[0]["estimate"])
    assert found.start["emigration"] == pytest.approx(0, abs=1e-4)
    assert "too narrow" in found.warnings[0] and found.lines in repr(found)
    assert max(map(len, repr(found).splitlines())) <= 120


def test_the_pasted_lines_give_the_same_fit(two_faults, tmp_path):
    _, fit, found = two_faults
    best = found.candidates[0]
    path = fd.readers.writer.write_study(fit.study._data, tmp_path)
    path.write_text(f"{path.read_text()}\n{best['lines']}\n")
    assert fd.Study.load(path).fit(best["model"]).loglik == pytest.approx(best["loglik"], abs=0.02)


def test_finished_fits_are_kept_for_the_command_and_for_other_settings(two_faults, monkeypatch, capsys):
    folder, _, found = two_faults
    monkeypatch.setattr(search, "fit_model", None)
    assert fd.load_results(folder / "search.h5").to_json() == found.to_json()
    found.save(folder / "copy.h5")
    assert main(["suggest", str(folder / "fit.h5"), "--out", str(folder / "copy.h5"), "--json", "--workers", "1"]) == 0
    shorter = json.loads(capsys.readouterr().out)
    assert (shorter["chosen"], shorter["stopped"]) == (["day_p"], "steps")
    assert shorter["candidates"] == json.loads(found.to_json())["candidates"][:2]


def test_a_term_that_fails_is_named_and_tried_again(two_faults, monkeypatch, tmp_path):
    fit = two_faults[1]
    options = {"terms": "day_p", "workers": 1, "out": tmp_path / "search.h5"}
    with monkeypatch.context() as patch:
        patch.setattr(search, "fit_model", lambda *_, **__: 1 / 0)
        failed = fit.suggest(**options)
    assert list(failed.failures) == ["my model_day_p"] and failed.warnings[0].kind == "failed"
    assert fit.suggest(**options).chosen == ["day_p"]


def test_a_term_that_would_take_too_long_is_left_out_with_a_warning_unless_it_is_named(two_faults, monkeypatch):
    fit = two_faults[1]
    monkeypatch.setattr(sparing, "TOO_SLOW", 1.0)
    spared = fit.suggest(workers=1)
    assert not spared.candidates and spared.warnings[0].kind == "unfinished"
    assert "leaves out classes_mu" in spared.warnings[0] and "day_p" in spared.warnings[0]
    assert fit.suggest(terms=["day_p"], workers=1).chosen == ["day_p"]


def test_a_sound_model_is_left_alone():
    found = closed_site([0.5] * 4).fit().suggest(3, terms=["day_p"], workers=1)
    assert (found.chosen, found.lines, found.model, len(found.candidates)) == ([], None, "my model", 1)


def test_a_term_that_fits_alike_is_shown_only_if_its_mu_differs(two_faults):
    def trial(gain, mu):
        fit = SimpleNamespace(loglik=gain, aic=2 - 2 * gain, parameters=1, data=two_faults[1].study._data)
        return search.Trial(fit, {"headline": {"mu": mu}})

    trials = [trial(18.4, 0.169), trial(17, 0.16), trial(15.6, 0.117), trial(8, 0.1)]
    assert _alternatives(search.Step(trial(0, 0.15), trials, [], {})) == [trials[2]]


def test_bad_options_are_refused_before_any_work(two_faults):
    folder, fit, _ = two_faults
    with pytest.raises(fd.InputError, match="Did you mean 'homing'"):
        fit.suggest(terms=["homming"])
    with pytest.raises(fd.InputError, match="steps is 0"):
        fit.suggest(0)
    with pytest.raises(fd.InputError, match="seed 0, not 1"):
        fit.suggest(seed=1, out=folder / "search.h5")
    assert main(["suggest", str(folder / "fit.h5"), "--out", str(folder / "fit.h5")]) == 2
