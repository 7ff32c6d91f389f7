"""The one loop that refines a mesh until a result is accurate, for likelihoods, fits and predictions alike.

A result is computed with the study's elements, and again with elements of one order more. The difference measures its
error, and the triangles in which that arises are bisected.
"""

from collections.abc import Callable
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.refine import reduce_error
from fem_diffusion.progress import stage
from fem_diffusion.study.data import Numerics

Found = TypeVar("Found")

Stop = Literal["accurate", "fixed_mesh", "budget", "max_triangles", "stalled"]
"""Why a refinement ended: the error is within what is allowed; the caller needs no more; the mesh may not be refined;
the work, or the mesh, may grow no further; or more triangles do not lessen the error."""

MAX_ROUNDS = 12
_STALLED = 3
"""Rounds in a row that may fail to cut the least error so far by a tenth. Then it is not the mesh's."""
_AIM = 0.7
"""Of the allowed error, what a round aims for. Higher needs more rounds, and lower gives meshes finer than needed."""
_BOLDEST = 0.12
"""The least share of the error that a round aims to leave. The indicators are too rough to aim lower at once."""
_MILDEST = 0.6
"""The greatest such share. A milder round would not be worth its check."""


class Measured(NamedTuple, Generic[Found]):
    """A result on one mesh."""

    mesh: Mesh
    """The one that was asked for, or a finer one."""
    found: Found
    excess: float
    """Its error, as a multiple of what is allowed."""
    indicators: Callable[[], np.ndarray]
    """Gives each triangle's part in the error."""
    affordable: float = np.inf
    """The triangles to which the mesh may grow before the work is over its budget."""


def triangle_errors(richer: Space, by_unknown: np.ndarray) -> np.ndarray:
    """Each triangle's part of what rests on the surplus unknowns of an enriched space."""
    surplus = richer.dofs[:, richer.element.plain :]
    triangles_at = np.bincount(surplus[surplus >= 0], minlength=richer.size)
    parts = by_unknown / np.maximum(triangles_at, 1)
    return np.asarray(np.append(parts, 0)[surplus].sum(axis=1))


def _finer_mesh(measured: Measured[Found], numerics: Numerics) -> Mesh:
    remaining = float(np.clip(_AIM / measured.excess, _BOLDEST, _MILDEST))
    most = int(min(measured.affordable, numerics.max_triangles))
    return reduce_error(measured.mesh, measured.indicators(), remaining, order=numerics.order, max_triangles=most)


def refine(
    measure: Callable[[Mesh], Measured[Found]],
    mesh: Mesh,
    numerics: Numerics,
) -> tuple[Found, Stop]:
    """Measure and refine in turn. Returns the last result, and why it is the last."""
    least = np.inf
    stalled = 0
    with stage("Checking the mesh") as step:
        for round_ in range(MAX_ROUNDS + 1):
            step(0, detail=f"{len(mesh):,} triangles")
            measured = measure(mesh)
            step()
            stalled = 0 if measured.excess < 0.9 * least else stalled + 1
            least = min(least, measured.excess)
            if not measured.excess > 1:
                return measured.found, "accurate"
            if not numerics.refine:
                return measured.found, "fixed_mesh"
            if round_ == MAX_ROUNDS or stalled == _STALLED:
                return measured.found, "stalled"
            if measured.affordable <= len(measured.mesh):
                return measured.found, "budget"
            mesh = _finer_mesh(measured, numerics)
            if len(mesh) == len(measured.mesh):
                return measured.found, "budget" if measured.affordable < numerics.max_triangles else "max_triangles"
            del measured  # it holds the last mesh's matrices
    raise AssertionError  # the last round returns


def adapt(measure: Callable[[Mesh], Measured[Found]], mesh: Mesh, numerics: Numerics) -> Found:
    """The result of `refine`, for a caller that judges it by its error alone."""
    return refine(measure, mesh, numerics)[0]
