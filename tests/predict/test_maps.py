"""Predicted maps against exact solutions, and exported files read back."""

import csv

import numpy as np
import pandas as pd
import pyogrio
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
from shapely import box
from studies import SITES, small_habitats

import fem_diffusion as fd
from fem_diffusion import closed_forms, export

pytestmark = pytest.mark.filterwarnings("error::fem_diffusion.ResultWarning")
VALUES = {"D": 8000, "mu": 0.1, "k": 0.2}


@pytest.fixture(scope="module")
def uniform():
    study = fd.Study(habitats={"field": box(-2e4, -2e4, 2e4, 2e4)}, sites={"A": box(500, 500, 600, 600)})
    return study.predict(D=94e3, mu=0.1)


def test_density_on_uniform_ground_is_gaussian(uniform):
    points = np.random.default_rng(0).uniform(-1000, 1000, (200, 2))
    found = uniform.density([2, 5], release=(0, 0)).at(points)
    for days in (2, 5):
        exact = np.exp(-(points**2).sum(axis=1) / (4 * 94e3 * days) - 0.1 * days) / (4 * np.pi * 94e3 * days)
        np.testing.assert_allclose(found[f"density_{days}"], exact, rtol=5e-3)


def test_deaths_on_uniform_ground_follow_equation_12(uniform):
    r, angle = np.meshgrid(np.arange(10, 19_000, 20), np.arange(16) * np.pi / 8 + 0.1)
    points = np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])
    chance = uniform.death_map(release=(0, 0)).at(points)["death_lifetime"] * r.ravel() * 20 * np.pi / 8
    mean = chance @ r.ravel()
    assert chance.sum() == pytest.approx(1, rel=5e-3)
    assert mean == pytest.approx(closed_forms.displacement_mean(D=94e3, mu=0.1), rel=5e-3)
    variance = closed_forms.displacement_variance(D=94e3, mu=0.1)
    assert chance @ (r.ravel() - mean) ** 2 == pytest.approx(variance, rel=5e-3)


def test_density_jumps_by_k_at_an_edge_and_is_missing_off_the_map():
    found = fd.Study(habitats=small_habitats(), sites=SITES).predict(**VALUES).occupancy_map(10, release="A")
    inside, outside, off = found.at([(299.999, 250), (300.001, 250), (-5, 0)])["occupancy_10"]
    assert outside / inside == pytest.approx(0.2, rel=1e-3)
    assert np.isnan(off)
    assert found.table["total"].sum() == pytest.approx(10 * (1 - np.exp(-1)))


def test_a_density_too_small_to_resolve_is_reported():
    study = fd.Study(habitats=small_habitats(), sites=SITES, landscape={"boundary": "absorbing"})
    with pytest.warns(fd.ResultWarning, match="After 3000 days.*too small to resolve"):
        study.predict(**VALUES).density([10, 3000], release="A")
    assert study.predict(**VALUES).density(30, release="A").table["total"].sum() > 0


PLACES = {
    "EPSG:3067": ("EPSG:3067", 330_000, 6_830_000),
    "EPSG:4326": ("EPSG:3067", 330_000, 6_830_000),
    "EPSG:3857": ("EPSG:3067", 330_000, 6_830_000),
    "EPSG:2263": ("EPSG:32618", 590_000, 4_510_000),
    "local": (None, 0, 0),
}
"""The user's system (metres, degrees, stretched metres, feet, none), and where the small map is put."""


@pytest.mark.parametrize("crs", PLACES)
def test_maps_are_saved_in_the_users_system(crs, tmp_path):
    source, *corner = PLACES[crs]

    def place(points):
        points = np.atleast_2d(points) + corner
        if source is None:
            return points
        return np.array(list(pyproj.Transformer.from_crs(source, crs, always_xy=True).itransform(points)))

    habitats, sites = (
        {name: shapely.transform(shape, place) for name, shape in part.items()} for part in (small_habitats(), SITES)
    )
    animal = fd.Study(habitats=habitats, sites=sites, landscape={"crs": crs}).predict(**VALUES)
    found = animal.density([1, 3], release=tuple(place((250, 250))[0]))
    points = place([(250, 250), (460, 260), (300, 460), (380, 350)])
    local = fd.Study(habitats=small_habitats(), sites=SITES).predict(**VALUES).density([1, 3], release=(250, 250))
    expected = local.at([(250, 250), (460, 260), (300, 460), (380, 350)])
    np.testing.assert_allclose(found.at(points), expected, rtol=0.02)

    found.save(tmp_path / "map.tif", cell=4)
    with rasterio.open(tmp_path / "map.tif") as file:
        assert (file.crs.to_string() if file.crs else "local") == crs
        assert file.descriptions == ("density_1", "density_3")
        np.testing.assert_allclose(list(file.sample(points)), expected, rtol=0.05)
        centres = [file.xy(*file.index(*point)) for point in points]
        np.testing.assert_allclose(list(file.sample(points)), found.at(centres), rtol=1e-5)

    found.save(tmp_path / "map.gpkg")
    meta, _, shapes, columns = pyogrio.raw.read(tmp_path / "map.gpkg")
    table, shapes = pd.DataFrame(dict(zip(meta["fields"], columns, strict=True))), shapely.from_wkb(shapes)
    assert (meta["crs"] or "local") == crs
    assert table["area_m2"] @ table["density_3"] == pytest.approx(np.exp(-0.3), rel=1e-3)
    assert shapely.contains(sites["B"], shapely.centroid(shapes[table["site"] == "B"])).all()
    in_site = table.query("site == 'B'")
    moved = animal.transitions(3, release=tuple(points[0])).matrix()["B"].item()
    assert in_site["area_m2"] @ in_site["density_3"] == pytest.approx(moved, rel=5e-3)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.gpkg", "map.tif"]


def test_names_stay_text_in_tables_and_figures(tmp_path):
    names = ["=1+1", "@Järvi;=2", "$\\bad{$"]
    study = fd.Study(habitats=small_habitats(), sites=dict(zip(names, SITES.values(), strict=True)))
    found = study.predict(**VALUES).site_times(5)
    found.save(tmp_path / "times.csv", matrix=True)
    with open(tmp_path / "times.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert header[1:] == [row[0] for row in rows] == ["'=1+1", "'@Järvi;=2", "$\\bad{$"]
    np.testing.assert_array_equal([row[1:] for row in rows], found.matrix())
    figure = found.plot()
    figure.canvas.draw()
    figure.savefig(tmp_path / "times.png", dpi=30)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()][:2] == names[:2]


def test_negative_numbers_stay_numbers(tmp_path):
    export.write_csv(tmp_path / "table.csv", pd.DataFrame({"site": ["-1", "\t=2"], "change": [-1.5, np.nan]}))
    table = pd.read_csv(tmp_path / "table.csv")
    assert table["site"].tolist() == ["'-1", "'\t=2"]
    np.testing.assert_array_equal(table["change"], [-1.5, np.nan])


@pytest.mark.parametrize(
    ("name", "cell", "message"),
    [("a.shp", None, "End it in"), ("a.gpkg", 5, "not cells"), ("a.tif", 0, "above 0"), ("a.tif", 0.01, "limit")],
)
def test_bad_exports_write_nothing(uniform, tmp_path, name, cell, message):
    with pytest.raises(fd.InputError, match=message):
        uniform.density(30, release="A").save(tmp_path / name, cell=cell)
    assert not list(tmp_path.iterdir())
