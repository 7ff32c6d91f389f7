"""The parameters of a study's animals as the check of a fit takes them, and their neighbours for the scores."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.study.design import Design
from fem_diffusion.study.effects import Effect
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Rates

NUDGE = 1e-3
"""The step of a finite difference, on a link scale. A smaller one would show the solvers' rounding."""
_MOST_LEVELS = 200
"""The groups whose random effects are allowed for. Each asks for ten simulations."""
_FEWEST_RECAPTURES = 3
"""A group with fewer keeps near to the common value, so its effect needs no allowance."""


class Animals(NamedTuple):
    """The parameters of a study's animals."""

    rates: Rates
    group: np.ndarray
    """(animals, classes): the group in `rates` that each would belong to in each unseen class."""
    share: np.ndarray
    """(animals, classes): its chance of each, before it is seen again."""

    @classmethod
    def of(cls, layout: Layout, rates: Rates, log_shares: np.ndarray) -> "Animals":
        """`layout` puts every animal in the first class, and `log_shares` is (classes, animals)."""
        return cls(rates, layout.group[:, None] + np.arange(len(log_shares)), np.exp(log_shares.T))

    @classmethod
    def at(cls, design: Design, theta: np.ndarray) -> "Animals":
        return cls.of(design.layout, design.rates(theta), design.log_shares(theta))


class Neighbour(NamedTuple):
    """The parameters after a step of `NUDGE` in what was estimated."""

    animals: Animals
    level: np.ndarray | None = None
    """For a step in the random effects of many levels at once: each animal's level, or -1 to leave it out."""


def _levels(design: Design, effect: Effect) -> np.ndarray:
    """Each animal's level of a random effect, among those with enough recaptures to shape their own; or else -1."""
    records = design.data.records
    level = levels_of(design, effect)
    animal = records.individuals.index.get_indexer(records.captures["individual"])
    recaptures = np.bincount(level[animal]) - np.bincount(level)
    telling = np.argsort(-recaptures, kind="stable")[: _MOST_LEVELS // len(design.effects)]
    return np.asarray(pd.Index(telling[recaptures[telling] >= _FEWEST_RECAPTURES]).get_indexer(level))


def levels_of(design: Design, effect: Effect) -> np.ndarray:
    """Each animal's level of a random effect."""
    return np.asarray(effect.level_of_group(design.groups)[design.layout.group])


def neighbours(design: Design, transform: Transform, theta: np.ndarray) -> list[Neighbour]:
    """One for each fixed coefficient, for each spread of `(1 | individual)`, and for each random effect of a group of
    animals. A step leaves a boundary that it is on."""
    x = transform.x(theta)
    steps = np.where(x > np.mean(transform.bounds, axis=0), -NUDGE, NUDGE)
    found = [Neighbour(Animals.at(design, transform.theta(x + step))) for step in np.diag(steps)[: design.fixed]]
    for of_animal in design.animal_effects:
        found.append(Neighbour(Animals.at(design, theta + NUDGE * (np.arange(len(theta)) == of_animal.spread))))
    for effect in (effect for effect in design.effects if not effect.crosses_animals):
        moved = theta.copy()
        moved[effect.part] += NUDGE
        found.append(Neighbour(Animals.at(design, moved), _levels(design, effect)))
    return found


def shifted(animals: Animals, parameter: str, step: float) -> Animals:
    """With one parameter moved on its link scale for all animals. For k, that widens its contrasts."""
    link = getattr(animals.rates, parameter)
    moved = link + step * (np.sign(link) if parameter == "k" else 1)
    return animals._replace(rates=animals.rates._replace(**{parameter: moved}))
