"""Estimates on a boundary, against a closed-form likelihood."""

import json

import numpy as np
import pytest
from cjs import closed_study, exact_loglik, histories
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit

import fem_diffusion as fd

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


def exact_limit(held, top, bracket):
    """`held(link, other)` is the log-likelihood."""

    def fall(link):
        return top + minimize_scalar(lambda other: -held(link, other), bounds=(-6, 3), method="bounded").fun

    return brentq(lambda link: fall(link) - 1.9207, *bracket)


def test_no_deaths_give_a_limit_and_no_lifetime(tmp_path):
    caught = histories(60, survival=1)
    fit = closed_study(caught).fit()
    limit = np.exp(exact_limit(lambda mu, p: exact_loglik(caught, mu, p), fit.loglik, (-15, 0)))
    (mu, p), (lifetime, displacement) = fit.estimates, fit.derived
    assert (mu["estimate"], mu["lower"], mu["upper"]) == (0, None, pytest.approx(limit, rel=0.003))
    assert (lifetime["estimate"], lifetime["lower"], lifetime["upper"]) == (None, pytest.approx(1 / mu["upper"]), None)
    assert displacement["estimate"] is None and p["lower"] < p["estimate"] < p["upper"]
    assert [(row["estimate"] is None, row["se"] is None) for row in fit.coefficients] == [(True, True), (False, False)]
    (warning,) = fit.warnings
    assert warning.kind == "boundary" and f"below {mu['upper']:.3g}" in warning and "likely cause" in warning

    fit.save(tmp_path / "fit.h5")
    assert json.dumps(fd.Fit.load(tmp_path / "fit.h5").to_dict(), allow_nan=False) == json.dumps(fit.to_dict())
    for found in (fit.profile("lifetime", workers=1), fit.bootstrap(4, workers=1)):
        assert found.derived[0]["estimate"] is None


def test_certain_capture_gives_a_lower_limit():
    caught = histories(60, p=1)
    fit = closed_study(caught).fit()
    limit = exact_limit(lambda p, mu: exact_loglik(caught, mu, p), fit.loglik, (0, 14))
    p = fit.estimates[1]
    assert (p["estimate"], 1 - p["lower"], p["upper"]) == (1, pytest.approx(expit(-limit), rel=0.005), None)


def test_one_level_on_the_boundary_leaves_the_other_its_figures():
    caught = histories(80)
    caught[1::2] = histories(40, survival=1)
    fit = closed_study(caught, {"sexes": {"D": 1000, "mu": "~ sex"}}).fit()
    lifetimes = {row["where"]["sex"]: row for row in fit.derived if row["parameter"] == "lifetime"}
    assert lifetimes["female"]["estimate"] is None and lifetimes["female"]["lower"] > lifetimes["male"]["upper"]
    assert [row["estimate"] for row in fit.coefficients if row["parameter"] == "mu"] == [None, None]


def test_nothing_is_derived_from_a_value_that_the_data_do_not_determine():
    lifetime, displacement = closed_study(histories(), {"free": {}}).fit().derived
    assert displacement["estimate"] is None and lifetime["lower"] < lifetime["estimate"]


def test_the_caged_animals(cases):
    fit = fd.Study.load(cases / "wald-p-at-mu-boundary" / "study.toml").fit()
    mu, p = fit.estimates
    assert (mu["estimate"], round(mu["upper"], 4), round(fit.derived[0]["lower"], 1)) == (0, 0.0361, 27.7)
    assert [fit.loglik, p["estimate"], p["lower"], p["upper"]] == pytest.approx([-65.156, 0.5, 0.4, 0.6], abs=1e-3)
