"""Unseen classes, against the closed form of one closed site and against the reference of `mixed`."""

import json

import numpy as np
import pytest
from closed_sites import each_loglik, histories_of, row, study_of
from scipy.optimize import minimize
from scipy.special import expit, logsumexp
from studies import VALUES, likelihood_of, small_study

import fem_diffusion as fd
from fem_diffusion import examples
from fem_diffusion.api.batches import load_results
from fem_diffusion.errors import InputError
from fem_diffusion.inference.results import quantities
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design

ANIMALS = 1500
MALE = np.arange(ANIMALS) % 2 == 1
BOLD = np.random.default_rng(1).random(ANIMALS) < np.where(MALE, 0.7, 0.3)
CAUGHT = histories_of(np.log(0.1), np.where(BOLD, 1.5, -1.2))
MODELS = {"one": {"D": 1000}, "two": {"D": 1000, "classes": 2, "p": "~ class", "share": "~ sex"}}
ONE, TWO = {"class": "1"}, {"class": "2"}


@pytest.fixture(scope="module")
def study():
    return study_of(CAUGHT, MODELS, sex=np.where(MALE, "male", "female"))


@pytest.fixture(scope="module")
def fit(study):
    return study.fit("two", workers=1)


def by_class(log_mu, shy, bold, female, male):
    share = expit(np.where(MALE, male, female))
    return each_loglik(CAUGHT, log_mu, np.array([[shy], [bold]])) + np.log([1 - share, share])


def test_the_fit_and_each_animals_class_are_those_of_the_closed_form(fit):
    best = minimize(lambda x: -logsumexp(by_class(*x), axis=0).sum(), [-2, -1, 1, 0, 0])
    assert fit.loglik == pytest.approx(-best.fun, abs=0.01)
    assert fit.aic == pytest.approx(2 * best.fun + 10, abs=0.02)
    found = [row(fit.estimates, "p", **ONE), row(fit.estimates, "p", **TWO)]
    found += [row(fit.estimates, "share", **TWO, sex=sex) for sex in ("female", "male")]
    assert [one["estimate"] for one in found] == pytest.approx(expit(best.x[1:]), abs=0.003)
    assert row(fit.estimates, "share", **ONE, sex="male")["lower"] == pytest.approx(1 - found[-1]["upper"])
    joint = by_class(*best.x)
    assert fit.classes.to_numpy() == pytest.approx(np.exp(joint - logsumexp(joint, axis=0)).T, abs=0.01)


def test_a_saved_fit_keeps_its_classes(fit, study, tmp_path):
    fit.save(tmp_path / "fit.h5")
    again = fd.Fit.load(tmp_path / "fit.h5")
    assert again.to_dict() == fit.to_dict()
    assert study.loglik(again) == pytest.approx(fit.loglik, abs=0.01)


def test_one_class_is_the_plain_model(study):
    assert study.fit(D=1000, p="~ class", classes=1).estimates == study.fit("one").estimates
    assert study.loglik(VALUES | {"classes": [{"share": 1, "p": 0.3}]}) == study.loglik(VALUES | {"p": 0.3})


def test_mixed_matches_its_reference():
    folder = examples.folder("mixed")
    found = fd.Study.example("mixed").evaluate(folder / "values.json")
    expected = json.loads((folder / "expected.json").read_text())
    assert found["loglik"] == pytest.approx(expected["loglik"], abs=0.1)
    ours, theirs = ({one["individual"]: one["loglik"] for one in rows["individuals"]} for rows in (found, expected))
    assert ours == pytest.approx(theirs, abs=0.05)
    assert not found["warnings"]


def test_three_classes_have_an_exact_gradient_a_fixed_order_and_shares_that_add_up():
    study = small_study()
    model = Model(D="~ class", k="~ cover * class", mu="~ sex:class", classes=3, share="~ sex")
    likelihood = likelihood_of(study, model)
    design, rng = likelihood.design, np.random.default_rng(3)
    theta, move = (
        design.constant(D=9, mu=-2, k=-2) + 0.5 * rng.standard_normal((2, design.size))[0],
        rng.random(design.size),
    )

    def loglik(at):
        return likelihood(at, likelihood.units.count).loglik

    slope = likelihood(theta, likelihood.units.count, gradient=True).gradient @ move
    assert slope == pytest.approx((loglik(theta + 1e-5 * move) - loglik(theta - 1e-5 * move)) / 2e-5, rel=1e-4)
    ordered = design.ordered(theta)
    assert ordered is not theta and loglik(ordered) == pytest.approx(loglik(theta), abs=1e-6)
    values = [design.values(ordered, {"class": label, "sex": "male"}) for label in "123"]
    assert np.all(np.diff([(one.D * one.k)[list(study.habitats).index("wood")] for one in values]) > 0)
    shares = [one for one in quantities.parameters(design) if one.parameter == "share" and one.where["sex"] == "male"]
    assert sum(one.natural(one.link(theta)) for one in shares) == pytest.approx(1)
    assert shares[0].near(theta).link(theta + 1e-4 * move) == pytest.approx(
        shares[0].link(theta + 1e-4 * move), abs=1e-7
    )


def test_a_prediction_is_for_one_class_and_says_which():
    study, classes = small_study(), [{"share": 0.3, "D": 2000}, {"share": 0.7, "D": 8000}]
    plain = study.predict(VALUES).occupancy(5)
    with pytest.warns(fd.ResultWarning, match="class 2 alone"):
        assert study.predict(VALUES | {"classes": classes}).occupancy(5).table.equals(plain.table)
    slow = study.predict(VALUES | {"classes": classes}, where=ONE).occupancy(5)
    assert (slow.table["natal"] > plain.table["natal"]).all()


def test_the_number_of_classes_is_tested_by_simulation(study, tmp_path):
    (test,) = study.compare(simulations=4, workers=1, out=tmp_path / "compared.h5").tests
    assert (test["null"], test["df"], test["simulations"], test["p_value"]) == ("one", 3, 4, 0.2)
    assert load_results(tmp_path / "compared.h5").tests == [test]
    with pytest.warns(fd.ResultWarning, match="chi-squared does not hold"):
        assert study.compare(simulations=0, starts=1, workers=1).tests[0]["p_value"] is None


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"p": "~ class"}, "classes = 2"),
        ({"classes": 2}, "do not differ"),
        ({"classes": 2.5, "p": "~ class"}, "whole number"),
        ({"share": "~ sex"}, "no classes"),
        ({"classes": 2, "p": "~ class", "share": "~ site"}, "covariate of the animal"),
    ],
)
def test_classes_without_a_meaning_are_refused(study, rules, words):
    with pytest.raises(InputError, match=words):
        Design(study._data, Model(**rules), "m")


@pytest.mark.parametrize("classes", [[], [{"share": 0.5}, {"share": 0.6}], [{"D": 10}], [{"share": 1, "d": 10}], 2])
def test_bad_values_of_classes_are_refused(study, classes):
    with pytest.raises(InputError, match="class"):
        study.loglik(VALUES | {"classes": classes})
