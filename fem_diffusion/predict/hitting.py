"""The chance of ever reaching each site (Eq. 6, on any map).

The chance h of reaching a target is 1 on it, and solves Aᵀ h = 0 elsewhere. One such column serves every release.
To spare a factorisation for each target, h is written as A⁻ᵀ σ, with sources σ on the target alone. Conjugate residuals
find σ in a few steps, when guided by the same problem on the ground just round the target.
"""

from typing import Any

import numpy as np
from scipy import sparse

from fem_diffusion.errors import InputError
from fem_diffusion.fem.adapt import triangle_errors
from fem_diffusion.fem.space import Space
from fem_diffusion.predict.motion import Motion, drifts, factorise
from fem_diffusion.predict.occupancy import PAIR_FLOOR, keys_of
from fem_diffusion.predict.refinement import Comparison
from fem_diffusion.predict.releases import batches, loads, releases_of
from fem_diffusion.predict.setting import Setting
from fem_diffusion.predict.tabulation import Table, pull, tabulate, worst

_RINGS = 4
"""The rings of triangles round a target that guide the search."""
_MAX_STEPS = 500


class _Targets:
    """Some sites, each the target of one column. A *stack* has a number for each unknown of each of them."""

    def __init__(self, motion: Motion, sites: np.ndarray, *, backward: bool = True) -> None:
        self.motion = motion
        self.backward = backward
        space = motion.space
        matrix = sparse.csr_array(motion.definite.T) if backward else motion.definite
        own = [np.unique(space.dofs[space.mesh.site == site]) for site in sites]
        own = [nodes[nodes >= 0] for nodes in own]
        self.node = np.concatenate(own)
        self.column = np.repeat(np.arange(len(own)), [len(nodes) for nodes in own])
        self.shape = space.size, len(own)
        blocks = []
        inner = []
        for nodes in own:
            near = nodes
            for _ in range(_RINGS):
                near = np.union1d(near, matrix[near].indices)
            blocks.append(matrix[near][:, near])
            inner.append(np.isin(near, nodes))
        local = sparse.csr_array(sparse.block_diag(blocks))
        on = np.concatenate(inner)
        self._within = local[on][:, on]
        self._across = local[~on][:, on]
        self._back = local[on][:, ~on]
        around = local[~on][:, ~on]
        symmetric = not drifts(motion.values)
        self._around = factorise(around, ordered=False, symmetric=symmetric).solve if not on.all() else np.copy

    def _guess(self, stack: np.ndarray) -> np.ndarray:
        """The sources that would give these values if animals were lost beyond the rings."""
        return np.asarray(self._within @ stack - self._back @ self._around(self._across @ stack))

    def _dots(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.bincount(self.column, one * other, self.shape[1])

    def _spread(self, sources: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The columns that a stack of sources gives; 0 in those that are not `active`."""
        field = np.zeros(self.shape, order="F")
        field[self.node, self.column] = sources * active[self.column]
        field[:, active] = self.motion.inverse(field[:, active], backward=self.backward)
        return field

    def extend(self, stack: np.ndarray, tolerance: float) -> np.ndarray:
        """The columns that have the values `stack` on their targets, and no sources elsewhere."""
        sources = np.zeros(len(stack))
        residual = stack.copy()
        goal = tolerance**2 * self._dots(stack, stack)
        tried: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(_MAX_STEPS):
            active = ~(self._dots(residual, residual) <= goal)
            if not active.any():
                return self._spread(sources, ~active)
            direction = self._guess(residual) * active[self.column]
            response = self._spread(direction, active)[self.node, self.column]
            for earlier, its_response in tried:
                share = self._dots(response, its_response)[self.column]
                direction = direction - share * earlier
                response = response - share * its_response
            length = np.sqrt(np.maximum(self._dots(response, response), 1e-300))[self.column]
            direction = direction / length
            response = response / length
            step = self._dots(residual, response)[self.column]
            sources = sources + step * direction
            residual = residual - step * response
            tried.append((direction, response))
        raise InputError("The chance of reaching a site cannot be computed at such extreme values. Check D, mu and k.")

    def chances(self) -> np.ndarray:
        """(unknowns, targets): h. Where life is endless, a target is sure to be reached."""
        h = self.extend(_one(self.motion.space)[self.node], 1e-6)
        endless = self.motion.endless
        for column in range(self.shape[1]) if endless.max() >= 0 else ():
            reached = np.isin(endless, endless[self.node[self.column == column]]) * _one(self.motion.space)
            h[endless >= 0, column] = reached[endless >= 0]
        return h


def _one(space: Space) -> np.ndarray:
    """The coefficients of the constant 1."""
    one = np.zeros(space.size + 1)
    one[space.dofs[:, : space.element.plain]] = 1
    return one[:-1]


def connectivity(setting: Setting, release: Any = None) -> Table:
    """The chance of ever reaching each site before dying. It is 1 for the natal site."""
    releases = releases_of(setting.data, release)
    names = list(setting.data.landscape.sites)
    sites = np.arange(len(names))
    natal = np.array([one.site for one in releases])[:, None] == sites

    def starts(space: Space) -> sparse.csr_array:
        parts = [sparse.csr_array(loads(space, releases[batch]).T) for batch in batches(space, len(releases))]
        return sparse.csr_array(sparse.vstack(parts))

    def answer(motion: Motion) -> np.ndarray:
        f = starts(motion.space)
        parts = [f @ _Targets(motion, sites[batch]).chances() for batch in batches(motion.space, len(sites))]
        return np.where(natal, 1.0, np.hstack(parts))

    def compare(plain: Motion, richer: Motion) -> Comparison:
        rough = answer(plain)
        fine = answer(richer)

        def blame() -> np.ndarray:
            space = richer.space
            weights = pull(rough, fine, PAIR_FLOOR)
            f = starts(space)
            shares = np.zeros(space.size)
            for batch in batches(space, len(sites)):
                targets = _Targets(richer, sites[batch])
                free = richer.inverse(f.T @ weights[:, batch])
                sinks = _Targets(richer, sites[batch], backward=False) if drifts(richer.values) else targets
                forward = free - sinks.extend(free[sinks.node, sinks.column], 1e-2)
                shares += richer.blame(forward, targets.extend(_one(space)[targets.node], 1e-2), np.inf)
            return triangle_errors(space, shares)

        return Comparison(rough, fine, worst(rough, fine, PAIR_FLOOR), blame)

    return tabulate(
        setting,
        answer,
        compare,
        releases=releases,
        time=np.inf,
        kind="connectivity",
        title="The chance of ever reaching each site",
        keys=keys_of(releases, target=names),
        quantities=("probability",),
        most=1,
    )
