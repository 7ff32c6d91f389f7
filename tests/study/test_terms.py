"""Patch quality, and effects of sites, days and animals, mean what the manual says."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from studies import SITES, small_study

import fem_diffusion as fd
from fem_diffusion.inference.objective.mixture import plan_in_classes
from fem_diffusion.likelihood.choice import cheapest
from fem_diffusion.likelihood.evaluate import evaluate
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design
from fem_diffusion.study.rates import Rates

QUALITY = np.array([1.0, 4.0, 10.0])


@pytest.fixture(scope="module")
def study():
    sites = pd.DataFrame({"site": list(SITES), "geometry": list(SITES.values()), "quality": QUALITY})
    return small_study(60, sites=sites.assign(soil=["sand", "clay", "sand"], cover="grass"))


def design_of(study, **rules):
    return Design(study._data, Model(**rules), "m")


def random_theta(design, seed=0):
    return np.random.default_rng(seed).normal(size=design.size)


def coefficients(design, parameter, theta):
    return design.linear[parameter].contrasts @ theta[design.slices[parameter]]


def test_patchy_matches_its_reference(cases):
    case = cases / "patchy"
    expected = json.loads((case / "expected.json").read_text())
    found = fd.Study.load(case / "study.toml").evaluate(case / "values.json")
    assert found["loglik"] == pytest.approx(expected["loglik"], abs=0.1)
    by_animal = {row["individual"]: row["loglik"] for row in found["individuals"]}
    assert by_animal == pytest.approx({row["individual"]: row["loglik"] for row in expected["individuals"]}, abs=0.05)


def test_a_sites_attribute_is_centred_and_is_nil_outside(study):
    design = design_of(study, mu="~ quality + soil + in_site")
    theta = random_theta(design)
    intercept, slope, sand, inside = coefficients(design, "mu", theta)
    by_site = slope * (QUALITY - 5) + sand * (np.array([1, 0, 1]) - 2 / 3) + inside
    landscape = design.landscape
    assert len(landscape.classes) == 3 + 4  # site C spans two habitats
    site = landscape.site_of_class[landscape.stand_ins]
    assert design.rates(theta).mu[0, 0] == pytest.approx(intercept + np.append(by_site, 0)[site])


def test_k_is_one_in_an_average_site_of_the_reference_habitat(study):
    design = design_of(study, k="~ cover + quality")
    theta = random_theta(design)
    matrix, slope = coefficients(design, "k", theta)
    classes = design.landscape.mapped_classes
    expected = matrix * (classes["cover"] == "matrix") + slope * (classes["quality"].fillna(5) - 5)
    assert design.rates(theta).k[0, 0] == pytest.approx(expected.to_numpy())
    assert coefficients(design, "k", design.start(k=-3.0)) == pytest.approx([-3, 0])


def test_a_column_of_both_the_habitats_and_the_sites_is_the_habitats(study):
    assert design_of(study, k="~ cover").landscape is study._data.landscape


def test_site_factors_multiply_inside_their_site(study):
    values = {"D": 8000, "mu": 0.1, "k": 0.2, "p": 0.4}
    whole_map = study.loglik(**values, site_factors={"mu": {"A": 1.0}})
    assert whole_map == pytest.approx(study.loglik(**values), abs=0.2)
    for factors, cause in [
        ({"p": {"A": 2}}, "only D, mu"),
        ({"k": {"Z": 2}}, "unknown site"),
        ({"k": {"A": 0}}, "1e-9"),
    ]:
        with pytest.raises(fd.InputError, match=cause):
            study.loglik(**values, site_factors=factors)


def test_effects_of_sites_and_days_act_on_their_own_site_and_day(study):
    design = design_of(study, D="~ (1 | time)", k="~ (1 | site)", p="~ (1 | site) + (1 | time)")
    theta = random_theta(design)
    rates = design.rates(theta)
    day_D, site_k, site_p, day_p = (theta[effect.part] for effect in design.effects)
    landscape = design.landscape
    timeline = design.timeline
    assert all(effect.crosses_animals for effect in design.effects)
    assert rates.D[0, :, 0] == pytest.approx(theta[0] + day_D)
    assert rates.k[0, 0] == pytest.approx(np.append(site_k, 0)[landscape.site_of_class[landscape.stand_ins]])
    assert rates.p[0] == pytest.approx(theta[2] + site_p[timeline.search_site] + day_p[timeline.search_instant - 1])
    assert np.log(design.values(theta).D) == pytest.approx(theta[0])
    assert np.log(design.values(theta, {"time": 3}).D) == pytest.approx(theta[0] + day_D[2])


def test_another_maps_sites_do_not_take_the_effects_of_their_namesakes(study):
    design = design_of(study, p="~ (1 | site)")
    theta = random_theta(design)
    data = study._data
    moved = replace(data.landscape, sites=data.landscape.sites | {"B": SITES["B"].buffer(-5)})
    logit_p = design.rates_for(Design(replace(data, landscape=moved), design.model, "m"), theta).p[0]
    expected = theta[2] + (theta[design.effects[0].part] * [1, 0, 1])[design.timeline.search_site]
    assert logit_p == pytest.approx(expected)


@pytest.mark.parametrize(
    "rules",
    [
        {"D": "~ quality + (1 | time) + (1 | individual)", "k": "~ cover + (1 | site) + (1 | individual)"},
        {"classes": 2, "mu": "~ class", "p": "~ (1 | individual) + (1 | site)", "homing": "~ sex"},
    ],
)
def test_the_gradient_follows_the_rates_at_every_level_of_quadrature(study, rules):
    design = design_of(study, **rules).with_quadrature(1)
    theta = random_theta(design)
    rng = np.random.default_rng(1)
    weights = Rates(*(rng.normal(size=one.shape) * np.isfinite(one) for one in design.rates(theta)))

    def total(theta):
        return sum(
            np.sum(w * np.nan_to_num(one, neginf=0)) for w, one in zip(weights, design.rates(theta), strict=True)
        )

    numerical = [(total(theta + step) - total(theta - step)) / 2e-5 for step in 1e-5 * np.eye(design.size)]
    assert design.pull(weights, theta=theta) == pytest.approx(numerical, rel=1e-5, abs=1e-5)
    afresh = Design(study._data, design.model, "m", quadrature=1)
    assert total(theta) == pytest.approx(
        sum(np.sum(w * np.nan_to_num(one, neginf=0)) for w, one in zip(weights, afresh.rates(theta), strict=True))
    )
    assert np.exp(design.log_shares(theta)).sum(axis=0) == pytest.approx(1)


def test_an_effect_of_the_animal_is_the_integral_over_its_normal_law(study):
    space = study._evaluator.space

    def by_animal(design, theta):
        plan = plan_in_classes(study._data, design.layout, space.pieces, design.components)
        logs = evaluate(plan, cheapest(plan, space), design.rates(theta)).logs.reshape(design.components, -1)
        return logsumexp(logs @ plan.segments.animals[: logs.shape[1]] + design.log_shares(theta), axis=0)

    design = design_of(study, D="~ (1 | individual)", mu=0.1, p=0.4).with_quadrature(1)
    assert (design.size, design.free, design.effects) == (2, 2, [])
    assert set(design.layout.operator) == {0}
    plain = design_of(study, mu=0.1, p=0.4)
    z, weights = np.polynomial.hermite_e.hermegauss(12)
    at_nodes = [by_animal(plain, np.array([8.5 + 0.7 * one])) for one in z]
    expected = logsumexp(at_nodes, b=weights[:, None] / weights.sum(), axis=0)
    assert by_animal(design, np.array([8.5, np.log(0.7)])) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ({"mu": "~ (1 | time)"}, "mu cannot have .1 . time"),
        ({"homing": "~ (1 | site)"}, "homing cannot have .1 . site"),
        ({"homing": "~ habitat"}, "animal and the day"),
        ({"homing": {"wood": 1}}, "Give one number"),
        ({"k": "~ (1 | individual)"}, "tells them apart"),
        ({"p": "~ site + (1 | site)"}, "say the same"),
        ({"p": "~ (1 | sex:site)"}, "mixes"),
        ({"k": "~ I(quality * time)"}, "mixes a site's attribute"),
        (dict.fromkeys(["D", "mu", "p"], "~ (1 | individual)"), "2 parameters are the most"),
        ({"classes": 2, "D": "~ class", "share": "~ (1 | individual)"}, "only one class"),
    ],
)
def test_a_term_that_cannot_work_is_refused_by_name(study, rules, cause):
    with pytest.raises(fd.InputError, match=cause):
        study.fit(**rules)
