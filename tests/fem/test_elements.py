"""The shape functions, and the matrix of the drift, against calculus."""

from math import factorial

import numpy as np
import pytest
from grids import square_space

from fem_diffusion.fem.elements import element, quadrature
from fem_diffusion.fem.space import Space


@pytest.mark.parametrize("size", [2, 4, 6])
def test_the_quadrature_is_exact_to_its_degree(size):
    barycentric, weights = quadrature(size)
    for i in range(2 * size - 1):
        j = 2 * size - 2 - i
        mean = 2 * factorial(i) * factorial(j) / factorial(i + j + 2)
        assert weights @ (barycentric[:, 1] ** i * barycentric[:, 2] ** j) == pytest.approx(mean)


@pytest.mark.parametrize("order", [1, 2])
def test_the_plain_functions_sum_to_one(order):
    points = np.random.default_rng(0).dirichlet(np.ones(3), 20)
    assert element(order).values(points).sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize(("order", "enriched"), [(1, False), (1, True), (2, False), (2, True)])
def test_a_space_holds_the_polynomials_of_its_degree_and_carries_them_with_the_drift(order, enriched):
    plain = square_space(2)
    space = Space(plain.landscape, plain.mesh, order, enriched=enriched)
    degree = order + enriched
    points = np.random.default_rng(0).random((300, 2))
    x, y = points.T
    probe = space.probe(points)[0].toarray()
    wanted = np.column_stack([x**degree, y**degree, x ** (degree + 1)])
    found = np.linalg.lstsq(probe, wanted, rcond=None)[0]
    misses = np.abs(probe @ found - wanted).max(axis=0)
    assert misses[:2].max() < 1e-10 < 1e-4 < misses[2]

    # uᵀ C w = -∫ w a·∇u. With u = xⁿ and w = yⁿ, only the drift to the east counts.
    ones = np.ones(len(space.pieces.area))
    assert found[:, 0] @ space.drift_matrix(3 * ones, 5 * ones) @ found[:, 1] == pytest.approx(-3 / (degree + 1))
