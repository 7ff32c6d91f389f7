"""The census methods against plain NumPy and SciPy, on one thread. The tests use the same baselines."""

import warnings

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from benchmarks.harness import Row, seconds
from fem_diffusion.census.ricker import RickerModel
from fem_diffusion.census.synchrony import fit_synchrony
from fem_diffusion.errors import ResultWarning
from fem_diffusion.threads import set_threads
from scripts.census.engen import DEMOGRAPHIC_VARIANCE, simulated

REPLICATES, SAMPLE = 1000, 20
"""The SciPy loop is timed on a sample of its replicates, and scaled."""


def numpy_generation(rule, sizes, r, intensity, capacity=100.0, matrix=None):
    """Reproduction and dispersal, vectorised over patches."""
    grown = sizes * np.exp(r * (1 - sizes / capacity))
    if rule == "DI1":
        leaving = intensity * grown
    elif rule == "DI2":
        leaving = np.minimum(intensity, grown)
    elif rule == "DD3":
        other = grown[::-1] if len(grown) == 2 else grown.sum() / len(grown)
        leaving = intensity * grown * np.maximum(grown - other, 0) / (grown + other)
    else:
        leaving = intensity * grown / (1 + np.exp((0.07 if rule == "DD1" else -0.07) * (capacity - grown)))
    return grown - leaving + ((leaving.sum() - leaving) / (len(grown) - 1) if matrix is None else leaving @ matrix)


def numpy_bifurcation(rule, r, intensities, patches):
    """The paper's 1,000 generations discarded and 200 kept, with no classification."""
    kept, rng = np.empty((len(intensities), 200, patches)), np.random.default_rng(0)
    for row, intensity in zip(kept, intensities, strict=True):
        sizes = rng.uniform(1, 100, patches)
        for generation in range(-1000, 200):
            sizes = numpy_generation(rule, sizes, r, intensity)
            if generation >= 0:
                row[generation] = sizes
    return kept


def scipy_local(before, after, covariates, demographic):
    """Eq. 6 for one site: the intercept, beta, the effects and sigma2; the log-likelihood; and the residuals."""
    design = np.column_stack([np.ones(len(before)), -before / before.mean(), covariates])
    change = np.log(after / before) + demographic / (2 * before)

    def cost(x):
        variance = x[-1] + demographic / before
        return 0.5 * np.sum(np.log(2 * np.pi * variance) + (change - design @ x[:-1]) ** 2 / variance)

    start = np.linalg.lstsq(design, change)[0]
    bounds = [(None, None), (0, None), *[(None, None)] * covariates.shape[1], (1e-8, None)]
    found = minimize(cost, [*start, np.var(change - design @ start)], method="L-BFGS-B", bounds=bounds)
    estimates = found.x.copy()
    estimates[1] /= before.mean()
    return estimates, -found.fun, change - design @ found.x[:-1]


def scipy_loglik(rho0, rho_inf, scale, shape, distances, sigma2, residuals, variances):
    """Eq. 9 and 10, by one Cholesky factor a year. The arrays are years by sites, with NaN in gaps."""
    decay = np.exp(-distances / scale if shape == "exponential" else -0.5 * (distances / scale) ** 2)
    shared, total = np.sqrt(np.outer(sigma2, sigma2)) * (rho_inf + (rho0 - rho_inf) * decay), 0.0
    for residual, variance in zip(residuals, variances, strict=True):
        seen = np.isfinite(residual)
        covariance = shared[seen][:, seen]
        np.fill_diagonal(covariance, variance[seen])
        factor = cho_factor(covariance, check_finite=False)
        solved = cho_solve(factor, residual[seen], check_finite=False)
        total -= 0.5 * (residual[seen] @ solved + seen.sum() * np.log(2 * np.pi)) + np.log(factor[0].diagonal()).sum()
    return total


def scipy_correlation(start, shape, distances, *data):
    """rho0, rho_inf and the scale, from one `start`, and their log-likelihood."""

    def natural(x):
        return x[0], x[0] * x[1], np.exp(x[2])

    reach = np.log([distances[distances > 0].min() / 4, distances.max() * 10])
    found = minimize(
        lambda x: -scipy_loglik(*natural(x), shape, distances, *data),
        [start[0], start[1] / start[0], np.log(start[2])],
        method="L-BFGS-B",
        bounds=[(0, 0.999), (0, 1), reach],
    )
    return natural(found.x), -found.fun


def scipy_analysis(sizes, covariates, fit):
    """Every site and then the correlation, which starts from the estimates of `fit`."""
    local = [scipy_local(series[:-1], series[1:], covariates, DEMOGRAPHIC_VARIANCE) for series in sizes.T]
    estimates, _, residuals = map(np.array, zip(*local, strict=True))
    data = estimates[:, -1], residuals.T, estimates[:, -1] + DEMOGRAPHIC_VARIANCE / sizes[:-1]
    return estimates, scipy_correlation((fit.rho0, fit.rho_inf, fit.scale), fit.shape, fit.distances, *data)


def scipy_replicate(first, covariates, estimates, fit, rng):
    matrix = fit.correlation(fit.distances)
    np.fill_diagonal(matrix, 1)
    factor, sizes = np.linalg.cholesky(matrix), [first]
    for weather in covariates:
        now, (shared, own) = sizes[-1], rng.standard_normal((2, len(first)))
        mean = estimates[:, 0] - estimates[:, 1] * now + estimates[:, 2:-1] @ weather - DEMOGRAPHIC_VARIANCE / (2 * now)
        noise = np.sqrt(estimates[:, -1]) * (factor @ shared) + np.sqrt(DEMOGRAPHIC_VARIANCE / now) * own
        sizes.append(np.maximum(now * np.exp(mean + noise), 1))
    return scipy_analysis(np.array(sizes), covariates, fit)


def ricker_row(rule):
    model, values = RickerModel(rule=rule, r=3, patches=25), np.linspace(0, 200 if rule == "DI2" else 1, 200)
    model.simulate()
    ours = seconds(lambda _: model.bifurcation(values), 3)
    plain = seconds(lambda _: numpy_bifurcation(rule, 3, values, 25))
    measured = f"{ours:.2f} s, classified; NumPy {plain:.2f} s: {plain / ours:.1f} times faster"
    return Row(f"Bifurcation diagram, {rule}, r = 3, 25 patches, 200 values", measured, "≥ 5 times", plain >= 5 * ours)


def bootstrap_row():
    arguments = simulated("exponential", 0) | {"without_covariates": False, "workers": 1}
    fit, rng = fit_synchrony(**arguments), np.random.default_rng(0)
    ours = seconds(lambda _: fit_synchrony(**arguments, replicates=REPLICATES))
    sizes, nao = arguments["counts"].values, arguments["covariates"]["nao"][:, None]
    estimates = scipy_analysis(sizes, nao, fit)[0]
    sample = seconds(lambda _: [scipy_replicate(sizes[0], nao, estimates, fit, rng) for _ in range(SAMPLE)])
    plain = sample * REPLICATES / SAMPLE
    measured = f"{ours:.1f} s; SciPy {plain:.0f} s, scaled from {SAMPLE} replicates: {plain / ours:.0f} times faster"
    return Row("Synchrony bootstrap, 22 sites, 30 years, 1,000 replicates", measured, "≥ 10 times", plain >= 10 * ours)


def run():
    set_threads(1)
    try:
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            return [*map(ricker_row, ("DI1", "DI2", "DD1", "DD2", "DD3")), bootstrap_row()]
    finally:
        set_threads(None)
