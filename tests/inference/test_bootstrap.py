"""The bootstrap, against refits of a closed-form likelihood."""

from dataclasses import replace

import numpy as np
import pytest
from cjs import closed_study, exact_loglik, histories
from scipy.optimize import minimize

from fem_diffusion import Fit, InputError, ResultWarning
from fem_diffusion.api.batches import load_results, merge
from fem_diffusion.api.saved_runs import drawn_from
from fem_diffusion.inference import at_values as evaluation
from fem_diffusion.inference import bootstrap
from fem_diffusion.inference.surrogate.replicates import Refitter

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")
CAUGHT = histories()


@pytest.fixture(scope="module")
def fit():
    return closed_study(CAUGHT).fit()


def test_replicates_are_the_exact_optima_for_resampled_animals(fit):
    found, exact = fit.bootstrap(40, seed=3, workers=1), []
    for child in np.random.SeedSequence(3).spawn(40):
        weights = np.bincount(np.random.default_rng(child).integers(len(CAUGHT), size=len(CAUGHT)), minlength=150)
        exact.append(minimize(lambda x, w=weights: -exact_loglik(CAUGHT, *x, w), [-1, 0]).x)
    np.testing.assert_allclose(drawn_from(found)._thetas, exact, atol=0.01)
    (mu, _), lifetime = found.estimates, found.derived[0]
    assert [mu["lower"], mu["upper"]] == pytest.approx(np.exp(np.quantile(exact, [0.025, 0.975], axis=0)[:, 0]), 0.01)
    assert lifetime["lower"] == pytest.approx(1 / mu["upper"])
    assert mu["estimate"] == fit.estimates[0]["estimate"]
    assert (found.replicates, found.failed, found.draws.shape) == (40, 0, (40, 4))


def test_failures_are_counted_and_named(fit, monkeypatch):
    genuine = Refitter.refit

    def flaky(self, weights, **options):
        return replace(genuine(self, weights, **options), converged=bool(weights.sum() % 4))

    monkeypatch.setattr(Refitter, "refit", flaky)
    with pytest.warns(ResultWarning, match=r"of the 20 replicates failed \(the optimiser did not converge"):
        found = fit.bootstrap(20, workers=1)
    assert 0 < found.failed == len(found.failures) == 20 - len(found.draws)
    assert found.to_dict()["replicates"] == 20


class Biased:
    """A fast model whose optimum is wrong for all but the first few replicates."""

    trusted = True

    def __init__(self, exact, spared):
        self.exact, self.peak, self.spared = exact, exact.peak, spared

    def refit(self, weights, *, check=False):
        found, wrong = self.exact.refit(weights), not any((weights == other).all() for other in self.spared)
        return (
            replace(found, shortfall=0.5 * wrong)
            if check
            else replace(found, theta=found.theta + wrong, confirmed=False)
        )


@pytest.mark.parametrize("spared", [0, bootstrap.PILOT])
def test_a_failed_spot_check_has_every_replicate_confirmed(fit, monkeypatch, tmp_path, spared):
    exact = replace(Refitter.build(fit._result.peak()), surrogate=None, trusted=False)
    monkeypatch.setattr(Refitter, "build", lambda peak: exact)
    expected = fit.bootstrap(12, workers=1).draws
    children = np.random.SeedSequence(0).spawn(spared)
    biased = Biased(exact, [fit._result.units.resampled(np.random.default_rng(child)) for child in children])
    monkeypatch.setattr(Refitter, "build", lambda peak: biased)
    monkeypatch.setattr(bootstrap, "CHECK_EVERY", 10)
    found = fit.bootstrap(12, workers=1)
    assert found.draws.equals(expected)
    assert found.accuracy == {"checked": 12, "worst": 0.5}

    for i in (1, 2):
        fit.bootstrap(12, workers=1, shard=f"{i}/2", out=tmp_path / f"{i}.h5")
    merged = merge([tmp_path / "1.h5", tmp_path / "2.h5"], tmp_path / "all.h5")
    assert any("not yet confirmed" in warning for warning in merged.warnings) is bool(spared)
    assert merged.draws.equals(expected) is not bool(spared)
    assert fit.bootstrap(12, workers=1, out=tmp_path / "all.h5").draws.equals(expected)


def test_what_the_data_do_not_determine_gets_no_interval():
    found = closed_study(CAUGHT, {"free": {}}).bootstrap(replicates=10, workers=1)
    D, mu, _ = found.estimates
    assert (D["lower"], D["upper"]) == (None, None)
    assert mu["lower"] < mu["estimate"] < mu["upper"]
    assert any("A limit is missing for D" in warning for warning in found.warnings)


def test_resuming_reuses_the_stored_fit_and_refuses_other_data(tmp_path, monkeypatch):
    out, study = tmp_path / "boot.h5", closed_study(CAUGHT, {"a": {"D": 1000}, "b": {"D": 1000, "p": 0.5}})
    first = study.bootstrap(replicates=5, out=out)
    monkeypatch.setattr(evaluation, "fit_model", None)
    longer = study.bootstrap(replicates=8, out=out)
    assert longer.draws[:5].equals(first.draws)
    assert load_results(out).to_dict() == longer.to_dict() == Fit.load(out).bootstrap(8, out=out).to_dict()
    np.testing.assert_equal(drawn_from(out)._thetas, drawn_from(longer)._thetas)
    assert study.loglik(at=out) == pytest.approx(longer.fit.loglik)

    before = out.read_bytes()
    another = Fit._of(replace(first._result, loglik=first.fit.loglik + 1))
    for refused in (lambda: study.bootstrap("b", out=out), lambda: closed_study(CAUGHT[1:]).bootstrap(out=out)):
        with pytest.raises(InputError, match="other data, another model"):
            refused()
    with pytest.raises(InputError, match="another fit"):
        another.bootstrap(out=out)
    assert out.read_bytes() == before


def test_a_plain_fit_has_no_draws(fit, tmp_path):
    fit.save(tmp_path / "fit.h5")
    assert drawn_from(fit) is drawn_from(tmp_path / "fit.h5") is drawn_from({"D": 1}) is None
    with pytest.raises(InputError, match="untouched"):
        fit.bootstrap(2, out=tmp_path / "fit.h5")


def test_bad_requests_are_refused(fit):
    with pytest.raises(InputError, match="replicates is 0"):
        fit.bootstrap(0)
    with pytest.raises(InputError, match="fixes every parameter"):
        closed_study(CAUGHT, {"none": {"D": 1, "mu": 0.3, "p": 0.5}}).bootstrap()
