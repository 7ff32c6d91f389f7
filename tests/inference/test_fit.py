"""Fits against reference values and a closed form, and what a fit says when it cannot be trusted."""

import json
import re

import cjs
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit
from studies import small_study

import fem_diffusion as fd
from fem_diffusion import examples


@pytest.mark.parametrize(("case", "model"), [("meadows", "A"), ("sorila", "fixed")])
def test_the_reference_fits(request, case, model):
    folder = request.getfixturevalue("shared") / "cases" / case if case == "sorila" else examples.folder(case)
    expected = json.loads((folder / "expected.json").read_text())["fits"][model]
    fit = fd.Study.load(folder / "study.toml").fit(model)
    assert fit.converged and fit.warnings == []
    assert fit.loglik == pytest.approx(expected["loglik"], abs=0.1)
    assert len(fit.estimates) == len(expected["estimates"])
    for theirs in expected["estimates"]:
        (ours,) = (row for row in fit.estimates if all(row[key] == theirs[key] for key in ("parameter", "where")))
        for key in ("estimate", "lower", "upper"):
            assert abs(np.log(ours[key] / theirs[key])) < 0.05 * np.log(theirs["upper"] / theirs["lower"])


def test_the_dippers_give_the_values_of_program_mark(shared):
    fit = fd.Study.load(shared / "cases" / "dipper" / "study.toml").fit()
    assert [row["estimate"] for row in fit.estimates] == pytest.approx([0.579385, 0.902584], rel=1e-4)
    assert -2 * fit.loglik == pytest.approx(666.8377, abs=1e-3)


def test_d_and_k_of_the_real_butterflies_are_not_separately_determined(shared):
    with pytest.warns(fd.ResultWarning, match=r"D and k.* not separately determined.*combination D \* k"):
        fit = fd.Study.load(shared / "cases" / "sorila" / "study.toml").fit("edges")
    assert [row["upper"] is None for row in fit.estimates] == [row["parameter"] in ("D", "k") for row in fit.estimates]


def test_one_closed_site_gives_the_cormack_jolly_seber_optimum_and_intervals():
    caught = cjs.histories()
    best = minimize(lambda x: -cjs.exact_loglik(caught, *x), [-1, 0], method="Nelder-Mead", tol=1e-10)
    steps = 1e-3 * np.eye(2)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * cjs.exact_loglik(caught, *(best.x + s * a + t * b)) for s, t in signs) / 4e-6 for b in steps]
        for a in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian))))
    fit = cjs.closed_study(caught).fit()
    assert (fit.loglik, fit.aic) == pytest.approx((-best.fun, 2 * best.fun + 4), abs=1e-3)
    for row, natural, centre, error in zip(fit.estimates, (np.exp, expit), best.x, errors, strict=True):
        exact = natural(centre + 1.959964 * error * np.array([-1, 0, 1]))
        assert [row["lower"], row["estimate"], row["upper"]] == pytest.approx(exact, rel=3e-3)
    assert fit.derived[0]["estimate"] == pytest.approx(np.exp(-best.x[0]), rel=1e-3)


def test_a_fit_by_sex_is_two_separate_fits():
    caught = cjs.histories(300)
    both = cjs.closed_study(caught).fit(D=1000, mu="~ sex", p="~ sex")
    males, females = (cjs.closed_study(caught[start::2]).fit() for start in (0, 1))
    assert both.loglik == pytest.approx(males.loglik + females.loglik, abs=1e-3)
    (contrast,) = (row["estimate"] for row in both.coefficients if row["parameter"] == "p" and "sex" in row["term"])
    male, female = (logit(fit.estimates[1]["estimate"]) for fit in (males, females))
    assert contrast == pytest.approx(male - female, abs=5e-3)


@pytest.mark.parametrize(
    ("study", "rules", "words"),
    [
        ({"p": 1.0}, {"D": 1000}, "p.*boundary"),
        ({}, {"D": "~ 1"}, r"\bD\b"),
        ({"survival": 0.0}, {"D": 1000}, "No animal was ever recaptured"),
    ],
)
def test_what_the_data_cannot_say_is_put_in_words(study, rules, words):
    with pytest.warns(fd.ResultWarning) as caught:
        fit = cjs.closed_study(cjs.histories(**study)).fit(**rules)
    assert [str(each.message) for each in caught] == fit.warnings
    assert any(re.search(words, text) for text in fit.warnings)
    assert any(row["lower"] is None or row["upper"] is None for row in fit.estimates)
    assert "nan" not in repr(fit).lower().split() and "NaN" not in json.dumps(fit.to_dict())


def test_several_starts_reach_the_same_optimum(small_fit):
    again = small_study().fit(starts=3, seed=4, workers=1)
    assert again.loglik == pytest.approx(small_fit.loglik, abs=0.02)
    assert again.warnings == []
