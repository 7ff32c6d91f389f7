"""A random walk on a square lattice, in continuous time."""

import numpy as np

from fem_diffusion.kernels.compile import kernel

WALL, SINK = -1, -2
"""Cells off the map: one that turns an animal back, and one that takes it."""
ALIVE, DEAD, LOST = 0, 1, 2


@kernel
def walk(
    ground: np.ndarray,
    hop: np.ndarray,
    k: np.ndarray,
    mu: np.ndarray,
    pull: float,
    length: float,
    animals: np.ndarray,
    group: np.ndarray,
    home: np.ndarray,
    place: np.ndarray,
    fate: np.ndarray,
    lived: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move `animals` for a time `length`, changing their `place` (row, column), `fate` and time `lived`.

    `ground` is each cell's habitat, with a rim off the map. `hop`, `k` and `mu` are (groups, habitats), and `hop` is
    the rate of jumps to each neighbour, q D / cell². Across an edge the flux per unit difference of density / k is the
    harmonic mean of k · hop on the two sides. `pull` times the cells from `home` is the bias towards it.
    """
    rate = np.empty(4)
    for animal in animals:
        row, column, g, time = place[animal, 0], place[animal, 1], group[animal], 0.0
        while True:
            here = ground[row, column]
            own = hop[g, here]
            around = (
                ground[row + 1, column],
                ground[row - 1, column],
                ground[row, column + 1],
                ground[row, column - 1],
            )
            for side in range(4):
                there = around[side]
                if there == here or own == 0:
                    rate[side] = own
                elif there < 0:
                    rate[side] = 2 * own if there == SINK else 0.0
                else:
                    theirs = k[g, there] * hop[g, there]
                    rate[side] = 2 * own * theirs / (k[g, here] * own + theirs)
            if pull > 0:
                for axis, offset in enumerate((row - home[animal, 0], column - home[animal, 1])):
                    bias = min(max(pull * offset, -1.0), 1.0)
                    rate[2 * axis] *= 1 - bias
                    rate[2 * axis + 1] *= 1 + bias
            a = rate[0]
            b = a + rate[1]
            c = b + rate[2]
            moving = c + rate[3]
            total = moving + mu[g, here]
            time += rng.standard_exponential() / total
            if not time < length:
                break
            chance = rng.random() * total
            if chance >= moving:
                fate[animal] = DEAD
                break
            side = int(chance >= a) + int(chance >= b) + int(chance >= c)
            if around[side] == SINK:
                fate[animal] = LOST
                break
            row += int(side == 0) - int(side == 1)
            column += int(side == 2) - int(side == 3)
        place[animal, 0], place[animal, 1] = row, column
        lived[animal] += time if time < length else length
