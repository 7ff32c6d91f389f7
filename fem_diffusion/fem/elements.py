"""Shape functions on a triangle, and their reference matrices."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from fem_diffusion.fem.sharing import parts
from fem_diffusion.mesh.mesh import SIDES

_GRADIENTS = np.array([[-1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])
"""The gradients of the barycentric coordinates on the reference triangle."""


@dataclass(frozen=True, eq=False)
class Element:
    """Shape functions in a fixed order: 3 at the corners, `per_side` rounds of 3 on the sides, then those inside."""

    functions: tuple[np.ndarray, ...]
    """Each is a product of linear forms in the barycentric coordinates, one form a row."""
    per_side: int
    plain: int
    """How many belong to the Lagrange element. The rest are a surplus of one degree more, for estimating its error."""
    part: np.ndarray = field(default_factory=lambda: np.eye(3))
    """The barycentric corners of the part of the triangle that the integrals cover."""
    point: tuple[np.ndarray, np.ndarray] | None = None
    """If given, the integrals are only the value at this one barycentric point, times this weight."""

    def rule(self, size: int = 4) -> tuple[np.ndarray, np.ndarray]:
        """`quadrature` on the part. The weights sum to its share of the triangle."""
        if self.point is not None:
            return self.point
        barycentric, weights = quadrature(size)
        return barycentric @ self.part, weights * abs(np.linalg.det(self.part))

    def on_parts(self, degree: int) -> list["Element"]:
        """The element on each of a triangle's `fem.sharing.parts`."""
        return _on_parts(self, degree) if degree else [self]

    def at_points(self, barycentric: np.ndarray) -> list["Element"]:
        """The element at each of some points, which have equal weights."""
        return [replace(self, point=(point[None], np.array([1 / len(barycentric)]))) for point in barycentric]

    @property
    def degree(self) -> int:
        return max(map(len, self.functions))

    def values(self, barycentric: np.ndarray) -> np.ndarray:
        """(points, functions) values."""
        return np.column_stack([(barycentric @ forms.T).prod(axis=1) for forms in self.functions])

    def _gradients(self, barycentric: np.ndarray) -> np.ndarray:
        def gradient(forms: np.ndarray) -> np.ndarray:
            factors = barycentric @ forms.T
            others = np.column_stack([np.delete(factors, i, axis=1).prod(axis=1) for i in range(len(forms))])
            return others @ forms @ _GRADIENTS

        return np.stack([gradient(forms) for forms in self.functions], axis=1)

    @cached_property
    def integrals(self) -> np.ndarray:
        """Each function's mean over the triangle."""
        barycentric, weights = self.rule()
        return weights @ self.values(barycentric)

    @cached_property
    def reference(self) -> np.ndarray:
        """For each pair of functions, the means of u v, of uₓvₓ, of uₓvᵧ + uᵧvₓ and of uᵧvᵧ."""
        barycentric, weights = self.rule()
        values = self.values(barycentric)
        gradients = self._gradients(barycentric)
        mass = np.einsum("q,qa,qb->ab", weights, values, values)
        terms = np.einsum("q,qai,qbj->ijab", weights, gradients, gradients)
        return np.ascontiguousarray(np.stack([mass, terms[0, 0], terms[0, 1] + terms[1, 0], terms[1, 1]], axis=-1))

    @cached_property
    def carrying(self) -> np.ndarray:
        """For each pair of functions u and v, the means of u v, of uₓv and of uᵧv, and 0: what drift needs."""
        barycentric, weights = self.rule()
        terms = np.einsum("q,qai,qb->abi", weights, self._gradients(barycentric), self.values(barycentric))
        return np.concatenate([self.reference[:, :, :1], terms, np.zeros_like(terms[:, :, :1])], axis=-1)


@cache
def _on_parts(whole: Element, degree: int) -> list[Element]:
    return [replace(whole, part=part) for part in parts(degree)]


def quadrature(size: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points and weights that sum to 1, exact to degree 2 size - 2: a Gauss rule on a collapsed square."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    s, t = (axis.ravel() for axis in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    x = s
    y = t * (1 - s)
    return np.column_stack([1 - x - y, x, y]), np.outer(weights, weights).ravel() * (1 - s) / 2


@cache
def element(order: int, *, enriched: bool = False) -> Element:
    """The Lagrange element of order 1 or 2, with or without the surplus of the next order."""
    unit = np.eye(3)
    arches = [np.array([4 * unit[i], unit[j]]) for i, j in SIDES]
    if order == 1:
        plain = [np.array([corner]) for corner in unit]
        surplus = arches
    else:
        plain = [np.array([corner, 2 * corner - 1]) for corner in unit] + arches
        surplus = [np.array([10 * unit[i], unit[j], unit[i] - unit[j]]) for i, j in SIDES] + [3 * unit]
    return Element(tuple(plain + surplus if enriched else plain), order - 1 + enriched, len(plain))
