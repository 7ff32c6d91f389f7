"""The posterior, against quadrature of a closed-form likelihood."""

import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from cjs import closed_study, exact_loglik, histories
from scipy.special import logit

from fem_diffusion import Fit, InputError
from fem_diffusion.api.batches import load_results, merge
from fem_diffusion.api.saved_runs import drawn_from
from fem_diffusion.inference import posterior
from fem_diffusion.inference.priors import Priors
from fem_diffusion.inference.surrogate.by_group import ByKind

arviz = pytest.importorskip("arviz")
pytest.importorskip("nutpie")
pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
CAUGHT = histories()
SHORT = {"draws": 30, "tune": 30, "workers": 1}


@pytest.fixture(scope="module")
def fit():
    return closed_study(CAUGHT, priors={"p": {"lower": 0.55, "upper": 0.75}}).fit()


def exact_moments(*, with_priors=True):
    grid = np.meshgrid(np.linspace(-2.5, 0.5, 300), np.linspace(-1.5, 2, 300))
    low, high = logit([0.55, 0.75])
    priors = ((grid[0] + np.log(6) / 2) / 2) ** 2 + ((grid[1] - (low + high) / 2) / ((high - low) / 3.92)) ** 2
    log_density = exact_loglik(CAUGHT, *grid) - with_priors * priors / 2
    weights = np.exp(log_density - log_density.max())
    mean = np.array([np.average(axis, weights=weights) for axis in grid])
    return mean, np.sqrt([np.average(axis**2, weights=weights) for axis in grid] - mean**2)


def test_draws_follow_the_exact_posterior_and_not_the_likelihood_alone(fit):
    found = fit.sample(seed=1, draws=400, tune=100, workers=1)
    thetas, (mean, sd) = drawn_from(found)._thetas, exact_moments()
    assert np.abs((thetas.mean(axis=0) - mean) / sd).max() < 0.15
    assert thetas.std(axis=0) == pytest.approx(sd, rel=0.1)
    assert np.abs((thetas.mean(axis=0) - exact_moments(with_priors=False)[0]) / sd).max() > 1
    assert all(row["rhat"] < 1.02 and row["ess"] > 400 for row in found.estimates)
    assert found.divergences == 0
    assert any("set the interval of p." in warning for warning in found.warnings)


def test_the_file_opens_in_arviz_and_can_be_extended_or_merged(fit, tmp_path):
    out = tmp_path / "posterior.nc"
    first = fit.sample(chains=2, out=out, **SHORT)
    assert any("effective size" in warning for warning in first.warnings)
    found = fit.sample(chains=3, out=out, **SHORT)
    assert found.draws[:60].equals(first.draws)
    assert load_results(out).to_dict() == found.to_dict()
    assert Fit.load(out).loglik == fit.loglik
    np.testing.assert_equal(drawn_from(out)._thetas, drawn_from(found)._thetas)
    with pytest.raises(InputError, match="other settings"):
        fit.sample(chains=3, out=out, priors={"mu": {"sd": 1}}, **SHORT)

    for i in (1, 2):
        fit.sample(chains=3, shard=f"{i}/2", out=tmp_path / f"{i}.nc", **SHORT)
    merge([tmp_path / "1.nc", tmp_path / "2.nc"], tmp_path / "all.nc")
    for opened in (arviz.from_netcdf(shutil.copy(out, tmp_path / "copy.nc")), arviz.from_netcdf(tmp_path / "all.nc")):
        np.testing.assert_allclose(opened.posterior["mu"].to_numpy().ravel(), found.draws["mu"])
        assert opened.sample_stats["diverging"].dtype == bool
    assert float(arviz.rhat(found.to_arviz())["mu"]) == pytest.approx(found.estimates[0]["rhat"], abs=0.05)


@pytest.mark.parametrize("tilt", [2.5, 12])
def test_a_poor_surrogate_is_weighed_out_or_mended(fit, monkeypatch, tilt):
    """It is wrong by `tilt` for each unit of log mu, which would move the mean by 0.4 or 2 standard deviations."""
    sound = posterior.chain_task(fit._result, Priors.of(fit._result.design), 2, 300, 60)
    density, samples, _ = sound.grown
    tilted = samples._replace(values=samples.values + tilt * (samples.points[:, :1] - density.centre[0]))
    poor = replace(density, surrogate=ByKind.through(density.surrogate.kinds, tilted))
    monkeypatch.setattr(posterior, "chain_task", lambda *_: replace(sound, grown=sound.grown._replace(surrogate=poor)))
    found, (mean, sd) = fit.sample(chains=2, draws=300, tune=60, workers=1), exact_moments()
    assert np.abs((drawn_from(found)._thetas.mean(axis=0) - mean) / sd).max() < 0.2
    assert found.accuracy["checked"] == 0 if tilt < 5 else found.accuracy["error"] < 0.1


def test_weighed_draws_stay_in_order_and_come_as_often_as_their_weights_say():
    weights = np.random.default_rng(0).lognormal(size=200)
    chosen = posterior._resampled(weights, np.random.default_rng(1))
    assert (np.diff(chosen) >= 0).all()
    assert np.abs(np.bincount(chosen, minlength=200) - weights / weights.mean()).max() < 1


def test_an_exception_in_a_chain_is_reported_without_a_panic(fit, monkeypatch):
    sound = posterior.chain_task(fit._result, Priors.of(fit._result.design), 2, 30, 30)
    broken = replace(sound, density=replace(sound.density, priors=None), grown=None)
    monkeypatch.setattr(posterior, "chain_task", lambda *_: broken)
    with pytest.raises(InputError, match="No chain finished: TypeError"):
        fit.sample(chains=2, **SHORT)


def test_priors_are_stated_on_the_natural_scale(fit):
    table = Priors.of(fit._result.design, {"mu": {"median": 0.2, "sd": 0.5}}).table
    assert table["mu"] == pytest.approx({"median": 0.2, "sd": 0.5, "lower": 0.07506, "upper": 0.5329}, rel=1e-3)
    assert (table["p"]["lower"], table["p"]["upper"]) == pytest.approx((0.55, 0.75))
    assert list(table) == ["mu", "p"]


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"Mu": {"sd": 1}}, "Did you mean 'mu'"),
        ({"mu": {"mean": 1}}, "Did you mean 'median'"),
        ({"mu": 0.3}, "not a table"),
        ({"mu": {"sd": 0}}, "above 0"),
        ({"p": {"median": 1}}, "below 1"),
        ({"D": {"lower": 5}}, "Give `lower` and `upper`"),
        ({"D": {"lower": 5, "upper": 2}}, "smaller"),
    ],
)
def test_bad_priors_are_refused(fit, priors, words):
    with pytest.raises(InputError, match=words):
        fit.sample(priors=priors)


def test_check_finds_a_bad_prior_in_the_study():
    with pytest.raises(InputError, match=r"priors\.mu: has the unknown key 'mean'"):
        closed_study(CAUGHT, priors={"mu": {"mean": 1}}).check()


def test_the_missing_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(InputError, match=r"\[posterior\]"):
        fit.sample()
