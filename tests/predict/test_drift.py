"""Predictions with drift, against closed forms."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm
from shapely import box
from studies import small_study

import fem_diffusion as fd
from fem_diffusion.predict.setting import _one_animal
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design

D, MU, DRIFT = 1000.0, 0.5, 60.0
VALUES = {"D": D, "mu": MU, "drift_x": DRIFT}


@pytest.fixture(scope="module")
def strip():
    sites = {"up": box(-60, 0, -40, 40), "down": box(100, 0, 160, 40)}
    return fd.Study(habitats={"land": box(-400, 0, 1200, 40)}, sites=sites)


def test_the_density_is_a_gaussian_carried_at_the_active_share_of_the_drift():
    land = fd.Study(habitats={"land": box(-300, -400, 500, 300)}, sites={"A": box(0, 0, 50, 50)})
    density = land.predict(**VALUES, drift_y=-30, activity=0.5).density(4, release=(0, 0))
    points = np.array([(120, -60), (0, 0), (200, -100)])
    exact = norm.pdf(points, (120, -60), np.sqrt(4 * D)).prod(axis=1) * np.exp(-4 * MU)
    assert density.at(points).iloc[:, 0].tolist() == pytest.approx(exact, rel=0.01)


def test_a_site_is_reached_more_easily_downwind(strip):
    root = np.sqrt(DRIFT**2 + 4 * D * MU)
    exact = np.exp([-40 * (root + DRIFT) / (2 * D), -100 * (root - DRIFT) / (2 * D)])
    found = strip.predict(**VALUES).connectivity(release=(0, 20))
    assert found.table["probability"].tolist() == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("days", [4, None])
def test_the_time_in_a_site_is_the_gaussians_integral(strip, days):
    def present(time, low, high):
        return np.exp(-MU * time) * np.diff(norm.cdf([low, high], DRIFT * time, np.sqrt(2 * D * time)))[0]

    exact = [quad(present, 0, days or 40, args=ends)[0] for ends in ((-60, -40), (100, 160))]
    assert strip.predict(**VALUES).site_times(days, release=(0, 20)).table["days"].tolist() == pytest.approx(
        exact, rel=0.005
    )


def test_a_scenario_keeps_the_drift_unless_it_is_set(strip):
    prediction = strip.predict(**VALUES)
    kept = prediction.scenario(convert={"land": "heath"}).connectivity(release=(0, 20)).table
    assert kept["after"].tolist() == pytest.approx(kept["before"].tolist(), rel=0.005)
    calm = prediction.scenario(drift_x={"land": 0}).connectivity(release=(0, 20)).table
    assert calm["after"].tolist() == pytest.approx(np.exp(-np.sqrt(MU / D) * np.array([40, 100])), rel=0.005)


def test_draws_of_the_drift_may_change_sign():
    design = Design(small_study(20, 4)._data, replace(Model(), drift_x="~ cover"), "wind")
    thetas = np.random.default_rng(0).standard_normal((4, design.size))
    fit = SimpleNamespace(design=design, theta=thetas[0])
    cohort_at = _one_animal(fit, design.data, {})
    for theta in thetas:
        drawn = cohort_at(theta).typical
        assert drawn.drift_x == pytest.approx(design.values(theta).drift_x)
        assert list(drawn.D) == pytest.approx(design.values(theta).D)


def test_what_cannot_hold_with_drift_is_refused(strip):
    with pytest.raises(fd.InputError, match="model with drift"):
        fd.census.Link.from_model(strip.predict(**VALUES), days=3)
    with pytest.raises(fd.InputError, match="drift outruns diffusion"):
        strip.predict(**VALUES).occupancy(1e5)
