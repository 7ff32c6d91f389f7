"""Effects, derived rows and averages are what the coefficients imply. The coefficients here are made up."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from shapely import box
from studies import SITES, small_records, small_study

import fem_diffusion as fd
from fem_diffusion.cli import main
from fem_diffusion.inference import compare
from fem_diffusion.inference.averaging import averaged
from fem_diffusion.inference.results import own_values, quantities
from fem_diffusion.inference.results.wald import Z95, Information
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design
from fem_diffusion.study.dimensions import dimensions

ERROR = 0.1


@pytest.fixture(scope="module")
def study():
    captures, _ = small_records(60)
    wing = 20.0 + captures["individual"].str[1:].astype(int) % 21
    sites = pd.DataFrame({"site": list(SITES), "geometry": list(SITES.values()), "quality": [1.0, 4.0, 10.0]})
    return small_study(60, captures=captures.assign(wing=wing), sites=sites)


@pytest.fixture(scope="module")
def made_up(study, small_fit):
    """A fit with chosen coefficients by parameter, each with the same standard error, and then any random effects."""

    def fit(rules, rest=(), **coefficients):
        model = Model(**({"D": 8000, "mu": 0.1, "p": 0.4} | rules))
        design = Design(study._data, model, "m")
        root = np.eye(design.size)
        for name, predictor in design.linear.items():
            if len(predictor.anchors):
                root[design.slices[name], design.slices[name]] = np.linalg.inv(predictor.contrasts)
        theta = root @ np.concatenate([*coefficients.values(), rest])
        information = Information(ERROR**2 * root @ root.T, np.empty((design.size, 0)))
        limits = ((0.1, 1.0),) * (design.free - design.fixed)
        changes = {"model": model, "theta": theta, "information": information, "spread_limits": limits}
        return fd.Fit._of(replace(small_fit._result, data=study._data, name="m", warnings=(), **changes))

    return fit


def limits(row):
    return [row[key] for key in ("estimate", "lower", "upper")]


def around(value, error=ERROR):
    return value + Z95 * error * np.array([0, -1, 1])


def test_levels_are_compared_at_the_same_values_of_the_other_covariates(study, made_up):
    effects = made_up({"D": "~ sex + wing", "p": "~ sex"}, D=[7, 0.8, 0.05], p=[-0.5, 0.1]).effects()
    sex, wing, odds = effects.ratios
    assert limits(sex) == pytest.approx(np.exp(around(0.8)))
    assert limits(wing) == pytest.approx(np.exp(around(0.05) * (wing["level"] - wing["versus"])))
    assert (odds["kind"], odds["estimate"]) == ("odds ratio", pytest.approx(np.exp(0.1)))
    assert limits(effects.coefficients[1]) == pytest.approx(around(0.8))
    median = study._data.records.individuals["wing"].quantile(interpolation="lower")
    assert [row["where"] for row in effects.estimates[:2]] == [
        {"sex": one, "wing": median} for one in ("female", "male")
    ]
    assert effects.estimates[3]["estimate"] == pytest.approx(expit(-0.4))
    assert effects.sentences[0] == (
        "The diffusion coefficient, D, is 2.23 (1.83 to 2.71) times as high for sex “male” as for sex “female”."
    )
    assert effects.sentences[2].endswith("which may be chance.")


def test_each_level_has_a_row_of_estimates_wherever_another_has(study):
    animals = study._data.records.individuals
    records = replace(study._data.records, individuals=animals.assign(wing=np.arange(60.0)))
    design = Design(replace(study._data, records=records), Model(D=8000, p=0.4, mu="~ sex + wing"), "m")
    rows = [tuple(one.where.values()) for one in quantities.parameters(design)]
    assert rows == [(sex, wing) for sex in ("female", "male") for wing in (0, 30, 59)]
    stored_first = [tuple(one.where.values()) for one in quantities.profiled(design)[:4]]
    assert stored_first == [("female", 59), ("male", 0), ("male", 30), ("female", 59)]


def test_a_curve_follows_its_formula_at_each_level_that_it_interacts_with(made_up):
    effects = made_up({"mu": "~ sex * log(wing)"}, mu=[-5, 1, 0.9, -0.4]).effects()
    assert len(effects.curves) == 50
    for row in effects.curves:
        male = row["where"]["sex"] == "male"
        columns = np.kron([1, np.log(row["where"]["wing"])], [1, male])
        expected = around(columns @ [-5, 1, 0.9, -0.4], ERROR * np.linalg.norm(columns))
        assert limits(row) == pytest.approx(np.exp(expected))
    assert len(effects.plot().axes) == 2


def test_each_site_and_day_has_its_own_value_outside_the_main_table(study, made_up):
    by_site = [0.3, -0.2, 0.5]
    by_day = np.linspace(-0.3, 0.3, 7)
    rules = {"k": "~ cover + quality + (1 | site)", "p": "~ (1 | time)"}
    fit = made_up(rules, [-1, -1, *by_site, *by_day], k=[-2, 0.1], p=[0.2])
    effects = fit.effects()
    in_sites = np.exp(0.1 * np.array([-4, -1, 5]) + by_site)
    assert [row["estimate"] for row in effects.sites] == pytest.approx(in_sites)
    assert [row["estimate"] for row in effects.days] == pytest.approx(expit(0.2 + by_day))
    assert [row["where"] for row in fit.estimates if "sd" in row["parameter"]] == [{"group": "site"}, {"group": "time"}]
    assert not any({"site", "time"} & set(row["where"]) for row in fit.estimates)
    assert fit.values()["site_factors"] == {"k": pytest.approx(dict(zip(SITES, in_sites, strict=True)))}
    assert "site's" in repr(fit) and "Each day's own" in repr(effects)
    assert effects.plot(sites=True).axes and effects.plot().axes and fit.plot().axes


def test_an_animals_own_value_is_its_posterior_median_and_range(made_up):
    result = made_up({"D": "~ sex + (1 | individual)"}, [np.log(0.5)], D=[7, 1])._result
    z = result.design.component_z[:, 0]
    animals = result.data.records.individuals
    chances = np.exp(-(((z - 0.6) / 0.7) ** 2) / 2)
    vars(result)["class_chances"] = np.outer(chances / chances.sum(), np.ones(len(animals)))
    for row, sex in zip(own_values.of_animals(result), animals["sex"], strict=True):
        assert np.log(limits(row)) == pytest.approx(7 + (sex == "male") + 0.5 * around(0.6, 0.7), abs=2e-3)


@pytest.mark.parametrize(
    ("rules", "shown"),
    [
        ({"mu": "~ sex"}, {"lifetime", "displacement"}),
        ({"mu": "~ time"}, set()),
        ({"mu": "~ cover"}, set()),
        ({"mu": "~ (1 | site)"}, set()),
        ({"D": "~ quality"}, {"lifetime"}),
        ({"D": "~ (1 | time)"}, {"lifetime"}),
        ({"drift_x": "~ 1"}, {"lifetime"}),
        ({"homing": "~ 1"}, {"lifetime", "roaming"}),
        ({"homing": "~ time"}, {"lifetime"}),
    ],
)
def test_a_derived_row_is_shown_only_where_it_holds(study, rules, shown):
    assert {one.parameter for one in quantities.derived(Design(study._data, Model(**rules), "m"))} == shown


def test_roaming_is_the_mean_distance_from_home_of_a_walker_that_flies_back(made_up):
    rng = np.random.default_rng(0)
    since_flight = rng.exponential(1 / 0.4, 200_000)
    walked = np.hypot(*rng.normal(size=(2, len(since_flight)))) * np.sqrt(2 * 8000 * since_flight)
    (roaming,) = made_up({"homing": "~ 1"}, homing=[np.log(0.4)]).derived
    assert roaming["estimate"] == pytest.approx(walked.mean(), rel=0.01)


@pytest.mark.parametrize(("width", "side", "expected"), [(3, 3, 1), (30, 3, None), (900, 900, 2)])
def test_displacement_along_a_stream_is_that_on_a_line(width, side, expected):
    sites = {name: box(100 * i + 400, 0, 100 * i + 420, side) for i, name in enumerate(SITES)}
    data = small_study(10, habitats={"water": box(0, 0, 1000, width)}, sites=sites, landscape={}, models={})._data
    assert dimensions(data) == expected
    found = [
        np.exp(one.offset) for one in quantities.derived(Design(data, Model(), "m")) if one.parameter != "lifetime"
    ]
    assert found == pytest.approx({1: [1], 2: [np.pi / 2], None: []}[expected])


def test_an_average_holds_each_models_error_and_their_disagreement(made_up):
    fits = {"a": made_up({"mu": "~ 1"}, mu=[-2])._result, "b": made_up({"mu": "~ sex"}, mu=[-2, 0.4])._result}
    (female, male), warnings = averaged(fits, {"a": 0.75, "b": 0.25})
    assert limits(female) == pytest.approx(np.exp(around(-2)))
    variance = 0.75 * (ERROR**2 + 0.1**2) + 0.25 * (2 * ERROR**2 + 0.3**2)
    assert (male["where"], warnings) == ({"sex": "male"}, [])
    assert limits(male) == pytest.approx(np.exp(around(-1.9, np.sqrt(variance))))


def test_aicc_of_the_dippers_is_marks(shared):
    fit = fd.Study.load(shared / "cases" / "dipper" / "study.toml").fit()._result
    assert compare.aic_table({"dot": fit})[0]["aicc"] == pytest.approx(670.866, abs=0.005)


def test_the_command_takes_a_bootstrap(tmp_path, capsys):
    stored = str(Path(__file__).parent / "format_1" / "begun_bootstrap.h5")
    assert main(["effects", stored, "--json", "--out", str(tmp_path / "effects.csv")]) == 0
    found = json.loads(capsys.readouterr().out)
    k = next(row for row in fd.load_results(stored).estimates if row["parameter"] == "k")
    assert found["intervals"] == "bootstrap"
    assert limits(found["ratios"][0]) == pytest.approx(limits(k))
    assert "ratios" in set(pd.read_csv(tmp_path / "effects.csv")["table"])
