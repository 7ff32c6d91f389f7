"""Predictions that are tables of numbers, with their numerical errors and intervals."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import QUICK
from fem_diffusion.likelihood.accuracy import BEYOND
from fem_diffusion.predict import refinement
from fem_diffusion.predict.motion import Motion, step_error
from fem_diffusion.predict.releases import Release
from fem_diffusion.predict.setting import Setting
from fem_diffusion.study.rates import Values
from fem_diffusion.threads import thread_map

log = logging.getLogger(__name__)

Answer = Callable[[Motion], np.ndarray]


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


def worst(rough: np.ndarray, fine: np.ndarray, floor: float | np.ndarray) -> float:
    """The largest difference, relative to the number itself or to `floor` if that is larger."""
    return float((np.abs(rough - fine) / np.maximum(np.abs(fine), floor)).max())


def pull(rough: np.ndarray, fine: np.ndarray, floor: float | np.ndarray) -> np.ndarray:
    """Each number's weight in the backward problem that finds where the largest relative errors arise."""
    scale = np.maximum(np.abs(fine), floor)
    return np.asarray(np.clip((rough - fine) / scale, -0.2, 0.2) / scale)


def _corrected(answer: Answer, space: Space, values: Values, exact: np.ndarray) -> Callable[[Values], np.ndarray]:
    """A rough `answer` for any values, with the correction that makes it `exact` at these."""
    centre = answer(Motion(space, values, QUICK))
    near = np.abs(exact - centre) < 0.2 * np.abs(centre)
    ratio = np.divide(exact, centre, out=np.ones_like(exact), where=near)
    return lambda draw: exact + ratio * (answer(Motion(space, draw, QUICK)) - centre)


def _cheapest(
    setting: Setting, answer: Answer, exact: np.ndarray, ends: refinement.Ends
) -> Callable[[Values], np.ndarray]:
    """The corrected answer on the smallest space that is right at the ends.

    Most of a coarse mesh's error is the same in every draw, so the starting mesh often serves.
    """
    allowed = 0.5 * refinement.DRAW_SLACK * setting.tolerance
    floor = max(1e-3 * exact.max(), 1e-300)
    for enriched in (False, True):
        space = Space(setting.data.landscape, setting.mesh, ends.space.order, enriched=enriched)
        if space.size >= ends.space.size:
            break
        predict = _corrected(answer, space, setting.values, exact)
        if all(worst(predict(values), fine, floor) <= allowed for values, fine in ends.answers):
            return predict
    return _corrected(answer, ends.space, setting.values, exact)


def tabulate(
    setting: Setting,
    answer: Answer,
    compare: refinement.Compare,
    *,
    releases: Sequence[Release],
    time: float,
    kind: str,
    title: str,
    keys: pd.DataFrame,
    quantities: tuple[str, ...],
    most: float = np.inf,
) -> Table:
    """Compute `answer`, whose numbers lie from 0 to `most`, to the tolerance. Then compute it for every draw."""
    solved = refinement.solve(setting, compare, releases, time)
    shape = (len(keys), len(quantities))
    found = setting.warnings + solved.warnings
    draws = np.empty((0, *shape))
    if setting.draws:
        ends = refinement.solve_ends(setting, compare, solved)
        log.info("Predicting for %s draws", len(setting.draws))
        drawn = thread_map(_cheapest(setting, answer, solved.fine, ends), setting.draws)
        draws = np.clip(drawn, 0, most).reshape(-1, *shape)
        found = found + ends.warnings
    estimate = np.clip(solved.fine, 0, most).reshape(shape)
    error = BEYOND * np.abs(solved.fine - solved.rough).reshape(shape) + step_error(setting.values) * estimate.max()
    accuracy = solved.accuracy(setting)
    accuracy["absolute"] = float(error[error > 1.001 * accuracy["error"] * estimate].max(initial=0))
    return Table(kind, title, setting.unit, keys, quantities, estimate, error, draws, accuracy, found)
