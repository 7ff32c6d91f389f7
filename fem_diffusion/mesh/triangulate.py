"""The coarsest good mesh whose edges follow every habitat and site boundary."""

import importlib.util
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_diffusion.errors import InputError
from fem_diffusion.geometry import planar
from fem_diffusion.geometry.planar import Floats, Ints
from fem_diffusion.mesh.linework import Linework, linework
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.worker import NOT_IMPORTED
from fem_diffusion.study.landscape import Landscape

_ANGLES = (22, 15, 8, 3, 0)
"""Minimum angles in degrees, tried in turn. A thin strip costs triangles in proportion to the angle."""
_SECONDS = 20
_MEMORY = 2 << 30
_WORKER = Path(__file__).with_name("worker.py")
_MEND = "Under [landscape], raise 'simplify' (for the sites' outlines, beside their file's name) or lower 'margin'"


class _Failure(Exception):
    """One attempt gave no usable mesh."""


def triangulate(landscape: Landscape, *, max_triangles: int) -> Mesh:
    """Mesh the landscape with no angle under 22 degrees, but for those that its outlines force.

    Where that takes too many triangles, the angle is lowered. Parts of the domain that touch at a point do not share
    a node, so nothing flows between them.
    """
    habitats = planar.as_array(landscape.habitats.values())
    sites = planar.as_array(landscape.sites.values())
    shapes = np.concatenate([habitats, sites])
    if not np.isfinite(shapely.get_coordinates(shapes)).all() or not (shapely.area(shapes) > 0).all():
        raise InputError("The map has a habitat or site with no area, or a coordinate that is not a number. Mend it.")
    snap = planar.snap_distance(habitats, sites)
    lines = linework(habitats, sites, snap)
    too_many = InputError(
        f"The map's {len(lines.points):,} vertices need more than the {max_triangles:,} triangles allowed. "
        f"{_MEND}, or raise 'max_triangles' under [mesh]."
    )
    if len(lines.points) - 2 * len(lines.seeds) > max_triangles:
        raise too_many
    failures: list[_Failure] = []
    for angle in _ANGLES:
        if angle and len(failures) >= 2:
            continue
        budget = min(max_triangles, 10_000 + 12 * len(lines.points)) if angle else max_triangles
        try:
            mesh = _attempt(lines, angle, budget)
            if mesh is not None:
                _verify(mesh, landscape, snap)
                return mesh
        except _Failure as failure:
            failures.append(failure)
    if failures:
        raise InputError(f"The map could not be meshed: {failures[-1]}. {_MEND}.")
    raise too_many


def _attempt(lines: Linework, angle: int, budget: int) -> Mesh | None:
    """The mesh with this minimum angle, or None if it has more than `budget` triangles."""
    if not len(lines.points):
        raise _Failure("all of it is too thin")
    origin = np.round(lines.points.mean(axis=0))
    seeds = lines.seeds - origin
    inside = lines.habitat >= 0
    points, corners, regions = _run(
        {
            "switches": f"pzjQAS{budget}" + (f"q{angle}" if angle else ""),
            "points": (lines.points - origin).tolist(),
            "segments": lines.segments.tolist(),
            "holes": seeds[~inside].tolist(),
            "regions": [[*seeds[face].tolist(), float(face + 1), 0.0] for face in np.flatnonzero(inside)],
        }
    )
    triangles = np.frombuffer(corners, dtype=np.int64).reshape(-1, 3)
    if len(triangles) > budget:
        return None
    face = np.frombuffer(regions).astype(np.intp) - 1
    triangles = triangles[face >= 0]
    face = face[face >= 0]
    if not len(face):
        raise _Failure("the mesher returned no triangles")
    nodes, triangles = _separate(np.frombuffer(points).reshape(-1, 2) + origin, triangles)
    return Mesh(nodes, triangles, lines.habitat[face], lines.site[face])


def _run(job: dict[str, object]) -> tuple[bytes, bytes, bytes]:
    meshpy = importlib.util.find_spec("meshpy")
    if meshpy is None or meshpy.origin is None:
        raise InputError("Meshing needs the package 'meshpy', which is not installed. Run: pip install meshpy")
    libraries = str(Path(meshpy.origin).parents[1])
    request = pickle.dumps({**job, "libraries": libraries, "seconds": _SECONDS, "memory": _MEMORY})
    try:
        # The clock allows more than the processor limit does, since a busy machine is no fault of the map.
        done = subprocess.run(
            [sys.executable, "-P", str(_WORKER)], input=request, capture_output=True, timeout=3 * _SECONDS
        )
    except subprocess.TimeoutExpired:
        raise _Failure(f"the mesher did not finish in {3 * _SECONDS:g} seconds") from None
    except OSError as error:
        raise InputError(f"The mesher could not be started with {sys.executable} ({error}).") from error
    if done.returncode or not done.stdout:
        said = done.stderr.decode(errors="replace").strip().splitlines()
        cause = said[-1].strip() if said else f"exit code {done.returncode}"
        if done.returncode == NOT_IMPORTED:
            raise InputError(
                f"Meshing needs the package 'meshpy', which could not be imported ({cause}). The map is not at fault. "
                "Run: pip install --force-reinstall --no-deps meshpy"
            )
        raise _Failure(f"the mesher crashed, or ran out of time or memory ({cause})")
    return pickle.loads(done.stdout)


def _separate(points: Floats, triangles: Ints) -> tuple[Floats, Ints]:
    """Give each fan of triangles round a point its own node, and drop unused points."""
    corner = np.arange(triangles.size).reshape(-1, 3)
    start = corner.ravel()
    end = np.roll(corner, -1, axis=1).ravel()
    keys = planar.edge_keys(triangles.ravel()[np.column_stack([start, end])])
    order = np.argsort(keys, kind="stable")
    shared = keys[order[1:]] == keys[order[:-1]]
    one = order[:-1][shared]
    other = order[1:][shared]
    links = np.concatenate([start[one], end[one]]), np.concatenate([end[other], start[other]])
    count, fan = connected_components(coo_array((np.ones(len(links[0])), links), (corner.size,) * 2), directed=False)
    nodes = np.empty((count, 2))
    nodes[fan] = points[triangles.ravel()]
    return nodes, fan.reshape(-1, 3).astype(np.intp)


def _verify(mesh: Mesh, landscape: Landscape, snap: float) -> None:
    """Hold each habitat's and site's area in the mesh to that on the map."""
    areas = planar.wedge(*(mesh.points[mesh.triangles[:, i]] - mesh.points[mesh.triangles[:, 0]] for i in (1, 2))) / 2
    if not (areas > 0).all():
        x, y = mesh.centres[np.argmin(areas)]
        raise _Failure(f"the mesher returned a flat triangle near ({x:.1f}, {y:.1f})")
    for kind, shapes, label in (("habitat", landscape.habitats, mesh.habitat), ("site", landscape.sites, mesh.site)):
        meshed = np.bincount(label + 1, areas, minlength=len(shapes) + 1)[1:]
        for (name, shape), area in zip(shapes.items(), meshed, strict=True):
            if abs(area - shape.area) > min(snap * shape.length, (0.02 if kind == "site" else 1) * shape.area):
                raise _Failure(f"{kind} '{name}' covers {shape.area:.6g} m² of the map but {area:.6g} m² of the mesh")
