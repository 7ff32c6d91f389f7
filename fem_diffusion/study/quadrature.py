"""`(1 | individual)`: each animal's own normal effect, integrated out as a mixture with fixed shares."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import log_softmax

INDIVIDUAL = "individual"
"""The name that formulas use."""
NODE = "quadrature node"
"""The column of a design's groups that tells the nodes apart."""
MOST_ANIMAL_EFFECTS = 2
"""Each multiplies the work by the number of nodes, which is 9 or more."""

_REACH = 4.5
"""In standard deviations. One animal in 150,000 lies beyond, so a wider reach would only cost nodes."""
_SHRINK = 0.7
"""Of the spacing, from one level to the next. The rule's error on a smooth integrand is then about squared."""


@dataclass(frozen=True, eq=False)
class AnimalEffect:
    """One parameter's effect of the animal. At a node z it adds `unit` × sd × z on the link scale."""

    parameter: str
    unit: float
    spread: int
    """Where the log of its standard deviation is in `theta`."""

    name = INDIVIDUAL

    def sd(self, theta: np.ndarray) -> float:
        """Its standard deviation on the link scale."""
        return float(self.unit * np.exp(theta[self.spread]))


def normal_nodes(level: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule for independent standard normals: the (nodes, dimensions) points and their log-weights.

    Unlike Gauss–Hermite, it keeps an even spacing in the tails, where a few fast animals have narrow likelihoods.
    """
    spacing = _SHRINK**level
    half = int(_REACH / spacing)
    axis = spacing * np.arange(-half, half + 1)
    points = np.array(list(product(axis, repeat=dimensions)), dtype=float)
    return points, np.asarray(log_softmax(-(points**2).sum(axis=1) / 2))
