"""The parameters of a study's animals as the check of a fit takes them, and their neighbours for the scores."""

from typing import NamedTuple

import numpy as np

from fem_diffusion.inference.chart import Chart
from fem_diffusion.study.design import Design
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates

NUDGE = 1e-3


class Animals(NamedTuple):
    """The parameters of a study's animals."""

    rates: Rates
    group: np.ndarray
    """(animals, classes): the group in `rates` that each would belong to in each unseen class."""
    share: np.ndarray
    """(animals, classes): its chance of each, before it is seen again."""

    @classmethod
    def of(cls, layout: Layout, rates: Rates) -> "Animals":
        return cls(rates, layout.group[:, None], np.ones((len(layout.group), 1)))

    @classmethod
    def at(cls, design: Design, theta: np.ndarray) -> "Animals":
        return cls.of(design.layout, design.rates(theta))


class Neighbour(NamedTuple):
    """The parameters after a step of `NUDGE` in what was estimated."""

    animals: Animals
    level: np.ndarray | None = None
    """For a step in the random effects of many levels at once: each animal's level, or -1 to leave it out."""


def neighbours(design: Design, chart: Chart, theta: np.ndarray) -> list[Neighbour]:
    """One for each coefficient. The step leaves a boundary if the coefficient is on one."""
    x = chart.x(theta)
    steps = np.where(x > np.mean(chart.bounds, axis=0), -NUDGE, NUDGE)
    return [Neighbour(Animals.at(design, chart.theta(x + step))) for step in np.diag(steps)]


def shifted(animals: Animals, parameter: str, step: float) -> Animals:
    """With one parameter moved on its link scale for all animals. For k, that widens its contrasts."""
    link = getattr(animals.rates, parameter)
    moved = link + step * (np.sign(link) if parameter == "k" else 1)
    return animals._replace(rates=animals.rates._replace(**{parameter: moved}))
