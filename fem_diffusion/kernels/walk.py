"""A random walk on a square lattice, in continuous time."""

import numpy as np

from fem_diffusion.kernels.compile import kernel

WALL = -1
SINK = -2
"""Cells off the map: one that turns an animal back, and one that takes it."""
ALIVE = 0
DEAD = 1
LOST = 2
TRAPPED = 3


@kernel
def walk(
    ground: np.ndarray,
    site: np.ndarray,
    hop: np.ndarray,
    push: np.ndarray,
    k: np.ndarray,
    mu: np.ndarray,
    trap: np.ndarray,
    pull: float,
    lengths: np.ndarray,
    animals: np.ndarray,
    group: np.ndarray,
    home: np.ndarray,
    place: np.ndarray,
    fate: np.ndarray,
    lived: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move `animals` each for its time in `lengths`, changing their `place` (row, column), `fate` and time `lived`.

    `ground` is each cell's habitat, with a rim off the map, and `site` its site or -1. `hop`, `k` and `mu` are (groups,
    habitats), and `hop` is the rate of jumps to each neighbour, q D / cell². `push` is (groups, habitats, 4): what the
    drift adds to that northwards, southwards, eastwards and westwards, q a / 2 cell. `trap` is (groups, sites + 1): the
    rate of being caught. `pull` times the cells from `home` is the bias towards it.

    An edge lies half way between two cells. The rates across it follow from equal fluxes in the two half cells, with
    one density / k on the edge.
    """
    rate = np.empty(4)
    for animal in animals:
        row = place[animal, 0]
        column = place[animal, 1]
        g = group[animal]
        time = 0.0
        length = lengths[animal]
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
                ahead = push[g, here, side]
                if there == here or own == 0:
                    rate[side] = own + ahead
                elif there < 0:
                    rate[side] = 2 * own + ahead if there == SINK else 0.0
                else:
                    onward = k[g, there] * (2 * hop[g, there] + push[g, there, side])
                    back = k[g, here] * (2 * own - ahead)
                    rate[side] = (2 * own + ahead) * onward / (onward + back)
            if pull > 0:
                for axis, offset in enumerate((row - home[animal, 0], column - home[animal, 1])):
                    bias = min(max(pull * offset, -1.0), 1.0)
                    rate[2 * axis] *= 1 - bias
                    rate[2 * axis + 1] *= 1 + bias
            a = rate[0]
            b = a + rate[1]
            c = b + rate[2]
            moving = c + rate[3]
            uncaught = moving + mu[g, here]
            total = uncaught + trap[g, site[row, column]]
            time += rng.standard_exponential() / total
            if not time < length:
                break
            chance = rng.random() * total
            if chance >= moving:
                fate[animal] = TRAPPED if chance > uncaught else DEAD
                break
            side = int(chance >= a) + int(chance >= b) + int(chance >= c)
            if around[side] == SINK:
                fate[animal] = LOST
                break
            row += int(side == 0) - int(side == 1)
            column += int(side == 2) - int(side == 3)
        place[animal, 0] = row
        place[animal, 1] = column
        lived[animal] += time if time < length else length
