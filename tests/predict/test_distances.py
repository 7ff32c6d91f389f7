"""The dispersal kernel, against its closed forms."""

import json

import numpy as np
import pytest
from scipy.special import k1
from shapely import box
from studies import SITES, small_habitats

import fem_diffusion as fd
from fem_diffusion.cli import main

pytestmark = pytest.mark.filterwarnings("error::fem_diffusion.ResultWarning")
PLANE = {"habitats": {"land": box(-3000, -3000, 3000, 3000)}, "sites": {"A": box(-1, -1, 1, 1)}}
STREAM = {"habitats": {"water": box(-600, 0, 600, 3)}, "sites": {"A": box(-10, 0, 10, 3)}}
RADII = np.array([20, 100, 300, 1000])


def on_a_plane(D, mu):
    return RADII * np.sqrt(mu / D) * k1(RADII * np.sqrt(mu / D))


@pytest.mark.parametrize("release", ["A", (0, 0)])
def test_uniform_ground_gives_the_bessel_function(release):
    table = fd.Study(**PLANE).predict(D=4000, mu=0.1).distances(RADII, release=release).table
    assert list(table) == ["site", "distance", "beyond"]
    np.testing.assert_allclose(table["beyond"], on_a_plane(4000, 0.1), rtol=0.005)


def test_a_stream_gives_the_exponential():
    alpha = np.sqrt(0.03 / 20)
    radii = np.array([15, 50, 120])
    table = fd.Study(**STREAM).predict(D=20, mu=0.03).distances(radii).table
    np.testing.assert_allclose(table["beyond"], np.exp(-alpha * radii) * np.sinh(10 * alpha) / (10 * alpha), rtol=0.005)


def test_only_the_trip_since_the_last_flight_home_counts():
    table = fd.Study(**PLANE).predict(D=12000, mu=0.1, homing=0.2).distances(RADII).table
    np.testing.assert_allclose(table["beyond"], on_a_plane(12000, 0.3), rtol=0.005)


def test_those_that_leave_the_map_are_beyond_every_distance_and_a_warning_says_so():
    square = fd.Study(habitats=small_habitats(), sites=SITES, landscape={"boundary": "absorbing"})
    animal = square.predict(D=5000, mu=0.1, k=0.3)
    with pytest.warns(fd.ResultWarning, match="Those that leave it"):
        beyond = animal.distances([0, 2000], release="A").table["beyond"]
    fates = animal.deaths(release="A").table.set_index("fate")["probability"]
    assert list(beyond) == pytest.approx([1, fates["left"]], rel=0.005)


def test_the_command_mixes_the_classes(tmp_path, capsys):
    (tmp_path / "sites.csv").write_text("site,x,y\nA,0,0\n")
    keys = ['sites = { file = "sites.csv", side = 2 }', 'crs = "local"', 'background = "land"', 'patch = "land"']
    (tmp_path / "study.toml").write_text("\n".join(["[landscape]", *keys, "margin = 3000"]))
    values = {"mu": 0.1, "classes": [{"share": 0.7, "D": 500}, {"share": 0.3, "D": 4000}]}
    (tmp_path / "values.json").write_text(json.dumps(values))
    question = ["--what", "distances", "--distances", *map(str, RADII), "--plot", str(tmp_path / "kernel.png")]
    assert (
        main(["predict", str(tmp_path / "study.toml"), "--at", str(tmp_path / "values.json"), *question, "--json"]) == 0
    )
    rows = json.loads(capsys.readouterr().out)["distances"]
    expected = 0.7 * on_a_plane(500, 0.1) + 0.3 * on_a_plane(4000, 0.1)
    np.testing.assert_allclose([row["beyond"] for row in rows], expected, rtol=0.005)


@pytest.mark.parametrize("distances", [-1, [], "far", [np.nan], list(range(200))])
def test_bad_distances_are_refused(distances):
    with pytest.raises(fd.InputError, match="distance"):
        fd.Study(**PLANE).predict(D=4000, mu=0.1).distances(distances)
