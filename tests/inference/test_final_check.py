"""The final check of a fit: its bounds, its Wald limits, its budget for the mesh, and the records that decide it."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cjs import closed_study, exact_loglik, histories
from closed_sites import each_loglik, histories_of, row, study_of
from scipy.optimize import minimize, minimize_scalar
from scipy.special import logit, logsumexp
from shapely import box
from studies import small_study

import fem_diffusion as fd
from fem_diffusion.inference.optimise import final_check, refine
from fem_diffusion.study.parameters import TABLE

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


def kinds(fit):
    return {warning.kind for warning in fit.warnings}


@pytest.fixture
def low_bound(monkeypatch):
    """A working bound on mu far below its estimate."""
    fitting = replace(TABLE["mu"].fitting, usual_range=lambda _: (-12, -8), margin=(1, 1))
    monkeypatch.setitem(TABLE, "mu", replace(TABLE["mu"], fitting=fitting))


def test_a_working_bound_that_is_reached_is_widened(low_bound):
    caught = histories()
    fit, exact = closed_study(caught).fit(), minimize(lambda x: -exact_loglik(caught, *x), [-1, 0])
    assert (
        fit.converged
        and not fit.warnings
        and np.log(fit.estimates[0]["estimate"]) == pytest.approx(exact.x[0], abs=1e-3)
    )
    assert fit.profile("mu", workers=1).estimates[0]["upper"] == pytest.approx(fit.estimates[0]["upper"], rel=0.03)


def test_an_estimate_that_a_bound_holds_is_never_called_an_optimum(low_bound, monkeypatch):
    monkeypatch.setattr(refine, "_WIDENINGS", 0)
    fit = closed_study(histories()).fit()
    assert not fit.converged and "still rising as mu reached" in fit.warnings[0]


def test_two_seasons_a_year_apart(cases):
    fit = fd.Study.load(cases / "year-gap-caps-mu" / "study.toml").fit()
    mu = row(fit.estimates, "mu")
    assert fit.converged and not fit.warnings and fit.loglik == pytest.approx(-2481.73, abs=0.1)
    assert [mu["estimate"], mu["lower"], mu["upper"]] == pytest.approx([0.3216, 0.285, 0.363], abs=0.002)


def test_a_drift_is_not_capped_by_a_winter():
    study = small_study(300, 4).simulate(D=3000, mu=0.3, k=1, p=0.6, drift_x=90, seed=1)
    captures, searches = study.captures[["individual", "time", "site"]], study.searches[["time", "site"]]
    fits = [
        small_study(captures=captures, models={}, searches=pd.concat([searches, searches[-1:].assign(time=end)])).fit(
            D=3000, mu=0.3, k=1, p=0.6, drift_x="~ 1"
        )
        for end in (40, 400)
    ]
    near, far = ([fit.estimates[0][key] for key in ("estimate", "lower", "upper")] for fit in fits)
    assert far == pytest.approx(near, abs=(near[2] - near[1]) / 20) and near[1] > 20


def test_a_road_that_does_not_exist_is_not_significant(cases):
    fit = fd.Study.load(cases / "road-wald" / "study.toml").fit()
    k = row(fit.estimates, "k", habitat="road")
    assert k["estimate"] == pytest.approx(0.122, rel=0.05) and k["upper"] > 10


def test_a_misleading_wald_limit_gives_way_to_the_profile_or_to_a_warning(monkeypatch, tmp_path):
    caught = histories(25, p=0.9, seed=2)
    fit = closed_study(caught).fit()
    p, (error,) = fit.estimates[1], [one["se"] for one in fit.coefficients if one["parameter"] == "p"]
    assert logit(p["lower"]) > logit(p["estimate"]) - 1.6 * error and "a profile limit replaces" in str(fit)
    held = minimize_scalar(lambda mu: -exact_loglik(caught, mu, logit(p["lower"])), bounds=(-5, 2), method="bounded")
    assert fit.loglik + held.fun == pytest.approx(1.92, abs=0.1)
    fit.save(tmp_path / "fit.h5")
    assert fd.Fit.load(tmp_path / "fit.h5").to_dict() == fit.to_dict()

    monkeypatch.setattr(final_check, "_LEAST_BUDGET", 0)
    monkeypatch.setattr(final_check, "_GRADIENTS", 0)
    assert "Run `profile` before you report" in closed_study(caught).fit().warnings[0]


def test_the_note_on_profile_limits_names_every_row_that_has_one():
    fit = closed_study(histories(25, p=0.3, seed=2)).fit()
    (error,) = [one["se"] for one in fit.coefficients if one["parameter"] == "mu"]
    lifetime = next(row for row in fit.derived if row["parameter"] == "lifetime")
    assert np.log(lifetime["upper"] / lifetime["lower"]) != pytest.approx(2 * 1.96 * error, rel=0.02)
    assert re.search(r"not bell-shaped in mu, .*lifetime", str(fit))
    assert re.search(r"not bell-shaped in mu(, p)?:", str(fit.estimates))
    assert "not bell-shaped in lifetime" in fit.derived._repr_html_()
    assert "bell-shaped" not in str(fit.robust_estimates())
    assert max(map(len, str(fit).splitlines())) <= 120


def test_refinement_stops_at_its_budget_and_states_the_error(monkeypatch):
    study = small_study(mesh={"tolerance": 0.005})
    patient = study.fit()
    monkeypatch.setattr(refine, "_LEAST_BUDGET", 0)
    monkeypatch.setattr(refine, "_BUDGET_ROUNDS", 0.01)
    hasty = study.fit()
    assert hasty.converged and hasty.accuracy["triangles"] < patient.accuracy["triangles"]
    assert "accuracy" in kinds(hasty) - kinds(patient) and abs(hasty.loglik - patient.loglik) < hasty.accuracy["loglik"]


@pytest.mark.parametrize("spread", [0.7, 3.0])
def test_an_animals_own_effect_is_integrated_as_by_brute_force(spread):
    rng = np.random.default_rng(4)
    caught = histories_of(np.full(400, -2.0), spread * rng.standard_normal(400))
    fit = study_of(caught).fit(D=1000, mu=np.exp(-2), p="~ (1 | individual)")
    z = np.linspace(-7, 7, 1401)

    def loglik(mean, sd):
        weights = -(z**2) / 2 - logsumexp(-(z**2) / 2)
        return logsumexp(each_loglik(caught, -2.0, mean + sd * z[:, None]) + weights[:, None], axis=0).sum()

    best = minimize(lambda x: -loglik(*x), [0, 1])
    p, sd = fit.estimates
    assert fit.converged and fit.loglik == pytest.approx(-best.fun, abs=0.03)
    assert [logit(p["estimate"]), sd["estimate"]] == pytest.approx([best.x[0], abs(best.x[1])], abs=0.03)
    assert minimize(lambda x: -loglik(x[0], sd["upper"]), [0]).fun - best.fun == pytest.approx(1.92, abs=0.1)


def test_robust_limits_are_the_sandwich_of_the_closed_form():
    caught = histories_of(np.full(500, -1.5), 2 * np.random.default_rng(0).standard_normal(500))  # p is not one number
    fit = study_of(caught).fit(D=1000)
    theta, steps = np.array([one["estimate"] for one in fit.coefficients]), 1e-4 * np.eye(2)

    def scores(at):
        return (
            np.array([each_loglik(caught, *(at + step)) - each_loglik(caught, *(at - step)) for step in steps]) / 2e-4
        )

    bread = np.linalg.inv([(scores(theta - step) - scores(theta + step)).sum(axis=1) / 2e-4 for step in steps])
    errors = np.sqrt(np.diag(bread @ scores(theta) @ scores(theta).T @ bread))
    mu, p = fit.robust_estimates()[:2]
    widths = [np.log(mu["upper"] / mu["lower"]), logit(p["upper"]) - logit(p["lower"])]
    assert widths == pytest.approx(3.92 * errors, rel=0.01) and errors[1] > 1.1 * fit.coefficients[1]["se"]


def test_the_few_records_that_decide_an_estimate_are_named():
    sites = {f"{i}": box(60 * i, 0, 60 * i + 50, 50) for i in range(8)}
    searches = pd.DataFrame([(day, site) for day in (1, 2, 3) for site in sites], columns=["time", "site"])
    marked = pd.DataFrame({"individual": [f"a{i}" for i in range(240)], "time": 1, "site": list(sites) * 30})
    arguments = {"habitats": {"land": box(-50, -50, 520, 100)}, "sites": sites, "searches": searches}
    sound = fd.Study(captures=marked, **arguments).simulate(D=400, mu=0.1, p=0.6, seed=1)
    assert "influential" not in kinds(sound.fit())
    misread = pd.DataFrame({"individual": ["b7", "b7", "b9", "b9"], "time": [1, 2] * 2, "site": ["0", "4", "7", "3"]})
    fit = fd.Study(captures=pd.concat([sound.captures[list(marked)], misread]), **arguments).fit()
    (warning,) = [one for one in fit.warnings if one.kind == "influential"]
    assert (
        "decide D" in warning
        and "without 2 of" in warning
        and {"b7", "b9"} <= set(warning.replace(",", " ").replace(".", " ").split())
    )


def test_the_likelihood_for_users_is_the_closed_form_in_the_coefficients():
    sex = np.array(["f", "m"])[np.arange(200) % 2]
    caught = histories_of(-1.5 + 0.6 * (sex == "m"), np.zeros(200))
    fit = study_of(caught, sex=sex).fit(D=1000, mu="~ sex")
    loglik = pickle.loads(pickle.dumps(fit.likelihood()))
    assert loglik.names == ["mu: (Intercept)", "mu: sex[m]", "p: (Intercept)"]
    assert loglik.estimate == pytest.approx([one["estimate"] for one in fit.coefficients])
    assert np.sqrt(np.diag(loglik.covariance)) == pytest.approx([one["se"] for one in fit.coefficients])

    def exact(x):
        return each_loglik(caught, x[0] + x[1] * (sex == "m"), x[2]).sum()

    draws = np.random.default_rng(0).multivariate_normal(loglik.estimate, 4 * loglik.covariance, 5)
    for draw in draws:
        value, gradient = loglik.value_and_gradient(draw)
        assert [value, loglik(draw)] == pytest.approx([exact(draw)] * 2, abs=0.01)
        assert gradient == pytest.approx(
            [(exact(draw + step) - exact(draw - step)) / 2e-5 for step in 1e-5 * np.eye(3)], abs=0.02
        )
    assert loglik.check(draws)["accurate"] and loglik([1e6, 0, 0]) == loglik([np.nan, 0, 0]) == -np.inf
    with pytest.raises(fd.InputError, match="one number for each"):
        loglik([0, 0])


def test_draws_that_the_mesh_was_not_made_for_are_found_out():
    loglik = small_study(mesh={}).fit(k=0.15).likelihood()
    assert loglik.check([loglik.estimate])["accurate"]
    with pytest.warns(fd.ResultWarning, match="off by about"):
        assert not loglik.check([loglik.estimate - [4, 0, 0]])["accurate"]


@pytest.mark.parametrize("seed", range(4))
def test_no_interval_is_much_narrower_than_the_profiles_where_d_and_k_trade_off(seed):
    study = small_study(250).simulate({"D": 4000, "mu": 0.15, "k": {"field": 0.2, "wood": 0.2}, "p": 0.7}, seed=seed)
    fit = study.fit(k="~ cover")
    D = row(fit.estimates, "D")
    for limit in filter(None, (D["lower"], D["upper"])):
        fall = fit.loglik - study.fit(D=limit, k="~ cover").loglik
        assert fall > 1.2  # 1.92 at the profile's limit, and 1.35 at the narrowest of Wald's that is kept
