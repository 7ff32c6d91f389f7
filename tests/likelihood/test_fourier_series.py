"""Likelihoods, gradients and fits at default settings against a Fourier series, whichever solver is chosen."""

from itertools import product

import numpy as np
import pytest
from rectangle import DAYS, SITES, FieldWork, Series, study_of
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit, logit

DESIGNS = {
    "searches": ({}, {}),
    "slow": ({}, {"D": 150.0}),
    "fast": ({}, {"D": 3e5}),
    "short-lived": ({}, {"mu": 2.5}),
    "nearly certain capture": ({}, {"p": 0.97}),
    "absorbing": ({"boundary": "absorbing"}, {}),
    "traps": ({"traps": "BC"}, {"rate": 1.5}),
    "absorbing traps": ({"traps": "C", "boundary": "absorbing"}, {"rate": 0.7}),
    "homing": ({}, {"homing": 0.8}),
    "homing among traps": ({"traps": "A"}, {"homing": 0.5, "rate": 1.0}),
    "drift": ({}, {"drift_x": 14.0, "drift_y": -8.0}),
    "all": ({"traps": "B", "boundary": "absorbing"}, {"rate": 1.0, "homing": 0.4, "drift_x": -9.0, "drift_y": 12.0}),
}


def random_work(rng, **design):
    """Uneven effort and activity. Two searches are skipped."""
    visits = [visit for visit in product(range(1, DAYS + 1), SITES) if visit not in ((2, "C"), (3, "A"))]
    effort = {visit: float(rng.choice([0.5, 1, 2])) for visit in visits}
    return FieldWork(effort, tuple(rng.uniform(0.5, 1, DAYS)), **design)


def random_histories(rng, work, animals):
    """Captures at random visits, which need not be likely."""
    times = [[visit for visit in work.effort if visit[0] == time] for time in range(1, DAYS + 1)]
    histories = [[visits[rng.integers(len(visits))] for visits in times if rng.random() < 0.5] for _ in range(animals)]
    return [tuple(history) for history in histories if history]


def turned(values, angle):
    if "drift_x" not in values:
        return values
    drift = complex(values["drift_x"], values["drift_y"]) * np.exp(1j * angle)
    return values | {"drift_x": drift.real, "drift_y": drift.imag}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(DESIGNS)))
def test_each_animals_likelihood_on_a_turned_map(seed, name):
    rng = np.random.default_rng(seed)
    design, changes = DESIGNS[name]
    work = random_work(rng, **design)
    histories = random_histories(rng, work, 25)
    values = {"D": rng.uniform(600, 2000), "mu": rng.uniform(0.05, 0.4), "p": rng.uniform(0.2, 0.7)} | changes
    angle = rng.uniform(0, 2 * np.pi)

    exact = Series(work).logliks(histories, **values)
    found = study_of(work, histories, angle).evaluate(turned(values, angle))
    assert found["warnings"] == []
    assert found["loglik"] == pytest.approx(exact.sum(), abs=0.1)
    assert [row["loglik"] for row in found["individuals"]] == pytest.approx(exact, abs=0.03)


@pytest.fixture(scope="module")
def fitted():
    """A fit of simulated captures, and the series' log-likelihood of them in log D, log mu and logit p."""
    rng = np.random.default_rng(1)
    work = random_work(rng)
    marked = [((time, site),) for time, site in work.effort if time < DAYS] * 80
    study = study_of(work, marked).simulate(D=400, mu=0.25, p=0.5, seed=1)
    animals = study.captures.groupby("individual")
    histories = [tuple(zip(rows["time"].astype(int), rows["site"], strict=True)) for _, rows in animals]
    series = Series(work)

    def loglik(x):
        return series.logliks(histories, D=np.exp(x[0]), mu=np.exp(x[1]), p=expit(x[2])).sum()

    return study.fit(k=1), loglik


def second_differences(function, x):
    steps = 0.01 * np.eye(len(x))
    hessian = np.zeros((len(x), len(x)))
    for i, j in zip(*np.triu_indices(len(x)), strict=True):
        corners = (a * b * function(x + a * steps[i] + b * steps[j]) for a, b in product((1, -1), repeat=2))
        hessian[i, j] = hessian[j, i] = sum(corners) / 0.02**2
    return hessian


def test_a_fit_has_the_optimum_and_the_covariance_of_the_series(fitted):
    fit, loglik = fitted
    truth = np.array([np.log(400), np.log(0.25), logit(0.5)])
    best = minimize(lambda x: -loglik(x), truth, method="SLSQP", bounds=truth[:, None] + [-1, 1])
    covariance = np.linalg.inv(-second_differences(loglik, best.x))
    errors = np.sqrt(np.diag(covariance))
    ours = fit.likelihood()
    assert best.success and fit.converged and fit.warnings == []
    assert fit.loglik == pytest.approx(-best.fun, abs=0.1)
    assert (ours.estimate - best.x) / errors == pytest.approx(0, abs=0.1)
    assert (ours.covariance - covariance) / np.outer(errors, errors) == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_away_from_the_optimum_is_that_of_the_series(fitted, seed):
    fit, loglik = fitted
    ours = fit.likelihood()
    x = ours.estimate + np.random.default_rng(seed).choice([-0.3, 0.3], 3)
    exact = approx_fprime(x, loglik, 1e-6)
    assert ours.value_and_gradient(x)[1] == pytest.approx(exact, abs=0.1 / 0.3)  # the tolerance, over that step
