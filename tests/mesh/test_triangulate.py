import importlib
import multiprocessing
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import box

from fem_diffusion.errors import InputError
from fem_diffusion.study.landscape import Landscape

module = importlib.import_module("fem_diffusion.mesh.triangulate")


def mesh_of(habitats, sites=None, max_triangles=100_000):
    sites = sites or {"a": box(100, 100, 200, 200)}
    tables = pd.DataFrame(index=list(habitats)), pd.DataFrame(index=list(sites))
    return module.triangulate(Landscape(habitats, sites, next(iter(habitats)), *tables), max_triangles=max_triangles)


def smallest_angle(mesh):
    a, b, c = np.sort(mesh.lengths[mesh.sides], axis=1).T
    return np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c))).min()


def test_edges_follow_holes_parts_and_a_site_across_habitats():
    def far(shape):
        return shapely.affinity.translate(shape, 330_000.1, 6_830_000.7)

    fen = box(150, 50, 400, 400) | shapely.Point(700, 700).buffer(100, quad_segs=3)
    habitats = {"moor": far(box(0, 0, 1000, 1000) - fen - box(600, 100, 800, 300)), "fen": far(fen)}
    site = far(box(100, 100, 200, 200))
    mesh = mesh_of(habitats, {"a": site})
    triangles = shapely.polygons(mesh.points[mesh.triangles])
    for index, shape in enumerate(habitats.values()):
        assert shapely.union_all(triangles[mesh.habitat == index]).symmetric_difference(shape).area < 1e-4
    assert shapely.union_all(triangles[mesh.site == 0]).symmetric_difference(site).area < 1e-4
    assert smallest_angle(mesh) > 21.9 and len(mesh) < 250
    assert len(np.unique(mesh.triangles)) == len(mesh.points) == len(np.unique(mesh.points, axis=0))


def test_parts_that_touch_at_a_point_share_no_node():
    mesh = mesh_of({"moor": box(0, 0, 500, 500), "fen": box(500, 500, 900, 900)})
    assert not set(mesh.triangles[mesh.habitat == 0].ravel()) & set(mesh.triangles[mesh.habitat == 1].ravel())
    ring = shapely.Polygon(box(0, 0, 900, 900).exterior, [[(450, 0), (600, 400), (300, 400)]])
    assert (mesh_of({"moor": ring}).points == [450, 0]).all(axis=1).sum() == 2


@pytest.mark.parametrize("width", [0, 1e-10, 1e-4, 0.011, 0.05, 2])
def test_a_thin_strip_never_costs_many_triangles(width):
    habitats = {"moor": box(0, 0, 500, 3000), "fen": box(500 + width, 0, 1000, 3000)}
    mesh = mesh_of(habitats | ({"ditch": box(500, 0, 500 + width, 3000)} if width > 0.01 else {}))
    assert len(mesh) < 11_000 and mesh.areas.sum() == pytest.approx(3e6, rel=1e-6)
    assert len(mesh.points) - len(mesh.edges) + len(mesh) == 1


def test_too_many_triangles():
    with pytest.raises(InputError, match="more than the 50 triangles allowed"):
        mesh_of({"moor": shapely.Point(0, 0).buffer(900, quad_segs=30)}, max_triangles=50)


@pytest.mark.parametrize(
    ("script", "message"),
    [("import os; os._exit(139)", "crashed"), ("import time; time.sleep(60)", "did not finish")],
)
def test_a_crash_or_a_hang_is_an_input_error(monkeypatch, tmp_path, script, message):
    (tmp_path / "worker.py").write_text(script)
    monkeypatch.setattr(module, "_WORKER", tmp_path / "worker.py")
    monkeypatch.setattr(module, "_SECONDS", 0.05 if "sleep" in script else 20)
    with pytest.raises(InputError, match=f"could not be meshed: the mesher {message}"):
        mesh_of({"moor": box(0, 0, 900, 900)})


def test_meshpy_sets_itself_up_and_its_failure_is_not_blamed_on_the_map(monkeypatch, tmp_path):
    # On Windows its __init__ tells the system where its libraries are.
    (tmp_path / "meshpy").mkdir()
    (tmp_path / "meshpy/__init__.py").write_text("raise ImportError('DLL load failed')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match=r"could not be imported \(ImportError: DLL load failed\). The map is not"):
        mesh_of({"moor": box(0, 0, 900, 900)})


def test_a_map_that_breaks_its_promises_is_refused():
    with pytest.raises(InputError, match="site 'a' covers 10000 m² of the map but 5000 m² of the mesh"):
        mesh_of({"moor": box(150, 0, 900, 900)})
    with np.errstate(invalid="ignore"), pytest.raises(InputError, match="not a number"):
        mesh_of({"moor": shapely.Polygon([(0, 0), (900, 0), (np.nan, 900)])})


def test_from_a_script_with_no_main_guard_and_from_a_daemon(tmp_path):
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("an unguarded script can start a daemon only by forking")
    (tmp_path / "script.py").write_text(
        "import multiprocessing, shapely\n"
        "from fem_diffusion.mesh.triangulate import triangulate\n"
        "from fem_diffusion.study.landscape import Landscape\n"
        "square = {'a': shapely.box(0, 0, 9, 9)}\n"
        "def count(_): return len(triangulate(Landscape(square, square, 'a', None, None), max_triangles=9))\n"
        "with multiprocessing.get_context('fork').Pool(1) as pool: print(count(0), *pool.map(count, [0]))\n"
    )
    assert subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True).split() == ["2", "2"]


def test_a_python_whose_library_lies_outside_its_prefix(monkeypatch):
    # Homebrew's prefix is /opt/homebrew/opt/python@3.x/..., while sys.path names the same folder under Cellar.
    monkeypatch.setattr(sys, "base_prefix", "/opt/homebrew/opt/python@3.12/Frameworks/Python.framework")
    assert mesh_of({"moor": box(0, 0, 900, 900)}).areas.sum() == pytest.approx(810_000)
