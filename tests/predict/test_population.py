"""Predictions for a population through its season, against closed forms and the random walk."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.special import erf
from shapely import box
from studies import SITES, small_habitats, small_study
from walked import agrees, walk_lives

import fem_diffusion as fd
from fem_diffusion.cli import main
from fem_diffusion.predict import following, occupancy
from fem_diffusion.predict.cohort import Cohort
from fem_diffusion.predict.setting import Request, Setting
from fem_diffusion.predict.wald import interpolate
from fem_diffusion.simulate.walk import Habits

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
PLACES = ["natal", "other", "dispersing"]
ACTIVITY = [1.0, 0.2, 0.01, 0.9, 1.0, 0.5, 0.7, 0.6]


def weather_from(start):
    """The activity on each day after a release. After the study it is the study's mean."""
    return lambda day: ACTIVITY[start - 1 + day] if start + day <= len(ACTIVITY) else np.mean(ACTIVITY[:-1])


@pytest.fixture(scope="module")
def fit():
    """The sexes move differently, mortality follows the day, and the weather is poor on some."""
    days = pd.DataFrame({"time": range(1, 9), "activity": ACTIVITY})
    study = small_study(400, activity=days, mesh={"tolerance": 0.3}).simulate(D=1500, mu=0.2, k=0.15, p=0.7, seed=1)
    return study.fit(D="~ sex", k=0.15, mu="~ time", p=0.7)


@pytest.fixture(scope="module")
def lives(fit):
    """Of animals born in A on day 3, with the fitted coefficients."""
    landscape = fit._result.data.landscape
    D, mu = ([row["estimate"] for row in fit.coefficients if row["parameter"] == name] for name in ("D", "mu"))
    k = np.array([1 if name == "meadow" else 0.15 for name in landscape.habitats])
    none = np.zeros((2, 3))

    def habits_on(day):
        dying = np.exp(mu[0] + mu[1] * min(3 + day, 16))
        return Habits(np.exp(np.cumsum(D))[:, None] + none, dying + none, k + none, none, none)

    return walk_lives(landscape, "A", np.arange(8000) % 2, habits_on, 10, activity_on=weather_from(3))


def test_the_season_agrees_with_the_random_walk(fit, lives):
    population = fit.predict(start=3, wald=False)
    times = population.occupancy(release="A").table.iloc[0]
    assert agrees(times[PLACES].sum(), lives.lifetime, 0)
    assert agrees(times["natal"], lives.days[:, 0])
    assert agrees(times["other"], lives.days[:, 1:3].sum(axis=1))
    patch = population.patches().table.iloc[0]
    assert agrees(patch["emigration"], lives.last_site != 0)
    assert agrees(patch["emigration"] * patch["migration_survival"], lives.last_site > 0)
    for row in population.distances([100, 250], release="A").table.itertuples():
        assert agrees(row.beyond, lives.distance > row.distance)
    alive = population.occupancy_over_time([2, 7], release="A").table[PLACES].sum(axis=1)
    assert agrees(alive[0], lives.lifetime > 2, 0) and agrees(alive[1], lives.lifetime > 7, 0)


def test_the_mixture_gives_what_stepping_through_the_days_does(fit, monkeypatch):
    population = fit.predict(start=2, where={"sex": "male"}, wald=False)
    mixed = population.deaths(release="A").table["probability"]
    monkeypatch.setattr(following, "split", lambda cohort, _: ([], list(range(len(cohort.shares)))))
    np.testing.assert_allclose(mixed, population.deaths(release="A").table["probability"], atol=1e-5)


def rising(study, **values):
    """One animal whose mortality is 0.05 for ten days, and then 0.5."""
    setting = study.predict(**values)._setting
    rates = setting.cohort.rates | {"mu": np.array([0.05, 0.5])[None, :, None] * np.ones(len(study.habitats))}
    return type(study.predict(**values))._at(
        replace(setting, cohort=Cohort(np.ones(1), np.array([0, 10]), rates, np.ones(2))), 1
    )


def test_the_chance_of_reaching_a_site_follows_the_season():
    """Along a strip the time to reach a target has Lévy's distribution, and the animal must live that long."""
    strip = fd.Study(habitats={"land": box(0, 0, 4000, 50)}, sites={"end": box(0, 0, 100, 50)})
    found = rising(strip, D=2000, mu=0.1).connectivity(release=(250, 25)).table["probability"].item()

    def arriving(t):
        return 150 / np.sqrt(8000 * np.pi * t**3) * np.exp(-(150**2) / (8000 * t) - 0.05 * t - 0.45 * max(t - 10, 0))

    assert found == pytest.approx(quad(arriving, 0, 80, points=[10])[0], rel=0.005)


def test_a_season_that_the_chance_of_reaching_cannot_follow_is_refused(fit):
    study = fit.study
    with pytest.raises(fd.InputError, match="cannot follow this season"):
        study.predict(D=5000, mu={"meadow": 0.1, "field": 0.3, "wood": 0.2}, start=1).connectivity()


def test_the_population_is_the_mean_of_its_sexes(fit):
    day = {"time": 4}
    sexes = [fit.predict(where=day | {"sex": sex}).occupancy(6).table[PLACES] for sex in ("female", "male")]
    found = fit.predict(population=True, where=day, wald=False).occupancy(6)
    np.testing.assert_allclose(found.table[PLACES], (sexes[0] + sexes[1]) / 2, rtol=0.01)
    males = fit.predict(population=True, where=day | {"sex": "male"}, wald=False).occupancy(6)
    np.testing.assert_allclose(males.table[PLACES], sexes[1], rtol=0.01)
    assert "differ in sex" in found.notes[-1]


def test_wald_intervals_are_those_of_normal_draws(fit):
    result = fit._result
    thetas = np.random.default_rng(0).multivariate_normal(result.theta, result.information.covariance, 200)
    drawn = type("Drawn", (), {"_thetas": thetas, "_FILE_KIND": "bootstrap", "_passed_on": lambda _: []})()
    wald, plain = (
        occupancy.transitions(Setting.of(result.data, result, None, Request(start=1, drawn=one)), 5, "A").limits()
        for one in (None, drawn)
    )
    assert (np.abs(wald - plain) < 0.2 * (plain[1] - plain[0])).all()


def test_the_delta_method_keeps_a_probability_within_its_range():
    drawn = interpolate(np.array([[-4.0], [1.959964], [4.0]]), np.array([0.9]), np.array([[0.98], [0.6]]), 1.0)
    assert 0 < drawn[0] < 0.6 and drawn[1] == pytest.approx(0.98) and 0.98 < drawn[2] < 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, r"mu changes with the day.*--where time=1 \(to 7\)"),
        ({"start": 30}, "outside the season"),
        ({"start": 2, "where": {"time": 2}}, "one or the other"),
        ({"population": True, "where": {"sex": "other"}}, "No marked animal has sex = other"),
        ({"population": True, "where": {"sx": "male"}}, "Did you mean 'sex'"),
    ],
)
def test_bad_requests_are_refused(fit, keys, message):
    with pytest.raises(fd.InputError, match=message):
        fit.predict(**keys)


def test_a_late_start_is_said_to_rest_on_assumed_days(fit):
    kinds = (
        fit.predict(start=7, wald=False).occupancy(days, release="A").to_dict()["warning_kinds"] for days in (1, 2)
    )
    assert ["extrapolation" in one for one in kinds] == [False, True]


def test_a_patchs_loss_is_that_of_the_scenario_without_it():
    animal = fd.Study(habitats=small_habitats(), sites=SITES).predict(D=8000, mu=0.1, k=0.05)
    table = animal.patches().table.set_index("site")
    numbers = animal.scenario(lose={"B": "field"}).summary().table.set_index("quantity")
    before, after = (numbers.loc["in_patches", when] * numbers.loc["area", when] for when in ("before", "after"))
    assert table.loc["B", "loss"] == pytest.approx(1 - after / before, rel=0.01)
    settled = (table["emigrants"] * table["migration_survival"]).sum()
    assert table["immigrants"].sum() == pytest.approx(settled)


def test_a_road_gives_a_few_numbers_one_map_and_a_geopackage(fit, tmp_path, capsys):
    import pyogrio

    fit.save(tmp_path / "fit.h5")
    fit.study.simulate(D=8000, mu=0.1, p=0.4, out=tmp_path / "study")
    (tmp_path / "road.csv").write_text('wkt\n"LINESTRING (360 0, 400 700)"\n')
    edit = ["--paint", f"road={tmp_path / 'road.csv'}", "--width", "20", "--k", "road=0.001", "--start", "1"]
    edit += ["--tolerance", "1"]
    files = ["--out", str(tmp_path / "road.gpkg"), "--plot", str(tmp_path / "road.png"), "--json"]
    assert (
        main(["scenario", str(tmp_path / "study" / "study.toml"), "--at", str(tmp_path / "fit.h5"), *edit, *files]) == 0
    )
    rows = {row["quantity"]: row for row in json.loads(capsys.readouterr().out)["summary"]}
    assert rows["settled"]["change_lower"] < rows["settled"]["change"] < 0
    assert rows["lifetime"]["change"] == pytest.approx(0, abs=1e-3)
    assert pyogrio.list_layers(tmp_path / "road.gpkg")[:, 0].tolist() == ["sites", "changed_ground"]


def test_links_are_saved_as_lines(fit, tmp_path):
    import pyogrio.raw
    import shapely

    links = fit.study.predict(D=8000, mu=0.1, k=0.1).connectivity(release=["A", (100, 100)])
    links.save(tmp_path / "links.gpkg")
    _, _, shapes, fields = pyogrio.raw.read(tmp_path / "links.gpkg", layer="links")
    assert list(fields[1]) == ["B", "C", "A", "B", "C"]
    assert shapely.from_wkb(shapes[0]).coords[:] == [(250, 250), (460, 260)]
    assert links.plot_map().axes


def test_classes_homing_and_patch_quality_agree_with_the_random_walk(fit):
    classes = [{"share": 0.5, "D": 2000}, {"share": 0.5, "D": 9000}]
    values = {"mu": 0.15, "k": 0.2, "homing": 0.3, "site_factors": {"k": {"B": 2.0}, "mu": {"A": 0.5}}}
    population = fit.study.predict(values | {"classes": classes}, start=5)
    landscape = population._setting.data.landscape
    site = landscape.site_of_class
    k = np.where(landscape.classes["habitat"] == "meadow", 1, 0.2) * np.where(site == 1, 2, 1)
    none = np.zeros((2, len(site)))
    habits = Habits(
        none + np.c_[[2000, 9000]], none + np.where(site == 0, 0.075, 0.15), none + k, none, none, none + 0.3
    )
    lives = walk_lives(landscape, "A", np.arange(8000) % 2, lambda _: habits, 10, activity_on=weather_from(5))
    times = population.occupancy(release="A").table.iloc[0]
    assert agrees(times[PLACES].sum(), lives.lifetime) and agrees(times["other"], lives.days[:, 1:3].sum(axis=1))
    assert agrees(population.summary().related["sites"]["emigration"][0], lives.last_site != 0)
    assert agrees(population.distances(150, release="A").table["beyond"].item(), lives.distance > 150)
    assert agrees(population.occupancy_over_time([3], release="A").table[PLACES].sum(axis=1)[0], lives.lifetime > 3)
    population = fit.study.predict(values | {"D": 2000})
    kept = population.scenario(convert={"wood": "field"}).site_times(release="A").table
    np.testing.assert_allclose(kept["after"], kept["before"], rtol=0.02)  # the two have the same values


def test_flights_home_give_another_chance_to_reach_a_site():
    """Evans and Majumdar's (2011) search with resetting, for an animal that dies."""
    strip = fd.Study(habitats={"land": box(0, 0, 2000, 50)}, sites={"end": box(0, 0, 100, 50)})
    found = strip.predict(D=2000, mu=0.1, homing=0.4).connectivity(release=(250, 25)).table["probability"].item()
    trip = np.exp(-150 * np.sqrt(0.5 / 2000))
    assert found == pytest.approx(trip / (1 - 0.8 * (1 - trip)), rel=0.005)


def test_each_animals_own_speed_is_integrated_out(small_fit):
    result = small_fit._result
    model = replace(result.model, D="~ (1 | individual)", k=1.0, mu=0.1, p=0.4)
    varied = replace(result, model=model, theta=np.log([300.0, 1.2]))
    population = fd.Fit._of(varied).predict(population=True, wald=False)
    found = population.transitions(2, release="A").table["probability"][0]
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    width = np.sqrt(2 * 300 * np.exp(1.2 * z) * 2) / 100  # of the spread, in sides of the site
    staying = erf(1 / (width * np.sqrt(2))) + width * np.sqrt(2 / np.pi) * np.expm1(-0.5 / width**2)
    assert found == pytest.approx(np.exp(-0.2) * weights @ staying**2 / weights.sum(), rel=0.01)
