"""What the synchrony analysis does with gaps, zeros, odd sites and its tables of sites and covariates."""

import numpy as np
import pandas as pd
import pytest
from colonies import colonies, fitted

from fem_diffusion.census import fit_synchrony
from fem_diffusion.errors import InputError, ResultWarning


@pytest.fixture(scope="module")
def data():
    return colonies(count=5)


@pytest.fixture(scope="module")
def plain(data):
    return fitted(data)


def with_counts(data, site, values):
    """The counts, with those of one site replaced at the times that `values` has."""
    table = data["counts"].set_index(["site", "time"])["count"]
    for time, value in pd.Series(values).items():
        table[site, time] = value
    return table.reset_index()


def says(messages, *parts):
    return any(all(part in message for part in parts) for message in messages)


def test_a_gap_a_zero_and_a_small_count_each_cost_two_steps(data):
    gap = fitted(data, counts=with_counts(data, "s1", {7: np.nan}))
    assert list(gap.local["steps"]) == [29, 27, 29, 29, 29]
    assert says(gap.notes, "gaps, not zeros")
    with pytest.warns(ResultWarning) as said:
        zero = fit_synchrony(**data | {"counts": with_counts(data, "s1", {7: 0})})
    assert says([str(warning.message) for warning in said], "zero count", "s1 at 7")
    small = fitted(data, counts=with_counts(data, "s1", {7: 1}), min_count=2)
    assert says(small.notes, "below 2", "s1 at 7")
    assert gap.loglik == zero.loglik == small.loglik
    assert says(fitted(data, counts=with_counts(data, "s1", {7: 1})).warnings, "only means 'present'", "s1")


def test_repeated_rows_give_their_largest(data, plain):
    fit = fitted(data, counts=pd.concat([data["counts"], data["counts"].iloc[:2].assign(count=3)], ignore_index=True))
    assert fit.loglik == plain.loglik
    assert says(fit.notes, "more than once", "largest")


def test_short_series_are_flagged_and_shorter_ones_left_out(data):
    counts = data["counts"].query("not (site == 's0' and time > 7 or site == 's1' and time > 8)")
    fit = fitted(data, counts=counts, sites=data["sites"].iloc[1:])
    assert list(fit.left_out) == ["s0"]
    assert says(fit.warnings, "fewer than 8 steps", "s0")
    assert says(fit.warnings, "Short series", "s1")
    assert not fitted(data, counts=counts, min_steps=7).left_out


def test_a_site_without_density_dependence_has_no_K_and_keeps_its_residuals(data):
    changes = np.linspace(0.02, 0.3, 29) + np.random.default_rng(0).normal(0, 0.03, 29)
    sizes = 100 * np.exp(np.append(0, changes.cumsum()))
    fit = fitted(data, counts=with_counts(data, "s2", sizes), covariates=None, demographic_variance=0)
    row = fit.to_dict()["local"][2]
    assert (row["K"], row["r"]) == (None, pytest.approx(changes.mean() + changes.var() / 2))
    assert says(fit.warnings, "No density dependence at s2")
    assert "s2" in set(fit.residuals["site"])


def test_a_constant_site_is_left_out_or_has_no_environmental_noise(data):
    counts = with_counts(data, "s2", np.full(30, 50.0))
    assert list(fitted(data, counts=counts, demographic_variance=0).left_out) == ["s2"]
    fit = fitted(data, counts=counts)
    assert fit.local["sigma2"][2] == 0
    assert says(fit.warnings, "explains all the noise at s2")
    assert fit.rho0 == pytest.approx(fitted(data, counts=counts.query("site != 's2'")).rho0, abs=1e-3)


def test_opposite_sites_have_no_correlation_and_no_scale():
    noise = np.random.default_rng(0).normal(0, 0.2, (40, 4))
    wide = pd.DataFrame(500 * np.exp(noise - noise.mean(axis=1, keepdims=True)), columns=list("abcd"))
    sites = {"site": list("abcd"), "x": [0, 1e3, 4e3, 9e3], "y": [0] * 4}
    fit = fitted({"counts": wide.assign(year=range(40)), "sites": sites, "demographic_variance": 0})
    assert (fit.rho0, fit.rho_inf, fit.scale, fit.correlation(5)) == (0, 0, None, 0)
    assert says(fit.warnings, "no positive correlation")


def test_copied_series_are_flagged(data):
    copy = data["counts"].query("site == 's3'")["count"].to_numpy()
    sites = data["sites"].copy()
    sites.loc[4, ["x", "y"]] = sites.loc[3, ["x", "y"]]
    fit = fitted(data, counts=with_counts(data, "s4", copy), sites=sites, demographic_variance=0)
    assert says(fit.warnings, "upper limit of 1")
    assert says(fit.notes, "same position")


@pytest.mark.parametrize("count", [1, 2])
def test_too_few_sites_give_the_local_fits_alone(data, plain, count):
    fit = fitted(data, counts=data["counts"].iloc[: 30 * count], replicates=20)
    assert (fit.rho0, fit.scale, fit.common_correlation is None) == (None, None, count == 1)
    np.testing.assert_allclose(fit.local["r"], plain.local["r"][:count])
    with pytest.raises(InputError, match="no correlation by distance"):
        fit.correlation(100)


def test_distances_from_degrees_are_geodesic(data):
    sites = {"Colony": [f"s{i}" for i in range(5)], "Latitude": [0, 0, 0, 0, 90], "Longitude": [0, 1, 179.5, -179.5, 0]}
    apart = fitted(data, sites=sites).distances
    assert (apart[0, 1], apart[2, 3], apart[0, 4]) == pytest.approx((111_319.49, 111_319.49, 10_001_965.73), abs=0.01)


def test_a_covariate_acts_on_the_next_change_and_a_lag_moves_it(data, plain):
    early = data["covariates"].assign(time=lambda t: t["time"] - 2)
    assert fitted(data, covariates=early, lag=2).loglik == plain.loglik
    shifted = fitted(data, covariates=early)
    assert plain.effects["estimate"].mean() > 0.08 > 0.04 > abs(shifted.effects["estimate"].mean())
    assert says(shifted.warnings, "no values for the times 27, 28")


@pytest.mark.parametrize("label", [None, "X"])
def test_row_numbers_and_remarks_are_no_covariates(data, plain, label, tmp_path):
    data["covariates"].assign(remarks="checked").to_csv(tmp_path / "rain.csv", index_label=label)
    fit = fitted(data, covariates=tmp_path / "rain.csv")
    assert (fit.settings["covariates"], fit.loglik) == (["rain"], pytest.approx(plain.loglik))
    assert says(fit.notes, "left out", "'remarks'")


def test_a_monthly_table_gives_the_winter_after_each_census(data, plain):
    rain = data["covariates"]["rain"]
    rows = [
        (t + (month < 12), month, rain[t] + d) for t in range(29) for month, d in ((12, 3), (1, -1), (2, -1), (3, -1))
    ]
    monthly = pd.DataFrame([*rows, *((t, 7, 50.0) for t in range(29))], columns=["year", "month", "rain"])
    assert fitted(data, covariates=monthly).loglik == pytest.approx(plain.loglik)
    summer = monthly.assign(rain=np.where(monthly["month"] == 7, rain.reindex(monthly["year"]), 0))
    assert fitted(data, covariates=summer, months=[7]).loglik == pytest.approx(plain.loglik)


def test_each_site_may_have_its_own_covariates_and_demographic_variance(data, plain):
    own = pd.concat(data["covariates"].assign(site=f"s{i}", rain=lambda t, i=i: t["rain"] * (i + 1)) for i in range(5))
    variances = {f"s{i}": 0.3 if i else 0.0 for i in range(5)}
    fit = fitted(data, covariates=own.reset_index(drop=True), demographic_variance=variances)
    np.testing.assert_allclose((fit.effects["estimate"] * np.arange(1, 6))[1:], plain.effects["estimate"][1:])
    assert fit.local["sigma2"][0] > plain.local["sigma2"][0]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("sites", lambda t: t.iloc[1:], "no row for 's0'"),
        ("sites", lambda t: t.drop(columns="y"), "no column 'y'"),
        ("sites", lambda t: pd.concat([t, t.iloc[:1].assign(x=5)], ignore_index=True), "more than one position"),
        ("sites", lambda t: t.rename(columns={"x": "lon", "y": "lat"}), "not a longitude"),
        ("covariates", lambda t: t.assign(time=t["time"] + 1990), "no values for the times"),
        ("covariates", lambda t: t.assign(rain=1), "constant"),
        ("covariates", lambda t: t.assign(snow=2 * t["rain"]), "follow from each other"),
        ("covariates", lambda t: t.assign(observer=["Z"] * 28 + ["3"]), "--use"),
        ("covariates", lambda t: t.assign(rain=t["rain"].mask(t["time"] == 3, -99.9)), "row 4.*missing"),
        ("covariates", lambda t: t.assign(time=t["time"] // 2), "different values for the same time"),
        ("counts", lambda t: t.query("time < 5"), "No site can be fitted"),
        ("counts", lambda t: t.query("site == 's0' and time < 14 or site == 's1' and time > 14"), "step in common"),
        ("demographic_variance", lambda _: -1, "at least 0"),
        ("demographic_variance", lambda _: {"s0": 1}, "no value for 's1'"),
        ("shape", lambda _: "gauss", "Did you mean 'gaussian'"),
        ("months", lambda _: [1], "no column 'month'"),
        ("options", lambda _: {"sites": {"shet": 1}}, "Did you mean 'sheet'"),
        ("replicates", lambda _: -5, "whole number"),
        ("out", lambda _: "fit.csv", r"fit\.csv"),
    ],
)
def test_bad_input_is_refused(data, name, change, message):
    with pytest.raises(InputError, match=message):
        fitted(data, **{name: change(data.get(name))})
