import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import box


def test_without_a_map_the_sites_are_the_habitat(desk):
    landscape = desk.read(sites=desk.points([0, 500], [0, 200], radius=30), margin=400, background="bog")
    assert list(landscape.habitats) == ["bog", "patch"] and landscape.reference == "patch"
    assert [site.area for site in landscape.sites.values()] == pytest.approx([np.pi * 900] * 2, rel=1e-12)
    assert landscape.habitats["patch"].equals(shapely.union_all(list(landscape.sites.values())))
    assert shapely.union_all(list(landscape.habitats.values())).bounds == pytest.approx((-429, -429, 929, 629), abs=0.5)
    assert list(desk.read(sites={"a": box(0, 0, 9, 9)}).habitats) == ["matrix", "patch"]
    assert "'matrix' reaches 1,000 m beyond the sites" in desk.said


@pytest.mark.parametrize(
    ("column", "value", "keys"),
    [
        ("Radius", "56,418958", {}),
        ("area", "10000", {}),
        ("area", "1", {"area_unit": "ha"}),
        ("Area (ha)", "1", {}),
        ("size", "0,01", {"area": "size", "area_unit": "km2"}),
        ("area", "3", {"radius": 56.418958}),
    ],
)
def test_the_size_of_a_disc(desk, column, value, keys):
    desk.write("plots.csv", f"Plots in 2020\n\nid;X;Y;{column};grazed\n007;330000,5;6830000;{value};yes\n")
    landscape = desk.read(sites={"file": "plots.csv", "column": "id", **keys})
    assert landscape.sites["007"].area == pytest.approx(10_000) and landscape.sites["007"].centroid.x == pytest.approx(
        330_000.5, abs=1e-6
    )
    assert landscape.site_covariates.grazed["007"] == "yes" and landscape.site_covariates[column].dtype == float


def test_overlapping_discs_go_to_the_nearest_centre(desk):
    random = np.random.default_rng(3)
    centres, radii = random.uniform(0, 150, (10, 2)), random.uniform(10, 60, 10)
    spec = desk.points(*centres.T)
    spec["file"]["radius"] = radii
    sites = np.array(list(desk.read(sites=spec).sites.values()))
    assert "overlap" in desk.said
    points = random.uniform(-60, 210, (3000, 2))
    distance = np.hypot(*(points[:, None] - centres).T).T
    sure = (np.abs(distance / radii - 1) > 0.06).all(axis=1)
    owner = np.where((distance < radii).any(axis=1), np.where(distance < radii, distance, np.inf).argmin(axis=1), -1)
    holds = shapely.contains(sites, shapely.points(points)[:, None])
    assert holds.sum(axis=1).max() == 1
    assert (np.where(holds.any(axis=1), holds.argmax(axis=1), -1) == owner)[sure].all()


def test_cells(desk):
    table = pd.DataFrame({"site": ["big", "small"], "geometry": [box(0, 0, 300, 200), box(400, 0, 450, 50)], "wet": 1})
    landscape = desk.read(sites={"file": table, "cell": 100})
    assert list(landscape.sites) == [*(f"big-{count}" for count in range(1, 7)), "small"]
    assert landscape.sites["big-2"].equals(box(100, 0, 200, 100))
    assert landscape.site_covariates.loc["big-6"].to_dict() == {"wet": 1, "parent": "big"}
    disc = shapely.Point(0, 0).buffer(170)
    areas = shapely.area(list(desk.read(sites={"file": {"a": disc}, "cell": 50}).sites.values()))
    assert areas.sum() == pytest.approx(disc.area) and areas.min() > 50**2 / 5


def test_transects_parts_and_sites_painted_on_the_map(desk):
    shapes = [shapely.LineString([(0, 0), (200, 0)]), box(0, 50, 10, 60), box(50, 50, 60, 60)]
    sites = {"file": pd.DataFrame({"site": ["walk", "two", "two"], "geometry": shapes}), "width": 5}
    landscape = desk.read(habitats={"moor": box(-500, -500, 500, 500)}, sites=sites, patch="fen")
    assert {name: site.area for name, site in landscape.sites.items()} == {"walk": 1000, "two": 200}
    assert landscape.habitats["fen"].area == 1200 and "joined into one site" in desk.said


def test_outlines_are_simplified_only_on_request(desk):
    disc = shapely.Point(0, 0).buffer(200, quad_segs=200)
    halves = {"a": disc & box(-300, -300, 0, 300), "b": disc & box(0, -300, 300, 300)}
    assert desk.read(sites=halves, simplify=5).sites == halves
    a, b = desk.read(sites={"file": halves, "simplify": 5}).sites.values()
    assert a.area == pytest.approx(disc.area / 2) and shapely.get_num_coordinates(a) < 20 and (a & b).length == 400


def test_faulty_sites(desk):
    overlapping = {"a": box(0, 0, 10, 10), "b": box(8, 0, 20, 10)}
    assert "the sites 'a' and 'b' overlap by 20 m²" in desk.refusal(sites=overlapping)
    assert len(desk.read(sites={"a": box(0, 0, 10, 10), "b": box(10 - 1e-7, 0, 20, 10)}).sites) == 2
    assert "a site needs an area" in desk.refusal(sites=desk.points([0, 50], [0, 0]))
    assert "share their points" in desk.refusal(sites=desk.points([50, 50], [0, 0], radius=5))
    for rows, message in (
        ("a,0,0,5\nb,90,0,-1", "row 3: the radius is missing, not above 0"),
        ("a,0,0,5\na,90,0,5", "rows 2, 3: site 'a' has several points"),
        ("a,0,0,5\nb,,0,5", "row 3: 'x' must be a number"),
        ("a,0,0,5\n,90,0,5", "row 3: 'site' is empty"),
    ):
        assert f"s.csv, {message}" in desk.refusal(sites=desk.write("s.csv", f"site,x,y,radius\n{rows}\n"))


def test_sites_at_the_edge_of_the_map(desk):
    habitats = {"moor": box(0, 0, 1000, 1000), "lake": box(400, 400, 600, 600)}
    assert desk.read(habitats=habitats, sites={"a": box(-1, 0, 100, 100)}).sites["a"].equals(box(0, 0, 100, 100))
    assert "trimmed 1 site (a)" in desk.said and "100 m²" in desk.said
    assert "site 'a' is off the map, by 50% of it" in desk.refusal(habitats=habitats, sites={"a": box(-50, 0, 50, 50)})
    assert desk.read(habitats=habitats, sites=desk.points([5], [500], radius=30)).sites["a"].bounds[0] == 0
    message = desk.refusal(habitats=habitats, barriers="lake", sites=desk.points([480], [500], radius=30))
    assert "site 'a' is in a barrier, 80 m from the nearest habitat" in message


@pytest.mark.parametrize(
    ("title", "value", "keys"),
    [("Area (ha)", 0.2, {}), ("size_ha", 0.2, {"area": "size_ha"}), ("radius_km", np.sqrt(2000 / np.pi) / 1000, {})],
)
def test_a_unit_in_a_columns_name_counts(desk, title, value, keys):
    table = {"site": ["a"], "X (m)": [500], "Y (m)": [500], title: [value]}
    assert desk.read(sites={"file": table, **keys}).sites["a"].area == pytest.approx(2000)


def test_doubtful_ids_and_units_are_refused(desk):
    table = {"id": [1, 2], "plot": [2, 1], "x": [0, 500], "y": [0, 0], "radius": [9, 9]}
    assert "give the same ids to different sites" in desk.refusal(sites=table)
    assert "cannot be converted" in desk.refusal(sites={"site": [1], "x": [1], "y": [1], "radius (ha)": [9]})


def test_features_can_be_left_out(desk, farm):
    name = desk.save("sites.gpkg", farm[1].values(), site=farm[1], used=["no", "yes"])
    for keys in ({"skip_rows": [1]}, {"select": {"used": "yes"}}):
        assert desk.read(sites={"file": name, **keys}).sites == {"b": farm[1]["b"]}
