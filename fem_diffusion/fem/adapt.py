"""The one loop that refines a mesh until a result is accurate, for likelihoods, fits and predictions alike.

A result is computed with the study's elements, and again with elements of one order more. The difference measures its
error, and the triangles in which that arises are bisected.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.refine import reduce_error
from fem_diffusion.progress import stage
from fem_diffusion.study.data import Numerics

Found = TypeVar("Found")

MAX_ROUNDS = 12
_STALLED = 3
"""Rounds in a row that may fail to cut the least error so far by a tenth. Then it is not the mesh's."""
_AIM = 0.7
"""Of the allowed error, what a round aims for. Higher needs more rounds, and lower gives meshes finer than needed."""
_BOLDEST = 0.12
_MILDEST = 0.6
"""Limits on the share of the error that a round aims to leave. The blame is too rough to aim lower at once."""


class Measured(NamedTuple, Generic[Found]):
    """A result on one mesh."""

    mesh: Mesh
    """The one that was asked for, or a finer one."""
    found: Found
    excess: float
    """Its error, as a multiple of what is allowed."""
    blame: Callable[[], np.ndarray]
    """Gives each triangle's part in the error."""
    most_triangles: float = np.inf
    """How far the mesh may grow before the work is over its budget."""


def triangle_errors(richer: Space, shares: np.ndarray) -> np.ndarray:
    """Each triangle's part of what rests on the surplus unknowns of an enriched space."""
    surplus = richer.dofs[:, richer.element.plain :]
    parts = shares / np.maximum(np.bincount(surplus[surplus >= 0], minlength=richer.size), 1)
    return np.asarray(np.append(parts, 0)[surplus].sum(axis=1))


def adapt(measure: Callable[[Mesh], Measured[Found]], mesh: Mesh, numerics: Numerics) -> Found:
    """Measure and refine in turn, until the error is within what is allowed or a budget is spent.

    The last result is returned either way, and the caller warns if its error is too large.
    """
    least = np.inf
    stalled = 0
    with stage("Checking the mesh") as step:
        for round_ in range(MAX_ROUNDS + 1):
            step(0, detail=f"{len(mesh):,} triangles")
            mesh, found, excess, blame, most = measure(mesh)
            step()
            least, stalled = min(least, excess), 0 if excess < 0.9 * least else stalled + 1
            spent = round_ == MAX_ROUNDS or stalled == _STALLED or most <= len(mesh)
            if not excess > 1 or not numerics.refine or spent:
                return found
            share = float(np.clip(_AIM / excess, _BOLDEST, _MILDEST))
            most = int(min(most, numerics.max_triangles))
            finer = reduce_error(mesh, blame(), share, order=numerics.order, max_triangles=most)
            if len(finer) == len(mesh):
                return found
            del found, blame  # they hold the last mesh's matrices
            mesh = finer
    raise AssertionError  # the last round returns
