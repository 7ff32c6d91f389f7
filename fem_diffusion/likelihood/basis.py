"""A small basis for the densities that a study's sweeps can produce.

Every density starts from a site and is read at a site, so a few functions a site span them all: the responses to a
release, at a range of times, and the responses to the uneven patterns that searches leave within a site.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import splu

from fem_diffusion.fem.space import Space

_RATES = ((12.0, 2), (3.0, 3), (0.4, 2))
"""Resolvents in the order applied: each one's shift, in units of one over the usual move, and how often."""
_PATTERNS = 3
"""The most patterns within a site, besides the even one."""


def _responses(solvers: list, M: sparse.csr_array, moments: np.ndarray) -> np.ndarray:
    """Densities at later and later times after each column of `moments`."""
    found = []
    for solver, (shift, repeats) in zip(solvers, _RATES, strict=True):
        for _ in range(repeats):
            found.append(shift * solver.solve(moments))
            moments = M @ found[-1]
    return np.hstack(found)


def _leading(gram: np.ndarray, least: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The square roots of a Gram matrix's largest eigenvalues above `least`², and their vectors."""
    values, vectors = np.linalg.eigh(gram)
    chosen = np.flatnonzero(values > least**2)[::-1][:most]
    return np.sqrt(values[chosen]), vectors[:, chosen]


def _snapshots(space: Space, M: sparse.csr_array, A: sparse.csr_array, k: np.ndarray, tolerance: float) -> np.ndarray:
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    solvers = [splu((A + shift * M).tocsc(), **options) for shift, _ in _RATES]
    searched, pieces = np.flatnonzero(space.pieces.site >= 0), np.arange(len(k))
    loads = space.loads[searched].toarray().T * np.sqrt(k / space.pieces.area)[searched]
    first = _responses(solvers, M, loads)
    patterns = []
    for piece, load in zip(searched, loads.T, strict=True):
        nodes = space.rows.node[space.rows.piece == piece]
        inside = space.matrix(k * (pieces == piece))[nodes][:, nodes] @ first[nodes]
        uneven = inside - np.outer(load[nodes], load[nodes] @ first[nodes])
        sizes, vectors = _leading(first[nodes].T @ uneven, tolerance, _PATTERNS)
        patterns.append(np.zeros((space.size, len(sizes))))
        patterns[-1][nodes] = uneven @ vectors
    later = np.hstack(patterns)
    return np.hstack([first, _responses(solvers, M, later)]) if later.size else first


def extend(space: Space, basis: np.ndarray, weights: np.ndarray, tolerance: float, most: int) -> np.ndarray:
    """`basis` with what it lacks for a usual move with these (habitats, 3) weights, up to `most` columns in all.

    It then holds each response to within `tolerance` of a release's size, in that move's own energy norm.
    """
    k, dying, spreading = weights[space.pieces.habitat].T
    M, A = space.matrix(k), space.matrix(dying, spreading)
    energy, rest = M + A, _snapshots(space, M, A, k, tolerance)
    if basis.shape[1]:
        pushed = energy @ basis
        gram = cho_factor(basis.T @ pushed)
        for _ in range(2):
            rest -= basis @ cho_solve(gram, pushed.T @ rest)
    sizes, vectors = _leading(rest.T @ (energy @ rest), tolerance, max(most - basis.shape[1], 0))
    return np.asarray(np.linalg.qr(np.hstack([basis, rest @ (vectors / sizes)]))[0])
