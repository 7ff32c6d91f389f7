"""The order of elimination, and the pattern of the factors."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from fem_diffusion.kernels import symbolic


class Pattern(NamedTuple):
    """Where a factor has entries: column j has the rows `row[start[j]:start[j + 1]]`."""

    start: np.ndarray
    row: np.ndarray
    twin: np.ndarray
    """1 where column j + 1 has all the other rows of column j, and the two are swept together."""


def elimination_tree(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each column's parent, and its number of entries in the factor."""
    parent, counts, seen = np.empty((3, matrix.shape[0]), np.int32)
    symbolic.elimination_tree(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), parent, counts, seen)
    return parent, counts


def elimination_order(matrix: sparse.csr_array) -> np.ndarray:
    """Each unknown's new number: minimum degree, then a postorder of the elimination tree."""
    n = matrix.shape[0]
    # SciPy offers SuperLU's ordering only with a factorisation, so ask for the cheapest: one that keeps the diagonal.
    values = np.where(matrix.indices == np.repeat(np.arange(n), np.diff(matrix.indptr)), 1.0, 1e-9)
    dominant = sparse.csc_array((values, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), shape=(n, n))
    options = {"SymmetricMode": True}
    rank = spilu(
        dominant, drop_tol=0.5, fill_factor=1, permc_spec="MMD_AT_PLUS_A", panel_size=1, options=options
    ).perm_c
    order = np.argsort(rank)
    parent, _ = elimination_tree(matrix[order][:, order])
    final = np.empty(n, np.int32)
    symbolic.postorder(parent, final, np.ones(n, np.int32))
    return final[rank]


def factor_pattern(matrix: sparse.csr_array) -> Pattern:
    """The pattern of the factor of a symmetric matrix."""
    parent, counts = elimination_tree(matrix)
    n = len(parent)
    start = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    row = np.empty(start[-1], np.int32)
    first = matrix.indptr.astype(np.int32)
    column = matrix.indices.astype(np.int32)
    symbolic.fill_pattern(first, column, parent, start[:-1].copy(), np.empty(n, np.int32), row)
    index = np.arange(n)
    joins = (parent == index + 1) & (counts == np.roll(counts, -1) + 1)
    leader = np.maximum.accumulate(np.where(np.roll(joins, 1), 0, index))
    return Pattern(start, row, (joins & ((index - leader) % 2 == 0)).astype(np.int32))
