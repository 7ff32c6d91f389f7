"""Placing points in the plane from the distances between them."""

import numpy as np

from fem_diffusion.geometry.planar import Floats, Ints

_STARTS = 8
"""Where some distances are missing the search can stall in a fold, so it starts this many times."""


def embed(count: int, pairs: Ints, distances: Floats) -> Floats:
    """The (count, 2) points whose distances, for `pairs` that connect them all, fit best by least squares.

    The first point is at the origin, the second due east of it, and the one farthest from that line to the north.
    """
    from scipy.optimize import minimize
    from scipy.sparse.csgraph import shortest_path

    unit = distances.mean()
    known = np.zeros((count, count))
    known[tuple(pairs.T)] = distances / unit
    squares = shortest_path(known, directed=False) ** 2
    # Classical scaling gives the start: the two main axes of the doubly centred squared distances.
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    sizes, axes = np.linalg.eigh(-centred / 2)
    start = axes[:, -2:] * np.sqrt(np.maximum(sizes[-2:], 0))

    def stress(flat: Floats) -> tuple[float, Floats]:
        points = flat.reshape(-1, 2)
        apart = points[pairs[:, 0]] - points[pairs[:, 1]]
        lengths = np.maximum(np.hypot(*apart.T), 1e-12)
        misfit = lengths - distances / unit
        by_pair = apart * (2 * misfit / lengths)[:, None]
        gradient = np.zeros_like(points)
        np.add.at(gradient, pairs[:, 0], by_pair)
        np.subtract.at(gradient, pairs[:, 1], by_pair)
        return float(misfit @ misfit), gradient.ravel()

    complete = np.count_nonzero(known + known.T) == count * (count - 1)
    random = np.random.default_rng(0)
    fits = []
    for jitter in np.linspace(0, 0.7, 1 if complete else _STARTS):
        jittered = start + jitter * random.normal(size=start.shape)
        settings = {"maxiter": 2000, "ftol": 1e-15, "gtol": 1e-10}
        fits.append(minimize(stress, jittered.ravel(), jac=True, method="L-BFGS-B", options=settings))
    return unit * _turned(min(fits, key=lambda fit: fit.fun).x.reshape(-1, 2))


def _turned(points: Floats) -> Floats:
    places = (points - points[0]) @ [1, 1j]
    places = places * np.exp(-1j * np.angle(places[1]))
    north = 1 if places.imag[np.argmax(np.abs(places.imag))] >= 0 else -1
    return np.column_stack([places.real, north * places.imag])


def is_rigid(count: int, pairs: Ints) -> bool:
    """Whether the distances of these pairs fix the points: three or more for each, and no hinge between groups."""
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    if len(pairs) == count * (count - 1) // 2:
        return True
    if np.bincount(pairs.ravel(), minlength=count).min() < 3:
        return False
    from scipy.sparse import coo_array

    points = np.random.default_rng(0).normal(size=(count, 2))
    apart = points[pairs[:, 0]] - points[pairs[:, 1]]
    columns = (2 * pairs[:, :, None] + [0, 1]).ravel()
    entries = np.hstack([apart, -apart]).ravel(), (np.repeat(np.arange(len(pairs)), 4), columns)
    strain = coo_array(entries, shape=(len(pairs), 2 * count))
    return bool(np.linalg.matrix_rank((strain.T @ strain).toarray(), hermitian=True) == 2 * count - 3)
