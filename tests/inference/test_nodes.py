"""Continuous covariates of the animal, against the closed form and against one group an animal."""

from dataclasses import replace

import numpy as np
import pytest
from closed_sites import each_loglik, histories_of, study_of
from scipy.optimize import minimize
from studies import likelihood_of, small_records, small_study

import fem_diffusion as fd
from fem_diffusion.inference.objective.error_control import enough_nodes
from fem_diffusion.likelihood.choice import solver_at
from fem_diffusion.likelihood.solver import Resolution
from fem_diffusion.study.data import Model


def test_a_fit_with_two_covariates_is_that_of_the_closed_form(tmp_path):
    wing, mass = np.random.default_rng(0).normal(size=(2, 500))
    caught = histories_of(-1.5 + 0.5 * wing, 0.4 * mass)
    study = study_of(caught, wing=wing, mass=mass)
    fit = study.fit(D=1000, mu="~ wing", p="~ mass")
    best = minimize(lambda x: -each_loglik(caught, x[0] + x[1] * wing, x[2] + x[3] * mass).sum(), [-1.5, 0, 0, 0])
    assert abs(fit.loglik + best.fun) < min(0.02, fit.accuracy["loglik"] + 1e-3)
    assert [one["estimate"] for one in fit.coefficients] == pytest.approx(best.x, abs=0.003)
    assert fit._result.likelihood.solved.plan.groups < 150
    fit.save(tmp_path / "fit.h5")
    again = study.evaluate(fd.Fit.load(tmp_path / "fit.h5"))
    exact = each_loglik(caught, best.x[0] + best.x[1] * wing, best.x[2] + best.x[3] * mass)
    assert [one["loglik"] for one in again["individuals"]] == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("modes", [1, None])
def test_nodes_give_each_animals_own_likelihood_and_gradient_by_both_solvers(modes):
    captures = small_records(animals=40)[0]
    wing = 20 + 10 * np.random.default_rng(0).random(40)
    study = small_study(40, captures=captures.assign(wing=wing[captures["individual"].str[1:].astype(int)]))
    problem = likelihood_of(study, Model(D="~ wing", k="~ cover * wing", mu="~ sex"))
    theta = problem.design.constant(D=9, mu=-2, k=-2) + np.resize([-0.7, 0.7], problem.design.size)
    first = replace(problem, solver=solver_at(problem.solver.space, Resolution(modes, 1)))
    few, every = replace(first, nodes=enough_nodes(first, theta, 0.1)), replace(first, nodes=None)
    assert few.solved.plan.groups <= 16 < every.solved.plan.groups
    ours, theirs = (one(theta, one.units.count, gradient=True) for one in (few, every))
    assert ours.loglik == pytest.approx(theirs.loglik, abs=0.04)
    assert ours.logs == pytest.approx(theirs.logs, abs=0.012)
    assert ours.gradient == pytest.approx(theirs.gradient, abs=0.1)
