"""The mesh of a joint study, which is its parts' own meshes side by side."""

from dataclasses import replace

import numpy as np

from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import Landscape


def _habitats(data: StudyData, number: int) -> np.ndarray:
    """The whole's number for each of a part's habitats."""
    names = list(data.landscape.habitats)
    return np.array([names.index(name) for name in data.parts[number].data.landscape.habitats])


def side_by_side(data: StudyData, meshes: list[Mesh]) -> Mesh:
    """From each part's mesh, in its own place and numbering."""
    arrays = []
    points = 0
    sites = 0
    for number, (part, mesh) in enumerate(zip(data.parts, meshes, strict=True)):
        habitat = _habitats(data, number)[mesh.habitat].astype(mesh.habitat.dtype)
        site = np.where(mesh.site < 0, mesh.site, mesh.site + sites)
        arrays.append((mesh.points + np.array([part.east, part.north]), mesh.triangles + points, habitat, site))
        points = points + len(mesh.points)
        sites = sites + len(part.data.landscape.sites)
    return Mesh(*map(np.concatenate, zip(*arrays, strict=True)))


def strip_of(landscape: Landscape, mesh: Mesh, number: int) -> tuple[Mesh, np.ndarray, slice]:
    """One part's triangles as a mesh, with its sites numbered from 0; which those are; and which sites."""
    own = np.flatnonzero(np.searchsorted(landscape.strips, mesh.points[mesh.triangles[:, 0], 0]) == number + 1)
    points, triangles = np.unique(mesh.triangles[own], return_inverse=True)
    site = mesh.site[own]
    sites = slice(int(site[site >= 0].min()), int(site.max()) + 1)
    site = np.where(site < 0, site, site - sites.start)
    return Mesh(mesh.points[points], triangles.reshape(-1, 3), mesh.habitat[own], site), own, sites


def part_mesh(data: StudyData, mesh: Mesh, number: int) -> Mesh:
    """The inverse of `side_by_side`, for one part."""
    part = data.parts[number]
    own = strip_of(data.landscape, mesh, number)[0]
    habitat = np.zeros(len(data.landscape.habitats), own.habitat.dtype)
    habitat[_habitats(data, number)] = np.arange(len(part.data.landscape.habitats))
    return replace(own, points=own.points - np.array([part.east, part.north]), habitat=habitat[own.habitat])
