"""The simulated case `meadows`, saved again in every way that a map can come, is still the same study."""

import json
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import pdist

import fem_diffusion as fd
from fem_diffusion.readers import load_study

MEADOWS = Path(__file__).parents[3] / "meshes" / "meadows"
FEET = "+proj=utm +zone=35 +ellps=GRS80 +units=us-ft"
WAYS = {}


def way(save):
    WAYS[save.__name__] = save
    return save


@pytest.fixture(scope="module")
def case():
    def layer(name):
        features = json.loads((MEADOWS / name).read_text())["features"]
        shapes = np.array([shapely.geometry.shape(feature["geometry"]) for feature in features])
        return shapes, pd.DataFrame([feature["properties"] for feature in features]).to_dict("list")

    return layer("habitats.geojson"), layer("sites.geojson")


def loglik(landscape, known={}):  # noqa: B006
    """Over the first three days of searching, and once for each distinct map, which keeps the tests quick."""
    key = tuple(shapely.to_wkb(shapely.normalize([*landscape.habitats.values(), *landscape.sites.values()])))
    if key not in known:
        tables = {name: pd.read_csv(MEADOWS / f"{name}.csv") for name in ("captures", "searches", "activity")}
        last = sorted(set(tables["searches"].time))[2]
        early = {name: table[table.time <= last] for name, table in tables.items()}
        study = fd.Study(habitats=landscape.habitats, sites=landscape.sites, **early)
        known[key] = study.loglik(MEADOWS / "values.json")
    return known[key]


@pytest.fixture(scope="module")
def original():
    return loglik(load_study(MEADOWS).landscape)


def both(desk, habitats, sites, suffix, crs="EPSG:3067", site_crs=None, **options):
    return {
        key: desk.save(key + suffix, desk.moved(shapes, system), system, **options, **columns)
        for key, (shapes, columns), system in (("habitats", habitats, crs), ("sites", sites, site_crs or crs))
    }


@way
def shapefile(*given):
    return both(*given, ".shp")


@way
def zipped(desk, *given):
    both(desk, *given, ".shp")
    with zipfile.ZipFile(desk.folder / "map.zip", "w") as archive:
        for part in [*desk.folder.glob("habitats.*"), *desk.folder.glob("sites.*")]:
            archive.write(part, f"my map/{part.name.upper()}")
            archive.writestr(f"__MACOSX/my map/._{part.name}", "junk")
    return {"habitats": "map.zip", "sites": {"file": "map.zip", "layer": "sites"}}


@way
def geopackage(desk, habitats, sites):
    desk.save("map.gpkg", habitats[0], layer="land", LULC=habitats[1]["habitat"])
    desk.save("map.gpkg", sites[0], layer="study_sites", **sites[1])
    return {"habitats": {"file": "map.gpkg", "layer": "land", "column": "lulc"}, "sites": "map.gpkg"}


@way
def lonlat_geojson(desk, *given):
    return {
        key: desk.geojson(f"{key}.geojson", desk.moved(shapes, "EPSG:4326"), **columns)
        for key, (shapes, columns) in zip(("habitats", "sites"), given, strict=True)
    }


@way
def kml(*given):
    pytest.importorskip("pyogrio", minversion="0.11", reason="it writes a KML file's values under the wrong names")
    return both(*given, ".kml", "EPSG:4326", driver="KML")


@way
def web_mercator(*given):
    return both(*given, ".gpkg", "EPSG:3857")


@way
def feet(*given):
    return both(*given, ".shp", FEET)


@way
def mixed_systems(*given):
    return both(*given, ".geojson", "EPSG:2393", "EPSG:4326")


@way
def file_a_habitat(desk, habitats, sites):
    names = np.array(habitats[1]["habitat"])
    files = {name: desk.save(f"{name}.shp", habitats[0][names == name]) for name in ("meadow", "open")}
    files["forest"] = desk.save("forest.shp", [shapely.box(*shapely.total_bounds(habitats[0]))])
    return {"habitats": files, "sites": desk.save("sites.shp", sites[0], **sites[1])}


@way
def merged_classes(desk, habitats, sites):
    first = {"forest": 10, "meadow": 20, "open": 30}
    codes = [first[name] + index % 3 for index, name in enumerate(habitats[1]["habitat"])]
    spec = both(desk, (habitats[0], {"habitat": codes}), sites, ".gpkg")
    return spec | {"classes": {"forest": 10, "meadow": [20, 21, 22], "open": "*"}}


@way
def many_vertices(desk, habitats, sites):
    return both(desk, (shapely.segmentize(habitats[0], 3), habitats[1]), sites, ".gpkg")


@way
def gaps_and_overlaps(desk, habitats, sites):
    shifts = np.random.default_rng(1).uniform(-0.2, 0.2, (len(habitats[0]), 2))
    shapes = [shapely.affinity.translate(shape, *shift) for shape, shift in zip(habitats[0], shifts, strict=True)]
    return both(desk, (np.array(shapes), habitats[1]), sites, ".gpkg")


def rasterised(desk, habitats, sites, name):
    features = pytest.importorskip("rasterio.features")
    codes = {"forest": 1, "meadow": 2, "open": 3}
    pairs = [(shape, codes[habitat]) for shape, habitat in zip(habitats[0], habitats[1]["habitat"], strict=True)]
    cells = features.rasterize(pairs, (600, 800), transform=(5, 0, 330_000, 0, -5, 6_833_000), dtype="uint8")
    file = desk.raster(name, cells, 330_000, 6_833_000, 5)
    return {"habitats": file, "classes": codes, "sites": desk.save("sites.gpkg", sites[0], **sites[1])}


@way
def geotiff(*given):
    return rasterised(*given, "map.tif")


@way
def ascii_grid(*given):
    return rasterised(*given, "map.asc")


@pytest.mark.parametrize("name", WAYS)
def test_the_same_study(desk, case, original, name):
    habitats, sites = case
    landscape = desk.read(**WAYS[name](desk, habitats, sites))
    assert loglik(landscape) == pytest.approx(original, abs=0.02)
    expected = pd.Series(shapely.area(habitats[0])).groupby(habitats[1]["habitat"]).sum()
    assert {name: shape.area for name, shape in landscape.habitats.items()} == pytest.approx(dict(expected), rel=3e-3)
    assert list(landscape.sites) == sites[1]["site"] and landscape.reference == "meadow"
    assert list(landscape.site_covariates.intensive) == sites[1]["intensive"]
    ours, theirs = (
        pdist(shapely.get_coordinates(shapely.centroid(s))) for s in (list(landscape.sites.values()), sites[0])
    )
    assert ours == pytest.approx(theirs, rel=6e-4)
    assert shapely.get_num_coordinates(list(landscape.habitats.values())).sum() < 2000


@pytest.mark.parametrize("name", ["meadows", "sorila", "dipper"])
def test_a_clean_map_is_not_touched(desk, shared, name):
    desk.folder = shared / "cases" / name
    landscape = desk.read(**tomllib.loads((desk.folder / "study.toml").read_text())["landscape"])
    assert all("the drift's east" in note for note in desk.notes)  # which says nothing of a change
    for key, shapes in (("habitat", landscape.habitats), ("site", landscape.sites)):
        given = {}
        for feature in json.loads((desk.folder / f"{key}s.geojson").read_text())["features"]:
            given.setdefault(feature["properties"][key], []).append(shapely.geometry.shape(feature["geometry"]))
        assert shapes.keys() == given.keys()
        assert all(shapes[name].equals(shapely.union_all(parts)) for name, parts in given.items())
