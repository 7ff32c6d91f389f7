"""The surrogate against a known function, and wide replicates against the full solver alone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from studies import likelihood_of, small_study

import fem_diffusion as fd
from fem_diffusion.inference.objective import cheap
from fem_diffusion.inference.optimise.starts import Starts
from fem_diffusion.inference.optimise.surface import Surface
from fem_diffusion.inference.optimise.trust_region import maximise
from fem_diffusion.inference.surrogate import growth, replicates
from fem_diffusion.inference.surrogate.gaussian_process import GaussianProcess
from fem_diffusion.inference.surrogate.replicates import Refitter
from fem_diffusion.study.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


def test_a_weighted_sum_has_the_value_gradient_and_hessian_of_the_function():
    rng, weights = np.random.default_rng(0), np.array([2.0, 3.0])
    points = rng.normal(size=(120, 2)) @ [[0.5, -0.4], [0, 0.2]]  # along a ridge
    found = GaussianProcess.through(points, np.column_stack([np.exp(points[:, 0]), np.sin(points.sum(axis=1))]))
    x, total = np.array([0.3, -0.1]), found.sum(weights)
    growth, wave, slope = 2 * np.exp(0.3), 3 * np.sin(0.2), 3 * np.cos(0.2)
    assert [total(x)[0], found(x[None])[0] @ weights] == pytest.approx([growth + wave] * 2, abs=1e-4)
    assert total(x)[1] == pytest.approx([growth + slope, slope], abs=1e-3)
    assert total.information(x) == pytest.approx(wave - np.diag([growth, 0]), abs=0.01)
    assert found.remoteness(np.array([x, [1, 1]])).round().clip(0, 2).tolist() == [0, 2]


@pytest.mark.parametrize("way", ["surrogate", "corrected", "cheap"])
def test_replicates_of_a_small_study_reach_their_true_optimum(monkeypatch, way):
    if way == "surrogate":
        monkeypatch.setattr(growth, "ROUNDS", 1)
        fit = small_study(40).fit(k="~ cover")._result
    else:  # drift needs columns
        fit = small_study(60, 5).fit(D=8000, k=0.15, p=0.4, mu=0.2, drift_x="~ 1")._result
        monkeypatch.setattr(cheap, "EXPENSIVE", 0)
        monkeypatch.setattr(cheap, "SAVING", 1)
    if way == "cheap":
        monkeypatch.setattr(growth, "ROUNDS", 0)
        monkeypatch.setattr(replicates, "TRUSTED", 1e-300)
    refitter, rng = Refitter.build(fit.peak()), np.random.default_rng(7)
    assert way == "surrogate" or (fit.likelihood.cheaper() is not None and refitter.trusted is (way == "corrected"))
    for _ in range(4):  # within 0.1 standard errors; on a flat ridge the search may stop with 2e-3 still to gain
        surface = Surface(fit.likelihood, weights := fit.units.resampled(rng), fit.transform)
        theta = refitter.refit(weights).theta
        assert maximise(surface, fit.transform.x(theta), tolerance=1e-6).loglik - surface.value(theta).loglik < 5e-3


def test_drift_has_the_same_interval_by_every_method():
    pytest.importorskip("nutpie")
    fit = small_study(150, 5).fit(D=8000, k=0.15, p=0.4, mu=0.2, drift_x="~ 1")
    (wald,) = fit.estimates
    width = wald["upper"] - wald["lower"]
    assert wald["lower"] < -7  # so that a limit could be taken for a runaway on a log scale
    for found, within in (
        (fit.profile(workers=1), 0.15),
        (fit.sample(chains=2, draws=300, tune=50, workers=1), 0.2),
        (fit.bootstrap(100, workers=1), 0.35),
    ):
        (row,) = found.estimates
        assert [row["lower"], row["upper"]] == pytest.approx([wald["lower"], wald["upper"]], abs=within * width)
        assert not {"priors", "open_interval"} & {warning.kind for warning in found.warnings}


def test_the_cheap_solver_for_mu_by_habitat_is_near_and_has_its_own_exact_gradient(monkeypatch):
    monkeypatch.setattr(cheap, "EXPENSIVE", 0)
    monkeypatch.setattr(cheap, "SAVING", 0)
    study = small_study(activity=pd.DataFrame({"time": range(1, 9), "activity": [1, 0.3, 0.8, 0, 0.6, 1, 0.5, 1]}))
    true = likelihood_of(study, replace(study._data.models["edge"], mu="~ habitat", D="~ 1"))
    theta = true.design.constant(D=9, mu=-2, k=-2) + np.linspace(-0.3, 0.3, true.design.size)
    rough, count = true.cheaper(), true.units.count
    assert true.solver.resolution.modes is None and isinstance(rough.solver, cheap.ActiveDeaths)
    here = rough(theta, count, gradient=True)
    assert np.abs(here.logs - true(theta, count).logs).mean() < 0.05
    steps = 1e-2 * np.eye(len(theta))
    differences = [(rough(theta + step, count).loglik - rough(theta - step, count).loglik) / 2e-2 for step in steps]
    assert here.gradient == pytest.approx(differences, abs=1e-3)


def test_a_boundary_that_only_a_cheap_solver_favours_is_left_for_the_higher_inner_peak(cases):
    study = fd.Study.load(cases / "refinement-runs-away" / "study.toml")
    starts = Starts(Design(study._data, study._data.models["B"], "B"), study._mesh, None, 0)
    assert starts.likelihood.cheaper() is not None
    assert max(one.loglik for one in starts(0)) > -4524.3  # the peak with an infinite D in the meadows is at -4525.0
