"""The polynomials that stand for the density in a site, against integrals in closed form."""

import numpy as np
import pytest
from grids import square_space

from fem_diffusion.fem.modes import mode_moments


def interpolated(space, function):
    """The unknowns of a polynomial that the elements can hold."""
    points = np.random.default_rng(0).random((600, 2))
    return np.linalg.lstsq(space.probe(points)[0].toarray(), function(*points.T), rcond=None)[0]


@pytest.mark.parametrize(
    ("count", "function", "integral", "integral_of_square"),
    [
        (1, lambda x, y: 3 + 0 * x, 3 / 4, 9 / 4),
        (4, lambda x, y: x - 2 * y, -1 / 16, 1 / 24),
        (4, lambda x, y: x**2 + y**2, 1 / 24, 7 / 720),
        (15, lambda x, y: x * y, 1 / 64, 1 / 576),
        (28, lambda x, y: x**2, 1 / 48, 1 / 320),
    ],
)
def test_the_modes_lose_nothing_of_a_polynomial_of_their_degree(count, function, integral, integral_of_square):
    """Parseval's identity on the site, which is the square from 0 to 1/2. The first mode is the constant 2."""
    space = square_space(4)
    amounts = mode_moments(space, count).T @ interpolated(space, function)
    assert amounts[0] == pytest.approx(2 * integral)
    assert amounts @ amounts == pytest.approx(integral_of_square)
