import codecs
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.readers.maps.points import read_points


def areas(landscape):
    return {name: round(shape.area) for name, shape in landscape.habitats.items()}


FARM = {"field": 800_000, "wood": 1_200_000}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geojson_in_any_encoding(desk, farm, encoding):
    desk.geojson("map.json", list(farm[0].values()), "EPSG:3067", habitat=["metsä", "pelto"])
    text = json.dumps(json.loads((desk.folder / "map.json").read_text()), ensure_ascii=False)
    assert list(desk.read(habitats=desk.write("map.json", text.encode(encoding)), sites=farm[1]).habitats) == [
        "metsä",
        "pelto",
    ]


def test_geojson_with_heights_open_rings_and_empty_features(desk):
    ring = [[0, 0, 5], [900, 0], [900, 900, 7], [0, 900]]
    shapes = [{"type": "Polygon", "coordinates": [ring]}, None, {"type": "Point", "coordinates": [3, 3]}]
    features = [{"properties": {"habitat": "heath"}, "geometry": shape} for shape in shapes]
    desk.write("map.geojson", json.dumps({"features": features}))
    assert areas(desk.read(habitats="map.geojson", sites={"a": shapely.box(1, 1, 50, 50)})) == {"heath": 810_000}
    assert "map.geojson, features 2, 3: left out 2 features with no area" in desk.said


def test_kml_as_google_earth_saves_it(desk, farm):
    def mark(name, shape):
        ring = " ".join(f"{x}, {y},0" for x, y in desk.moved(shape, "EPSG:4326").exterior.coords)
        outline = f"<outerBoundaryIs><LinearRing><coordinates>\n{ring}\n</coordinates></LinearRing></outerBoundaryIs>"
        return f"<Placemark><name>{name}</name><Polygon>{outline}</Polygon></Placemark>"

    folders = "".join(
        f"<Folder><name>{title}</name>{''.join(mark(*item) for item in shapes.items())}</Folder>"
        for title, shapes in zip(("Habitats", "My sites"), farm, strict=True)
    )
    with zipfile.ZipFile(desk.folder / "places.kmz", "w") as archive:
        archive.writestr(
            "doc.kml", f'<kml xmlns="http://earth.google.com/kml/2.2"><Document>{folders}</Document></kml>'
        )
    landscape = desk.read(habitats="places.kmz", sites="places.kmz")
    assert areas(landscape) == pytest.approx(FARM, rel=2e-4) and list(landscape.sites) == ["a", "b"]


def test_shapefile_parts(desk, farm):
    desk.save("map.shp", farm[0].values(), habitat=["metsä", "pelto"])
    (desk.folder / "map.cpg").unlink()
    assert list(desk.read(habitats="map.shp", sites=farm[1]).habitats) == ["metsä", "pelto"]
    for ending in ("dbf", "shx", "shp"):
        whole = (desk.folder / f"map.{ending}").read_bytes()
        desk.write(f"map.{ending}", whole[:-8])
        assert "cut short" in desk.refusal(habitats="map.shp", sites=farm[1])
        desk.write(f"map.{ending}", whole)
    assert "name the .shp" in desk.refusal(habitats="map.dbf", sites=farm[1])
    (desk.folder / "map.dbf").unlink()
    assert "its .dbf file is missing" in desk.refusal(habitats="map.shp", sites=farm[1])


def test_a_layer_or_column_must_be_chosen(desk, farm):
    for layer in ("old", "new"):
        desk.save("map.gpkg", farm[0].values(), layer=layer, kind=farm[0], owner=["x", "y"])
    assert "has 2 layers" in desk.refusal(habitats="map.gpkg", sites=farm[1])
    assert "Did you mean 'new'" in desk.refusal(habitats={"file": "map.gpkg", "layer": "neww"}, sites=farm[1])
    spec = {"file": "map.gpkg", "layer": "new"}
    assert "kind ('wood', 'field'), owner" in desk.refusal(habitats=spec, sites=farm[1])
    assert "Did you mean 'kind'" in desk.refusal(habitats=spec | {"column": "kinds"}, sites=farm[1])
    assert areas(desk.read(habitats=spec | {"column": "KIND"}, sites=farm[1])) == FARM


def test_every_way_to_give_one_file_a_habitat(desk, farm):
    wood, field = (desk.save(f"{name}.gpkg", [shape], id=[7]) for name, shape in farm[0].items())
    table = pd.DataFrame({"habitat": list(farm[0]), "geometry": list(farm[0].values())})
    for habitats in (
        [wood, field],
        {"wood": wood, "field": {"file": field}},
        {"wood": [wood], "field": farm[0]["field"]},
        [{"file": wood, "habitat": "wood"}, {"file": field, "habitat": "field"}],
        {"file": farm[0]},
        table,
        desk.write("map.csv", table.rename(columns={"geometry": "WKT"}).to_csv(index=False)),
    ):
        assert areas(desk.read(habitats=habitats, sites=farm[1])) == FARM


CELLS = np.array([[1, 1, 2, 0], [1, 3, 2, 2], [3, 1, 1, 2]], dtype="int16")
SITE = {"a": shapely.box(330_010, 6_830_210, 330_090, 6_830_290)}


@pytest.mark.parametrize("name", ["map.tif", "map.asc", "map.csv"])
def test_a_grid_gives_its_cells_exactly(desk, name):
    row, column = np.nonzero(CELLS)
    x, y = 330_050 + 100 * column, 6_830_250 - 100 * row
    if name == "map.csv":
        desk.write(name, pd.DataFrame({"x": x, "y": y, "layer": CELLS[row, column] * 1.0}).to_csv(index=False))
    else:
        desk.raster(name, CELLS, 330_000, 6_830_300, 100, nodata=0)
    landscape = desk.read(habitats=name, sites=SITE)
    assert areas(landscape) == {"1": 50_000, "2": 40_000, "3": 20_000}
    for point, value in zip(shapely.points(x, y), CELLS[row, column], strict=True):
        assert landscape.habitats[str(value)].contains(point)


def test_a_mask_is_one_habitat(desk):
    name = desk.raster("mask.tif", (CELLS == 1).astype("uint8"), 330_000, 6_830_300, 100)
    assert areas(desk.read(habitats={"heath": name}, sites=SITE)) == {"heath": 50_000}


def test_rasters_that_are_not_classes(desk):
    place = 330_000, 6_830_300, 100
    assert "holds measurements" in desk.refusal(habitats=desk.raster("h.tif", CELLS / 3, *place), sites=SITE)
    picture = desk.raster("rgb.tif", np.stack([CELLS] * 3), *place)
    assert "has 3 bands" in desk.refusal(habitats=picture, sites=SITE)
    assert list(desk.read(habitats={"file": picture, "band": 2}, sites=SITE).habitats) == ["0", "1", "2", "3"]
    scattered = pd.DataFrame({"x": [0, 100, 237, 300], "y": [0, 0, 100, 170], "habitat": list("abab")})
    assert "not the centres of a regular grid" in desk.refusal(habitats=scattered, sites=SITE)


def test_a_damaged_ascii_grid_is_not_misread(desk):
    header = "ncols 2\nnrows 2\nxllcorner 330000\nyllcorner 6830100\ncellsize 100\n"
    assert "line 7: a cell is not a number" in desk.refusal(
        habitats=desk.write("a.asc", header + "1 2\n1 x"), sites=SITE
    )
    assert "has 5 cells" in desk.refusal(habitats=desk.write("b.asc", header + "1 2 2\n1 1"), sites=SITE)
    for content in (
        (header + "1 2\n1 1").replace("\n", "\r\n").encode(),
        codecs.BOM_UTF8 + f"{header}1 2\n1 1".encode(),
    ):
        assert areas(desk.read(habitats=desk.write("c.txt", content), sites=SITE)) == {"1": 30_000, "2": 10_000}


def test_only_the_margin_of_a_large_raster_is_read(desk, monkeypatch):
    name = desk.raster("wide.tif", np.tile(CELLS[1], (600, 150)), 300_000, 6_860_000, 100)
    monkeypatch.setattr("fem_diffusion.limits.RASTER_CELLS", 2000)
    assert "360,000 cells is over the limit" in desk.refusal(habitats=name, sites=SITE)
    assert sum(areas(desk.read(habitats=name, sites=SITE, margin=460)).values()) == 1000**2


def test_only_the_margin_of_a_large_layer_is_read(desk, monkeypatch):
    x, y = np.mgrid[300_000:360_000:2000, 6_800_000:6_860_000:2000].reshape(2, -1)
    name = desk.save("wide.gpkg", shapely.box(x, y, x + 2000, y + 2000), habitat=(x + y) // 2000 % 2)
    monkeypatch.setattr("fem_diffusion.readers.maps.vectors._LARGE", 0)
    monkeypatch.setattr("fem_diffusion.limits.FEATURES", 100)
    assert "900 features is over the limit" in desk.refusal(habitats=name, sites=SITE)
    assert sum(areas(desk.read(habitats=name, sites=SITE, margin=460)).values()) == 1000**2


def test_read_points(desk, farm):
    desk.save("caught.gpkg", shapely.points([1.5, 2], [3, 4]), individual=["007", "8"], X=[0, 0])
    table, crs = read_points(desk.folder / "caught.gpkg")
    assert table.to_dict("list") == {"individual": ["007", "8"], "x": [1.5, 2], "y": [3, 4]} and "TM35FIN" in crs
    with pytest.raises(InputError, match="feature 1: is not a single point"):
        read_points(desk.folder / desk.save("areas.gpkg", farm[1].values()))
