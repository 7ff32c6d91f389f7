import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import box

from fem_diffusion.errors import InputError
from fem_diffusion.mesh.triangulate import triangulate

SITE = {"a": box(100, 100, 160, 160)}


def areas(landscape):
    return {name: shape.area for name, shape in landscape.habitats.items()}


def layer(*pairs):
    return pd.DataFrame(pairs, columns=["habitat", "geometry"])


def assert_tiles(landscape):
    """The habitats are valid, do not overlap, and hold the sites."""
    shapes = list(landscape.habitats.values())
    assert shapely.is_valid([*shapes, *landscape.sites.values()]).all()
    domain = shapely.union_all(shapes)
    assert domain.area == pytest.approx(shapely.area(shapes).sum(), rel=1e-9)
    assert all(site.difference(domain).area < 0.01 * site.length for site in landscape.sites.values())
    return domain


def test_overlaps_go_to_the_smaller_polygon_or_by_priority(desk):
    habitats = {"moor": box(0, 0, 2000, 2000), "fen": box(500, 500, 800, 800), "road": box(0, 600, 2000, 700)}
    assert areas(desk.read(habitats=habitats, sites=SITE)) == {"fen": 90_000, "moor": 3_740_000, "road": 170_000}
    assert "'fen' took 30,000 m² from 'road'" in desk.said
    assert areas(desk.read(habitats=habitats, sites=SITE, priority=["road"]))["fen"] == 60_000
    sites = SITE | {"b": box(100, 900, 160, 960)}
    assert areas(desk.read(habitats=habitats, sites=sites, barriers=["road"])) == {"fen": 60_000, "moor": 3_740_000}
    assert "barriers of 200,000 m²" in desk.said and "no animal can move between" in desk.said


def test_an_invalid_ring(desk):
    bow = shapely.Polygon([(500, 500), (700, 700), (700, 500), (500, 700)])
    landscape = desk.read(habitats=layer(("moor", box(0, 0, 2000, 2000)), ("fen", bow)), sites=SITE)
    assert areas(landscape)["fen"] == 20_000
    assert "feature 2: repaired 1 invalid polygon (self-intersection), which changed the area by 20,000 m²" in desk.said


@pytest.mark.parametrize("gap", [1e-9, 0.004, 0.015, 0.3, 0.9])
def test_cracks_are_closed_without_leaving_strips(desk, gap):
    cells = [(i, j) for i in range(3) for j in range(3)]
    pairs = [("xyz"[(i + j) % 3], box(700 * i, 700 * j, 700 * (i + 1) - gap, 700 * (j + 1) - gap)) for i, j in cells]
    landscape = desk.read(habitats=layer(*pairs), sites=SITE)
    domain = assert_tiles(landscape)
    assert domain.geom_type == "Polygon" and not domain.interiors and domain.area == pytest.approx(2100**2, rel=1e-3)
    assert len(triangulate(landscape, max_triangles=10_000)) < 600
    assert gap < 1e-6 or "m²" in desk.said


def test_wide_gaps_thin_barriers_and_thin_habitats_stay(desk):
    halves = ("moor", box(0, 0, 1000, 2000)), ("moor", box(1003, 0, 2000, 2000))
    assert len(desk.read(habitats=layer(*halves), sites=SITE).habitats["moor"].geoms) == 2 and desk.notes == []
    fenced = layer(("moor", box(0, 0, 2000, 2000)), ("fence", box(1000, 0, 1000.25, 2000)))
    assert len(desk.read(habitats=fenced, sites=SITE, barriers="fence").habitats["moor"].geoms) == 2
    assert areas(desk.read(habitats=fenced, sites=SITE))["fence"] == 500


def test_a_sliver_goes_but_a_corridor_stays(desk):
    sites = SITE | {"b": box(400, 100, 460, 160)}
    fens = [*sites.values(), box(160, 130, 400, 130.5), box(900, 900, 1100, 900.5)]
    habitats = layer(("moor", box(0, 0, 2000, 2000)), *(("fen", fen) for fen in fens))
    fen = desk.read(habitats=habitats, sites=sites).habitats["fen"]
    assert fen.geom_type == "Polygon" and fen.area == 7320
    assert "gave 1 sliver narrower than 1 m, of 100 m² in all" in desk.said
    assert desk.read(habitats=habitats, sites=sites, sliver=0).habitats["fen"].area == 7420


def test_background_margin_and_blank_classes(desk):
    habitats = layer(("moor", box(0, 0, 2000, 2000) - box(200, 0, 300, 100)), (None, box(200, 0, 300, 100)))
    assert areas(desk.read(habitats=habitats, sites=SITE)) == {"moor": 3_990_000, "unclassified": 10_000}
    assert areas(desk.read(habitats=habitats, sites=SITE, margin=200)) == {"moor": 119_600, "unclassified": 10_000}
    assert "cropped to 200 m round the sites" in desk.said
    filled = desk.read(habitats=habitats, sites=SITE, margin=200, background="sea")
    assert areas(filled) == {"moor": 119_600, "sea": 460**2 - 119_600}


def test_specks(desk):
    fens = box(500, 500, 510, 510), box(160, 100, 170, 110), box(800, 800, 900, 900)
    habitats = layer(("moor", box(0, 0, 2000, 2000)), *(("fen", fen) for fen in fens))
    assert areas(desk.read(habitats=habitats, sites=SITE, min_area=200))["fen"] == 10_100
    assert "gave 1 speck of up to 100 m²" in desk.said and "fen -100 m² or 1.0%" in desk.said


@pytest.mark.parametrize("tolerance", [1, 10, 100])
def test_simplifying_keeps_areas_corridors_and_sites(desk, tolerance):
    along = np.linspace(300, 1700, 700)
    wave = 1000 + 60 * np.sin(along / 50) + np.random.default_rng(0).normal(0, 0.3, 700)
    corridor = shapely.Polygon([*zip(along, wave, strict=True), *zip(along[::-1], wave[::-1] + 3, strict=True)])
    site = shapely.Point(250, 1000).buffer(80, quad_segs=30)
    fen = shapely.union_all([corridor, site, shapely.Point(1750, 1000).buffer(120, quad_segs=100)])
    habitats = {"moor": box(0, 0, 2000, 2000).difference(fen), "fen": fen}
    landscape = desk.read(habitats=habitats, sites={"a": site}, simplify=tolerance)
    result = landscape.habitats["fen"]
    assert assert_tiles(landscape).equals(box(0, 0, 2000, 2000))
    assert (
        result.area == pytest.approx(fen.area, rel=1e-9)
        and landscape.sites["a"] == site
        and (site - result).area < 1e-9
    )
    assert shapely.hausdorff_distance(result.boundary, fen.boundary, densify=0.5) <= tolerance
    assert result.buffer(-0.3).geom_type == "Polygon"
    assert shapely.get_num_coordinates(result) < 0.6 * shapely.get_num_coordinates(fen)


@pytest.mark.parametrize("seed", range(4))
def test_simplifying_a_speckled_grid_keeps_every_patch(desk, seed):
    cells = np.random.default_rng(seed).choice(3, (16, 16), p=[0.6, 0.3, 0.1])
    y, x = 25 * np.indices(cells.shape).reshape(2, -1)
    spec = {"habitats": pd.DataFrame({"x": x, "y": y, "habitat": cells.ravel()}), "sites": SITE, "sliver": 0}
    before, after = desk.read(**spec, simplify=0), desk.read(**spec, simplify=20 * 3**seed)
    assert "simplified" in desk.said and not assert_tiles(after).interiors
    for name, shape in before.habitats.items():
        old, new = (np.sort(shapely.area(shapely.get_parts(part))) for part in (shape, after.habitats[name]))
        assert new == pytest.approx(old)


def awkward(random, kind):
    """Polygons that overlap, touch or nearly touch, or that cross themselves."""

    def hair():
        return random.choice([0, 1e-12, 1e-9, 1e-6, 1e-3, 0.009, 0.011, 0.03, 0.3, 1.1]) * random.choice([-1, 1])

    if kind == 0:
        cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(random.uniform(0, 2000, (10, 2)))))
        return [shapely.affinity.translate(cell & box(0, 0, 2000, 2000), hair(), hair()) for cell in cells]
    if kind == 1:
        return [shapely.Polygon(random.uniform(0, 2000, (random.integers(3, 9), 2))) for _ in range(5)]
    if kind == 2:
        corners = [(x, y, x + 500, y + 500) for x in range(0, 2000, 500) for y in range(0, 2000, 500)]
        return [box(*(side + hair() for side in corner)) for corner in corners if random.random() < 0.85]
    disc = shapely.Point(1000, 1000).buffer(700, quad_segs=int(random.integers(1, 20)))
    return [shapely.affinity.rotate(shapely.affinity.translate(disc, hair(), hair()), hair()) for _ in range(4)]


@pytest.mark.parametrize("seed", range(16))
def test_awkward_polygons_mesh_or_are_refused(desk, seed):
    random = np.random.default_rng(seed)
    shapes = awkward(random, seed % 4)
    habitats = layer(*zip(random.choice(list("xyz"), len(shapes)), shapes, strict=True))
    spec = {"background": "w"} if seed % 3 else {"sliver": random.choice([0, 1, 5]), "simplify": random.choice([0, 50])}
    try:
        landscape = desk.read(
            habitats=habitats, sites=desk.points(*random.uniform(700, 1300, (2, 4)), radius=90), **spec
        )
    except InputError as error:
        assert "background" not in spec and "is off the map" in str(error)
        return
    domain = assert_tiles(landscape)
    mesh = triangulate(landscape, max_triangles=50_000)
    assert mesh.areas.sum() == pytest.approx(domain.area, rel=1e-4) and set(mesh.site) == {-1, 0, 1, 2, 3}
    given = shapely.union_all(shapely.make_valid(shapes, method="structure"))
    assert spec.get("simplify") or given.difference(domain).area < given.length


def test_unmapped_ground_is_noted(desk):
    moor, site = {"moor": [box(0, 0, 900, 900) - box(400, 400, 500, 500), box(900, 0, 990, 900)]}, box(50, 50, 99, 99)
    desk.read(habitats=moor, sites={"a": site})
    assert "10,000 m² in 1 hole is unmapped" in desk.said
    desk.read(habitats=moor, sites={"a": site}, margin=100)
    assert f"{249**2 - 199**2:,} m² within the margin is unmapped" in desk.said
