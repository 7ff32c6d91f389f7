"""The goodness-of-fit check and the parametric bootstrap. `benchmarks/validation.py` measures size and power."""

import numpy as np
import pandas as pd
import pytest
from shapely import box
from studies import VALUES, small_study

import fem_diffusion as fd
from fem_diffusion.diagnose.monte_carlo import basis_of, discrepancy, share_as_large

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


@pytest.fixture(scope="module")
def fit():
    return small_study(animals=200, mesh={"tolerance": 3}).simulate(VALUES, design={"animals": 2000}, seed=8).fit()


def test_observed_counts_are_the_records(fit):
    found, captures = fit.goodness_of_fit(), fit.study.captures
    again = captures.assign(before=captures.groupby("individual").site.shift()).dropna()
    assert found.to_frame("site").set_index("label").observed.to_dict() == again.site.value_counts().to_dict()
    assert found.to_frame("day").observed.tolist() == again.groupby("time").size().tolist()
    assert found.to_frame("distance").observed[0] == (again.site == again.before).sum()
    for name in ("search", "distance", "interval", "history"):
        cells = found.to_frame(name)
        assert cells.observed.sum() == len(again)
        assert cells.expected.sum() == pytest.approx(found.to_frame("site").expected.sum())
    assert found.p_value > 0.05 and not found.warnings
    assert found.to_dict() == fit.study.goodness_of_fit(fit).to_dict()


def test_the_least_likely_segments_are_the_fits(fit):
    listed = [row["probability"] for row in fit.goodness_of_fit(simulations=99).least_likely]
    on_the_mesh = fit.segments.probability / np.exp(fit._result.correction)
    assert listed == pytest.approx(np.sort(np.repeat(on_the_mesh, fit.segments["count"]))[:10], rel=1e-4)


def test_expected_counts_and_envelope_are_binomial_in_a_closed_site():
    field = {"field": box(0, 0, 100, 100)}
    rows = [(i, 1, "field") for i in range(400)] + [(i, 2, "field") for i in range(90)]
    captures = pd.DataFrame(rows, columns=["individual", "time", "site"])
    study = fd.Study(habitats=field, sites=field, captures=captures, searches="all")
    cell = study.goodness_of_fit(D=100, mu=0, p=0.25, simulations=9999).to_frame("site").iloc[0]
    assert cell.expected == pytest.approx(100, rel=1e-4)
    assert [cell.lower, cell.upper] == pytest.approx([83, 117], abs=1)


def test_taking_out_the_score_keeps_p_values_uniform_when_a_mean_is_estimated():
    rng, naive, adjusted = np.random.default_rng(0), [], []
    for _ in range(400):
        residuals = rng.normal(0, 5, (200, 2))
        residuals[0] -= residuals[0].mean()
        basis = basis_of(residuals.sum(axis=1, keepdims=True))
        for found, used in ((naive, basis[:, :1]), (adjusted, basis)):
            found.append(share_as_large(discrepancy(residuals, used))[0])
    assert np.mean(adjusted) == pytest.approx(0.5, abs=0.04)
    assert np.mean(naive) > 0.6


def test_home_ranges_are_detected():
    study = small_study(animals=900, mesh={"tolerance": 2})
    fit = study.simulate(VALUES | {"k": 0.5, "mu": 0.05}, method="walk", cell=10, home_range=110, seed=1).fit()
    with pytest.warns(fd.ResultWarning, match="depart from the model"):
        assert fit.goodness_of_fit().p_value < 0.05


def test_the_parametric_bootstrap_agrees_with_wald_and_resumes(fit, tmp_path):
    first = fit.parametric_bootstrap(3, seed=1, workers=1, out=tmp_path / "p.h5")
    found = fit.parametric_bootstrap(24, seed=1, workers=1, out=tmp_path / "p.h5")
    np.testing.assert_array_equal(found._thetas[:3], first._thetas)
    assert (found.replicates, found.failed) == (24, 0) and "rough" in found.warnings[0]
    assert found.p_value == pytest.approx(fit.goodness_of_fit().p_value, abs=0.3)
    for ours, wald in zip(found.estimates, fit.estimates, strict=True):
        assert ours["lower"] < ours["estimate"] < ours["upper"]
        assert ours["upper"] - ours["lower"] == pytest.approx(wald["upper"] - wald["lower"], rel=0.5)


def test_bad_options_are_refused(fit):
    with pytest.raises(fd.InputError, match="at least 99"):
        fit.goodness_of_fit(simulations=10)
    with pytest.raises(fd.InputError, match="replicates is 0"):
        fit.parametric_bootstrap(0)
    with pytest.raises(fd.InputError, match="Did you mean 'distance'"):
        fit.goodness_of_fit(simulations=99).to_frame("distances")
