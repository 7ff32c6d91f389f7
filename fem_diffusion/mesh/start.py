"""The mesh that a study starts from, before any solve has measured its error."""

from dataclasses import replace

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.parts import side_by_side
from fem_diffusion.mesh.refine import grade
from fem_diffusion.mesh.store import load_mesh
from fem_diffusion.mesh.triangulate import triangulate
from fem_diffusion.progress import stage
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parts import part_study
from fem_diffusion.study.raster import cut_at_steps
from fem_diffusion.study.scales import Scales


def _following_steps(landscape: Landscape, max_triangles: int) -> Mesh:
    """The coarsest mesh whose edges follow the rasters' steps too, where those are few enough."""
    rasters = [raster for raster in landscape.rasters.values() if raster.steps is not None]
    if not rasters:
        return triangulate(landscape, max_triangles=max_triangles)
    parts, habitat = cut_at_steps(list(landscape.habitats.values()), rasters)
    names = [f"{list(landscape.habitats)[own]}, part {i + 1}" for i, own in enumerate(habitat)]
    mesh = triangulate(replace(landscape, habitats=dict(zip(names, parts, strict=True))), max_triangles=max_triangles)
    return replace(mesh, habitat=habitat[mesh.habitat])


@stage("Meshing the map")
def starting_mesh(data: StudyData) -> Mesh:
    """The study's saved mesh, or else a new one whose sides near the animals are about one interval's move."""
    numerics = data.numerics
    records = data.records
    if numerics.file is not None:
        return load_mesh(numerics.file, data.landscape)
    if data.parts:
        return side_by_side(data, [starting_mesh(part_study(data, number)) for number in range(len(data.parts))])
    mesh = _following_steps(data.landscape, numerics.max_triangles)
    near = np.sqrt(mesh.areas.sum()) / 4
    chances = ((records.searches, "time"), (records.traps, "end"))
    if any(table[time][table["effort"] > 0].max() > records.captures["time"].min() for table, time in chances):
        scales = Scales.of(data)
        near = min(near, 1.5 * np.sqrt(scales.D * scales.interval))
    inside = mesh.site >= 0
    targets = np.vstack([mesh.points[np.unique(mesh.triangles[inside])], mesh.centres[inside]])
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
