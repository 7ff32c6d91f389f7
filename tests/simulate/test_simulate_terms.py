"""Homing, and sites, days and animals that differ, in both simulators and in the tracks."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from scipy.stats import binom, chi2, norm
from shapely import box

import fem_diffusion as fd

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")

PLAIN = {"ground": box(-1000, -1000, 1000, 1000)}
MIDDLE = {"middle": box(-10, -10, 10, 10)}


def open_ground():
    captures = pd.DataFrame({"individual": "a", "time": [0, 1], "site": "middle"})
    return fd.Study(habitats=PLAIN, sites=MIDDLE, captures=captures, searches="all")


def test_tracks_with_homing_spread_as_the_closed_form_says():
    tracks = open_ground().tracks(D=500, mu=0, homing=0.8, release=(5, 5), days=4, step=1, animals=4000, cell=10)
    spread = ((tracks.x - 5) ** 2 + (tracks.y - 5) ** 2).groupby(tracks.time).mean()
    np.testing.assert_allclose(spread, 4 * 500 * -np.expm1(-0.8 * spread.index) / 0.8, rtol=0.08)


@pytest.mark.parametrize("method", ["elements", "walk"])
def test_animals_settle_in_sites_in_proportion_to_their_factors_on_k(method):
    sites = {"rich": box(0, 0, 20, 20), "poor": box(20, 0, 40, 20)}
    study = fd.Study(
        habitats={"ground": box(0, 0, 60, 20)},
        sites=sites,
        captures=pd.DataFrame({"individual": range(3000), "time": 0, "site": "poor"}),
        searches=pd.DataFrame({"time": [0, 1, 1], "site": ["poor", "poor", "rich"]}),
    )
    values = {"D": 5000, "mu": 0, "p": 1, "site_factors": {"k": {"rich": 3.5, "poor": 0.5}}}
    captures = study.simulate(values, method=method, **({"cell": 10} if method == "walk" else {})).captures
    shares = captures.query("time == 1").site.value_counts() / 3000
    assert shares.to_dict() == pytest.approx({"rich": 0.7, "poor": 0.1}, abs=0.03)


def closed_site(p, rule):
    """A fit to 400 simulated animals that never die. `p` is (animals, days), or broadcasts to that."""
    field = {"field": box(0, 0, 40, 40)}
    seen = np.random.default_rng(1).random((400, 12)) < p
    animal, day = np.nonzero(np.column_stack([np.ones(400), seen]))
    captures = pd.DataFrame({"individual": animal, "time": day, "site": "field"})
    return fd.Study(habitats=field, sites=field, captures=captures, searches="all").fit(D=100, mu=0, p=rule)


def errors_expected(fit):
    return {row["parameter"]: row["se"] for row in fit.study.design(fit).designs[0]["estimates"]}


@pytest.fixture(scope="module")
def bold_and_shy():
    return closed_site(expit(np.random.default_rng(0).normal(-0.3, 1.2, (400, 1))), "~ (1 | individual)")


@pytest.mark.parametrize("method", ["elements", "walk"])
def test_an_animal_keeps_a_normal_effect_for_life(method, bold_and_shy):
    median, sd = (row["estimate"] for row in bold_and_shy.estimates)
    p = expit(logit(median) + sd * norm.ppf((np.arange(2000) + 0.5) / 2000))
    expected = 3000 * binom.pmf(np.arange(13)[:, None], 12, p).mean(axis=1)
    options = {"method": method, "design": {"animals": 3000}} | ({"cell": 10} if method == "walk" else {})
    found = np.bincount(bold_and_shy.study.simulate(bold_and_shy, **options).captures.individual.value_counts() - 1)
    assert ((found - expected) ** 2 / expected).sum() < chi2.ppf(0.999, 12)


def test_an_animals_own_effect_reaches_the_check_the_design_and_the_refits(bold_and_shy):
    assert bold_and_shy.goodness_of_fit(simulations=199).p_value > 0.01
    assert errors_expected(bold_and_shy)["p"] == pytest.approx(bold_and_shy.coefficients[0]["se"], rel=0.15)
    refits = bold_and_shy.parametric_bootstrap(2, workers=1).estimates
    assert refits[1]["median"] == pytest.approx(bold_and_shy.estimates[1]["estimate"], rel=0.2)


def test_effects_of_days_reach_the_check_the_design_and_the_refits():
    p = expit(np.random.default_rng(0).normal(0, 1, 12))
    fit = closed_site(p, "~ (1 | time)")
    made = fit.study.simulate(fit, method="walk", cell=10).captures
    assert np.corrcoef(made.time.value_counts().sort_index()[1:], p)[0, 1] > 0.9

    # At the estimates the days would fit almost perfectly. At a draw they scatter as chance has it.
    checks = [fit.goodness_of_fit(simulations=99, seed=seed) for seed in range(6)]
    by_day = [next(panel["p_value"] for panel in check.panels if panel["name"] == "day") for check in checks]
    assert 0.1 < np.mean(by_day) < 0.9

    errors = errors_expected(fit)
    assert errors["p"] == pytest.approx(fit.coefficients[0]["se"], rel=0.1)
    assert errors["sd(p)"] == pytest.approx(1 / np.sqrt(2 * 12), rel=0.15)  # of a normal sample of twelve
    assert not fit.parametric_bootstrap(1, workers=1).failed


def test_the_design_takes_patch_quality_and_homing_and_refuses_a_model_that_cannot():
    sites = pd.DataFrame({"site": ["A", "B"], "geometry": [box(0, 0, 20, 20), box(40, 0, 60, 20)], "quality": [-1, 1]})
    study = fd.Study(
        habitats={"ground": box(0, 0, 60, 20)},
        sites=sites,
        captures=pd.DataFrame({"individual": range(1000), "time": 0, "site": ["A", "B"] * 500}),
        searches=pd.DataFrame([(day, site) for day in range(5) for site in "AB"], columns=["time", "site"]),
        models={"rich": {"k": "~ quality", "homing": "~ 1"}, "plain": {"homing": "~ 1"}},
        mesh={"tolerance": 3},
    )
    truth = {"D": 500, "mu": 0.1, "p": 0.7, "homing": 0.5, "site_factors": {"k": {"A": 0.5, "B": 2}}}
    expected = {row["parameter"]: row for row in study.design(truth).designs[0]["estimates"]}
    fitted = {row["parameter"]: row for row in study.simulate(truth, method="walk", cell=2).fit().estimates}
    for name in ("k", "homing"):
        widths = [np.log(rows[name]["upper"] / rows[name]["lower"]) for rows in (expected, fitted)]
        assert widths[0] == pytest.approx(widths[1], rel=0.3)
    with pytest.raises(fd.InputError, match="site_factors"):
        study.design(truth, model="plain")
