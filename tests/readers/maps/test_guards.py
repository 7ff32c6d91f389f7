"""Maps never open the network, stop at the stated limits, and are refused in words when damaged."""

import json
import socket
import sqlite3
import threading
import zipfile
from contextlib import closing, suppress

import numpy as np
import pytest
import shapely

from fem_diffusion.errors import InputError


@pytest.fixture
def address():
    """The address of a server on this computer, which fails the test if anything connects to it."""
    calls = []
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve():
            with suppress(OSError):
                while True:
                    calls.append(server.accept()[0].close())

        threading.Thread(target=serve, daemon=True).start()
        yield f"http://127.0.0.1:{server.getsockname()[1]}/map"
        with suppress(OSError):
            server.shutdown(socket.SHUT_RDWR)
    assert not calls


def test_addresses_and_virtual_paths(desk, farm, address):
    for name in (f"{address}.geojson", f"/vsicurl/{address}.tif", f"/vsizip//vsicurl/{address}.zip", f"WFS:{address}"):
        assert name in desk.refusal(habitats=name, sites=farm[1]) or "no such file" in desk.refusal(sites=name)


@pytest.mark.parametrize("suffix", ["vrt", "geojson", "kml", "shp", "gpkg", "tif", "asc", "zip"])
def test_linked_layers_under_any_name(desk, farm, address, suffix):
    for link in (
        f'<OGRVRTDataSource><OGRVRTLayer name="a"><SrcDataSource>{address}</SrcDataSource>'
        "</OGRVRTLayer></OGRVRTDataSource>",
        '<VRTDataset rasterXSize="9" rasterYSize="9"><GeoTransform>0,1,0,9,0,-1</GeoTransform><VRTRasterBand band="1">'
        f"<SimpleSource><SourceFilename>/vsicurl/{address}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>",
    ):
        name = desk.write(f"map.{suffix}", link)
        if suffix == "zip":
            with zipfile.ZipFile(desk.folder / name, "w") as archive:
                archive.writestr("../map.shp", link)
        assert name in desk.refusal(habitats=name, sites=farm[1])
    assert not (desk.folder.parent / "map.shp").exists()


def test_links_inside_real_formats(desk, farm, address):
    document = json.loads((desk.folder / desk.geojson("map.geojson", [farm[0]["wood"]])).read_text())
    document["crs"] = {"type": "link", "properties": {"href": address, "type": "proj4"}}
    assert "never followed" in desk.refusal(habitats=desk.write("map.geojson", json.dumps(document)), sites=farm[1])
    assert "not a coordinate system" in desk.refusal(sites=farm[1], crs=address)
    link = f"<kml><NetworkLink><Link><href>{address}</href></Link></NetworkLink></kml>"
    assert "never opens" in desk.refusal(sites=desk.write("a.kml", link))
    assert "entities" in desk.refusal(
        sites=desk.write("b.kml", f'<!DOCTYPE k [<!ENTITY a SYSTEM "{address}">]><kml>&a;</kml>')
    )
    desk.save("map.gpkg", farm[0].values(), habitat=farm[0])
    with closing(sqlite3.connect(desk.folder / "map.gpkg")) as database, database:
        database.execute("PRAGMA writable_schema = ON")
        table = f"CREATE VIRTUAL TABLE far USING VirtualOGR('{address}')"
        database.execute("INSERT INTO sqlite_master VALUES ('table', 'far', 'far', 0, ?)", [table])
    assert "never opens" in desk.refusal(habitats="map.gpkg", sites=farm[1])


def test_a_rasters_side_files_are_not_followed(desk, farm, address):
    name = desk.raster("map.tif", np.ones((10, 20), "uint8"), 330_000, 6_831_000, 100)
    source = f"<SimpleSource><SourceFilename>/vsicurl/{address}</SourceFilename></SimpleSource>"
    for ending in ("ovr", "msk"):
        band = f'<VRTRasterBand band="1">{source}</VRTRasterBand>'
        desk.write(f"map.tif.{ending}", f'<VRTDataset rasterXSize="20" rasterYSize="10">{band}</VRTDataset>')
    desk.write("map.tif.aux.xml", f"<PAMDataset><SRS>{address}</SRS></PAMDataset>")
    for ending in ("aux.xml", "msk"):
        assert f"map.tif.{ending}" in desk.refusal(habitats=name, sites=farm[1])
        (desk.folder / f"map.tif.{ending}").unlink()
    assert desk.read(habitats=name, sites=farm[1]).habitats["1"].area == 2e6


@pytest.mark.parametrize(
    ("limit", "what"),
    [
        ("VERTICES", "vertices"),
        ("FEATURES", "features"),
        ("UNPACKED_BYTES", "unpacked bytes"),
        ("HABITATS", "habitats"),
    ],
)
def test_limits(desk, farm, monkeypatch, limit, what):
    with zipfile.ZipFile(desk.folder / "map.zip", "w") as archive:
        archive.write(
            desk.folder / desk.geojson("map.geojson", list(farm[0].values()), habitat=list(farm[0])), "a.json"
        )
    monkeypatch.setattr(f"fem_diffusion.limits.{limit}", 1)
    assert f"{what} is over the limit of 1." in desk.refusal(habitats="map.zip", sites=farm[1])


def test_work_that_would_explode_is_refused(desk):
    site = {"a": shapely.box(10, 10, 900, 900)}
    assert "cells is over the limit" in desk.refusal(sites={"file": site, "cell": 0.01})
    scribble = shapely.Polygon(np.random.default_rng(0).uniform(0, 1000, (2500, 2)))
    assert "crossings" in desk.refusal(habitats={"moor": scribble}, sites=site)
    assert "corner to corner" in desk.refusal(habitats={"moor": shapely.box(0, 0, 5e6, 5e6)}, sites=site)


@pytest.mark.parametrize("name", ["map.geojson", "map.kml", "map.shp", "map.zip", "map.asc", "map.tif", "map.gpkg"])
def test_damage_never_gives_a_traceback(desk, farm, name):
    if name in ("map.asc", "map.tif"):
        desk.raster(name, np.arange(8, dtype="int16").reshape(2, 4), 330_000, 6_831_000, 500)
    elif name == "map.zip":
        with zipfile.ZipFile(desk.folder / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(desk.folder / desk.save("map.geojson", farm[0].values(), habitat=farm[0]), "map.geojson")
    else:
        desk.save(name, farm[0].values(), driver="KML" if name == "map.kml" else None, habitat=farm[0])
    whole, random, refused = (desk.folder / name).read_bytes(), np.random.default_rng(5), 0
    scraps = [b"", b"[", b"{}", b"null", b"NaN", b"1e999", b"-", b'"', b",", b"<", b" ", b"\xff\xff", b"\0", b"9999"]
    for _ in range(20 if name in ("map.geojson", "map.kml", "map.asc") else 8):
        at, scrap = random.integers(len(whole)), scraps[random.integers(len(scraps))]
        desk.write(name, whole[:at] + scrap + whole[at + random.choice([0, len(scrap), 7, len(whole)]) :])
        try:
            assert shapely.is_valid(list(desk.read(habitats=name, sites=farm[1]).habitats.values())).all()
        except InputError:
            refused += 1
    assert refused
