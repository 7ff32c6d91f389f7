"""A census reads names, units and times as a study does."""

import numpy as np
import pandas as pd
import pytest

from fem_diffusion import census
from fem_diffusion.census.positions import read_distances
from fem_diffusion.census.results import notes_and_warnings
from fem_diffusion.notes import detail, warning

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


@pytest.mark.parametrize(
    ("columns", "metres"),
    [
        ({"x_km": [0, 3], "y_km": [0, 4]}, 5000),
        ({"xkm": [0, 3], "ykm": [0, 4]}, 5000),
        ({"Easting (yards)": [0, 3000], "Northing (yards)": [0, 4000]}, 4572),
        ({"UTM_X": [0, 3000], "UTM_Y": [0, 4000]}, 5000),
        ({"x": ["0 km", "3 km"], "y": ["0 km", "4000 m"]}, 5000),
        ({"lon": ["0°00'E", "0°01'W"], "lat": ["0°00'N", "0°00'N"]}, 1855.32),  # a minute of the equator
    ],
)
def test_positions_keep_their_unit(columns, metres):
    _, distances = read_distances({"station": ["A", "B"], **columns}, None, [])
    assert distances[0, 1] == pytest.approx(metres, abs=0.01)


def long_table(times):
    return pd.DataFrame({"site": np.repeat(["A", "B"], len(times[0])), "time": np.ravel(times), "count": 5})


def test_several_censuses_a_day_are_kept_apart():
    moments = pd.date_range("2024-06-01", periods=8, freq="6h").strftime("%Y-%m-%d %H:%M")
    assert census.read_counts(long_table([moments, moments])).times.tolist() == list(range(0, 48, 6))


def test_the_hour_of_a_daily_visit_makes_no_census():
    visits = [[f"2024-06-0{day} {hour}:00" for day in range(1, 6)] for hour in (10, 11)]
    assert census.read_counts(long_table(visits)).values.shape == (5, 2)


def test_an_ignored_column_is_no_site():
    table = {"year": [2001, 2002], "A": [5, 7], "B": [9, 8], "observers": [2, 3]}
    assert census.read_counts(table, options={"ignore": ["observers"]}).sites == ("A", "B")


def test_a_wild_covariate_is_questioned():
    sites = {"site": ["A"], "x": [0], "y": [0]}
    truth = {"r": 0.4, "K": 800, "sigma2": 0.04, "rho0": 0.7, "rho_inf": 0.1, "scale": 5000}
    counts = census.simulate_synchrony(sites, censuses=30, demographic_variance=0, **truth)
    rain = np.random.default_rng(0).uniform(20, 40, 30).round(1)
    rain[7] = 8888
    fit = census.fit_synchrony(counts, demographic_variance=0, covariates={"time": counts.times, "rain": rain})
    assert fit.to_dict()["warning_kinds"].count("wild_value") == 1


def test_only_a_readers_warning_is_a_warning():
    assert notes_and_warnings([detail("read so"), "plain", warning("odd")]) == (("read so", "plain"), ("odd",))
