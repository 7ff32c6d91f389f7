"""Error control for predictions.

Each is computed twice on one mesh: with the study's elements, and with elements of one order more. The second is
reported. Their difference measures the error, and the mesh is refined where that arises.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from fem_diffusion.errors import Caution
from fem_diffusion.fem.adapt import Measured, adapt, triangle_errors
from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.accuracy import BEYOND, mend
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.refine import grade
from fem_diffusion.predict.cohort import Cohort
from fem_diffusion.predict.motion import Motion
from fem_diffusion.predict.releases import Release, batches, loads
from fem_diffusion.predict.setting import Setting
from fem_diffusion.study.parameters import DRIFT

DRAW_SLACK = 3
"""How many times the tolerance a draw at the end of an interval may err by."""
LIMITS = (0.025, 0.975)
LIFETIME = np.array([np.inf])


class Comparison(NamedTuple):
    """A prediction by both kinds of element."""

    rough: np.ndarray
    fine: np.ndarray
    difference: float
    """Relative."""
    indicators: Callable[[], np.ndarray]
    """Gives each triangle's part in the difference."""


class Question(Protocol):
    """Something to predict."""

    @property
    def releases(self) -> Sequence[Release]: ...

    @property
    def times(self) -> np.ndarray:
        """Those since the release that it looks at, ascending. A lifetime is infinite."""

    def on(self, space: Space, pairs: int) -> Callable[[Cohort], np.ndarray]:
        """The answer for any cohort, on one space, with so many pole pairs in a step of time."""

    def compare(self, plain: Space, richer: Space, cohort: Cohort) -> Comparison: ...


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
    answers: list[tuple[Cohort, np.ndarray]]
    """For the simplified cohorts of some outlying draws."""
    warnings: tuple[str, ...]


def solve(setting: Setting, question: Question) -> tuple[Solved, Solved]:
    """Refine for the simplified cohort, which is cheap, and then for the whole one. Gives both answers."""
    mesh = setting.mesh
    numerics = setting.data.numerics
    simplified = setting.cohort.simplified
    points = np.array([release.point for release in question.releases if release.point is not None])
    if len(points) and numerics.refine:
        rates = simplified.rates
        shortest = question.times[question.times > 0].min(initial=1e9)
        move = np.sqrt((rates["D"] / (rates["mu"] + rates["homing"] + 1 / shortest)).min())
        mesh = grade(mesh, points, near=move / 2, max_triangles=numerics.max_triangles)
    pilot = _refine(setting, question, simplified, mesh, setting.tolerance, "The prediction's")
    if simplified is setting.cohort:
        return pilot, pilot
    return pilot, _refine(setting, question, setting.cohort, pilot.space.mesh, setting.tolerance, "The prediction's")


def solve_ends(setting: Setting, question: Question, solved: Solved) -> Ends:
    """Refine further for the draws at both ends of the trade-off between D and k, of the mortality and of any drift."""
    directions = []
    for values in (draw.typical for draw in setting.draws):
        drift = [values.drift_x.sum(), values.drift_y.sum()] if setting.cohort.has(*DRIFT) else []
        directions.append([np.log(values.D / values.k + 1e-300).sum(), values.mu.sum(), *drift])
    ends = np.argsort(directions, axis=0)[[round(share * (len(directions) - 1)) for share in LIMITS]]
    answers = []
    found: tuple[str, ...] = ()
    for cohort in (setting.draws[i].simplified for i in np.unique(ends)):
        tolerance = DRAW_SLACK * setting.tolerance
        solved = _refine(setting, question, cohort, solved.space.mesh, tolerance, "The intervals'")
        answers.append((cohort, solved.fine))
        found = solved.warnings or found
    return Ends(solved.space, answers, found)


def _refine(setting: Setting, question: Question, cohort: Cohort, mesh: Mesh, tolerance: float, whose: str) -> Solved:
    landscape = setting.data.landscape
    numerics = setting.data.numerics

    def measure(mesh: Mesh) -> Measured[Solved]:
        space, richer = (Space(landscape, mesh, numerics.order, enriched=enriched) for enriched in (False, True))
        rough, fine, difference, indicators = question.compare(space, richer, cohort)
        error = BEYOND * difference
        return Measured(mesh, Solved(space, richer, rough, fine, error, ()), error / tolerance, indicators)

    solved = adapt(measure, mesh, numerics)
    if solved.error <= tolerance:
        return solved
    warning = (
        f"{whose} numerical error may be up to {100 * solved.error:.2g}% on the mesh of {len(solved.space.mesh):,} "
        f"triangles, which is over the tolerance of {100 * tolerance:.2g}%. {mend(numerics)}"
    )
    return replace(solved, warnings=(Caution("accuracy", warning),))


def worst(rough: np.ndarray, fine: np.ndarray, floor: float | np.ndarray) -> float:
    """The largest difference, relative to the number itself or to `floor` if that is larger."""
    return float((np.abs(rough - fine) / np.maximum(np.abs(fine), floor)).max())


def adjoint_weights(rough: np.ndarray, fine: np.ndarray, floor: float | np.ndarray) -> np.ndarray:
    """Each number's weight in the adjoint problem that finds where the largest relative errors arise."""
    scale = np.maximum(np.abs(fine), floor)
    return np.asarray(np.clip((rough - fine) / scale, -0.2, 0.2) / scale)


def stand_ins(space: Space, cohort: Cohort) -> Iterator[tuple[float, Motion]]:
    """The share and the motion of each simplified kind. A flight home ends a trip as death does, so it counts as mu."""
    simplified = cohort.simplified
    for kind, share in enumerate(simplified.shares):
        values = simplified.lifelong(kind)
        yield share, Motion(space, replace(values, mu=values.mu + values.homing, homing=np.zeros(1)))


def indicators(
    space: Space, cohort: Cohort, releases: Sequence[Release], time: float, load: Callable[[Motion, slice], np.ndarray]
) -> np.ndarray:
    """Each triangle's part in an error, whose adjoint problem has the `load` for each range of the releases."""
    weights = np.zeros(space.size)
    for share, motion in stand_ins(space, cohort):
        for batch in batches(space, len(releases)):
            adjoint = load(motion, batch)
            adjoint[motion.endless >= 0] *= np.isfinite(time)
            forward = motion.during(time, loads(space, releases[batch]))
            weights += share * motion.error_weights(forward, motion.during(time, adjoint, backward=True), time)
    return triangle_errors(space, weights)
