"""The mesh that a study starts from, before any solve has measured its error."""

from dataclasses import replace

import numpy as np
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.parts import side_by_side
from fem_diffusion.mesh.refine import grade
from fem_diffusion.mesh.store import load_mesh
from fem_diffusion.mesh.triangulate import triangulate
from fem_diffusion.progress import stage
from fem_diffusion.study.data import Numerics, StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parts import part_study
from fem_diffusion.study.raster import cut_at_steps
from fem_diffusion.study.scales import Scales

_MANY_SITES = 400
"""Fewer are always followed by the mesh, since the solver between sites needs that and is then the cheaper."""
_SAVING = 3
"""More are left out of it if that saves this factor in triangles. A triangle with sites laid over it costs more."""


def _following_steps(landscape: Landscape, max_triangles: int) -> Mesh:
    """The coarsest mesh whose edges follow the rasters' steps too, where those are few enough."""
    rasters = [raster for raster in landscape.rasters.values() if raster.steps is not None]
    if not rasters:
        return triangulate(landscape, max_triangles=max_triangles)
    parts, habitat = cut_at_steps(list(landscape.habitats.values()), rasters)
    names = [f"{list(landscape.habitats)[own]}, part {i + 1}" for i, own in enumerate(habitat)]
    mesh = triangulate(replace(landscape, habitats=dict(zip(names, parts, strict=True))), max_triangles=max_triangles)
    return replace(mesh, habitat=habitat[mesh.habitat])


def following_sites(landscape: Landscape, mesh: Mesh) -> Mesh:
    """This mesh, or if it leaves the sites out, the coarsest that follows them."""
    if mesh.follows_sites or not landscape.sites:
        return mesh
    with stage("Meshing the sites"):
        return _following_steps(landscape, Numerics.max_triangles)


def _graded(data: StudyData, mesh: Mesh, in_sites: np.ndarray) -> Mesh:
    """With sides of about one interval's move near these points of the sites, and near any positions."""
    numerics = data.numerics
    records = data.records
    near = np.sqrt(mesh.areas.sum()) / 4
    chances = ((records.searches, "time"), (records.traps, "end"))
    if any(table[time][table["effort"] > 0].max() > records.captures["time"].min() for table, time in chances):
        scales = Scales.of(data)
        near = min(near, 1.5 * np.sqrt(scales.D * scales.interval))
    targets = in_sites
    if "x" in records.captures:
        targets = np.vstack([targets, records.captures[["x", "y"]].dropna().drop_duplicates().to_numpy(float)])
    longest = numerics.max_edge or np.inf
    mesh = grade(mesh, targets, near=near, longest=longest, max_triangles=numerics.max_triangles)
    if mesh.lengths.max() > longest:
        raise InputError(
            f"{data.source}: mesh.max_edge = {longest:g} m needs more than {numerics.max_triangles:,} triangles. "
            "Raise mesh.max_edge or mesh.max_triangles."
        )
    return mesh


def _with_sites(data: StudyData) -> Mesh:
    mesh = _following_steps(data.landscape, data.numerics.max_triangles)
    inside = mesh.site >= 0
    return _graded(data, mesh, np.vstack([mesh.points[np.unique(mesh.triangles[inside])], mesh.centres[inside]]))


def _without_sites(data: StudyData) -> Mesh | None:
    """A mesh that leaves the sites out, if their outlines would take far more triangles than the moves do."""
    # The density has a sharp edge at a trap, but soon smooths over that of a search.
    if len(data.landscape.sites) < _MANY_SITES or not data.records.traps.empty:
        return None
    corners = np.unique(shapely.get_coordinates(list(data.landscape.sites.values())), axis=0)
    mesh = _graded(data, _following_steps(replace(data.landscape, sites={}), data.numerics.max_triangles), corners)
    return mesh if _SAVING * len(mesh) < 2 * len(corners) else None  # a mesh has two triangles for each point


@stage("Meshing the map")
def starting_mesh(data: StudyData) -> Mesh:
    """The study's saved mesh, or else a new one whose sides near the animals are about one interval's move."""
    if data.numerics.file is not None:
        return load_mesh(data.numerics.file, data.landscape)
    if data.parts:
        parts = [part_study(data, number) for number in range(len(data.parts))]
        meshes = [starting_mesh(part) if part.numerics.file else _with_sites(part) for part in parts]
        return side_by_side(data, [following_sites(one.landscape, own) for one, own in zip(parts, meshes, strict=True)])
    return _without_sites(data) or _with_sites(data)
