"""The landscape's response between the sites' modes, H = Bᵀ (z M + A)⁻¹ B, and its gradient."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem_diffusion.fem.modes import mode_moments
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.sparsity import Pattern, factor_pattern
from fem_diffusion.kernels import fronts as kernels
from fem_diffusion.kernels.fronts import CELL, PANEL, Entries, Tree
from fem_diffusion.kernels.vectors import QUAD, scratch
from fem_diffusion.study.timeline import ranges

_PASSES = 2.5
"""What clearing a front and adding it to its parent cost, in eliminations of one pivot. Above it, merging pays."""
_OVERHEAD = 40.0
"""What even the smallest front costs, in updates of one entry."""


def _bordered_pattern(space: Space) -> Pattern:
    """That of the factor of the space's matrix, bordered with one row for all the modes of each piece in a site."""
    rows = space.rows
    loads = space.loads[np.flatnonzero(space.pieces.site >= 0)]
    first_of_unknown = rows.first[np.searchsorted(rows.node, np.arange(space.size + 1))]
    first = np.concatenate([first_of_unknown, rows.first[-1] + loads.indptr[1:]])
    column = np.concatenate([rows.column, loads.indices])  # only the lower triangle is read
    size = len(first) - 1
    return factor_pattern(sparse.csr_array((np.ones(len(column), bool), column, first), (size, size)))


def _front_rows(pattern: Pattern, ends: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The front and the number of every row, ascending, of the fronts whose last pivots are `ends`.

    A front's rows are its pivots, and those of its last pivot's column. A piece's row becomes `count` rows.
    """
    unknowns = ends[-1] + 1
    start = pattern.start
    front, entry = ranges(start[ends] - np.diff(ends, prepend=-1) + 1, start[ends + 1])
    beyond = entry - start[ends][front]
    row = np.where(beyond <= 0, ends[front] + beyond, pattern.row[np.maximum(entry, 0)])
    begin = np.where(row < unknowns, row, unknowns + (row - unknowns) * count)
    owner, row = ranges(begin, begin + np.where(row < unknowns, 1, count))
    return front[owner], row


def _tree(space: Space, count: int, modes: int) -> tuple[Tree, int]:
    """The fronts, and the doubles of work space that they need."""
    unknowns = space.size
    pattern = _bordered_pattern(space)
    start = pattern.start[: unknowns + 1]
    second_row = pattern.row[np.minimum(start[:-1] + 1, len(pattern.row) - 1)]
    parent = np.where(np.diff(start) > 1, second_row, unknowns).astype(np.int64)
    rows_before = np.append(0, np.cumsum(np.where(pattern.row[: start[-1]] < unknowns, 1, count)))
    last = np.empty(unknowns, bool)
    kernels.merge_columns(parent, np.diff(rows_before[start]), _PASSES, _OVERHEAD, last)
    ends = np.flatnonzero(last)

    # One more front holds the modes alone. Each front's rows are stored in descending order.
    front, rows = _front_rows(pattern, ends, count)
    front = np.append(front, np.full(modes, len(ends)))
    rows = np.append(rows, unknowns + np.arange(modes))
    sizes = np.bincount(front)
    pivots = np.append(np.diff(ends, prepend=-1), 0)
    first_row = np.append(0, np.cumsum(sizes))
    rows = rows[(first_row[:-1] + first_row[1:] - 1)[front] - np.arange(len(front))]

    above = np.append(np.searchsorted(ends, parent[ends]), -1)
    stack, home = np.empty((2, len(sizes)), np.int64)
    length = kernels.place_fronts(above, sizes, pivots, stack, home)
    children = np.argsort(above[:-1], kind="stable")
    first_child = np.searchsorted(above[children], np.arange(len(sizes) + 1))
    tree = Tree(first_row, rows.astype(np.int32), pivots, (home + stack * length) * CELL, first_child, children)
    return tree, 2 * length * CELL


class Fronts:
    """The order of work for eliminating a space, with `count` modes on each piece of a site."""

    def __init__(self, space: Space, count: int) -> None:
        self.space = space
        self.count = count
        self.modes = int(np.sum(space.pieces.site >= 0)) * count
        self.tree, self._work_size = _tree(space, count, self.modes)
        sizes = np.diff(self.tree.first_row)
        rest = sizes - self.tree.pivots
        self.factor_size = int((sizes * (sizes - 1) - rest * (rest - 1)).sum()) // 2 * CELL
        """In doubles, for one block of poles."""
        self.multiplications = float((sizes**3.0 - rest**3.0).sum() / 6 + _PASSES / 2 * (sizes**2.0).sum())
        """Complex ones for each pole, with the fronts' traffic counted in."""
        self._widest = int(sizes.max())

    @cached_property
    def entries(self) -> Entries:
        space = self.space
        rows = space.rows
        lengths = np.diff(rows.first)
        unknown = np.repeat(rows.node, lengths)
        upper = np.flatnonzero(rows.column >= unknown)
        habitat = space.pieces.habitat[np.repeat(rows.piece, lengths)[upper]]
        moments = mode_moments(space, self.count)
        unknown = np.concatenate([unknown[upper], np.repeat(np.arange(space.size), np.diff(moments.indptr))])
        order = np.argsort(unknown, kind="stable")

        def joined(of_matrix: np.ndarray, of_border: np.ndarray) -> np.ndarray:
            return np.concatenate([of_matrix, of_border])[order]

        return Entries(
            first=np.append(0, np.cumsum(np.bincount(unknown, minlength=space.size))),
            column=joined(rows.column[upper], space.size + moments.indices).astype(np.int32),
            kind=joined(habitat, np.full(moments.nnz, space.pieces.habitat.max() + 1)).astype(np.int32),
            mass=joined(rows.mass[upper], np.zeros(moments.nnz)),
            stiffness=joined(rows.stiffness[upper], moments.data),
        )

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
        last = work[self.tree.home[-1] :][: self.modes * (self.modes + 1) // 2 * CELL].reshape(-1, CELL)
        return np.empty(2 * (self.space.size + self.modes), np.int32), work, last

    def response(self, weights: np.ndarray, shifts: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
        """H, as (cells, 8), for one block of poles and the matrices Σ (z a + b) M + c S.

        `weights[habitat]` is a, b and c. If `gradient` will be called, give `factor_size` doubles for the `factor`.
        """
        place, work, last = self._workspace()
        room = np.empty(PANEL * self._widest * CELL) if factor is None else factor
        every = np.vstack([weights[: self.space.pieces.habitat.max() + 1], [0.0, 0.0, 1.0]])
        kernels.eliminate(self.tree, self.entries, every, shifts, place, work, room, factor is not None)
        return -last

    def gradient(
        self, weights: np.ndarray, shifts: np.ndarray, factor: np.ndarray, seeds: np.ndarray, *, indicators: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in the weights, given the `seeds`: that in the `response`.

        With `indicators`, also the part that each unknown's own diagonal entry has in the result.
        """
        place, work, last = self._workspace()
        # A cell off the diagonal stands for two entries, and the kernel's products are not conjugated.
        np.multiply(seeds, np.repeat([0.5, -0.5], QUAD), out=last)
        last[np.diag(self.cells)] *= 2
        sums = np.zeros((len(weights) + 1, 2, CELL))
        diagonal = np.empty((self.space.size if indicators else 0, CELL))
        kernels.restore(self.tree, self.entries, place, work, factor, sums, diagonal)
        sums[self.space.pieces.habitat.max() + 1] = 0

        def times_shift(values: np.ndarray) -> np.ndarray:
            return np.asarray(values[:, :QUAD] @ shifts[:QUAD] - values[:, QUAD:] @ shifts[QUAD:])

        by_weight = -np.column_stack([times_shift(sums[:-1, 0]), sums[:-1, :, :QUAD].sum(axis=2)])
        if not indicators:
            return by_weight, np.empty(0)
        rows = self.space.rows
        a, b, c = weights[self.space.pieces.habitat[rows.piece]].T
        mass = rows.mass[rows.first[:-1]]
        stiffness = rows.stiffness[rows.first[:-1]]
        shifted = np.bincount(rows.node, a * mass)
        rest = np.bincount(rows.node, b * mass + c * stiffness)
        return by_weight, shifted * times_shift(diagonal) + rest * diagonal[:, :QUAD].sum(axis=1)
