"""Predictions that are tables of numbers, with their numerical errors and intervals."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import QUICK
from fem_diffusion.likelihood.accuracy import BEYOND
from fem_diffusion.predict import refinement, wald
from fem_diffusion.predict.cohort import Cohort
from fem_diffusion.predict.mixture import MIXTURE_ERROR
from fem_diffusion.predict.motion import step_error
from fem_diffusion.predict.refinement import Question
from fem_diffusion.predict.setting import Setting
from fem_diffusion.progress import stage
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.threads import thread_map

Answer = TypeVar("Answer")


@dataclass(frozen=True, eq=False)
class Table:
    kind: str
    """The name of the function that made it."""
    title: str
    unit: str
    """Of time."""
    keys: pd.DataFrame
    """What each row is about. The first column is the release."""
    quantities: tuple[str, ...]
    estimate: np.ndarray
    """(rows, quantities)"""
    error: np.ndarray
    """The estimated numerical error of each number, in its own units."""
    draws: np.ndarray
    """(draws, rows, quantities); there may be none."""
    accuracy: dict[str, float]
    """Each number is within the share `error` of itself, or within `absolute`. Also `tolerance` and `triangles`."""
    warnings: tuple[str, ...]
    landscapes: tuple[Landscape, ...]
    """The map, or for a scenario those before and after."""
    places: dict[str, tuple[float, float]]
    """The releases that are points, in the map's metres."""
    related: dict[str, "Table"] = field(default_factory=dict)
    """Tables that were computed with it, such as the mean over all its releases."""
    remarks: tuple[str, ...] = ()
    """What its columns mean."""
    observed: np.ndarray | None = None
    """For distances: those that the recaptured animals were seen to move."""

    @property
    def is_change(self) -> bool:
        """Whether it is a scenario's."""
        return self.quantities[-1] == "change"

    def limits(self) -> np.ndarray:
        """(2, rows, quantities): the 95% intervals. It needs draws."""
        return np.quantile(self.draws, refinement.LIMITS, axis=0)

    def frame(self) -> pd.DataFrame:
        """The keys and the quantities, each followed by `NAME_lower` and `NAME_upper` if there are draws.

        A change is followed by its numerical error too, since the difference of two numbers may be mostly that.
        """
        parts = {"": self.estimate}
        if len(self.draws):
            parts["_lower"], parts["_upper"] = self.limits()
        frame = self.keys.assign(
            **{name + end: part[:, i] for i, name in enumerate(self.quantities) for end, part in parts.items()}
        )
        return frame.assign(change_error=self.error[:, -1]) if self.is_change else frame

    def matrix(self, column: str | None = None) -> pd.DataFrame:
        """A site-to-site table as a matrix: a row for each release, and a column for each target."""
        if "target" not in self.keys:
            raise InputError(f"{self.kind} is not site to site. Ask for connectivity, site_times or transitions.")
        frame = self.frame()
        column = column or self.quantities[-1]
        if column not in (choices := list(frame.columns.drop(self.keys.columns))):
            raise InputError(f"The table has no column '{column}'. {suggest(str(column), choices)}")
        wide = frame.pivot(index="site", columns="target", values=column)
        return wide.loc[self.keys["site"].unique(), self.keys["target"].unique()]

    def derived(self, numbers: Callable[[np.ndarray], np.ndarray], **labels: Any) -> "Table":
        """A table of other numbers, which follow from this one's (..., rows, quantities)."""
        estimate = numbers(self.estimate)
        each_quantity = (numbers(self.estimate + self.error * unit) for unit in np.eye(len(self.quantities)))
        error = np.sum([np.abs(moved - estimate) for moved in each_quantity], axis=0)
        draws = numbers(self.draws) if len(self.draws) else np.empty((0, *estimate.shape))
        return replace(self, estimate=estimate, error=error, draws=draws, **labels)


def for_each_draw(setting: Setting, predict: Callable[[Cohort], Answer]) -> list[Answer]:
    """A prediction for each of the setting's draws, with its progress shown."""
    with stage("Predicting for the intervals", len(setting.draws)) as step:

        def counted(cohort: Cohort) -> Answer:
            answer = predict(cohort)
            step()
            return answer

        return thread_map(counted, setting.draws)


def _corrected(question: Question, space: Space, cohort: Cohort, exact: np.ndarray) -> Callable[[Cohort], np.ndarray]:
    """A rough answer for any cohort, with the correction that makes it `exact` for this one."""
    answer = question.on(space, QUICK)
    centre = answer(cohort)
    near = np.abs(exact - centre) < 0.2 * np.abs(centre)
    ratio = np.divide(exact, centre, out=np.ones_like(exact), where=near)
    return lambda draw: exact + ratio * (answer(draw) - centre)


def _cheapest(setting: Setting, question: Question, pilot: np.ndarray, ends: refinement.Ends) -> Space:
    """The smallest space whose corrected answer is right at the ends. `pilot` is that of the simplified cohort.

    Most of a coarse mesh's error is the same in every draw, so the starting mesh often serves.
    """
    allowed = 0.5 * refinement.DRAW_SLACK * setting.tolerance
    floor = max(1e-3 * pilot.max(), 1e-300)
    for enriched in (False, True):
        space = Space(setting.data.landscape, setting.mesh, ends.space.order, enriched=enriched)
        if space.size >= ends.space.size:
            break
        predict = _corrected(question, space, setting.cohort.simplified, pilot)
        if all(refinement.worst(predict(cohort), fine, floor) <= allowed for cohort, fine in ends.answers):
            return space
    return ends.space


def tabulate(
    setting: Setting,
    question: Question,
    *,
    kind: str,
    title: str,
    keys: pd.DataFrame,
    quantities: tuple[str, ...],
    most: float | np.ndarray = np.inf,
) -> tuple[Table, Space]:
    """Answer a question to the tolerance, and then for every draw. Also gives the space that served.

    Its numbers lie from 0 to `most`, which may be by quantity.
    """
    pilot, solved = refinement.solve(setting, question)
    shape = (len(keys), len(quantities))
    estimate = np.clip(solved.fine.reshape(shape), 0, most)
    found = setting.warnings_until(question.times[-1]) + solved.warnings
    draws = np.empty((0, *shape))
    if setting.draws:
        ends = refinement.solve_ends(setting, question, solved)
        predict = _corrected(question, _cheapest(setting, question, pilot.fine, ends), setting.cohort, solved.fine)
        draws = np.reshape(for_each_draw(setting, predict), (-1, *shape))
        if setting.scores is not None:
            draws = wald.interpolate(setting.scores, estimate, draws, most)
        draws = np.clip(draws, 0, most)
        found += ends.warnings
    in_time = step_error(setting.values) if pilot is solved else MIXTURE_ERROR
    error = BEYOND * np.abs(solved.fine - solved.rough).reshape(shape) + in_time * estimate.max()
    accuracy = solved.accuracy(setting)
    accuracy["absolute"] = float(error[error > 1.001 * accuracy["error"] * estimate].max(initial=0))
    places = {one.name: one.point for one in question.releases if one.point is not None}
    numbers = (estimate, error, draws, accuracy)
    table = Table(kind, title, setting.unit, keys, quantities, *numbers, found, (setting.data.landscape,), places)
    return table, solved.space
