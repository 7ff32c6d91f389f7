"""Sites that nobody drew: sections of a stream, walked strips, squares, and patches known by their distances."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import pdist, squareform

from fem_diffusion.errors import InputError
from fem_diffusion.mesh.outline import absorbing_edges
from fem_diffusion.mesh.triangulate import triangulate
from fem_diffusion.readers import build_study

CENTRES = np.array([(0, 0), (220, 40), (80, 250), (360, 280), (320, -170), (-90, 120)])
MATRIX = pd.DataFrame(squareform(pdist(CENTRES)).round(), index=list("ABCDEF"), columns=list("ABCDEF"))


def areas(shapes):
    return [shape.area for shape in shapes.values()]


def test_sections_from_their_ends_or_their_lengths(desk):
    ends = desk.write("ends.csv", "section,from_m,to_m,width_m\n1,0,10,3\n2,10,30,2\n3,40,50,2\n")
    landscape = desk.read(sites=ends)
    assert areas(landscape.sites) == [30, 40, 20] and areas(landscape.habitats) == [110]
    assert "assumed to stop at its two ends" in desk.said and "beyond = METRES" in desk.said
    lengths = desk.write("lengths.csv", "Reach;Length (km)\nup;0,01\nmid;0,02\nlow;0,01\n")
    assert "not its width" in desk.refusal(sites=lengths)
    landscape = desk.read(sites=lengths, stream={"width": 0.5, "beyond": 100})
    assert [site.bounds[::2] for site in landscape.sites.values()] == [(0, 10), (10, 30), (30, 40)]
    assert areas(landscape.habitats) == [120]
    assert "'1', '2' overlap" in desk.refusal(sites=desk.write("s.csv", "section,from,to,width\n1,0,9,3\n2,8,20,3\n"))


def test_an_absorbing_stream_loses_animals_only_at_its_ends(desk):
    bent = {"file": shapely.LineString([(0, 0), (60, 0), (100, 30)]), "crs": "local"}
    for stream in ({"length": 120, "beyond": 30}, bent):
        landscape = desk.read(stream={"width": 3, "section": 10, **stream}, boundary="absorbing")
        mesh = triangulate(landscape, max_triangles=2000)
        assert mesh.lengths[absorbing_edges(mesh, landscape)].sum() == pytest.approx(6)


@pytest.mark.parametrize("seed", range(4))
def test_sections_tile_a_winding_network(desk, seed):
    heading = np.cumsum(np.random.default_rng(seed).uniform(-0.7, 0.7, 30)).clip(-1.2, 1.2)
    course = np.cumsum(10 * np.column_stack([np.cos(heading), np.sin(heading)]), axis=0) + np.array(
        [330_000, 6_830_000]
    )
    lines = [shapely.LineString(course), shapely.LineString([course[12], course[12] + [-5, 80]])]
    name = desk.geojson("river.geojson", desk.moved(lines, "EPSG:4326"), branch=["main", "side"], w=[4, 2])
    landscape = desk.read(stream={"file": name, "width": "w", "section": 10})
    main = [site.area for name, site in landscape.sites.items() if name.startswith("main")]
    assert main == pytest.approx([40] * 29, rel=0.05) and len(landscape.sites) == 37
    assert sum(areas(landscape.sites)) == pytest.approx(sum(areas(landscape.habitats)), rel=1e-4)
    assert len(triangulate(landscape, max_triangles=5000)) < 1200
    table = desk.write("sections.csv", "id,branch,from,to\na,side,20,50\nb,main,5,30\n")
    assert areas(desk.read(stream={"file": name, "width": "w"}, sites=table).sites) == pytest.approx(
        [60, 100], rel=0.02
    )


def test_a_meander_narrower_than_the_stream(desk):
    for gap in (2, 8):
        desk.read(
            stream={"file": shapely.LineString([(0, 0), (50, 0), (50, gap), (0, gap)]), "width": 3, "section": 200}
        )
        assert ("short cut" in desk.said) == (gap < 3)


def test_a_point_that_every_row_repeats(desk):
    rows = desk.write("rows.csv", "site,x,y,soil,day\na,0,0,clay,1\nb,90,0,sand,1\na,0,0,clay,2\n")
    assert desk.read(sites={"file": rows, "radius": 5}).site_covariates.to_dict() == {
        "soil": {"a": "clay", "b": "sand"}
    }
    moved = desk.write("rows.csv", "site,x,y\na,0,0\nb,90,0\na,0,0\na,9,0\n")
    assert "has several points" in desk.refusal(sites={"file": moved, "radius": 5})


def test_a_verge_within_a_map(desk, farm):
    road = shapely.LineString([(330_100, 6_830_500), (331_900, 6_830_500)])
    landscape = desk.read(habitats=farm[0], stream={"file": road, "width": 6, "section": 100, "habitat": "verge"})
    assert landscape.habitats["verge"].area == pytest.approx(10_800) and landscape.reference == "verge"


def test_squares_that_share_sides(desk):
    landscape = desk.read(sites=desk.points([0, 5, 5, 10], [0, 0, 5, 10], side=5), margin=50)
    assert areas(landscape.sites) == [25] * 4 and "overlap" not in desk.said
    assert areas(desk.read(sites=desk.points([0, 4], [0, 0], side=5), margin=50).sites) == pytest.approx([22.5] * 2)


@pytest.mark.parametrize("form", ["whole", "reversed", "triangle", "pairs", "kilometres", "gaps"])
def test_patches_from_their_distances(desk, form):
    pairs = MATRIX.where(np.tri(6, k=-1) > 0).stack().dropna().rename_axis(["a", "b"]).rename("distance")
    text = {
        "whole": MATRIX.to_csv(index_label="site"),
        "reversed": MATRIX.reset_index().iloc[::-1, ::-1].to_csv(index=False),
        "triangle": MATRIX.where(np.tri(6) > 0).to_csv(),
        "pairs": pairs.to_frame().assign(remark="paced").to_csv(),
        "kilometres": (pairs / 1000).rename("distance_km").to_csv(),
        "gaps": pairs.drop([("B", "A"), ("F", "D")]).to_csv(),
    }[form]
    sites = desk.read(sites={"file": desk.write("d.csv", text), "radius": 20}).sites
    placed = [sites[name].centroid.coords[0] for name in "ABCDEF"]
    assert np.abs(pdist(placed) - pdist(CENTRES)).max() < 2 and "worst misfit" in desk.said


def test_distances_that_fit_no_plane(desk):
    def sites(matrix):
        return {"file": desk.write("d.csv", matrix.to_csv(index_label="site")), "radius": 5}

    assert "fit no plane" in desk.refusal(sites=sites(100 * np.sign(MATRIX.iloc[:4, :4])))
    assert "fit no plane" in desk.refusal(sites=sites(MATRIX.replace(224, 422)))
    assert "too many distances are missing" in desk.refusal(sites=sites(MATRIX.where(np.abs(np.eye(6, k=1)) > 0)))


def gpx(*walks):
    tracks = "".join(
        "<trk><trkseg>"
        + "".join(f'<trkpt lat="{lat}" lon="{lon}"><time>{time}</time></trkpt>' for lon, lat in line.coords)
        + "</trkseg></trk>"
        for time, line in walks
    )
    return f'<gpx xmlns="http://www.topografix.com/GPX/1/1">{tracks}</gpx>'


def searched(data):
    """Each day's ground, counted by its effort."""
    searches = data.records.searches
    area = searches.site.map({name: site.area for name, site in data.landscape.sites.items()})
    return (area * searches.effort).groupby(searches.time).sum().to_numpy()


def test_each_day_searches_its_own_strip(desk):
    routes = [shapely.LineString([(500_000, 6_700_000 + y), (500_200, 6_700_000 + y)]) for y in (0, 10)]
    one, other = desk.moved(routes, "EPSG:4326")
    desk.write("a.gpx", gpx(("2023-06-11T23:30:00Z", one), ("2023-06-13T09:00:00Z", other)))
    desk.write("b.GPX", gpx(("2023-06-14T09:00:00Z", one)))
    data = build_study({"tracks": {"file": "*.gpx", "width": 20}}, folder=desk.folder)
    assert data.records.label(0) == "2023-06-12" and list(data.landscape.habitats) == ["ground"]
    assert searched(data) == pytest.approx([220 * 20] * 3, rel=2e-3) and (data.records.searches.effort == 1).all()
    assert sum(areas(data.landscape.sites)) == pytest.approx(220 * 30, rel=2e-3)
    with pytest.raises(InputError, match="whole width in metres"):
        build_study({"tracks": "a.gpx"}, folder=desk.folder)


def test_tracks_are_found_and_dated_in_their_folders(tmp_path):
    for day in ("2023-06-12", "2023-06-14"):
        (tmp_path / "walks" / day).mkdir(parents=True)
        (tmp_path / "walks" / day / "walk.csv").write_text('name,wkt\nloop,"LINESTRING (0 0, 200 0)"\n')
    data = build_study({"tracks": {"file": "walks/*/*.csv", "width": 20}, "crs": "local"}, folder=tmp_path)
    assert [data.records.label(time) for time in data.records.searches.time.unique()] == ["2023-06-12", "2023-06-14"]


def test_many_walks_of_one_route_leave_few_sites():
    random = np.random.default_rng(0)
    route = shapely.get_coordinates(shapely.LineString([(0, 0), (400, 0), (400, 150), (50, 200)]).segmentize(5))
    drift = [np.cumsum(random.normal(size=route.shape), axis=0) for _ in range(20)]
    walks = [shapely.LineString(route + 3 * (off - off.mean(axis=0)) / off.std(axis=0)) for off in drift]
    table = pd.DataFrame({"day": range(20), "geometry": walks})
    data = build_study({"tracks": {"file": table, "width": 20}, "crs": "local"})
    assert searched(data) == pytest.approx([20 * (904 + 20)] * 20, rel=0.04)
    assert len(data.landscape.sites) < 90 and len(triangulate(data.landscape, max_triangles=20_000)) < 3000


def test_a_width_in_feet(desk):
    name = desk.write("river.csv", 'name,width_ft,wkt\nmain,10,"LINESTRING (0 0, 200 0)"\n')
    landscape = desk.read(stream={"file": name, "width": "width_ft", "section": 50})
    assert areas(landscape.habitats) == pytest.approx([609.6])


@pytest.mark.parametrize(("first", "ids"), [(0, "0 1 2"), (101, "101 102 103"), ("S07", "S7 S8 S9")])
def test_sections_are_numbered_from_any_id(desk, first, ids):
    assert list(desk.read(stream={"width": 2, "length": 60, "section": 20, "first": first}).sites) == ids.split()


@pytest.mark.parametrize(
    ("stream", "start"),
    [({"length": 60, "start": 400, "beyond": 50}, 400), ({"file": shapely.LineString([(0, 0), (30, 0), (30, 30)])}, 0)],
)
def test_captures_by_their_metres_along_a_stream(stream, start):
    def sections(metres):
        fish = pd.DataFrame({"individual": "a", "time": range(len(metres)), "km": np.add(metres, start) / 1000})
        captures = {"file": fish, "columns": {"along": "km"}}
        data = build_study({"stream": {"width": 2, "section": 20, **stream}}, {"captures": captures})
        return "".join(data.records.captures.site)

    assert sections([0, 19.9, 20, 45, 60]) == "11233"
    with pytest.raises(InputError, match=r"row 2: in 'km', .* is not on the stream"):
        sections([0, 200])


def test_traps_by_distance_and_bearing(desk):
    name = desk.write("catch.csv", "trap,dist_ft,angle\nA,100,90\nB,200,0\nA,100,90\nC,100,180\n")
    keys = {"file": name, "column": "trap", "distance": "dist_ft", "radius": 2}
    centres = shapely.get_coordinates(
        shapely.centroid(list(desk.read(sites=keys | {"bearing": "angle"}).sites.values()))
    )
    assert centres == pytest.approx(np.array([(30.48, 0), (0, 60.96), (0, -30.48)]), abs=1e-3)
    spread = shapely.get_coordinates(shapely.centroid(list(desk.read(sites=keys).sites.values())))
    assert np.hypot(*spread.T) == pytest.approx([30.48, 60.96, 30.48], abs=1e-3) and pdist(spread).min() > 30
    assert "no bearings" in desk.said


@pytest.mark.parametrize("headed", [False, True])
def test_a_matrix_of_numbered_sites_and_histories_are_not_files_of_secr(tmp_path, headed):
    numbered = MATRIX.set_axis(range(1, 7)).set_axis(range(1, 7), axis=1).rename_axis("site")
    numbered.to_csv(tmp_path / "distances.csv", header=headed, index=headed)
    (tmp_path / "histories.csv").write_text("individual,1,2,3,4\n1,0,0,4,4\n2,6,0,2,0\n")
    data = build_study(
        {"sites": {"file": "distances.csv", "radius": 15}}, {"captures": "histories.csv"}, folder=tmp_path
    )
    centres = shapely.get_coordinates(shapely.centroid([data.landscape.sites[str(site)] for site in range(1, 7)]))
    assert pdist(centres) == pytest.approx(pdist(CENTRES), abs=1)
    assert data.records.captures.site.tolist() == ["4", "4", "6", "2"]
