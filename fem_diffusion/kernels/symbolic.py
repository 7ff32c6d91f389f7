"""The sparsity of an LDLᵀ factor, from a symmetric pattern in compressed rows."""

import numpy as np

from fem_diffusion.kernels.compile import lean_kernel


@lean_kernel
def elimination_tree(
    first: np.ndarray, column: np.ndarray, parent: np.ndarray, counts: np.ndarray, seen: np.ndarray
) -> None:
    """Each column's parent (-1 at a root) and its number of entries, the diagonal included."""
    for i in range(len(parent)):
        parent[i] = -1
        counts[i] = 1
        seen[i] = i
        for e in range(first[i], first[i + 1]):
            j = column[e]
            while j < i and seen[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                counts[j] += 1
                seen[j] = i
                j = parent[j]


@lean_kernel
def postorder(parent: np.ndarray, rank: np.ndarray, size: np.ndarray) -> None:
    """New numbers that keep each subtree together, so that neighbouring columns share rows. `size` starts as ones."""
    n = len(parent)
    for j in range(n):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    top = n - 1
    for j in range(n - 1, -1, -1):
        if parent[j] < 0:
            rank[j] = top
            top -= size[j]
        else:
            rank[j] = size[parent[j]]
            size[parent[j]] -= size[j]
        size[j] = rank[j] - 1  # from here on, the highest free number below j


@lean_kernel
def fill_pattern(
    first: np.ndarray, column: np.ndarray, parent: np.ndarray, free: np.ndarray, seen: np.ndarray, row: np.ndarray
) -> None:
    """The rows of each column's entries, ascending from the diagonal. `free` starts as each column's first entry."""
    for i in range(len(parent)):
        seen[i] = i
        row[free[i]] = i
        free[i] += 1
        for e in range(first[i], first[i + 1]):
            j = column[e]
            while j < i and seen[j] != i:
                seen[j] = i
                row[free[j]] = i
                free[j] += 1
                j = parent[j]
