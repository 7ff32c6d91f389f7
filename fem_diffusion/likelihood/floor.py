"""The log of a probability, continued below what the solver can resolve."""

import numpy as np
from scipy.special import expit

FLOOR = 1e-14
RESOLVED = 100 * FLOOR
"""Above this, the continuation changes a log by less than 1e-4."""
IMPOSSIBLE = 45.0
"""No probability is much above exp(-exponent), by the Davies–Gaffney bound. Past this exponent, one that the mesh
puts above the floor is all error, so it is faded out."""


def floored_log(probability: np.ndarray, exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log, and its derivatives in both arguments.

    Below the floor a computed probability is rounding noise, and may be negative. There the log levels off, and then
    follows -`exponent` = -distance² / (4 D t), the tail of free diffusion, so that it still slopes towards a larger D.
    """
    possible = expit(IMPOSSIBLE - exponent)
    positive = np.maximum(probability, 0) * possible
    square = positive**2 + FLOOR**2
    below = FLOOR**2 / square
    beyond = exponent + np.log(FLOOR)
    excess = np.logaddexp(0, beyond)
    slope = positive / square * (1 + 2 * below * excess)
    by_exponent = -below * expit(beyond) - slope * positive * (1 - possible)
    return np.log(square) / 2 - below * excess, slope * possible, by_exponent
