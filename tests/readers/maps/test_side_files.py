"""What a GIS shows of a file is what is read: masks, side files, old spellings; and no named habitat is lost."""

import numpy as np
import pyproj
import pytest
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.readers.paths import local_file

CELLS = np.array([[0] * 4] * 2 + [[1, 1, 2, 2]] * 2, dtype="uint8")
SHOWN = np.where(CELLS > 0, 255, 0).astype("uint8")
HALVES = pytest.approx({"1": 40_000, "2": 40_000})


def areas(desk, habitats, x=400_000, y=6_700_000, **keys):
    landscape = desk.read(habitats=habitats, sites=desk.points([x + 50, x + 150], [y + 50] * 2, radius=5), **keys)
    return {name: shape.area for name, shape in landscape.habitats.items()}


def grid(desk, name, cells, nodata="-9999"):
    head = f"ncols 4\nnrows 4\nxllcorner 400000\nyllcorner 6700000\ncellsize 100\nNODATA_value {nodata}\n"
    return desk.write(name, head + "\n".join(" ".join(str(cell or nodata) for cell in row) for row in cells))


@pytest.mark.parametrize("kind", ["internal", "beside", "alpha"])
def test_masked_cells_are_no_data(desk, kind):
    rasterio = pytest.importorskip("rasterio")
    if kind == "alpha":
        desk.raster("map.tif", np.stack([CELLS, SHOWN]), 400_000, 6_700_400, 100, alpha="YES")
    else:
        desk.raster("map.tif", CELLS, 400_000, 6_700_400, 100)
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind == "internal"),
            rasterio.open(desk.folder / "map.tif", "r+") as f,
        ):
            f.write_mask(SHOWN)
    assert (desk.folder / "map.tif.msk").exists() == (kind == "beside")
    assert areas(desk, "map.tif") == HALVES and "mask hides 8 cells" in desk.said


@pytest.mark.parametrize("name", ["map.tif", "map.asc"])
def test_a_side_files_no_data_value(desk, name):
    desk.raster(name, CELLS, 400_000, 6_700_400, 100)
    band = '<PAMRasterBand band="1"><NoDataValue>0.0E+00</NoDataValue></PAMRasterBand>'
    desk.write(f"{name}.AUX.xml", f"<PAMDataset>{band}</PAMDataset>")
    assert areas(desk, name) == HALVES
    desk.write(f"{name}.AUX.xml", f"<PAMDataset>{band}")
    with pytest.raises(InputError, match=r"AUX\.xml: is damaged"):
        areas(desk, name)


@pytest.mark.parametrize(
    ("own", "side"), [(None, "map.tif.aux.xml"), ("EPSG:32617", "map.tif.aux.xml"), (None, "map.prj")]
)
def test_a_side_files_system_in_feet(desk, own, side):
    desk.raster("map.tif", CELLS, 2_000_000, 700_400, 100, crs=own, nodata=0)
    feet = pyproj.CRS("EPSG:2264").to_wkt("WKT1_GDAL")
    desk.write(side, feet if side == "map.prj" else f"<PAMDataset><SRS>{feet}</SRS></PAMDataset>")
    assert areas(desk, "map.tif", 2_000_000, 700_000)["1"] == pytest.approx(40_000 * 0.3048**2, rel=1e-3)


def test_a_tables_prj(desk):
    desk.write("sites.csv", "site,x,y\na,2000000,700000\nb,2001000,700000\n")
    desk.write("sites.prj", pyproj.CRS("EPSG:2264").to_wkt("WKT1_ESRI"))
    a, b = desk.read(sites={"file": "sites.csv", "radius": 5}).sites.values()
    assert a.centroid.distance(b.centroid) == pytest.approx(304.8, rel=1e-3)


@pytest.mark.parametrize("word", ["-1.#INF", "1.#QNAN0", "-1.#IND00", "-nan(ind)", "NA", "-inf", "-3.4028235e+38"])
def test_spellings_of_no_data(desk, word):
    assert areas(desk, grid(desk, "map.asc", CELLS, word)) == HALVES


def test_arcinfos_old_prj(desk):
    grid(desk, "map.asc", CELLS)
    desk.write("map.prj", "Projection    UTM\r\nZone          35\r\nDatum  WGS84\r\nUnits  METERS\r\nParameters\r\n")
    landscape = desk.read(habitats="map.asc", sites=desk.points([400_050], [6_700_050], radius=5))
    assert pyproj.CRS(landscape.crs).to_epsg() == 32635 and "old form" in desk.said
    desk.write("map.prj", "Projection    UNHEARD\nUnits  METERS\nParameters\n")
    assert "old form" in desk.refusal(habitats="map.asc", sites=desk.points([400_050], [6_700_050], radius=5))


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.95])
def test_a_geotiff_cut_short(desk, kept):
    desk.raster("map.tif", np.ones((64, 64), dtype="uint8"), 400_000, 6_700_400, 10)
    content = (desk.folder / "map.tif").read_bytes()
    with pytest.raises(InputError, match=r"map\.tif: is cut short or damaged\. Copy it again"):
        areas(desk, desk.write("map.tif", content[: int(kept * len(content))]))


def test_no_code_or_catch_all_swallows_a_named_habitat(desk):
    cover = grid(desk, "cover.asc", [[1, 1, 2, 2]] * 4)
    lake = shapely.box(400_100, 6_700_200, 400_200, 6_700_300)
    right = pytest.approx({"lake": 10_000, "meadow": 70_000, "forest": 80_000})
    for lakes in (
        grid(desk, "lakes.asc", [[0] * 4, [0, 1, 0, 0], [0] * 4, [0] * 4]),
        desk.geojson("l.geojson", [lake]),
    ):
        for classes in ({"meadow": 1, "forest": 2}, {"meadow": 1, "forest": "*"}):
            assert areas(desk, [cover, {"file": lakes, "habitat": "lake"}], classes=classes) == right
    assert areas(desk, cover, classes={"land": "*"}, barriers=["2"]) == {"land": 80_000}
    assert "lake" not in areas(desk, [cover, {"file": "l.geojson", "habitat": "lake"}], priority=["1"])
    assert "the habitat 'lake' has no ground" in desk.said


def test_curves_are_drawn_straight(desk):
    rows = 'habitat,wkt\nmeadow,"POLYGON ((0 0, 400 0, 400 400, 0 400, 0 0))"\npond,"{}"\n'
    desk.write("map.csv", rows.format("CURVEPOLYGON (CIRCULARSTRING (150 250, 250 250, 150 250))"))
    assert areas(desk, "map.csv", 0, 0)["pond"] == pytest.approx(np.pi * 50**2, rel=2e-3)
    half = "MultiSurface (CurvePolygon (CompoundCurve (CircularString (150 250, 200 300, 250 250),(250 250, 150 250))))"
    assert areas(desk, desk.write("map.csv", rows.format(half)), 0, 0)["pond"] == pytest.approx(3927, rel=2e-3)
    with pytest.raises(InputError, match=r"map\.csv, row 3: 'wkt' is not a geometry"):
        areas(desk, desk.write("map.csv", rows.format("CURVEPOLYGON (CIRCULARSTRING (150 250")), 0, 0)


def test_a_tangle_of_under_a_thousand_edges(desk):
    angles = 2 * np.pi * 499 * np.arange(999) / 999
    star = shapely.Polygon(500 + 500 * np.column_stack([np.cos(angles), np.sin(angles)]))
    with pytest.raises(InputError, match=r"star\.csv: .* crossings of its outlines is over the limit"):
        areas(desk, desk.write("star.csv", f'habitat,wkt\nmeadow,"{star.wkt}"\n'), 400, 400, background="matrix")


def test_metres_under_the_names_lon_and_lat(desk):
    def sites(rows):
        return {"file": desk.write("sites.csv", f"site,lon,lat\n{rows}"), "radius": 10}

    for rows in ("a,500100,6700100\nb,500400,6700500\n", "a,0,0\nb,300,400\n"):
        a, b = desk.read(sites=sites(rows)).sites.values()
        assert a.centroid.distance(b.centroid) == pytest.approx(500) and "cannot be degrees" in desk.said
    assert "not longitude and latitude" in desk.refusal(sites=sites("a,25.1,60.1\nb,25.11,60.1\nc,25.12,601.1\n"))


def test_a_shared_folders_path_is_an_ordinary_one(tmp_path):
    (tmp_path / "sites.csv").write_text("site\n")
    if tmp_path.as_posix().startswith("/"):  # Two slashes name the same file here, as they name a share on Windows.
        doubled = f"/{tmp_path}/sites.csv"
        for name in (doubled, doubled.replace("/", "\\")):
            assert local_file(name, tmp_path).samefile(tmp_path / "sites.csv")
