"""The random walk against closed forms."""

import numpy as np
import pytest
from shapely import box

import fem_diffusion as fd

SITE = {"middle": box(990, 990, 1010, 1010)}


@pytest.fixture(scope="module")
def field():
    return fd.Study(habitats={"field": box(0, 0, 2000, 2000)}, sites=SITE)


def ends(tracks):
    return tracks.groupby("individual").tail(1)


def test_lifetime_and_displacement_match_equation_12(field):
    last = ends(field.tracks(D=1000, mu=0.2, release=(1005, 1005), days=200, step=200, animals=40_000, cell=10))
    assert (last.fate == "died").all()
    assert last.time.mean() == pytest.approx(5, rel=0.02)
    assert np.hypot(last.x - 1005, last.y - 1005).mean() == pytest.approx(np.pi / 2 * np.sqrt(1000 / 0.2), rel=0.015)


def test_a_home_range_is_the_standard_deviation_of_position(field):
    last = ends(field.tracks(D=5000, mu=0, release="middle", days=5, step=5, animals=2000, cell=10, home_range=60))
    assert [last.x.std(), last.y.std()] == pytest.approx([60, 60], rel=0.06)


def test_density_settles_in_proportion_to_k_whatever_d_is():
    halves = {"west": box(0, 0, 50, 50), "east": box(50, 0, 100, 50)}
    study = fd.Study(habitats=halves, sites={"a": box(0, 0, 50, 50)})
    values = {"D": {"west": 2000, "east": 6000}, "mu": 0, "k": {"east": 0.25}}
    last = ends(study.tracks(values, release="a", days=4, step=4, animals=4000, cell=10))
    assert (last.habitat == "east").mean() == pytest.approx(0.2, abs=0.02)
    assert (last.site.isna() == (last.habitat == "east")).all()


def test_the_outer_edge_absorbs_but_a_hole_does_not():
    hole = box(90, 90, 110, 110)
    study = fd.Study(
        habitats={"field": box(0, 0, 200, 200) - hole},
        sites={"a": box(60, 60, 90, 90)},
        landscape={"boundary": "absorbing"},
    )
    last = ends(study.tracks(D=2000, mu=0, release="a", days=100, step=100, animals=300, cell=5))
    assert (last.fate == "left the map").all()
    assert (np.maximum(abs(last.x - 100), abs(last.y - 100)) == 97.5).all()


def test_tracks_are_seeded_and_end_on_the_last_day(field):
    one, same, other = (
        field.tracks(D=500, mu=0, release="middle", days=1, step=0.3, cell=5, seed=s) for s in (1, 1, 2)
    )
    assert one.equals(same) and not one.equals(other)
    assert one.time[:6].tolist() == pytest.approx([0, 0.3, 0.6, 0.9, 1, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"release": "midle"}, "Did you mean 'middle'"),
        ({"release": (5000, 0)}, "not on the map"),
        ({"release": ["middle", (5, 5)]}, "one release, not 2"),
        ({"days": float("nan")}, "days is nan"),
        ({"step": 1e-9}, "longer step"),
        ({"animals": 0}, "animals is 0"),
        ({"D": 1e14}, "jumps"),
        ({"where": {"sex": "male"}}, "plain values have none"),
    ],
)
def test_bad_options_are_refused(field, options, message):
    with pytest.raises(fd.InputError, match=message):
        field.tracks(**{"D": 500, "mu": 0.1, "release": "middle", "cell": 10} | options)


def test_drift_carries_the_mean_and_heaps_animals_against_a_wall_by_k_times_an_exponential(field):
    options = {"days": 2, "step": 2, "animals": 3000}
    last = ends(field.tracks(D=500, mu=0, drift_x=30, drift_y=-10, release=(1005, 1005), cell=10, **options))
    assert [last.x.mean(), last.y.mean()] == pytest.approx([1065, 985], abs=2.5)
    assert last.x.var() == pytest.approx(2 * 500 * 2, rel=0.08)

    halves = {"west": box(0, 0, 20, 10), "east": box(20, 0, 40, 10)}
    values = {"D": {"west": 1000, "east": 2000}, "mu": 0, "k": {"east": 0.25}, "drift_x": 50}
    last = ends(fd.Study(habitats=halves, sites={"a": halves["west"]}).tracks(values, release="a", cell=5, **options))
    west, east = 20 * np.expm1(1), 0.25 * np.e * 40 * np.expm1(0.5)  # no flux: w grows as exp(a x / D)
    assert (last.habitat == "east").mean() == pytest.approx(east / (west + east), abs=0.025)
