"""Saving a mesh, and checking that a saved one fits a landscape."""

import os

import h5py
import numpy as np
import shapely

from fem_diffusion import hdf5
from fem_diffusion.errors import InputError
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.study.landscape import Landscape

_ARRAYS = ("points", "triangles", "habitat", "site")


def write_mesh(parent: h5py.Group, mesh: Mesh) -> None:
    for name in _ARRAYS:
        parent.create_dataset(f"mesh/{name}", data=getattr(mesh, name), compression="gzip", fletcher32=True)


def read_mesh(parent: h5py.Group) -> Mesh:
    return Mesh(*(parent["mesh"][name][()] for name in _ARRAYS))


def save_mesh(path: str | os.PathLike[str], mesh: Mesh) -> None:
    with hdf5.create(path, "mesh") as file:
        write_mesh(file, mesh)


def load_mesh(path: str | os.PathLike[str], landscape: Landscape) -> Mesh:
    """The mesh in a mesh file or a saved fit."""
    with hdf5.read(path, "mesh") as file:
        mesh = read_mesh(file)
    check_mesh(mesh, landscape, str(path))
    return mesh


def check_mesh(mesh: Mesh, landscape: Landscape, where: str) -> None:
    """Refuse a mesh whose triangles do not make up this landscape's habitats and sites."""
    mend = "Make the mesh from this study's own map, or leave it out."
    used = np.unique(mesh.triangles)
    if not np.array_equal(used, np.arange(len(mesh.points))) or not (mesh.areas > 0).all():
        raise InputError(f"{where}: the mesh has unused points or triangles of no area. {mend}")
    centres = mesh.centres
    for kind, shapes, label in (("habitat", landscape.habitats, mesh.habitat), ("site", landscape.sites, mesh.site)):
        if kind == "site" and not mesh.follows_sites:  # they will be laid over it
            break
        if label.max() >= len(shapes):
            raise InputError(f"{where}: the mesh has more of a {kind} than the study has. {mend}")
        for i, (name, shape) in enumerate(shapes.items()):
            areas = mesh.areas[label == i]
            slack = 0.01 * shape.length + 1e-6 * shape.area
            outside = areas[~shapely.intersects_xy(shape, *centres[label == i].T)].sum()
            if abs(areas.sum() - shape.area) > slack or outside > slack:
                raise InputError(
                    f"{where}: the mesh does not follow the {kind} '{name}', so it is of another map. {mend}"
                )
    near_corners = 0.1 * centres[:, None] + 0.9 * mesh.points[mesh.triangles]
    for name, raster in landscape.rasters.items():
        if raster.stepped:
            astride = (raster.at(*near_corners.T) != raster.at(*centres.T)).any(axis=0)
            if mesh.areas[astride].sum() > 1e-3 * mesh.areas.sum():
                raise InputError(f"{where}: the mesh does not follow the steps of the raster '{name}'. {mend}")
