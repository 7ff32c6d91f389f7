"""The maximum of a concave quadratic within a box, by the active-set method (Nocedal and Wright 2006, section 16.5).

SciPy's `lsq_linear` gives the same. But importing it takes a tenth of a small fit, and every fit needs this.
"""

import numpy as np


def best_in_box(gradient: np.ndarray, information: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The step that maximises gradient·step - ½ step·information·step, where `lower` ≤ 0 ≤ `upper`."""
    step = np.zeros(len(gradient))
    side = np.zeros(len(gradient), int)  # -1 or 1 where a coordinate is held at its lower or upper bound
    for _ in range(10 * len(gradient) + 1):  # each round gains, so only rounding could exhaust these
        free = side == 0
        move = np.zeros(len(step))
        move[free] = np.linalg.solve(information[np.ix_(free, free)], (gradient - information @ step)[free])

        # Go as far as the first bound, and hold that coordinate there.
        room = np.where(move > 0, upper, lower) - step
        shares = np.divide(room, move, out=np.full(len(step), np.inf), where=np.abs(move) > np.abs(room))
        blocking = shares.argmin()
        step += min(shares[blocking], 1.0) * move
        if shares[blocking] < 1:
            side[blocking] = np.sign(move[blocking])
            continue

        # This is the best with those held. Free the one that would gain most from leaving its bound.
        inwards = -side * (gradient - information @ step)
        if inwards.max() <= 1e-12 * np.abs(gradient).max():
            break
        side[inwards.argmax()] = 0
    return step
