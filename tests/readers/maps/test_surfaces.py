"""Continuous covariates of the ground, against a plane whose value is known everywhere."""

import numpy as np
import pandas as pd
import pytest

from fem_diffusion.readers import build_study, load_study
from fem_diffusion.readers.writer import write_study

WEST, NORTH = 329_900, 6_831_100
X, Y = np.meshgrid(WEST + 25 + 50 * np.arange(44), NORTH - 25 - 50 * np.arange(24))
PROBES = np.random.default_rng(1).uniform([330_000, 6_830_000], [332_000, 6_831_000], (200, 2)).T


def height(x, y):
    return (x - 330_000) / 100 + (y - 6_830_000) / 37


def spec(farm, raster):
    return {"habitats": farm[0], "sites": farm[1], "crs": "EPSG:3067", "rasters": {"height": raster}}


def test_every_format_gives_the_same_cropped_cells(desk, farm):
    values = height(X, Y)
    table = pd.DataFrame({"x": X.ravel(), "y": Y.ravel(), "layer": values.ravel()}).sample(frac=1, random_state=0)
    for source in (
        desk.raster("height.tif", values, WEST, NORTH, 50),
        desk.raster("height.asc", values, WEST, NORTH, 50),
        desk.write("height.csv", table.to_csv(index=False)),
        table,
        {"file": values, "west": WEST, "north": NORTH, "cell": 50},
    ):
        raster = desk.read(**spec(farm, source)).rasters["height"]
        assert (raster.west, raster.north, raster.cell) == pytest.approx((330_000, 6_831_000, 50), abs=1e-6)
        np.testing.assert_allclose(raster.values, values[2:-2, 2:-2], rtol=1e-6)


def test_a_raster_in_degrees_with_a_scale(desk, farm):
    pyproj, rasterio = pytest.importorskip("pyproj"), pytest.importorskip("rasterio")
    lon, lat = np.meshgrid(23.78 + 2e-4 * (np.arange(400) + 0.5), 61.59 - 2e-4 * (np.arange(200) + 0.5))
    values = height(*pyproj.Transformer.from_crs(4326, 3067, always_xy=True).transform(lon, lat))
    desk.raster("height.tif", np.round(100 * values).astype("int16"), 23.78, 61.59, 2e-4, crs="EPSG:4326")
    with rasterio.open(desk.folder / "height.tif", "r+") as file:
        file.scales = [0.01]
    raster = desk.read(**spec(farm, "height.tif")).rasters["height"]
    errors = raster.at(*PROBES) - height(*PROBES)
    assert np.abs(errors).max() < 0.5 and abs(errors.mean()) < 0.04 and "redrawn" in desk.said


def test_no_data_within_the_domain(desk, farm):
    def given(values, **keys):
        return spec(farm, {"file": values, "west": WEST, "north": NORTH, "cell": 50, **keys})

    values = height(X, Y)
    values[:2] = np.nan
    assert np.isfinite(desk.read(**given(values)).rasters["height"].values).all() and "no data" not in desk.said
    values[8:12, 8:12] = -9999
    desk.read(**given(values))
    assert "set nodata = -9999" in desk.said
    assert "no data on 40,000 m² of the domain (2.0%)" in desk.refusal(**given(values, nodata=-9999))
    filled = desk.read(**given(values, nodata=-9999, fill=7)).rasters["height"].values
    assert (filled[6:10, 6:10] == 7).all() and "took the value 7" in desk.said
    nearest = desk.read(**given(values, nodata=-9999, fill="nearest")).rasters["height"]
    assert np.abs(nearest.at(*PROBES) - height(*PROBES)).max() < 4
    assert "of the domain (50.0%)" in desk.refusal(**given(height(X, Y)[:, :22]))
    assert "has no data within the domain" in desk.refusal(**given(values, west=0))


def test_a_written_study_keeps_its_rasters(tmp_path, farm):
    data = build_study(spec(farm, {"file": height(X, Y), "west": WEST, "north": NORTH, "cell": 50}))
    before, after = (
        data.landscape.rasters["height"],
        load_study(write_study(data, tmp_path)).landscape.rasters["height"],
    )
    assert np.array_equal(after.values, before.values)
    assert (after.west, after.north, after.cell) == (before.west, before.north, before.cell)
