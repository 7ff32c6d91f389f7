"""Homing, and sites, days and animals that differ, in both simulators and in the tracks."""

import numpy as np
import pandas as pd
import pytest
from shapely import box

import fem_diffusion as fd

pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")

PLAIN = {"ground": box(-1000, -1000, 1000, 1000)}
MIDDLE = {"middle": box(-10, -10, 10, 10)}


def open_ground():
    captures = pd.DataFrame({"individual": "a", "time": [0, 1], "site": "middle"})
    return fd.Study(habitats=PLAIN, sites=MIDDLE, captures=captures, searches="all")


def test_tracks_with_homing_spread_as_the_closed_form_says():
    tracks = open_ground().tracks(D=500, mu=0, homing=0.8, release=(5, 5), days=4, step=1, animals=4000, cell=10)
    spread = ((tracks.x - 5) ** 2 + (tracks.y - 5) ** 2).groupby(tracks.time).mean()
    np.testing.assert_allclose(spread, 4 * 500 * -np.expm1(-0.8 * spread.index) / 0.8, rtol=0.08)


@pytest.mark.parametrize("method", ["elements", "walk"])
def test_animals_settle_in_sites_in_proportion_to_their_factors_on_k(method):
    sites = {"rich": box(0, 0, 20, 20), "poor": box(20, 0, 40, 20)}
    study = fd.Study(
        habitats={"ground": box(0, 0, 60, 20)},
        sites=sites,
        captures=pd.DataFrame({"individual": range(3000), "time": 0, "site": "poor"}),
        searches=pd.DataFrame({"time": [0, 1, 1], "site": ["poor", "poor", "rich"]}),
    )
    values = {"D": 5000, "mu": 0, "p": 1, "site_factors": {"k": {"rich": 3.5, "poor": 0.5}}}
    captures = study.simulate(values, method=method, **({"cell": 10} if method == "walk" else {})).captures
    shares = captures.query("time == 1").site.value_counts() / 3000
    assert shares.to_dict() == pytest.approx({"rich": 0.7, "poor": 0.1}, abs=0.03)
