"""Profile limits, against a closed-form likelihood and against fits with the parameter fixed."""

from dataclasses import replace

import numpy as np
import pytest
from cjs import closed_study, exact_loglik, histories
from scipy.optimize import minimize_scalar
from scipy.special import logit
from studies import small_study

from fem_diffusion import Fit, InputError, ResultWarning
from fem_diffusion.api.batches import load_results, merge
from fem_diffusion.inference import profile
from fem_diffusion.inference.optimise.limits import Search

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
FALL = 1.9207


def exact_fall(caught, top, name, value):
    def loss(other):
        return -exact_loglik(caught, *((np.log(value), other) if name == "mu" else (other, logit(value))))

    return top + minimize_scalar(loss, bounds=(-25, 25 if name == "mu" else 2), method="bounded").fun


@pytest.fixture(scope="module")
def fit():
    return closed_study(histories()).fit()


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_profile_has_fallen_by_1_92_at_each_limit(seed):
    caught = histories(60, seed=seed)
    found = closed_study(caught).profile(workers=1)
    for row in found.estimates:
        for side in ("lower", "upper"):
            assert exact_fall(caught, found.fit.loglik, row["parameter"], row[side]) == pytest.approx(FALL, abs=0.01)
    mu, (lifetime, displacement) = found.estimates[0], found.derived
    assert lifetime["upper"] == pytest.approx(1 / mu["lower"])
    assert displacement["lower"] == pytest.approx(np.pi / 2 * np.sqrt(1000 / mu["upper"]))
    assert not found.warnings


@pytest.mark.parametrize(("truth", "name", "open_side"), [({"p": 1}, "p", "upper"), ({"survival": 1}, "mu", "lower")])
def test_an_estimate_on_the_boundary_has_one_limit(truth, name, open_side):
    caught = histories(60, **truth)
    with pytest.warns(ResultWarning, match=f"no {open_side} limit for {name}"):
        found = closed_study(caught).profile(parameters=name, workers=1)
    (row,) = found.estimates
    assert row[open_side] is None
    limit = row["lower" if open_side == "upper" else "upper"]
    assert exact_fall(caught, found.fit.loglik, name, limit) == pytest.approx(FALL, abs=0.01)


def test_a_parameter_without_effect_has_no_limit():
    (row,) = closed_study(histories(), {"free": {}}).profile(parameters=["D"], workers=1).estimates
    assert (row["lower"], row["upper"]) == (None, None)


def test_fixing_k_at_the_limits_of_D_k_costs_1_92():
    study = small_study(mesh={"tolerance": 0.003})
    found = study.profile(parameters="D*k", workers=1)
    for side in ("lower", "upper"):
        fixed = study.fit("edge", k=found.derived[0][side] / 8000)
        assert found.fit.loglik - fixed.loglik == pytest.approx(FALL, abs=0.02)


def test_a_fit_that_is_not_the_optimum_is_found_out(fit):
    theta = fit._result.theta + np.array([0.15, 0])
    short = Fit._of(replace(fit._result, theta=theta, loglik=exact_loglik(histories(), *theta)))
    with pytest.warns(ResultWarning, match="not the optimum"):
        short.profile(workers=1)


def test_a_failed_search_is_not_taken_for_an_open_side(fit, monkeypatch):
    genuine = Search.hold
    monkeypatch.setattr(Search, "hold", lambda *arguments: genuine(*arguments)._replace(converged=False))
    found = fit.profile("p", workers=1)
    assert found.failed == 2
    assert all("unknown, not absent" in warning for warning in found.warnings)


def test_a_mesh_that_is_poor_at_a_limit_is_named(small_fit, monkeypatch):
    monkeypatch.setattr(profile, "FAR", 0)
    result = small_fit._result
    strict = replace(result, data=replace(result.data, numerics=replace(result.data.numerics, tolerance=0.01)))
    with pytest.warns(ResultWarning, match="less accurate at the lower limit of k"):
        Fit._of(strict).profile("k", workers=1)


def test_shards_merge_and_reload(fit, tmp_path):
    whole, parts = fit.profile(workers=1), [tmp_path / "1.h5", tmp_path / "2.h5"]
    for i, part in enumerate(parts):
        assert "unknown, not absent" in fit.profile(shard=f"{i}/2", out=part, workers=1).warnings[0]
    assert merge(parts, tmp_path / "all.h5").to_dict() == whole.to_dict()
    assert load_results(tmp_path / "all.h5").points.equals(whole.points)


def test_an_unknown_quantity_is_refused(fit):
    with pytest.raises(InputError, match="Did you mean 'lifetime'"):
        fit.profile(["life time"])
