"""The estimates of spatial synchrony, against plain SciPy, closed forms and simulation."""

import numpy as np
import pandas as pd
import pytest
from colonies import TRUTH, VARIANCE, colonies, fitted
from scipy import stats
from scipy.optimize import minimize

from benchmarks.census_speed import scipy_correlation, scipy_local, scipy_loglik
from fem_diffusion.census import residual_correlation, residual_scale
from fem_diffusion.errors import InputError


def steps_of(arguments, site):
    """One site's sizes before and after each step, and the rain."""
    sizes = arguments["counts"].query("site == @site").set_index("time")["count"]
    rain = arguments["covariates"].set_index("time")["rain"]
    table = pd.concat([sizes, sizes.set_axis(sizes.index - 1), rain], axis=1).dropna().to_numpy()
    return table[:, 0], table[:, 1], table[:, 2:]


def residuals_of(fit):
    wide = fit.residuals.pivot(index="time", columns="site")
    sites = fit.local["site"]
    return fit.distances, fit.local["sigma2"].to_numpy(), *(wide[n][sites].to_numpy() for n in ("residual", "variance"))


@pytest.mark.parametrize("seed", range(3))
def test_the_local_fits_are_scipys(seed):
    arguments = colonies(seed=seed, gaps=0.1)
    for row in fitted(arguments).table.itertuples():
        before, after, rain = steps_of(arguments, row.site)
        (growth, beta, effect, sigma2), loglik, _ = scipy_local(before, after, rain - rain.mean(), VARIANCE)
        total = sigma2 + np.var(effect * rain)
        r = growth + total / 2
        assert row.steps == len(before)
        assert loglik - 1e-9 <= row.loglik < loglik + 1e-4
        found = (row.r, row.K, row.effect_rain, row.sigma2, row.sigma2_total, row.explained)
        assert found == pytest.approx((r, r / beta, effect, sigma2, total, 1 - sigma2 / total), rel=5e-3, abs=2e-4)


def test_without_demographic_variance_a_site_is_a_regression():
    arguments = colonies()
    row = fitted(arguments, demographic_variance=0).table.iloc[2]
    before, after, rain = steps_of(arguments, row["site"])
    design = np.column_stack([np.ones(len(before)), before, rain])
    estimates, (squares,), *_ = np.linalg.lstsq(design, np.log(after / before))
    error = np.sqrt(squares / (len(before) - 3) * np.linalg.inv(design.T @ design)[2, 2])
    p_value = 2 * stats.t.sf(abs(estimates[2]) / error, len(before) - 3)
    found = row[["effect_rain", "sigma2", "se_rain", "p_rain"]].tolist()
    assert found == pytest.approx([estimates[2], squares / len(before), error, p_value])


@pytest.mark.parametrize(("shape", "seed"), [("exponential", 0), ("gaussian", 1), ("exponential", 2), ("gaussian", 3)])
def test_the_joint_maximum_over_overlapping_series_is_scipys(shape, seed):
    arguments = colonies(count=9, seed=seed, gaps=0.1)
    arguments["counts"] = arguments["counts"].query("not (site < 's2' and time > 20 or site > 's6' and time < 10)")
    fit = fitted(arguments, shape=shape)
    data = residuals_of(fit)
    assert fit.loglik == pytest.approx(scipy_loglik(fit.rho0, fit.rho_inf, fit.scale, shape, *data), abs=1e-6)
    for scale in (5e3, 50e3):
        assert scipy_correlation((0.5, 0.1, scale), shape, *data)[1] < fit.loglik + 1e-4
    independent = fit.comparison.set_index("model").loc["independent", "loglik"]
    assert independent == pytest.approx(scipy_loglik(0, 0, 1, shape, *data))


def test_the_profile_interval_ends_where_the_likelihood_has_fallen_by_half_of_chi_squared():
    fit = fitted(colonies(count=12, censuses=40))
    for scale in fit.intervals["scale_profile"]:
        data = (scale, fit.shape, *residuals_of(fit))
        best = minimize(lambda x, d=data: -scipy_loglik(x[0], x[0] * x[1], *d), [0.6, 0.2], bounds=[(0, 1)] * 2)
        assert 2 * (fit.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


@pytest.mark.parametrize("shape", ["exponential", "gaussian"])
def test_long_series_give_back_the_truth(shape):
    fit = fitted(colonies(count=16, censuses=1500, shape=shape), shape=shape, without_covariates=True)
    assert (fit.rho0, fit.rho_inf) == pytest.approx((TRUTH["rho0"], TRUTH["rho_inf"]), abs=0.05)
    assert fit.scale == pytest.approx(TRUTH["scale"], rel=0.15)
    assert fit.comparison.sort_values("aic")["model"].iloc[0] == shape
    means = fit.table[["r", "sigma2", "effect_rain", "explained"]].mean().tolist()
    assert means == pytest.approx([0.6, 0.03, 0.1, 0.25], rel=0.08)
    np.testing.assert_allclose(fit.local["K"], np.geomspace(40, 2000, 16), rtol=0.04)
    assert fit.without_covariates.rho_inf == pytest.approx(0.25 + 0.75 * TRUTH["rho_inf"], abs=0.05)


def test_units_and_order_do_not_matter():
    arguments = colonies(gaps=0.05)
    fit = fitted(arguments)
    other = fitted(
        arguments,
        counts=arguments["counts"].iloc[::-1].assign(count=lambda t: t["count"] * 1000),
        demographic_variance=VARIANCE * 1000,
        covariates=arguments["covariates"].assign(rain=lambda t: 273 + 10 * t["rain"]),
        sites=arguments["sites"].assign(x=lambda t: 3 * t["x"] + 5e5, y=lambda t: 3 * t["y"]),
    )
    assert (other.rho0, other.scale, other.loglik) == pytest.approx((fit.rho0, 3 * fit.scale, fit.loglik), rel=1e-3)
    np.testing.assert_allclose(other.local[["r", "K"]][::-1], fit.local[["r", "K"]] * [1, 1000], rtol=1e-6)


def test_equation_10():
    found = residual_correlation(0.5, sigma2=(0.04, 0.09), size=(10, 100), demographic_variance=0.3)
    assert found == pytest.approx(0.2 * 0.3 * 0.5 / np.sqrt((0.04 + 0.03) * (0.09 + 0.003)))


@pytest.mark.parametrize("gamma", [0.05, 0.5, 1, 1.15, 3])
def test_equation_11_is_the_curvature_of_appendix_2s_spectrum(gamma):
    def spectrum(omega):
        rate = gamma + 0.5 * 7 * omega**2
        return np.exp(-0.5 * (2 * omega) ** 2) / rate * (1 + (1 - gamma) ** 2 - 2 * (1 - gamma) * np.exp(-rate))

    curvature = 2 * (1 - spectrum(1e-4) / spectrum(0)) / 1e-8
    assert residual_scale(2, migration=7, regulation=gamma) ** 2 == pytest.approx(curvature, rel=1e-5)


def test_equation_11_at_its_limits():
    assert residual_scale(3, migration=16, regulation=0) == pytest.approx(5, rel=1e-4)
    assert residual_scale(3, migration=16, regulation=1e9) == pytest.approx(3)
    with pytest.raises(InputError, match="migration"):
        residual_scale(3, migration=-1, regulation=1)
