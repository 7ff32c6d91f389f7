"""The pattern of a sparse factor, against NumPy's dense Cholesky factor."""

import numpy as np
import pytest
from scipy import sparse

from fem_diffusion.fem.sparsity import elimination_order, factor_pattern


def random_matrix(size, density, seed):
    """Positive definite, with no positive entry off the diagonal, so that no entry of its factor cancels."""
    links = np.triu(np.random.default_rng(seed).random((size, size)) < density, 1)
    links = 1.0 * (links | links.T)
    return np.diag(links.sum(axis=1) + 1) - links


def fill(matrix):
    return np.linalg.cholesky(matrix) != 0


@pytest.mark.parametrize(("size", "density"), [(1, 0), (6, 0), (9, 1), (40, 0.03), (40, 0.1), (70, 0.05)])
def test_the_pattern_is_that_of_the_dense_factor(size, density):
    matrix = random_matrix(size, density, seed=size)
    pattern = factor_pattern(sparse.csr_array(matrix))
    columns = [rows.tolist() for rows in np.split(pattern.row, pattern.start[1:-1])]
    assert columns == [np.flatnonzero(column).tolist() for column in fill(matrix).T]
    for first in np.flatnonzero(pattern.twin):
        assert columns[first][1:] == columns[first + 1]
        assert not pattern.twin[first + 1]


@pytest.mark.parametrize("seed", range(3))
def test_a_forest_is_ordered_so_that_nothing_fills_in(seed):
    rng = np.random.default_rng(seed)
    size = 50
    links = np.zeros((size, size))
    for node in rng.permutation(np.arange(1, size))[:-4]:  # four links fewer than one tree has
        parent = rng.integers(node)
        links[node, parent] = links[parent, node] = 1
    matrix = np.diag(links.sum(axis=1) + 1) - links

    rank = elimination_order(sparse.csr_array(matrix))
    assert sorted(rank) == list(range(size))
    order = np.argsort(rank)
    assert fill(matrix[np.ix_(order, order)]).sum() == np.count_nonzero(np.tril(matrix)) < fill(matrix).sum()
