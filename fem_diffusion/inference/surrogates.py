"""Stand-ins for a likelihood near its optimum. Both work segment by segment, so they serve any weights."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy.special import chdtri

from fem_diffusion.inference.information import Information
from fem_diffusion.inference.objective import Objective, Point

_DEGREES = (6, 5, 4, 3)
_OVERSAMPLING = 1.6
_WIDEST = 3.0
"""How far, on the link scale, a polynomial may be asked to reach."""


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Each segment's log-probability as a polynomial in `theta`.

    It holds within the ellipsoid that has 99.99% of a normal with the fit's covariance. Outside, `source` answers.
    """

    source: Objective
    centre: np.ndarray
    whiten: np.ndarray
    """Maps the ellipsoid onto the unit ball."""
    powers: np.ndarray
    """(terms, coefficients)"""
    table: np.ndarray
    """(segments, terms)"""

    @classmethod
    def of(
        cls, source: Objective, weights: np.ndarray, theta: np.ndarray, information: Information, most_terms: int
    ) -> "Polynomial | None":
        """Fitted to `source` by least squares, or None where the optimum is too vague or has too many dimensions."""
        size = len(theta)
        top = next((degree for degree in _DEGREES if comb(size + degree, size) <= most_terms), 0)
        if not size or not top or information.flat.size:
            return None
        colour = np.linalg.cholesky(information.covariance) * np.sqrt(chdtri(size, 1e-4))
        if np.linalg.norm(colour, axis=1).max() > _WIDEST:
            return None
        chosen = (terms for degree in range(1, top + 1) for terms in combinations_with_replacement(range(size), degree))
        powers = np.array([np.zeros(size, int), *(np.bincount(terms, minlength=size) for terms in chosen)])
        rng, count = np.random.default_rng(0), int(_OVERSAMPLING * len(powers))
        points = rng.standard_normal((count, size))
        points *= (np.sqrt(np.linspace(0.02, 1, count)) / np.linalg.norm(points, axis=1))[:, None]
        logs = np.array([source(theta + colour @ point, weights).logs for point in points])
        if not np.isfinite(logs).all():
            return None
        care = np.exp(-3 * (points**2).sum(axis=1, keepdims=True))  # most use is near the centre
        table = np.linalg.lstsq(care * (points[:, None] ** powers).prod(axis=2), care * logs, rcond=None)[0]
        return cls(source, theta, np.linalg.inv(colour), powers, np.ascontiguousarray(table.T))

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        z = self.whiten @ (theta - self.centre)
        if not z @ z <= 1:
            return self.source(theta, weights, gradient=gradient)
        z = np.where(np.abs(z) < 1e-30, 1e-30, z)
        terms = (z ** np.arange(self.powers.max() + 1)[:, None])[self.powers, np.arange(len(z))].prod(axis=1)
        logs = self.table @ terms
        slope = (weights @ self.table * terms) @ self.powers / z @ self.whiten if gradient else np.empty(0)
        return Point(float(weights @ logs), logs, slope)
