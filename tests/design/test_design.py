"""Expected precision, against a closed form and against the curvature of a large simulated study."""

import numpy as np
import pandas as pd
import pytest
from shapely import box
from studies import BY_HABITAT, VALUES, small_study

import fem_diffusion as fd
from fem_diffusion.simulate.field_work import candidate

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
FREE = {"free": {"k": "~ cover"}}


def errors(design):
    return {row["parameter"]: row["se"] for row in design["estimates"]}


def closed_site(**model):
    field = {"field": box(0, 0, 100, 100)}
    return fd.Study(habitats=field, sites=field, models={"m": {"D": 100} | model})


def plan(days):
    return {"plan": {"days": days, "releases": [{"site": "field", "animals": 400}]}}


def test_one_recapture_day_is_a_binomial_trial():
    found = closed_site(mu=0.2).design(D=100, mu=0.2, p=0.3, candidates=plan([1, 2])).designs[0]
    chance = np.exp(-0.2) * 0.3
    assert found["recaptures"] == pytest.approx(400 * chance, rel=1e-4)
    assert errors(found)["p"] == pytest.approx(np.sqrt(chance * (1 - chance) / 400) / (chance * 0.7), rel=1e-3)


def test_what_a_design_cannot_determine_is_named():
    found = closed_site().design(D=100, mu=0.2, p=0.3, candidates=plan([1, 2]))
    assert errors(found.designs[0])["mu"] is None
    assert "would not determine mu, p" in found.warnings[0]
    assert "SE mu" in repr(found)


def test_the_prediction_matches_the_fit_of_a_large_simulated_study():
    study = small_study(models=FREE, mesh={"tolerance": 3})
    changes = {"animals": 6000, "effort": 2, "releases": [{"x": 380, "y": 360, "animals": 2000, "time": 2}]}
    predicted = study.design(VALUES, candidates={"large": changes}).designs[1]
    simulated = study.simulate(VALUES, design=changes, seed=4)
    assert simulated.check()["recaptures"] == pytest.approx(predicted["recaptures"], rel=0.04)
    assert simulated.check()["moves"] == pytest.approx(predicted["moves"], rel=0.06)
    for row in simulated.fit().coefficients:
        assert row["se"] == pytest.approx(errors(predicted)[row["parameter"]], rel=0.12)


def test_four_times_the_animals_halve_the_errors_and_a_fit_can_be_the_truth(small_fit):
    study = small_fit.study
    base, more = study.design(
        small_fit, candidates={"more": {"animals": 4 * len(study.captures.individual.unique())}}
    ).designs
    for ours, theirs in zip(base["estimates"], small_fit.estimates, strict=False):
        assert ours["estimate"] == pytest.approx(theirs["estimate"])
    assert [row["se"] / 2 for row in base["estimates"]] == pytest.approx([r["se"] for r in more["estimates"]], rel=0.02)


def test_sites_and_days_keep_the_studys_searches_and_new_days_are_searched_throughout():
    data = small_study()._data
    planned = candidate(data, {"sites": ["A", "B"], "days": [1, 2, 3, 20], "animals": 50}, "x", "test").records
    own = data.records.searches.query("site != 'C' and time <= 3")
    pairs = {(time, site) for time, site in zip(own.time, own.site, strict=True)} | {(20, "A"), (20, "B")}
    assert set(zip(planned.searches.time, planned.searches.site, strict=True)) == pairs
    assert len(planned.captures) == 50 and set(planned.individuals.sex) == {"female", "male"}
    assert len(candidate(data, {"searches": "all"}, "x", "test").records.searches) == 24


def test_a_release_in_the_matrix_is_a_site_that_is_never_searched(tmp_path):
    changes = {"releases": [{"x": 380, "y": 360, "animals": 30}]}
    small_study().simulate(BY_HABITAT, design=changes, out=tmp_path)
    loaded = fd.Study.load(tmp_path / "study.toml")
    assert loaded.searches.query("site == 'release at 380 360'").effort.tolist() == [0]
    assert pd.Series(loaded.captures.site).value_counts()["release at 380 360"] == 30


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"animal": 5}, "Did you mean 'animals'"),
        ({"animals": -5}, "whole number"),
        ({"animals": 0}, "marks no animal"),
        ({"sites": ["Z"]}, "no site 'Z'"),
        ({"days": 3}, "list of times"),
        ({"days": ["June"]}, "not a time"),
        ({"days": [1]}, "no site is searched after"),
        ({"days": [30, 31], "animals": 9}, "none at these"),
        ({"releases": {"x": 1}}, "list of tables"),
        ({"releases": [{"x": 1, "animals": 5}]}, "`x` and `y`"),
        ({"releases": [{"site": "A"}]}, "needs `animals`"),
        ({"releases": [{"x": 5, "y": 5, "animals": 5}]}, "not wholly on the map"),
        ({"releases": [{"x": 190, "y": 250, "animals": 5}]}, "touches the site 'A'"),
        (7, "table of keys"),
    ],
)
def test_bad_candidates_are_refused(changes, message):
    with pytest.raises(fd.InputError, match=message):
        small_study(animals=20).simulate(VALUES, design=changes)


def test_values_that_the_model_cannot_take_are_refused():
    with pytest.raises(fd.InputError, match="cannot take the values given for D"):
        small_study(models=FREE).design(BY_HABITAT)
