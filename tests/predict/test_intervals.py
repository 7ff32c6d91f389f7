"""Predictions from fits: their covariates, and intervals from their draws."""

import numpy as np
import pandas as pd
import pytest
from studies import small_study

import fem_diffusion as fd

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
PLACES = ["natal", "other", "dispersing"]


@pytest.fixture(scope="module")
def small_fit():
    """At a tolerance that asks 0.15% of an interval's limits."""
    return small_study(mesh={"tolerance": 0.01}).fit()


@pytest.fixture(scope="module")
def saved(small_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("draws") / "bootstrap.h5"
    return small_fit.bootstrap(12, seed=1, workers=1, out=path), path


def each_draw(bootstrap):
    """The prediction at each replicate's values, given as plain numbers."""
    study, draws = bootstrap.fit.study, bootstrap.draws
    k = next(name for name in draws if name.startswith("k"))
    return [study.predict(D=8000, mu=row["mu"], k=row[k]) for _, row in draws.iterrows()]


def test_limits_are_the_quantiles_of_the_draws_own_predictions(small_fit, saved):
    animal, alone = small_fit.predict(draws=saved[0]), each_draw(saved[0])
    for ask, column in (
        (lambda one: one.occupancy(10), "other"),
        (lambda one: one.connectivity(release="A"), "probability"),
        (lambda one: one.death_map(release="A"), "total"),
    ):
        table = ask(animal).table
        expected = np.quantile([ask(one).table[column] for one in alone], [0.025, 0.975], axis=0)
        np.testing.assert_allclose(table[[f"{column}_lower", f"{column}_upper"]].T, expected, rtol=0.01)
        np.testing.assert_allclose(table[column], ask(small_fit.predict()).table[column])


def test_a_map_has_limits_at_each_place(small_fit, saved):
    points = [(250, 250), (380, 350), (600, 300)]
    found = small_fit.predict(draws=saved[0]).density(3, release="A").at(points)
    alone = [one.density(3, release="A").at(points)["density_3"] for one in each_draw(saved[0])]
    expected = np.quantile(alone, [0.025, 0.975], axis=0)
    np.testing.assert_allclose(found[["density_3_lower", "density_3_upper"]].T, expected, rtol=0.02)


def test_a_scenarios_interval_is_from_paired_draws(small_fit, saved):
    def change(animal):
        return animal.scenario(lose={"B": "field"}).occupancy(release="A").table

    found = change(small_fit.predict(draws=saved[0]))
    expected = np.quantile([change(one)["change"] for one in each_draw(saved[0])], [0.025, 0.975], axis=0)
    np.testing.assert_allclose(found[["change_lower", "change_upper"]].T, expected, atol=0.005, rtol=0.003)


def test_a_file_gives_the_same_intervals_and_passes_on_its_warnings(small_fit, saved):
    first, second = (small_fit.study.predict(source).occupancy(10) for source in saved)
    pd.testing.assert_frame_equal(first.table, second.table)
    assert first.warnings == second.warnings
    assert any(warning.startswith("In the bootstrap") for warning in second.warnings)
    assert second.to_dict()["draws"] == 12
    assert "95% intervals from 12 draws" in repr(second)


@pytest.fixture(scope="module")
def covariate_fit():
    days = pd.DataFrame({"time": range(1, 9), "activity": 1.0, "warmth": [12.0, 15, 19, 14, 22, 17, 13, 20]})
    return small_study(activity=days).fit(D=8000, k="~ cover", mu="~ sex + warmth")


def test_covariates_of_the_animal_and_the_day_choose_the_values(covariate_fit):
    rows = [row for row in covariate_fit.estimates if row["where"]]
    k = next(row["estimate"] for row in rows if row["parameter"] == "k")
    for row in (row for row in rows if row["parameter"] == "mu"):
        found = covariate_fit.predict(where=row["where"]).occupancy(10)
        expected = covariate_fit.study.predict(D=8000, mu=row["estimate"], k=k).occupancy(10)
        np.testing.assert_allclose(found.table[PLACES], expected.table[PLACES], rtol=5e-3)
        assert f"sex = {row['where']['sex']}" in " ".join(found.to_dict()["notes"])
        assert not any("extrapolation" in warning for warning in found.warnings)


def test_a_covariate_beyond_the_data_is_reported(covariate_fit):
    with pytest.warns(fd.ResultWarning, match="warmth = 30 is outside the range of the data, 12 to 22"):
        covariate_fit.predict(where={"sex": "male", "warmth": "30"}).occupancy(1)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (None, "depends on sex"),
        ({"sex": "male"}, "depends on warmth"),
        ({"sex": "other", "warmth": 15}, r"female \(or male\)"),
        ({"sex": "male", "warmth": "hot"}, "is a number"),
        ({"sex": "male", "warmth": 1e9}, "nearer the data"),
        ({"sex": "male", "warmth": -1e9}, "nearer the data"),
        ({"sx": "male"}, "Did you mean 'sex'"),
    ],
)
def test_covariates_are_never_guessed(covariate_fit, where, message):
    with pytest.raises(fd.InputError, match=message):
        covariate_fit.predict(where=where)


def test_another_fits_draws_are_refused(covariate_fit, saved):
    with pytest.raises(fd.InputError, match="another study or model"):
        covariate_fit.predict(draws=saved[0])
