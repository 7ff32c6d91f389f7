"""Mass and stiffness matrices, one block for each piece of the map."""

import numpy as np

from fem_diffusion.kernels.compile import lean_kernel


@lean_kernel
def incidence(dofs: np.ndarray, start: np.ndarray, slots: np.ndarray) -> None:
    """Sort the slots of `dofs` (triangle by shape function, -1 for none) by unknown.

    `start` has two more zeros than there are unknowns. Unknown i gets `slots[start[i]:start[i + 1]]`.
    """
    width = dofs.shape[1]
    for t in range(len(dofs)):
        for a in range(width):
            if dofs[t, a] >= 0:
                start[dofs[t, a] + 2] += 1
    for i in range(2, len(start)):
        start[i] += start[i - 1]
    for t in range(len(dofs)):
        for a in range(width):
            if dofs[t, a] >= 0:
                slots[start[dofs[t, a] + 1]] = t * width + a
                start[dofs[t, a] + 1] += 1


@lean_kernel
def metrics(points: np.ndarray, triangles: np.ndarray, out: np.ndarray) -> None:
    """Each triangle's area, then its area times the dot products of the gradients of its two reference coordinates."""
    for t in range(len(triangles)):
        a = triangles[t, 0]
        b = triangles[t, 1]
        c = triangles[t, 2]
        ux = points[b, 0] - points[a, 0]
        uy = points[b, 1] - points[a, 1]
        vx = points[c, 0] - points[a, 0]
        vy = points[c, 1] - points[a, 1]
        area = abs(ux * vy - uy * vx) / 2
        out[t, 0] = area
        out[t, 1] = (vx * vx + vy * vy) / (4 * area)
        out[t, 2] = -(ux * vx + uy * vy) / (4 * area)
        out[t, 3] = (ux * ux + uy * uy) / (4 * area)


@lean_kernel
def assemble(
    dofs: np.ndarray,
    piece: np.ndarray,
    metric: np.ndarray,
    reference: np.ndarray,
    integrals: np.ndarray,
    start: np.ndarray,
    slots: np.ndarray,
    place: np.ndarray,
    rows: tuple[np.ndarray, ...],
) -> int:
    """Fill `rows` (see `fem.assembly.Rows`), which are zeros of ample size, and return how many there are.

    `reference[a, b]` holds the mass and the three stiffness terms of shape functions a and b, which `metric` weighs.
    `place` is work space, -1 for each unknown. `slots` is used up.
    """
    node_of, piece_of, first, column, mass, stiffness, load = rows
    width = dofs.shape[1]
    count = end = 0
    for node in range(len(place)):
        for lead in range(start[node], start[node + 1]):
            if slots[lead] < 0:
                continue
            current = piece[slots[lead] // width]
            begin = end
            place[node] = end
            column[end] = node
            end += 1
            for s in range(lead, start[node + 1]):
                t, a = divmod(slots[s], width)
                if t < 0 or piece[t] != current:
                    continue
                slots[s] = -1
                area = metric[t, 0]
                g11 = metric[t, 1]
                g12 = metric[t, 2]
                g22 = metric[t, 3]
                load[count] += area * integrals[a]
                for b in range(width):
                    other = dofs[t, b]
                    if other < 0:
                        continue
                    if place[other] < begin:
                        place[other] = end
                        column[end] = other
                        end += 1
                    e = place[other]
                    mass[e] += area * reference[a, b, 0]
                    stiffness[e] += g11 * reference[a, b, 1] + g12 * reference[a, b, 2] + g22 * reference[a, b, 3]
            node_of[count] = node
            piece_of[count] = current
            first[count + 1] = end
            count += 1
    return count
