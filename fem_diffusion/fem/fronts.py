"""The landscape's response between the sites' modes, H = Bᵀ (z M + A)⁻¹ B, and its gradient."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem_diffusion.fem.modes import mode_moments
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.sparsity import factor_pattern
from fem_diffusion.kernels import fronts as kernels
from fem_diffusion.kernels.fronts import CELL
from fem_diffusion.kernels.vectors import QUAD, scratch
from fem_diffusion.study.timeline import ranges


class Fronts:
    """The order of work for eliminating a space, with `count` modes on each piece of a site."""

    def __init__(self, space: Space, count: int) -> None:
        self.space = space
        self.count = count
        n = space.size
        loads = space.loads[np.flatnonzero(space.pieces.site >= 0)]
        self.modes = loads.shape[0] * count

        # One row stands for all the modes of a piece while the pattern is found. Only the lower triangle is read.
        rows = space.rows
        first = np.concatenate(
            [rows.first[np.searchsorted(rows.node, np.arange(n + 1))], rows.first[-1] + loads.indptr[1:]]
        )
        column = np.concatenate([rows.column, loads.indices])
        start, row, _ = factor_pattern(
            sparse.csr_array((np.ones(len(column), bool), column, first), (len(first) - 1,) * 2)
        )
        counts = np.diff(start)[:n]
        parent = np.where(counts > 1, row[np.minimum(start[:n] + 1, len(row) - 1)], n)
        weight = np.append(0, np.cumsum(np.where(row[: start[n]] < n, 1, count)))
        last = np.empty(n, bool)
        kernels.merge_columns(parent.astype(np.int64), np.diff(weight[start[: n + 1]]), last)
        ends = np.flatnonzero(last)
        pivots = np.diff(ends, prepend=-1)

        # A front's rows are its pivots, and those of its last pivot's column. They are stored in descending order.
        front, entry = ranges(start[ends] - pivots + 1, start[ends + 1])
        beyond = entry - start[ends][front]
        listed = np.where(beyond <= 0, ends[front] + beyond, row[np.maximum(entry, 0)])
        begin = np.where(listed < n, listed, n + (listed - n) * count)
        owner, listed = ranges(begin, begin + np.where(listed < n, 1, count))
        front = np.append(front[owner], np.full(self.modes, len(ends)))
        listed = np.append(listed, n + np.arange(self.modes))
        sizes = np.bincount(front)
        pivots = np.append(pivots, 0)
        first_row = np.append(0, np.cumsum(sizes))
        listed = listed[(first_row[:-1] + first_row[1:] - 1)[front] - np.arange(len(front))]

        above = np.append(np.searchsorted(ends, parent[ends]), -1)
        stack, home = np.empty((2, len(sizes)), np.int64)
        length = kernels.place_fronts(above, sizes, pivots, stack, home)
        children = np.argsort(above[:-1], kind="stable")
        first_child = np.searchsorted(above[children], np.arange(len(sizes) + 1))
        self.tree = (first_row, listed.astype(np.int32), pivots, (home + stack * length) * CELL, first_child, children)
        """The first row of each front; the rows; its number of pivots; its home; its first child; the children."""
        self._work_size = 2 * length * CELL
        rest = sizes - pivots
        self.factor_size = int((sizes * (sizes - 1) - rest * (rest - 1)).sum()) // 2 * CELL
        """In doubles, for one block of poles."""
        self.multiplications = float((sizes**3.0 - rest**3.0).sum() / 6 + 1.25 * (sizes**2.0).sum())
        """Complex ones for each pole, with the fronts' traffic counted in."""
        self._widest = int(sizes.max())

    @cached_property
    def entries(self) -> tuple[np.ndarray, ...]:
        """The upper triangle by unknown: the first entry of each, and every entry's column, kind, mass and stiffness.

        The kinds are the habitats, and one more for B, which takes the place of the stiffness.
        """
        space = self.space
        rows = self.space.rows
        moments = mode_moments(self.space, self.count)
        node, piece = (np.repeat(array, np.diff(rows.first)) for array in (rows.node, rows.piece))
        upper = np.flatnonzero(rows.column >= node)
        node = np.concatenate([node[upper], np.repeat(np.arange(space.size), np.diff(moments.indptr))])
        order = np.argsort(node, kind="stable")
        pairs = (
            (rows.column[upper], space.size + moments.indices, np.int32),
            (space.pieces.habitat[piece[upper]], np.full(moments.nnz, space.pieces.habitat.max() + 1), np.int32),
            (rows.mass[upper], np.zeros(moments.nnz), float),
            (rows.stiffness[upper], moments.data, float),
        )
        first = np.append(0, np.cumsum(np.bincount(node, minlength=space.size)))
        return first, *(np.concatenate([inner, outer]).astype(kind)[order] for inner, outer, kind in pairs)

    @cached_property
    def cells(self) -> np.ndarray:
        """(modes, modes): the cell of each entry of H. It is symmetric, so only one triangle is stored."""
        local = np.arange(self.modes)[::-1]
        high = np.maximum.outer(local, local)
        low = np.minimum.outer(local, local)
        return np.asarray(high * (high + 1) // 2 + low)

    def _workspace(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Places, the fronts' stacks, and among those the last front."""
        work = scratch("fronts", self._work_size)
        last = work[self.tree[3][-1] :][: self.modes * (self.modes + 1) // 2 * CELL].reshape(-1, CELL)
        return np.empty(2 * (self.space.size + self.modes), np.int32), work, last

    def response(self, weights: np.ndarray, shifts: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
        """H, as (cells, 8), for one block of poles and the matrices Σ (z a + b) M + c S.

        `weights[habitat]` is a, b and c. If `gradient` will be called, give `factor_size` doubles for the `factor`.
        """
        place, work, last = self._workspace()
        room = np.empty(2 * self._widest * CELL) if factor is None else factor
        every = np.vstack([weights[: self.space.pieces.habitat.max() + 1], [0.0, 0.0, 1.0]])
        kernels.eliminate(self.tree, self.entries, every, shifts, place, work, room, factor is not None)
        return -last

    def gradient(
        self, weights: np.ndarray, shifts: np.ndarray, factor: np.ndarray, seeds: np.ndarray, *, shares: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in the weights, given the `seeds`: that in the `response`.

        With `shares`, also the part that each unknown's own diagonal entry has in the result.
        """
        place, work, last = self._workspace()
        # A cell off the diagonal stands for two entries, and the kernel's products are not conjugated.
        np.multiply(seeds, np.repeat([0.5, -0.5], QUAD), out=last)
        last[np.diag(self.cells)] *= 2
        sums = np.zeros((len(weights) + 1, 2, CELL))
        diagonal = np.empty((self.space.size if shares else 0, CELL))
        kernels.restore(self.tree, self.entries, place, work, factor, sums, diagonal)
        sums[self.space.pieces.habitat.max() + 1] = 0

        def times_shift(values: np.ndarray) -> np.ndarray:
            return np.asarray(values[:, :QUAD] @ shifts[:QUAD] - values[:, QUAD:] @ shifts[QUAD:])

        by_weight = -np.column_stack([times_shift(sums[:-1, 0]), sums[:-1, :, :QUAD].sum(axis=2)])
        if not shares:
            return by_weight, np.empty(0)
        rows = self.space.rows
        a, b, c = weights[self.space.pieces.habitat[rows.piece]].T
        mass = rows.mass[rows.first[:-1]]
        stiffness = rows.stiffness[rows.first[:-1]]
        shifted = np.bincount(rows.node, a * mass)
        rest = np.bincount(rows.node, b * mass + c * stiffness)
        return by_weight, shifted * times_shift(diagonal) + rest * diagonal[:, :QUAD].sum(axis=1)
