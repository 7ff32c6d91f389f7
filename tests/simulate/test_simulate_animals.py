"""Simulation, the check of a fit and study design for unseen classes, random effects and rasters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom
from shapely import box
from studies import small_study

import fem_diffusion as fd
from fem_diffusion.diagnose.replicates import Draws
from fem_diffusion.inference.parameter_values import lay_out, log_shares, resolve_given
from fem_diffusion.simulate.animals import Animals
from fem_diffusion.simulate.outcomes import Outcomes
from fem_diffusion.study.raster import Raster

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")

FIELD = {"field": box(0, 0, 40, 40)}
SHY_AND_BOLD = {"D": 100, "mu": 0, "classes": [{"share": 0.7, "p": 0.1}, {"share": 0.3, "p": 0.8}]}


def closed_site(animals, days, model, **columns):
    captures = pd.DataFrame({"individual": range(animals), "time": 0, "site": "field"} | columns)
    searches = pd.DataFrame({"time": range(days + 1), "site": "field"})
    return fd.Study(habitats=FIELD, sites=FIELD, captures=captures, searches=searches, models={"m": {"D": 100} | model})


@pytest.fixture(scope="module")
def two_classes():
    return closed_site(1500, 6, {"mu": 0, "classes": 2, "p": "~ class"})


@pytest.mark.parametrize("method", ["elements", "walk"])
def test_an_animal_keeps_its_class_for_life(method, two_classes):
    captures = two_classes.simulate(SHY_AND_BOLD, method=method, **({"cell": 10} if method == "walk" else {})).captures
    found = np.bincount(captures.individual.value_counts() - 1, minlength=7)
    expected = 1500 * (0.7 * binom.pmf(range(7), 6, 0.1) + 0.3 * binom.pmf(range(7), 6, 0.8))
    assert np.abs((found - expected) / np.sqrt(expected)).max() < 3


def test_the_fates_given_the_past_multiply_to_the_likelihood_of_whole_histories():
    values = {"mu": 0.12, "k": 0.15, "p": 0.45, "classes": [{"share": 0.6, "D": 2000}, {"share": 0.4, "D": 30_000}]}
    study = small_study(mesh={"tolerance": 3})
    given = resolve_given(values, study._data.landscape)
    (layout, rates), (plan, solution) = lay_out(study._data, given), study._evaluator.solve(given)
    animals = Animals.of(layout, rates, log_shares(study._data, given))
    draws = Draws(Outcomes(study._data, layout, solution.solver), animals, 99, np.random.default_rng(0))
    observed = draws.releases.observed
    ours = np.bincount(observed.animal, np.log(draws.table[observed.release, observed.outcome]))
    by_class = study._evaluator.by_class(given, plan, replace(solution, correction=0))
    np.testing.assert_allclose(ours, np.logaddexp.reduce(by_class), atol=1e-4)


def test_a_fit_with_classes_passes_its_check_and_has_the_errors_that_the_design_and_refits_give(two_classes):
    fit = two_classes.simulate(SHY_AND_BOLD, seed=1).fit()
    assert fit.goodness_of_fit(simulations=199).p_value > 0.05
    assert fit.study.goodness_of_fit(D=100, mu=0, p=0.31, simulations=199).p_value <= 0.01
    predicted = fit.study.design(fit).designs[0]["estimates"]
    refits = fit.parametric_bootstrap(8, workers=1).estimates
    for row, ours, refit in zip(fit.estimates, predicted, refits, strict=False):
        assert ours["estimate"] == pytest.approx(row["estimate"], rel=1e-3)
        assert ours["upper"] - ours["lower"] == pytest.approx(row["upper"] - row["lower"], rel=0.15)
        assert refit["median"] == pytest.approx(row["estimate"], abs=0.03) and refit["upper"] > refit["lower"]


def test_values_and_a_model_must_have_as_many_classes(two_classes):
    with pytest.raises(fd.InputError, match="has 2 classes of animal, and the values have 1"):
        two_classes.design(D=100, mu=0, p=0.3)


def test_tracks_are_of_one_class(two_classes):
    values = {"mu": 0, "classes": [{"share": 0.7, "D": 1e-6}, {"share": 0.3, "D": 500}]}
    options = {"release": (5, 5), "days": 1, "animals": 20, "cell": 10}
    with pytest.warns(fd.ResultWarning, match="class 1 alone"):
        assert two_classes.tracks(values, **options).x.nunique() == 1
    assert two_classes.tracks(values, where={"class": 2}, **options).x.nunique() == 4


def test_random_effects_reach_the_animals_the_check_and_the_design():
    rng, species = np.random.default_rng(0), np.arange(720) % 12
    p = 1 / (1 + np.exp(0.5 - rng.normal(0, 0.8, 12)))
    seen = np.argwhere(np.column_stack([np.ones(720), rng.random((720, 3)) < p[species, None]]))
    names = [f"s{i:02}" for i in species[seen[:, 0]]]
    captures = pd.DataFrame({"individual": seen[:, 0], "time": seen[:, 1], "site": "field", "species": names})
    models = {"m": {"D": 100, "mu": 0, "p": "~ (1 | species)"}}
    fit = fd.Study(habitats=FIELD, sites=FIELD, captures=captures, searches="all", models=models).fit()

    made = fit.study.simulate(fit).captures
    assert np.corrcoef(made.species.value_counts().sort_index(), p)[0, 1] > 0.9
    assert fit.goodness_of_fit(simulations=199).p_value > 0.05
    errors = {row["parameter"]: row["se"] for row in fit.study.design(fit).designs[0]["estimates"]}
    assert errors["p"] == pytest.approx(fit.coefficients[0]["se"], rel=0.1)
    assert errors["sd(p)"] == pytest.approx(1 / np.sqrt(2 * 12), rel=0.15)  # of a normal sample of twelve
    refits = fit.parametric_bootstrap(4, workers=1)
    medians = {row["parameter"]: row["median"] for row in refits.estimates}
    assert not refits.failed and 0.3 < medians["sd(p)"] < 1.3
    with pytest.raises(fd.InputError, match="has random effects"):
        fit.study.design(D=100, mu=0, p=0.3)


@pytest.mark.parametrize("method", ["elements", "walk"])
def test_positions_settle_in_proportion_to_a_k_that_follows_a_raster(method):
    """The records settle towards the east as exp(x / 20), and so must a simulation from their fit."""
    rng = np.random.default_rng(0)
    x = np.append(np.full(300, 20.0), 20 * np.log1p(rng.random(300) * np.expm1(2)))
    rows = {"individual": np.tile(range(300), 2), "time": np.repeat([0, 1], 300), "x": x, "y": 20.0}
    study = fd.Study(
        habitats=FIELD,
        sites=FIELD,
        captures=pd.DataFrame(rows),
        searches="all",
        position_error=0.01,
        mesh={"max_edge": 15, "refine": False},
    )
    canopy = Raster(np.tile(np.arange(1.0, 40, 2), (20, 1)), 0, 40, 2)
    study = fd.Study._of(replace(study._data, landscape=replace(study._data.landscape, rasters={"canopy": canopy})))
    fit = study.fit(D=1000, mu=0, p=1, k="~ canopy")
    found = study.simulate(fit, design={"animals": 1000}, method=method, **({"cell": 2} if method == "walk" else {}))
    assert found.captures.query("time == 1").x.mean() == pytest.approx(x[300:].mean(), abs=1.1)
    assert fit.goodness_of_fit(simulations=99).to_frame("direction").observed.sum() > 0
