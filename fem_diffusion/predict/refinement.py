"""Keeping a prediction's numerical error within the tolerance.

Each is computed twice on one mesh: with the study's elements, and with elements of one order more. The second is
reported. Their difference measures the error, and the mesh is refined where that arises.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_diffusion.errors import Caution
from fem_diffusion.fem.adapt import Measured, adapt
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.accuracy import BEYOND, mend
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.refine import grade
from fem_diffusion.predict.motion import Motion, drifts
from fem_diffusion.predict.releases import Release
from fem_diffusion.predict.setting import Setting
from fem_diffusion.study.rates import Values

DRAW_SLACK = 3
"""How many times the tolerance a draw at the end of an interval may err by."""
LIMITS = (0.025, 0.975)


class Comparison(NamedTuple):
    """A prediction by both kinds of element."""

    rough: np.ndarray
    fine: np.ndarray
    difference: float
    """Relative."""
    blame: Callable[[], np.ndarray]
    """Gives each triangle's part in the difference."""


Compare = Callable[[Motion, Motion], Comparison]


@dataclass(frozen=True, eq=False)
class Solved:
    space: Space
    richer: Space
    rough: np.ndarray
    fine: np.ndarray
    error: float
    """Relative."""
    warnings: tuple[str, ...]

    def accuracy(self, setting: Setting) -> dict[str, float]:
        return {"error": max(self.error, 1e-6), "tolerance": setting.tolerance, "triangles": len(self.space.mesh)}


class Ends(NamedTuple):
    space: Space
    """One that serves every draw."""
    answers: list[tuple[Values, np.ndarray]]
    warnings: tuple[str, ...]


def solve(setting: Setting, compare: Compare, releases: Sequence[Release], time: float) -> Solved:
    """Refine for the setting's values. `time` is the shortest that the prediction looks at."""
    mesh = setting.mesh
    values = setting.values
    points = np.array([release.point for release in releases if release.point is not None])
    if len(points) and setting.data.numerics.refine:
        move = np.sqrt((values.D / (values.mu + 1 / min(time, 1e9))).min())
        mesh = grade(mesh, points, near=move / 2, max_triangles=setting.data.numerics.max_triangles)
    return _refine(setting, values, mesh, compare, setting.tolerance, "The prediction's")


def solve_ends(setting: Setting, compare: Compare, solved: Solved) -> Ends:
    """Refine further for the draws at both ends of the trade-off between D and k, of the mortality and of any drift."""
    directions = [[np.log(values.D / values.k).sum(), values.mu.sum()] for values in setting.draws]
    if drifts(setting.values):
        directions = [
            [*own, one.drift_x.sum(), one.drift_y.sum()] for own, one in zip(directions, setting.draws, strict=True)
        ]
    ends = np.argsort(directions, axis=0)[[round(share * (len(directions) - 1)) for share in LIMITS]]
    answers = []
    found = solved.warnings[:0]
    for values in (setting.draws[i] for i in np.unique(ends)):
        solved = _refine(setting, values, solved.space.mesh, compare, DRAW_SLACK * setting.tolerance, "The intervals'")
        answers.append((values, solved.fine))
        found = solved.warnings or found
    return Ends(solved.space, answers, found)


def _refine(setting: Setting, values: Values, mesh: Mesh, compare: Compare, tolerance: float, whose: str) -> Solved:
    landscape = setting.data.landscape
    numerics = setting.data.numerics

    def measure(mesh: Mesh) -> Measured[Solved]:
        space, richer = (Space(landscape, mesh, numerics.order, enriched=enriched) for enriched in (False, True))
        rough, fine, difference, blame = compare(Motion(space, values), Motion(richer, values))
        error = BEYOND * difference
        return Measured(mesh, Solved(space, richer, rough, fine, error, ()), error / tolerance, blame)

    solved = adapt(measure, mesh, numerics)
    if solved.error <= tolerance:
        return solved
    warning = (
        f"{whose} numerical error may be up to {100 * solved.error:.2g}% on the mesh of {len(solved.space.mesh):,} "
        f"triangles, which is over the tolerance of {100 * tolerance:.2g}%. {mend(numerics)}"
    )
    return replace(solved, warnings=(Caution("accuracy", warning),))
