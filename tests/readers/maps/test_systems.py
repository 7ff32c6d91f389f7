import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.readers.maps.offmap import explain_offset, locate


@pytest.mark.parametrize(
    ("lon", "lat", "crs"),
    [
        (24, 61, "EPSG:4326"),
        (30, 0.1, "EPSG:3857"),
        (-74, 40.7, "EPSG:2263"),
        (179.995, -17, "EPSG:4326"),
        (10, 78, "EPSG:3035"),
        (2, 47, "EPSG:27572"),
        (15, 50, "EPSG:5514"),
    ],
)
def test_distances_are_true_metres(desk, lon, lat, crs):
    geod = pyproj.Geod(ellps="WGS84")
    lons, lats, _ = geod.fwd([lon] * 3, [lat] * 3, [0, 0, 90], [0, 1500, 2000])
    x, y = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform(lons, lats)
    a, b, c = (site.centroid for site in desk.read(sites=desk.points(x, y, radius=20, crs=crs)).sites.values())
    assert [a.distance(b), a.distance(c), b.distance(c)] == pytest.approx([1500, 2000, 2500], rel=5e-4)


def test_a_missing_system_is_borrowed_or_asked_for(desk, farm):
    habitats = desk.save("map.gpkg", farm[0].values(), habitat=farm[0])
    bare = desk.geojson("sites.geojson", list(farm[1].values()), site=list(farm[1]))
    assert desk.read(habitats=habitats, sites=bare).sites == farm[1]
    assert "sites.geojson: states no coordinate system, and was taken to be in " in desk.said
    assert "(EPSG:3067), as map.gpkg is" in desk.said  # its name differs between releases of PROJ
    assert desk.read(sites=bare).crs is None and "taken as metres on a local grid" in desk.said
    degrees = desk.points(*shapely.get_coordinates(desk.moved(shapely.centroid([*farm[1].values()]), "EPSG:4326")).T)
    assert desk.read(habitats=habitats, sites=degrees | {"radius": 9}).sites["a"].within(farm[1]["a"])
    assert "look like degrees" in desk.refusal(sites=degrees | {"radius": 9})
    assert "set its system" in desk.refusal(habitats=farm[0], sites=degrees | {"radius": 9, "crs": 4326})
    assert desk.read(sites=desk.points([0.5, 1.5], [0.5, 1], radius=0.1)).crs is None


@pytest.mark.parametrize(
    ("x", "y", "crs", "message"),
    [
        (330_000, 6_830_000, "EPSG:4326", "are not longitude and latitude"),
        (-33.5, 151.2, "EPSG:4326", "look swapped"),
        (23.8, 61.5, "EPSG:3067", "look like degrees"),
        (6_830_000, 330_000, "EPSG:3067", "look swapped"),
        (330_000, 6_830_000, "foo", "is not a coordinate system"),
        (330_000, 6_830_000, "EPSG:4978", "is not a coordinate system"),
    ],
)
def test_an_implausible_system(desk, x, y, crs, message):
    assert message in desk.refusal(sites=desk.points([x, x + 0.01], [y, y + 0.01], radius=5, crs=crs))


@pytest.mark.parametrize("background", [{}, {"background": "matrix"}])
def test_sites_off_the_map_get_a_distance_and_a_cause(desk, farm, background):
    spec = {"habitats": desk.save("map.gpkg", farm[0].values(), habitat=farm[0]), **background}
    centres = shapely.centroid([*farm[1].values()])
    x, y = shapely.get_coordinates(centres).T
    message = desk.refusal(**spec, sites=desk.points([x[0], y[1]], [y[0], x[1]], radius=20))
    assert "site 'b' is off the map, by 9,190 km" in message and "if x and y were swapped" in message
    for crs in ("EPSG:3857", "EPSG:32634", "EPSG:2393"):
        message = desk.refusal(
            **spec, sites=desk.points(*shapely.get_coordinates(desk.moved(centres, crs)).T, radius=9)
        )
        assert "all 2 sites are off the map" in message and f'crs = "{crs}"' in message
    lon, lat = shapely.get_coordinates(desk.moved(centres, "EPSG:4326")).T
    table = pd.DataFrame({"site": ["a", "b"], "lon": lat, "lat": lon})
    assert "swapped" in desk.refusal(**spec, sites={"file": table, "radius": 20})


def test_a_site_just_off_the_map(desk, farm):
    sites = desk.points([330_500, 332_150], [6_830_500, 6_830_500], radius=20)
    assert "site 'b' is off the map, by 150 m" in desk.refusal(habitats=farm[0], sites=sites)
    assert len(desk.read(habitats=farm[0], sites=sites, background="matrix").sites) == 2
    desk.read(habitats=farm[0], sites=desk.points([332_900], [6_830_500], radius=20), background="matrix")
    assert "site 'a' is off the map, by 900 m. Check that this is meant" in desk.said


def test_a_stray_site_without_a_map(desk):
    x, y = [330_000, 330_400, 330_900, 6_830_100], [6_830_000, 6_830_500, 6_830_200, 330_600]
    message = desk.refusal(sites=desk.points(x, y, radius=20))
    assert "site 'd' is far from the other sites" in message and "swapped" in message


def test_locate(desk, farm):
    landscape = desk.read(habitats=farm[0], sites=farm[1], crs="EPSG:3067")
    x, y = np.array([330_250, 331_500, 330_310, np.nan]), np.array([6_830_250, 6_830_700, 6_830_250, 0])
    ids, distances = locate(landscape, x, y)
    assert list(ids) == ["a", "b", None, None] and list(distances) == [0, 0, 10, np.inf]
    assert list(locate(landscape, x, y, snap=10)[0]) == ["a", "b", "a", None]
    lon, lat = pyproj.Transformer.from_crs(3067, 4326, always_xy=True).transform(x[:3], y[:3])
    assert locate(landscape, lon, lat, "EPSG:4326")[1] == pytest.approx([0, 0, 10], abs=1e-5)
    assert explain_offset(landscape, x, y) == ""
    assert "swapped" in explain_offset(landscape, y, x)
    assert 'crs = "EPSG:4326"' in explain_offset(landscape, lon, lat)
    assert "kilometres" in explain_offset(landscape, x / 1000, y / 1000)
    with pytest.raises(InputError, match="local metres"):
        locate(desk.read(sites=farm[1]), lon, lat, 4326)


def test_locate_uses_the_sites_own_system_and_the_whole_disc(desk):
    table = pd.DataFrame({"site": ["a"], "Longitude": [24.0], "Latitude": [61.0]})
    landscape = desk.read(sites={"file": table, "radius": 30})
    bearings = np.arange(0, 360, 5)
    for radius, site in ((29.9, "a"), (31.7, None)):
        lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd(
            24 + 0 * bearings, 61 + 0 * bearings, bearings, radius + 0 * bearings
        )
        assert set(locate(landscape, lon, lat)[0]) == {site}
