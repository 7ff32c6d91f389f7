"""A surrogate of the whole log-likelihood: the sum of one Gaussian process for each kind of animal.

A *kind* is the animals that have the same random effects, such as one species. Its log-likelihood depends on only a few
linear functions of `theta`, such as its own log D, and every true value adds a point to all the processes at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.transform import Transform
from fem_diffusion.inference.surrogate.gaussian_process import GaussianProcess, WeightedSum, relevant
from fem_diffusion.inference.surrogate.growth import Samples
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import link_of

_NO_LIMITS = np.array([-1e3, 1e3])
_ROOM = 3.5
_WALL = 4.0
"""Far from its points a process may rise without end. So from the first, in deviations beyond its farthest point, it
is made to fall by the second times the square of the distance. A chain that leans on this wall fails its check."""


def _independent_rows(matrix: np.ndarray) -> np.ndarray:
    if not matrix.any():
        return matrix[:0]
    _, triangle, order = qr(matrix.T, mode="economic", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return np.asarray(matrix[order[: np.count_nonzero(sizes > 1e-8 * sizes[0])]])


def _links_of(
    design: Design, matrices: dict[str, np.ndarray], animals: np.ndarray
) -> list[tuple[int | None, np.ndarray]]:
    """What some animals' likelihood depends on: each a row over `theta`, after a coefficient whose limits it has."""
    groups = np.unique(design.first_group[animals])[:, None] + np.arange(design.components)
    links: list[tuple[int | None, np.ndarray]] = []
    for name, predictor in design.linear.items():
        cells = predictor.index[:, animals] if name == "share" else predictor.index[groups.ravel()]
        # D and k keep their log scales, on which the ridge of their product is straight.
        straight = name in ("D", "k") or link_of(name) == "identity" or not len(predictor.anchors)
        like = None if straight else design.slices[name].start
        links += [(like, row) for row in _independent_rows(matrices[name][np.unique(cells)])]
    return links + [(effect.spread, np.eye(design.size)[effect.spread]) for effect in design.animal_effects]


@dataclass(frozen=True, eq=False)
class Kinds:
    """The kinds of animal in a likelihood, and the coordinates of each."""

    likelihood: Likelihood
    of_unit: np.ndarray
    rows: np.ndarray
    """(kinds, coordinates, all of `theta`). A kind with fewer coordinates has rows of zeros at the end."""
    transform: Transform
    """For all those rows, end to end."""

    @classmethod
    def of(cls, likelihood: Likelihood, transform: Transform) -> "Kinds":
        design = likelihood.design
        levels = [one.level_of_group(design.groups) for one in design.effects if not one.crosses_animals]
        of_group = np.unique([np.zeros(len(design.groups), int), *levels], axis=1, return_inverse=True)[1].ravel()
        of_animal = of_group[design.first_group]
        matrices = {name: design.matrix(name) for name in design.linear}
        links = [_links_of(design, matrices, np.flatnonzero(of_animal == kind)) for kind in range(of_animal.max() + 1)]
        shape = (len(links), max(map(len, links)))
        rows = np.zeros((*shape, design.size))
        soft = np.tile(_NO_LIMITS, (*shape, 1))
        unit = np.ones(shape)
        for kind, own in enumerate(links):
            for i, (like, row) in enumerate(own):
                rows[kind, i] = row
                if like is not None:
                    soft[kind, i] = transform.soft[:, like]
                    unit[kind, i] = transform.unit[like]
        members = likelihood.units.animals
        limits = soft.reshape(-1, 2).T
        return cls(
            likelihood, of_animal[members.indices[members.indptr[:-1]]], rows, Transform(limits, limits, unit.ravel())
        )

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each kind's number of coordinates."""
        return np.asarray(self.rows.any(axis=2).sum(axis=1))

    @cached_property
    def matrix(self) -> np.ndarray:
        """`rows`, end to end."""
        return self.rows.reshape(-1, self.rows.shape[2])

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        """Each kind's true log-likelihood."""
        count = self.likelihood.units.count
        return np.bincount(self.of_unit, count * self.likelihood(theta, count).logs, len(self.rows))


@dataclass(frozen=True, eq=False)
class ByKind:
    """The processes. They are evaluated as one array, since a sampler calls them a hundred thousand times."""

    kinds: Kinds
    processes: list[GaussianProcess]

    @classmethod
    def through(cls, kinds: Kinds, samples: Samples, before: "ByKind | None" = None) -> "ByKind":
        """The samples' points are values of `theta`, and their values the kinds' log-likelihoods."""
        points = kinds.transform.unbounded_x(samples.points @ kinds.matrix.T).reshape(-1, *kinds.rows.shape[:2])
        processes = []
        for kind, size in enumerate(np.maximum(kinds.sizes, 1)):
            kept, noise_factor = relevant(samples.values[:, kind], size)
            earlier = before.processes[kind] if before else None
            values = samples.values[kept, kind, None]
            processes.append(GaussianProcess.through(points[kept, kind, :size], values, earlier, noise_factor))
        return cls(kinds, processes)

    @cached_property
    def _stacked(self) -> tuple[WeightedSum, np.ndarray, np.ndarray]:
        """The processes' arrays with a first axis for the kind; their whitening; and the radius of their walls."""

        def stack(arrays: list[np.ndarray]) -> np.ndarray:
            shape: np.ndarray = np.max([np.shape(array) for array in arrays], axis=0)
            return np.array([np.pad(array, [(0, more) for more in shape - np.shape(array)]) for array in arrays])

        sums = [process.sum(np.ones(1)) for process in self.processes]
        names = ("centre", "scale", "points", "weights", "gradient", "hessian")
        arrays = {name: stack([getattr(one, name) for one in sums]) for name in names}
        whiten = stack([process.whiten for process in self.processes])
        radius = np.array([np.linalg.norm(process.points, axis=1).max() for process in self.processes])
        return WeightedSum(level=sum(one.level for one in sums), **arrays), whiten, radius[:, None, None] + _ROOM

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient. Below, a vector is a row: (kinds, 1, coordinates)."""
        stacked, whiten, radius = self._stacked
        links = self.kinds.matrix @ theta
        step = (self.kinds.transform.unbounded_x(links).reshape(stacked.centre.shape) - stacked.centre)[:, None]

        change = step @ stacked.hessian
        value = stacked.level + np.sum(step * (stacked.gradient[:, None] + change / 2))
        gradient = stacked.gradient[:, None] + change

        apart = stacked.points - step @ stacked.scale
        inverse = 1 / (1 + np.einsum("kij,kij->ki", apart, apart))
        terms = stacked.weights * np.sqrt(inverse)
        value += terms.sum()
        gradient += (terms * inverse)[:, None] @ apart @ stacked.scale.mT

        whitened = step @ whiten
        distance = np.sqrt(whitened @ whitened.mT)
        if (distance > radius).any():
            beyond = np.maximum(distance - radius, 0)
            value -= _WALL * np.sum(beyond**2)
            gradient -= 2 * _WALL * beyond / np.maximum(distance, radius) * (whitened @ whiten.mT)
        return float(value), (gradient.ravel() * self.kinds.transform.derivative(links)) @ self.kinds.matrix
